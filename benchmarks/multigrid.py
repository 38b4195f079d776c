"""The default where PETSc has hypre, against the default where it has not. Also for mpirun. About seven minutes."""

from collections.abc import Callable
from functools import partial
from unittest import mock

from timing import in_turns, sine, timed

from mpi4py import MPI

import numpy as np
from dolfinx.mesh import Mesh

import fracpde as fp
from fracpde.fem.solvers import options

ADAPTIVE = 20, fp.Adaptive(1e-3)
FIXED = fp.uniform(10 / 150, 1 / 150), fp.GrunwaldLetnikov()


def p_laplace(mesh: Mesh, diffusivity: float | Callable = 1, height: float = 1, degree: int = 1) -> fp.Problem:
    def initial(x: np.ndarray) -> np.ndarray:
        return sine(x / [[1], [height], [1]], mesh.topology.dim)

    return fp.Problem(mesh, fp.PLaplace(3, diffusivity), alpha=0.7, initial=initial, degree=degree)


def flat(cells: int, dim: int) -> fp.Problem:
    """Cells that are 20 times as long as high."""
    axis = np.linspace(0, 1, cells + 1)
    return p_laplace(fp.box_mesh(*[axis, axis / 20, axis][:dim]), height=1 / 20)


def wetting(cells: int) -> fp.Problem:
    """A linear problem, which is solved in a reduced basis."""
    return fp.Problem(fp.unit_cube(cells), fp.Laplace(), alpha=0.7, initial=0, boundary=[fp.Dirichlet(1, "left")])


def patches(x: np.ndarray) -> np.ndarray:
    return np.where(np.sin(13 * x[0]) * np.sin(11 * x[1]) * np.sin(9 * x[2]) > 0, 1, 1e-4)


WORK = {
    "3-D, 24³, on defaults": (lambda: p_laplace(fp.unit_cube(24)), (20,)),
    "3-D, 44³, fixed steps": (lambda: p_laplace(fp.unit_cube(44)), FIXED),
    "3-D, 12³ of degree 2": (lambda: p_laplace(fp.unit_cube(12), degree=2), ADAPTIVE),
    "3-D, 24³, patches that differ by 1e4": (lambda: p_laplace(fp.unit_cube(24), patches), ADAPTIVE),
    "3-D, 24³, flat cells": (lambda: flat(24, 3), FIXED),
    "3-D, 44³, linear": (lambda: wetting(44), (1,)),
    "2-D, 330²": (lambda: p_laplace(fp.unit_square(330)), ADAPTIVE),
    "2-D, 330², fixed steps": (lambda: p_laplace(fp.unit_square(330)), FIXED),
    "2-D, 330², flat cells": (lambda: flat(330, 2), FIXED),
}


def solve(problem: fp.Problem, stepping: tuple, has_hypre: bool) -> tuple[float, float]:
    with mock.patch.object(options, "HAS_HYPRE", has_hypre):
        return timed(lambda: fp.solve(problem, *stepping, progress=False).norms[2][-1])


if __name__ == "__main__":
    if not options.HAS_HYPRE:
        print("This PETSc has no hypre, so there is nothing to compare.")
        raise SystemExit
    for name, (make, stepping) in WORK.items():
        runs = (partial(solve, make(), stepping, has_hypre) for has_hypre in (False, True))
        (gamg, expected), (hypre, found) = in_turns(*runs)
        assert abs(found / expected - 1) < (1e-8 if stepping is FIXED else 1e-4), (found, expected)
        if MPI.COMM_WORLD.rank == 0:
            print(f"{name}: GAMG {gamg:.3g} s, hypre {hypre:.3g} s: {gamg / hypre:.2f}x", flush=True)
