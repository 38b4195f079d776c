"""Data that falls between the steps or the nodes, and steps that are spent on nothing."""

import math
import warnings

import numpy as np
import pytest
import ufl
from hypothesis import given, settings
from hypothesis import strategies as st

import fracpde as fp


def bar(operator=None, **changes):
    arguments = {"alpha": 1, "initial": 0, "boundary": []} | changes
    return fp.Problem(fp.unit_interval(10), operator or fp.Laplace(0.01), **arguments)


def mass(problem, times, scheme=None, **options):
    return fp.solve(problem, times, scheme, record={"mass": fp.Mass()}, **options).records["mass"][-1]


@settings(max_examples=8)
@given(st.floats(0.01, 999), st.sampled_from(["source", "flux", "point", "ode"]), st.booleans())
def test_a_pulse_of_a_two_thousandth_of_the_run(start, kind, shortcuts):
    pulse = lambda t: 2.0 * (start < t < start + 0.5)
    if kind == "ode":
        problem = fp.ODEProblem(lambda t, y: [math.cos(t / 300), pulse(t) * y[1]], alpha=1, initial=[0, 1])
        assert fp.solve(problem, 1000, shortcuts=shortcuts).final[1] == pytest.approx(math.e, rel=1e-5)
        return
    data = {
        "source": {"source": lambda x, t: 10 * pulse(t) * (abs(x[0] - 0.5) < 0.05) + t / 5e5},
        "flux": {"boundary": [fp.Neumann(lambda x, t: pulse(t), "left")], "initial": 1},
        "point": {"source": [fp.PointSource([0.3], pulse), 1e-3]},
    }
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", ".*too coarse", fp.AccuracyWarning)
        assert mass(bar(**data[kind]), 1000, shortcuts=shortcuts) == pytest.approx(2, rel=1e-5)


def test_a_pulse_in_a_wall_value_or_a_velocity():
    held = fp.Dirichlet(lambda x, t: 1.0 * (412 < t < 413), "left")
    flow = fp.Laplace(1) + fp.Advection(lambda x, t: 1.0 * (412 < t < 413))
    for problem in (bar(fp.Laplace(1e-3), boundary=[held]), bar(flow, initial=1)):
        assert mass(problem, 1000) == pytest.approx(mass(problem, [412, 413, 1000]), rel=1e-4)


@pytest.mark.parametrize(
    "pulse",
    [
        lambda t: ufl.conditional(ufl.And(t > 7, t < 7.001), 1e3, 0),
        lambda t: ufl.conditional(abs(2 * t - 14.001) < 1e-3, 1e3, 0),
        lambda t: ufl.max_value(0, 1e3 - 1e6 * abs(t - 7.001)),
    ],
)
def test_a_ufl_condition_is_landed_on_however_short(pulse):
    result = fp.solve(bar(fp.Laplace() + fp.Reaction(lambda t: pulse(t))), 1e6, record={"mass": fp.Mass()})
    assert result.records["mass"][-1] == pytest.approx(1, rel=1e-5)
    assert np.abs(result.times - 7).min() < 1e-12


def test_a_smooth_pulse_in_a_form():
    heating = fp.Reaction(lambda u, t, x: 2 * x[0] * ufl.exp(-((t - 333) ** 2)))
    assert mass(bar(fp.Laplace() + heating, initial=1), 1000) == pytest.approx(1 + math.sqrt(math.pi), rel=1e-5)


@pytest.mark.parametrize("times", [1000, np.linspace(10, 1000, 100)])
@pytest.mark.parametrize("centre", [12, 100])
def test_a_smooth_pulse_from_zero_takes_few_steps(times, centre):
    result = fp.solve(fp.ODEProblem(lambda t, y: math.exp(-((t - centre) ** 2)), alpha=1, initial=0), times)
    assert result.final == pytest.approx(math.sqrt(math.pi), rel=1e-5)
    assert result.stats.solves < 2000


@pytest.mark.parametrize("shortcuts", [True, False])
def test_errors_below_atol_do_not_count(shortcuts):
    result = fp.solve(
        bar(fp.Laplace(), initial=1, boundary=None), 1e3, fp.Adaptive(1e-6, atol=1e-12), shortcuts=shortcuts
    )
    assert result.norms[2][-1] < 1e-11 and result.stats.steps < 1000
    assert repr(fp.Adaptive(1e-6, 1e-12)) == "Adaptive(rtol=1e-06, atol=1e-12)"


@pytest.mark.parametrize(("times", "scheme"), [((0, 100), fp.L1()), ([0, 100], fp.L1()), ((1, 3), None)])
def test_a_pair_that_looks_like_a_span(times, scheme):
    with pytest.warns(fp.AccuracyWarning, match="is taken as"):
        fp.solve(fp.PowerDecay(alpha=0.5, gamma=1, rate=1, initial=1), times, scheme)


@pytest.mark.parametrize("centre", [0.35, 0.4])
@pytest.mark.parametrize("name", ["initial", "source", "ufl"])
def test_data_that_the_nodes_misjudge(name, centre):
    mesh = fp.unit_interval(10)
    data = {
        "initial": {"initial": lambda x: 1.0 * (abs(x[0] - centre) < 0.02)},
        "source": {"initial": 0, "source": lambda x, t: t * (abs(x[0] - centre) < 0.02)},
        "ufl": {"initial": 0, "source": ufl.conditional(abs(ufl.SpatialCoordinate(mesh)[0] - centre) < 0.02, 1, 0)},
    }
    with pytest.warns(fp.AccuracyWarning, match="too coarse to hold the (initial data|source)"):
        fp.solve(fp.Problem(mesh, fp.Laplace(), alpha=1, **data[name]), [1], fp.L1())
