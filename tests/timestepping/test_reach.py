"""Above order 1, an error in u′ counts for as long as nothing pulls u back."""

from collections import deque
from itertools import islice

import numpy as np
import pytest
from support import inverted

import fracpde as fp

LONG = [0.2, 1, 1e12]


def sealed(alpha, initial):
    return fp.Problem(fp.unit_interval(40), fp.Laplace(0.2), alpha=alpha, initial=initial, boundary=[])


@pytest.mark.parametrize("alpha", [1.36, 1.7])
def test_a_tail_beside_a_slow_partner(alpha):
    problem = fp.ODEProblem(lambda t, y: [3 * y[1] - 5 * y[0], 3 * (y[0] - y[1])], alpha=[alpha, 0.4], initial=[1, 1])
    transform = lambda z: (z ** (alpha - 1) + 3 * z**-0.6 / (z**0.4 + 3)) / (z**alpha + 5 - 9 / (z**0.4 + 3))
    result = fp.solve(problem, [1, 1e4, 1e12], fp.Adaptive(1e-4), record={"wave": lambda state: state.u[0]})
    assert result.sample([1e4, 1e12])["wave"] == pytest.approx(inverted(transform, [1e4, 1e12]), rel=1e-3)
    assert result.stats.steps < 1500


def test_a_free_body_beside_such_a_tail_keeps_its_accuracy():
    """The third component has nothing to pull it back, and is pushed long after the others have settled."""

    def rhs(t, y):
        return [3 * y[1] - 5 * y[0], 3 * (y[0] - y[1]), 1e-7 * t * np.exp(-t / 200)]

    problem = fp.ODEProblem(rhs, alpha=[1.36, 0.4, 1.36], initial=[1, 1, 1])
    exact = 1 + inverted(lambda z: 1e-7 / (z + 1 / 200) ** 2 / z**1.36, 2e5)[0]
    assert fp.solve(problem, [1, 2e5], fp.Adaptive(1e-4)).final[2] == pytest.approx(exact, rel=1e-3)


@pytest.mark.parametrize("resumed", [False, True])
def test_a_sealed_wave_at_rest_stays_there(resumed, tmp_path):
    problem = sealed(1.8, 1.37)
    if resumed:
        fp.solve(problem, LONG[:1], checkpoint=tmp_path)
    assert fp.solve(problem, LONG, checkpoint=tmp_path, resume=resumed).final.x.array == pytest.approx(1.37, rel=1e-13)


def test_a_faint_force_moves_a_body_at_rest():
    problem = fp.ODEProblem(lambda t, y: 1e-6 + 0 * y, alpha=2, initial=100.0)
    assert fp.solve(problem, np.linspace(0, 1e3, 200)).final == pytest.approx(100.5, rel=1e-6)


@pytest.mark.parametrize("resumed", [False, True])
def test_rounding_that_carries_a_sealed_mass_away_is_named(resumed, tmp_path):
    problem, scheme = sealed(1.57, lambda x: 100 + 0.1 * (x[0] < 0.5)), fp.Adaptive(1e-4)
    options = {"record": {"mass": fp.Mass()}, "checkpoint": tmp_path}
    if resumed:
        fp.solve(problem, LONG[:1], scheme, **options)
    with pytest.warns(fp.AccuracyWarning, match="feels their rounding"):
        fp.solve(problem, LONG, scheme, resume=resumed, **options)


@pytest.mark.parametrize(("alpha", "end", "rtol"), [(1.7, 1e4, 1e-6), (1.5, 1e7, 1e-6), (1.9, 1e4, 1e-4)])
def test_two_compartments_keep_their_sum(alpha, end, rtol):
    problem = fp.ODEProblem(lambda t, y: [y[1] - y[0], y[0] - y[1]], alpha=alpha, initial=[1, 0])
    assert fp.solve(problem, end, fp.Adaptive(rtol)).final.sum() == pytest.approx(1, abs=rtol)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:.*so the run may need")  # that goes by the clock, so a busy machine sets it off
def test_the_finest_mode_of_a_settling_wave_does_not_hold_the_steps():
    mesh = fp.unit_interval(10)

    def field(rate, initial):
        return fp.Problem(mesh, fp.Laplace() + fp.Reaction(rate), alpha=1.9, initial=initial, boundary=[])

    pair = fp.Coupled(p=field(lambda p, q: q - p, 1), q=field(lambda p, q: p - q, 0))
    last = deque(islice(fp.steps(pair, 1e4, fp.Adaptive(1e-4)), 15_000), maxlen=1)[0]
    assert last.t == 1e4
    assert last.u["q"].x.array == pytest.approx(0.5, abs=1e-3)


@pytest.mark.parametrize("alpha", [1.5, 2])
def test_atol_bounds_the_error_that_a_faint_push_leaves_in_the_end(alpha):
    problem = fp.ODEProblem(lambda t, y: 1e-3 * np.exp(-t), alpha=alpha, initial=0)
    exact = inverted(lambda z: 1e-3 / (z + 1) / z**alpha, 1e4)[0]
    assert fp.solve(problem, 1e4, fp.Adaptive(1e-6, 1e-3)).final == pytest.approx(exact, abs=1e-2)
