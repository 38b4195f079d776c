"""`fit`, against least squares on closed-form solutions."""

import math
import signal

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import optimize, stats
from support import relaxation, run

import fracpde as fp
from fracpde.backend import jit

pytestmark = pytest.mark.filterwarnings("ignore::fracpde.AccuracyWarning")
T = np.geomspace(0.1, 10, 12)


def noise(size, count=T.size, seed=0):
    return np.random.default_rng(seed).normal(0, size, count)


def decay(rate, start=1.0, alpha=1.0):
    return fp.ODEProblem(lambda t, y: -rate * y, alpha=alpha, initial=start, jacobian=lambda t, y: -rate)


def line(a, b):
    return fp.ODEProblem(lambda t, y: b, alpha=1, initial=a)


def assert_agrees(fit, formula, t, y, truth, sigma=None, share=1e-3):
    """The values within a `share` of a standard error, and the errors and correlations to ten times that."""
    values, covariance = optimize.curve_fit(formula, t, y, truth, sigma, xtol=1e-14, ftol=1e-14)
    errors = np.sqrt(np.diag(covariance))
    assert np.abs((list(fit.values.values()) - values) / errors).max() < share
    np.testing.assert_allclose(list(fit.errors.values()), errors, rtol=share)
    np.testing.assert_allclose(fit.correlation, covariance / errors / errors[:, None], atol=share)


def warned(fit, words):
    return any(words in text for text in fit.warnings)


def test_a_fractional_ode_with_parameters_of_very_different_size():
    y = 1e3 * relaxation(0.6, 2, T) + noise(5)
    model = lambda alpha, k, start: decay(1e12 * k, start, alpha)
    fit = fp.fit(model, {"t": T, "y": y}, {"alpha": (0.9, 0.1, 1), "k": 6e-12, "start": 333}, rtol=1e-7)
    fit.values["k"] *= 1e12
    fit.errors["k"] *= 1e12
    assert_agrees(fit, lambda t, a, k, s: s * relaxation(a, k, t), T, y, [0.6, 2, 1e3], share=5e-3)
    rss = np.sum((fit.values["start"] * relaxation(fit.values["alpha"], fit.values["k"], T) - y) ** 2)
    assert (fit.rmse, fit.aic) == pytest.approx((math.sqrt(rss / 12), 12 * math.log(rss / 12) + 6), rel=1e-4)
    assert fit.converged and not fit.warnings
    assert all(word in str(fit) for word in ("alpha", "95% interval", "RMSE", "AIC", "Correlations"))


@settings(max_examples=4)
@given(st.integers(0, 1000))
def test_columns_with_gaps_repeats_and_weights_in_any_order(seed):
    random = np.random.default_rng(seed)
    t, sigma = random.permutation([0, *T, *T[:4]]), random.uniform(0.01, 0.05, 17)
    exact = lambda t, a, b: np.array([np.exp(-a * t), b * (1 - np.exp(-a * t))])
    y = exact(t, 0.7, 2) + random.normal(0, [sigma, 0.1 + 0 * sigma])
    y[0, :3] = y[1, 2:6] = np.nan
    model = lambda a, b: fp.ODEProblem(lambda t, y: [-a * y[0], a * b * y[0]], alpha=1, initial=[1, 0])
    data = {"t": t, "y1": y[1], "y0": y[0], "remark": ["fine"] * 17}
    fit = fp.fit(model, data, {"a": 2, "b": 0.7}, sigma={"y0": sigma, "y1": 0.1}, rtol=1e-7)
    there = ~np.isnan(y)
    weights = np.array([sigma, 0.1 + 0 * sigma])[there]
    assert_agrees(fit, lambda _, a, b: exact(t, a, b)[there], None, y[there], [0.7, 2], weights, share=5e-3)


def test_intervals_cover_the_truth():
    t, covered = np.arange(1.0, 7), 0
    for seed in range(100):
        fit = fp.fit(lambda b: line(1, b), {"t": t, "y": 1 + 2 * t + noise(0.3, 6, seed)}, {"b": 1}, rtol=1e-4)
        low, high = fit.interval("b")
        covered += low < 2 < high
    assert 90 <= covered <= 99


def test_a_profile_follows_a_skewed_likelihood():
    y = 1 + 0.5 * T + noise(1.5)
    fit = fp.fit(lambda a, tau: line(a, 1 / tau), {"t": T, "y": y}, {"a": 1, "tau": (1, 0, None)}, rtol=1e-7)
    slope = stats.linregress(T, y)
    reach = stats.t.ppf(0.95, 10) * slope.stderr  # the interval of a linear parameter is exact, and so is its inverse
    assert fit.interval("tau", 0.9, profile=True) == pytest.approx(1 / (slope.slope + np.array([reach, -reach])), 5e-3)


