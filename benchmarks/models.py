"""Two coupled fields against one, and `converge` against uniform meshes of degree 1. About five minutes."""

import argparse
import math
from collections.abc import Callable

from timing import report, sine, timed

import numpy as np

import fracpde as fp


def coupled() -> None:
    mesh, times = fp.unit_square(128), fp.uniform(1, 0.01)

    def field(rate: Callable, alpha: float) -> fp.Problem:
        return fp.Problem(mesh, fp.Laplace(0.1) + fp.Reaction(rate), alpha=alpha, initial=sine)

    one = field(lambda u: u * (1 - u), 0.7)
    two = fp.Coupled(a=field(lambda a, b: a * (1 - b), 0.7), b=field(lambda a, b: b * (a - 1), 0.9))
    alone, both = (timed(lambda problem=problem: fp.solve(problem, times, fp.L1()), 3)[0] for problem in (one, two))
    report("two fields against one", both / alone, 3, f"{both:.2f} s against {alone:.2f} s", at_most=True)


def readme(cells: int) -> fp.Problem:
    return fp.Problem(fp.unit_square(cells), fp.PLaplace(3), alpha=0.7, initial=sine)


def corner(cells: int) -> fp.Problem:
    """An L, as three quarters of a square, which cools through its walls."""
    from dolfinx import mesh as dmesh

    whole = fp.unit_square(cells)
    x, y, _ = dmesh.compute_midpoints(whole, 2, np.arange(2 * cells**2, dtype=np.int32)).T
    mesh = dmesh.create_submesh(whole, 2, np.flatnonzero((x < 0.5) | (y > 0.5)).astype(np.int32))[0]
    return fp.Problem(mesh, fp.Laplace(), alpha=0.7, initial=1)


def against_uniform(make: Callable[[int], fp.Problem], end: float, rtol: float, most_cells: int) -> None:
    """The uniform mesh is refined until it meets rtol. If that is out of reach, the ratio is a lower bound."""
    ours, result = timed(lambda: fp.converge(make(4), end, rtol), 3)
    reference = fp.converge(make(4), end, rtol / 5).final
    cells, error = 16, np.inf
    while error > rtol and cells < most_cells:
        cells = math.ceil(min(2 * cells, 1.02 * cells * math.sqrt(error / rtol), most_cells))  # order 2 at best
        theirs, uniform = timed(lambda cells=cells: fp.solve(make(cells), end, fp.Adaptive(rtol)))
        error = fp.distance(uniform.final, reference) / fp.norm(reference)
    detail = (
        f"{theirs:.1f} s for an error of {error:.1e} on {cells} cells a side, against {ours:.2f} s for "
        f"{fp.distance(result.final, reference) / fp.norm(reference):.1e} with {result.levels[-1].unknowns} unknowns"
    )
    report(f"converge, {make.__name__} at {rtol:g}", theirs / ours, 10, detail)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--most-cells", type=int, default=640, help="on a side of the uniform meshes")
    arguments = parser.parse_args()
    coupled()
    against_uniform(readme, 20, 1e-5, arguments.most_cells)
    against_uniform(corner, 1, 1e-4, arguments.most_cells)
