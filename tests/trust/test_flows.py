"""Transport is stabilised by its direction, in any operator."""

import numpy as np
import ufl
from ordinary import INLET, line
from pytest import approx

import fracpde as fp


def test_cells_that_are_long_in_the_flow():  # the maximum principle
    mesh = fp.box_mesh(np.linspace(0, 100, 51), np.linspace(0, 1, 11))
    problem = fp.Problem(mesh, fp.Laplace(0.01) + fp.Advection([1, 0]), alpha=1, initial=0, boundary=INLET)
    assert fp.solve(problem, 50, fp.Adaptive(1e-3)).final.x.array.max() <= 1.02


def test_transport_in_an_own_operator():  # the maximum principle
    class Drift(fp.Operator):
        def form(self, u, v, context):
            return u.dx(0) * v * ufl.dx

    problem = fp.Problem(
        line(0, 1, 16), fp.Laplace(1e-3) + Drift(), alpha=0.9, initial=0, boundary=[*INLET, fp.Dirichlet(0, "right")]
    )
    assert fp.solve(problem, fp.uniform(5, 0.05), fp.L1()).final.x.array.max() == approx(1, abs=0.02)