def test_a_failed_trial_is_a_rejected_step():
    failures = []

    def model(rate):
        if not 0.45 < rate < 3:
            failures.append(rate)
            return fp.ODEProblem(lambda t, y: math.nan if t > 1 else 0, alpha=1, initial=1)
        return decay(rate)

    fit = fp.fit(model, {"t": T, "y": np.exp(-0.5 * T)}, {"rate": 2.9999}, rtol=1e-6)
    assert failures and fit.converged and fit.values["rate"] == pytest.approx(0.5, rel=1e-4)
    walled = fp.fit(model, {"t": T, "y": np.exp(-0.2 * T)}, {"rate": 0.46}, rtol=1e-3)
    assert not walled.converged and warned(walled, "did not converge")


def test_a_start_on_a_plateau_is_left():
    fit = fp.fit(decay, {"t": T + 1, "y": np.exp(-4 * (T + 1))}, {"rate": 25}, rtol=1e-5)
    assert fit.values["rate"] == pytest.approx(4, rel=1e-3)


def test_doubts_are_reported():
    data = {"t": T, "y": 1 + 2 * T + noise(0.1)}
    with pytest.warns(fp.AccuracyWarning, match="a is on its lower bound, 1.5"):
        fit = fp.fit(line, data, {"a": (3, 1.5, 9), "b": 1})
    assert fit.values == pytest.approx({"a": 1.5, "b": T @ (data["y"] - 1.5) / (T @ T)}, rel=1e-6)
    assert fit.interval("a")[0] == 1.5

    fit = fp.fit(lambda a, b, c, d: line(a, b * c), data, {"a": 0, "b": 3, "c": 2, "d": 1})
    assert warned(fit, "cannot tell b and c apart") and warned(fit, "cannot determine d")
    assert [math.isinf(error) for error in fit.errors.values()] == [False, True, True, True]
    assert fit.values["b"] * fit.values["c"] == pytest.approx(stats.linregress(T, data["y"]).slope, rel=1e-5)

    t = np.linspace(0, 1, 400)
    drifting = np.array([0.0, *noise(0.1, 399)])
    for i in range(1, 400):
        drifting[i] += 0.6 * drifting[i - 1]
    (text,) = fp.fit(line, {"t": t, "y": t + drifting}, {"a": 1, "b": 2}, rtol=1e-5).warnings
    assert float(text.split("factor of about ")[1][:3]) == pytest.approx(math.sqrt(1.6 / 0.4), rel=0.15)


def test_ctrl_c_keeps_the_best_values():
    signal.signal(signal.SIGINT, signal.default_int_handler)  # a job in the background starts with it ignored
    seen = []

    def model(a, b):
        seen.append(np.sum((a + b * T - 1 - 2 * T) ** 2))
        if len(seen) == 4:
            signal.raise_signal(signal.SIGINT)
        return line(a, b)

    fit = fp.fit(model, {"t": T, "y": 1 + 2 * T}, {"a": 5, "b": 9})
    assert fit.interrupted and warned(fit, "interrupted") and len(seen) == 4
    assert fit.rmse == pytest.approx(math.sqrt(min(seen) / 12), rel=1e-6)
    assert signal.getsignal(signal.SIGINT) is signal.default_int_handler


@pytest.mark.parametrize(
    ("changes", "words"),
    [
        ({"data": {"time": T, "y": T}}, 'column "t"'),
        ({"data": {"t": T, "yy": T}}, "'yy', which the model does not record"),
        ({"data": {"t": T, "y": T[1:]}}, "11 values for 12 times"),
        ({"data": {"t": -T, "y": T}}, "row 1"),
        ({"data": {"t": T[:2], "y": T[:2]}}, "too few"),
        ({"sigma": 0}, "positive sigma"),
        ({"sigma": {"z": 1}}, "an entry for each"),
        ({"parameters": {"a": (1, 2, 3), "b": 1}}, "a starts at 1"),
        ({"parameters": {"a": (1, 2), "b": 1}}, "start, lower, upper"),
        ({"parameters": {"a": 1, "c": 1}}, "by name"),
        ({"model": lambda a, b: None}, "must be a Problem"),
    ],
)
def test_bad_input(changes, words):
    with pytest.raises(fp.InputError, match=words):
        fp.fit(**{"model": line, "data": {"t": T, "y": T}, "parameters": {"a": 1, "b": 1}} | changes)


def slab(cells, degree):
    mesh = fp.unit_interval(cells)

    def model(alpha, D):
        problem = fp.Problem(mesh, fp.Laplace(D), alpha=alpha, initial=lambda x: np.sin(np.pi * x[0]), degree=degree)
        return problem, {"middle": fp.PointValue([0.5])}

    return model


def middle(t, alpha, D):
    return relaxation(alpha, D * np.pi**2, t)


