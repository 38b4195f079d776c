"""The baseline: the paper's experiment in plain DOLFINx, with no tuning.

Linear elements on one rank, the Grünwald-Letnikov sum over the whole past, and full Newton with LU at every step.
"""

import time

from mpi4py import MPI

import dolfinx.fem.petsc
import numpy as np
import ufl
from dolfinx import fem
from scipy.special import binom

NEWTON = {"snes_linesearch_type": "bt", "snes_rtol": 1e-8, "snes_stol": 1e-10, "snes_error_if_not_converged": True}
LU = {"ksp_type": "preonly", "pc_type": "lu"}


def solve(
    operator: str, exponent: float, amplitude: float, alpha: float, cells: int, steps: int, step: float = 1 / 150
) -> tuple[float, np.ndarray]:
    """The seconds that the steps took, and the L² norm at each. `exponent` is p or m."""
    square = dolfinx.mesh.create_unit_square(MPI.COMM_SELF, cells, cells)
    elements = fem.functionspace(square, ("Lagrange", 1))
    edge = fem.locate_dofs_geometrical(elements, lambda x: np.abs(x[:2] - 0.5).max(axis=0) > 0.5 - 1e-12)
    u, unknown, known = (fem.Function(elements) for _ in range(3))
    u.interpolate(lambda x: amplitude * np.sin(np.pi * x[0]) * np.sin(np.pi * x[1]))

    v, gradient, power = ufl.TestFunction(elements), ufl.grad(unknown), 1.0
    inertia = (unknown - known) * v * ufl.dx
    if operator == "porous-medium":  # the unknown is u^m, and the mass is lumped
        flux, power = gradient, exponent
        inertia = ((abs(unknown) + 1e-300) ** (1 / power) - known) * v * ufl.dx(scheme="vertex", degree=1)
    elif operator == "p-laplace":
        flux = (gradient**2 + 1e-28) ** (exponent / 2 - 1) * gradient
    else:
        flux = gradient / ufl.sqrt(1 + gradient**2)
    equation = inertia + fem.Constant(square, step**alpha) * ufl.dot(flux, ufl.grad(v)) * ufl.dx
    zero = fem.dirichletbc(0.0, edge, elements)
    problem = fem.petsc.NonlinearProblem(
        equation, unknown, bcs=[zero], petsc_options_prefix="plain_", petsc_options=NEWTON | LU
    )
    norm_squared = fem.form(u**2 * ufl.dx)

    weights = (-1.0) ** np.arange(steps + 1) * binom(alpha, np.arange(steps + 1))
    states, norms = np.empty((steps + 1, u.x.array.size)), [fem.assemble_scalar(norm_squared) ** 0.5]
    states[0], unknown.x.array[:] = u.x.array, u.x.array**power
    started = time.perf_counter()
    for n in range(1, steps + 1):
        known.x.array[:] = weights[:n].sum() * states[0] - np.flip(weights[1:n]).copy() @ states[1:n]
        problem.solve()
        states[n] = u.x.array[:] = unknown.x.array if power == 1 else np.abs(unknown.x.array) ** (1 / power)
        norms.append(fem.assemble_scalar(norm_squared) ** 0.5)
    return time.perf_counter() - started, np.array(norms)
