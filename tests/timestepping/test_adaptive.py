"""The adaptive scheme against exact solutions."""

import math

import numpy as np
import pytest
from support import at, relaxation, sine_eigenvalue

import fracpde as fp

TIMES = np.array([1e-3, 0.1, 1, 7, 1e3, 1e6, 1e12])


@pytest.mark.slow
@pytest.mark.parametrize("rtol", [1e-3, 1e-5, 1e-8])
@pytest.mark.parametrize("alpha", [0.05, 0.3, 0.6, 0.9, 0.99])
def test_mittag_leffler(alpha, rtol):
    for rate in (1e-3, 1, 1e6):
        result = fp.solve(fp.PowerDecay(alpha=alpha, gamma=1, rate=rate, initial=1), TIMES, fp.Adaptive(rtol))
        np.testing.assert_allclose(result.values[at(result, TIMES)], relaxation(alpha, rate, TIMES), rtol=10 * rtol)


@pytest.mark.parametrize("rtol", [1e-3, 1e-6, 1e-8])
@pytest.mark.usefixtures("either_path")
def test_order_one_is_the_classical_equation(rtol):
    times = np.array([0.5, 2, 10])
    result = fp.solve(fp.ODEProblem(lambda t, y: -y, alpha=1, initial=1), times, fp.Adaptive(rtol))
    np.testing.assert_allclose(result.values[at(result, times)], np.exp(-times), rtol=10 * rtol)


@pytest.mark.parametrize(
    ("alpha", "diffusivity", "rtol"), [(0.05, 1e5, 1e-8), (0.5, 1e-4, 1e-6), (0.99, 1, 1e-3), (0.99, 1e5, 1e-8)]
)
def test_pde_eigenmode(alpha, diffusivity, rtol):
    eigenvalue = sine_eigenvalue(16)
    problem = fp.Problem(
        fp.unit_interval(16), fp.Laplace(diffusivity), alpha=alpha, initial=lambda x: np.sin(np.pi * x[0])
    )
    result = fp.solve(problem, TIMES, fp.Adaptive(rtol))
    norms = result.norms[2][at(result, TIMES)] / result.norms[2][0]
    np.testing.assert_allclose(norms, relaxation(alpha, diffusivity * eigenvalue, TIMES), rtol=10 * rtol)


@pytest.mark.parametrize("rtol", [1e-3, 1e-8])
@pytest.mark.parametrize("alpha", [0.05, 0.5, 0.99])
@pytest.mark.parametrize("start", [0, 1])
def test_nonlinear_ode_with_a_singularity(alpha, rtol, start):
    exact = lambda t: start + t**alpha + t**2
    rhs = lambda t, y: math.gamma(1 + alpha) + 2 * t ** (2 - alpha) / math.gamma(3 - alpha) + exact(t) ** 3 - y**3
    times = np.array([1e-4, 0.3, 2])
    result = fp.solve(fp.ODEProblem(rhs, alpha=alpha, initial=start), times, fp.Adaptive(rtol))
    np.testing.assert_allclose(result.values[at(result, times)], exact(times), rtol=10 * rtol)


@pytest.mark.parametrize(("alpha", "rtol"), [(0.1, 1e-8), (0.5, 1e-6), (0.9, 1e-3)])
def test_nonlinear_pde_with_a_singularity(alpha, rtol):
    """u = (1 + t^α) x (2 − x) solves the p-Laplace equation for p = 3, and lies in the quadratic elements."""
    size, shape = lambda t: 1 + t**alpha, lambda x: x[0] * (2 - x[0])
    source = lambda x, t: math.gamma(1 + alpha) * shape(x) + 8 * size(t) ** 2 * (1 - x[0])
    held = fp.Dirichlet(0, on=lambda x: x[0] == 0)
    problem = fp.Problem(
        fp.unit_interval(4), fp.PLaplace(3), alpha=alpha, initial=shape, source=source, boundary=[held], degree=2
    )
    times = np.array([1e-3, 1, 50])
    result = fp.solve(problem, times, fp.Adaptive(rtol))
    np.testing.assert_allclose(result.norms[2][at(result, times)], size(times) * math.sqrt(8 / 15), rtol=10 * rtol)