SLAB = {"t": T, "middle": middle(T, 0.7, 0.1) + noise(0.002)}, {"alpha": (0.4, 0.1, 1), "D": 0.3}


def test_a_pde_compiles_once_and_its_mesh_is_checked():
    model, compiled = slab(16, 2), []
    fit = fp.fit(lambda **values: compiled.append(len(jit._loaded)) or model(**values), *SLAB)
    assert_agrees(fit, middle, T, SLAB[0]["middle"], [0.7, 0.1], share=0.03)
    assert set(compiled[1:]) == {len(jit._loaded)} and not fit.warnings
    assert warned(fp.fit(slab(6, 1), *SLAB), "error of the mesh")


@pytest.mark.slow
def test_a_porous_medium_is_recovered():
    """Barenblatt's solution is exact for α = 1, so the order must come out at 1 or just below."""

    def barenblatt(x, t, m=2.0, D=0.5):
        s, k = 0.1 + D * t, 1 / (m + 1)
        return s**-k * np.maximum(0.2 - k * (m - 1) / (2 * m) * x**2 / s ** (2 * k), 0) ** (1 / (m - 1))

    mesh, t, places = fp.box_mesh(np.linspace(0, 2.4, 61)), np.linspace(0.1, 3, 12), {"a": 0.0, "b": 0.6, "c": 1.0}

    def model(m, alpha, D):
        problem = fp.Problem(
            mesh, fp.PorousMedium(m, D), alpha=alpha, initial=lambda x: barenblatt(x[0], 0), boundary=[]
        )
        return problem, {name: fp.PointValue([x]) for name, x in places.items()}

    data = {name: barenblatt(x, t) + noise(0.002, 12, seed) for seed, (name, x) in enumerate(places.items())}
    fit = fp.fit(model, {"t": t} | data, {"m": (3, 1, 8), "alpha": (0.7, 0.1, 1), "D": (1.5, 0, 9)}, rtol=1e-4)
    for name, truth in {"m": 2, "alpha": 1, "D": 0.5}.items():
        assert abs(fit.values[name] - truth) < 3 * fit.errors[name] < 0.3 * truth


PARALLEL = """
import signal, sys, warnings
sys.path.insert(0, sys.argv[1])
from mpi4py import MPI
from test_fit import *
model, calls = slab(16, 2), []
fit = fp.fit(model, *SLAB)
assert_agrees(fit, middle, T, SLAB[0]["middle"], [0.7, 0.1], share=0.03)

def interrupted(**values):
    calls.append(values)
    if len(calls) == 5 and MPI.COMM_WORLD.rank == 1:
        signal.raise_signal(signal.SIGINT)
    return model(**values)

signal.signal(signal.SIGINT, signal.default_int_handler)
assert fp.fit(interrupted, *SLAB).interrupted and len(calls) == 5
"""


@pytest.mark.mpi
def test_under_mpirun(request):
    assert run("-c", PARALLEL, request.path.parent, ranks=2, limit=90).count("the fit was interrupted") == 1


def test_an_ode_needs_no_dolfinx(tmp_path):
    program = """
import sys
sys.modules.update(dict.fromkeys(["dolfinx", "ufl", "basix", "mpi4py", "petsc4py"]))
import fracpde as fp
fit = fp.fit(lambda b: fp.ODEProblem(lambda t, y: b, alpha=1, initial=0), {"t": [1, 2], "y": [3, 6]}, {"b": 1})
print(round(fit.values["b"], 6))
"""
    assert run("-c", program) == "3.0\n"


def test_masked_entries_and_none_are_gaps_and_strings_are_refused():
    y = 1 + 2 * T + noise(0.1)
    hidden = np.ma.masked_equal(np.r_[-999, y[1:]], -999)
    for column in (hidden, [None, *y[1:]]):
        fit = fp.fit(line, {"t": T, "y": column}, {"a": 2, "b": 1})
        assert_agrees(fit, lambda t, a, b: a + b * t, T[1:], y[1:], [1, 2])
    with pytest.raises(fp.InputError, match=r"'L2'.* must be real numbers"):
        fp.fit(line, {"t": T, "y": y, "L2": [f"{value:.1f}%" for value in y]}, {"a": 2, "b": 1})


def test_columns_of_unlike_scatter_need_a_sigma():
    model = lambda a, b: fp.ODEProblem(lambda t, y: np.array([a, b]), alpha=1, initial=[0, 0])
    data = {"t": T, "y0": T + noise(0.01), "y1": 100 * T + noise(1)}
    assert warned(fp.fit(model, data, {"a": 2, "b": 50}), "residuals of y1 are 100 times those of y0")
    assert not warned(fp.fit(model, data, {"a": 2, "b": 50}, sigma={"y0": 0.01, "y1": 1}), "scatter")
