"""A slow change is followed beside terms so fast that their rounding outweighs it, or else the run says why not."""

import math

import numpy as np
import pytest
import ufl
from drawn_terms import own
from ordinary import last, line
from pytest import approx
from support import run

import fracpde as fp

SPLIT = 2.3  # trapped over mobile, in equilibrium. The mobile part decays, so the sum does at 1 / (1 + SPLIT) of that.


@pytest.mark.parametrize("shortcuts", [True, False])
def test_slow_absorption_in_a_sealed_body(shortcuts):  # once it is mixed, u′ = −u²
    operator = fp.Laplace() + fp.Absorption(1, 2)
    problem = fp.Problem(line(0, 1, 200), operator, alpha=1, initial=lambda x: 1 + x[0], boundary=[])
    assert fp.solve(problem, 1e14, fp.Adaptive(1e-4), shortcuts=shortcuts).norms[2][-1] == approx(1e-14, rel=1e-3)


def test_slow_absorption_on_a_grid():  # the implicit Euler method for u′ = −λ u²
    operator, expected = fp.Laplace() + fp.Absorption(1e-13, 2), 1.0
    problem = fp.Problem(line(0, 1, 200), operator, alpha=1, initial=1, boundary=[])
    for _ in range(10):
        expected = (math.sqrt(1 + 0.4 * expected) - 1) / 0.2
    assert fp.solve(problem, fp.uniform(1e13, 1e12), fp.L1()).final.x.array == approx(expected, rel=1e-7)


@pytest.mark.mpi
def test_slow_absorption_on_two_ranks():
    script = (
        "import fracpde as fp; N = fp.Laplace() + fp.Absorption(1, 2);"
        "p = fp.Problem(fp.unit_interval(200), N, alpha=1, initial=lambda x: 1 + x[0], boundary=[]);"
        "found = fp.solve(p, 1e14, fp.Adaptive(1e-4)).norms[2][-1]; p.mesh.comm.rank or print(found)"
    )
    assert float(run("-c", script, ranks=2)) == approx(1e-14, rel=1e-3)


@pytest.mark.parametrize(("exchange", "decay"), [(1e12, 1e-6), (1e12, 1e-9), (1e15, 1e-3)])
def test_slow_decay_beside_fast_traps(exchange, decay):
    mesh, release = line(0, 1, 20), lambda c, s: exchange * (s - SPLIT * c)
    mobile = fp.Laplace() + fp.Reaction(lambda c, s: release(c, s) - decay * c)
    pair = fp.Coupled(
        c=fp.Problem(mesh, mobile, alpha=1, initial=lambda x: 2 * x[0], boundary=[]),
        s=fp.Problem(mesh, fp.Reaction(lambda c, s: -release(c, s)), alpha=1, initial=0),
    )
    result = fp.solve(pair, (1 + SPLIT) / decay, fp.Adaptive(1e-5), record={"m": fp.Mass(field="c")})
    assert (1 + SPLIT) * last(result) == approx(1 / math.e, rel=1e-4)


def stirred(exchange, decay):
    def rhs(t, y):  # it reads t, so that it is not solved in closed form
        release = exchange * (y[1] - SPLIT * y[0])
        return [release - decay * y[0] + 0 * t, -release]

    return fp.solve(fp.ODEProblem(rhs, alpha=1, initial=[1, 0]), (1 + SPLIT) / decay)


@pytest.mark.parametrize(("exchange", "decay"), [(1e6, 1e-6), (1e15, 1), (1e9, 1e-9), (1e15, 1e-6), (1e12, 1e-9)])
def test_slow_decay_beside_fast_traps_in_an_ode(exchange, decay):
    assert sum(stirred(exchange, decay).final) == approx(1 / math.e, rel=1e-5)


def test_a_ratio_of_rates_beyond_rounding_is_named():
    with pytest.warns(fp.AccuracyWarning, match="terms of the equation cancel"):
        stirred(1e15, 1e-12)
    with pytest.raises(fp.ConvergenceError, match="lower a fast exchange rate"):
        stirred(1e15, 1e-18)


def test_fast_traps_that_start_empty():  # the implicit Euler method for 3 y′ = 1 − y
    rhs = lambda t, y: [1 - y[0] + 1e15 * (y[1] - 2 * y[0]), -1e15 * (y[1] - 2 * y[0])]
    result = fp.solve(fp.ODEProblem(rhs, alpha=1, initial=[0, 0]), fp.uniform(1, 0.1), fp.L1())
    assert result.final == approx(np.array([1, 2]) * (1 - (1 + 0.1 / 3) ** -10), rel=1e-9)


@pytest.mark.parametrize("level", [0, 1])
@pytest.mark.parametrize("alpha", [0.8, 1])
@pytest.mark.parametrize(
    ("operator", "boundary"),
    [
        (fp.Laplace(), [fp.Neumann(1, "left"), fp.Neumann(-1, "right")]),
        (fp.PLaplace(3), [fp.Neumann(1, "left"), fp.Neumann(-1, "right")]),
        (own(lambda u, v, context: (u.dx(0) + 1) * v.dx(0) * ufl.dx), []),
    ],
)
def test_fluxes_that_cancel_leave_the_mass_alone(operator, boundary, alpha, level):  # u tends to level + 1/2 − x
    problem = fp.Problem(line(0, 1, 50), operator, alpha=alpha, initial=level, boundary=boundary)
    result = fp.solve(problem, 1e12, record={"m": fp.Mass(), "left": fp.PointValue([0])})
    assert [result.records[name][-1] for name in ("m", "left")] == approx([level, level + 0.5], abs=1e-6)
    assert result.stats.steps < 1000


def test_a_small_net_flux_beside_large_ones_still_counts():
    boundary = [fp.Neumann(1 + 2**-30, "left"), fp.Neumann(-1, "right")]
    problem = fp.Problem(line(0, 1, 50), fp.Laplace(), alpha=1, initial=0, boundary=boundary)
    assert last(fp.solve(problem, 2**30, record={"m": fp.Mass()})) == approx(1, rel=1e-5)