@pytest.mark.parametrize("listed", [False, True])
@pytest.mark.parametrize("alpha", [0.2, 0.8])
@pytest.mark.parametrize("jump", [0.7, 3e5])
def test_a_jump_in_the_source(alpha, jump, listed):
    times = jump * np.array([0.5, 1.01, 3])
    problem = fp.ODEProblem(lambda t, y: (t >= jump) - y, alpha=alpha, initial=1)
    result = fp.solve(problem, np.union1d(times, [jump] * listed))
    exact = relaxation(alpha, 1, times) + 1 - relaxation(alpha, 1, np.maximum(times - jump, 0))
    np.testing.assert_allclose(result.values[at(result, times)], exact, rtol=1e-5)


def test_a_late_kink_in_the_source():
    problem = fp.ODEProblem(lambda t, y: max(t - 900, 0), alpha=0.5, initial=1)
    assert fp.solve(problem, 1000).final == pytest.approx(1 + 100**1.5 / math.gamma(2.5), rel=1e-5)


def test_a_pulse_from_zero_keeps_its_relative_accuracy_as_it_decays():
    result = fp.solve(fp.ODEProblem(lambda t, y: (t < 1) - y, alpha=0.5, initial=0), [1, 1e5])
    assert result.final == pytest.approx(relaxation(0.5, 1, 1e5 - 1) - relaxation(0.5, 1, 1e5), rel=1e-5, abs=0)


@pytest.mark.usefixtures("either_path")
def test_a_solution_that_crosses_zero():
    result = fp.solve(fp.ODEProblem(lambda t, y: -1 - y, alpha=0.6, initial=1), 10)
    assert result.final == pytest.approx(2 * relaxation(0.6, 1, 10) - 1, rel=1e-5)
    assert result.stats.solves < 700


def test_a_failed_solve_is_retried_with_a_shorter_step():
    refused = []

    def rhs(t, y):
        if t > 0.5 and len(set(refused)) < 3:
            refused.append(t)
            return math.nan
        return -y

    assert fp.solve(fp.ODEProblem(rhs, alpha=0.5, initial=1), 1).final == pytest.approx(relaxation(0.5, 1, 1), rel=1e-5)
    assert refused


@pytest.mark.parametrize("rtol", [1e-3, 1e-6, 1e-9])
@pytest.mark.parametrize("alpha", [0.3, 0.9])
def test_values_between_the_long_steps_of_a_tail(alpha, rtol):
    result = fp.solve(fp.PowerDecay(alpha=alpha, gamma=1, rate=1, initial=1), 1e10, fp.Adaptive(rtol))
    times = np.geomspace(1e-3, 1e10, 2000)
    np.testing.assert_allclose(result.sample(times)["y"], relaxation(alpha, 1, times), rtol=10 * rtol)
    assert result.decay_rate() == pytest.approx(
        math.log(relaxation(alpha, 1, 0.9e10) / relaxation(alpha, 1, 1e10)) / math.log(1 / 0.9), abs=20 * rtol
    )


@pytest.mark.parametrize("gamma", [1.2, 3])
def test_a_power_law_takes_fewer_steps_in_the_logarithm_of_time(gamma, monkeypatch):
    problem = fp.PowerDecay(alpha=1, gamma=gamma, rate=1, initial=1)
    result = fp.solve(problem, 1e12)
    assert result.final == pytest.approx((1 + (gamma - 1) * 1e12) ** (1 / (1 - gamma)), rel=1e-5, abs=0)
    monkeypatch.setattr("fracpde.timestepping.adaptive.stepper._TRANSFORM_GAIN", 0.0)
    assert result.times.size < fp.solve(problem, 1e12).times.size


@pytest.mark.parametrize("alpha", [0.4, 0.9])
def test_a_jump_in_the_midst_of_a_tail(alpha):
    times = np.array([1e5, 1e6 + 1, 1e6 + 1e3, 1e10])
    result = fp.solve(fp.ODEProblem(lambda t, y: 1e-3 * (t > 1e6) - y, alpha=alpha, initial=1), times)
    exact = relaxation(alpha, 1, times) + 1e-3 * (1 - relaxation(alpha, 1, np.maximum(times - 1e6, 0)))
    np.testing.assert_allclose(result.values[at(result, times)], exact, rtol=1e-5)
