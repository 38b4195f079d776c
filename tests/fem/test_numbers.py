"""The numbers in a user's formula reach the compiled code as constants."""

import math
import threading
import warnings
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
import ufl
from dolfinx import fem
from hypothesis import given
from hypothesis import strategies as st
from scipy.integrate import solve_ivp
from support import run, sine, sine_eigenvalue

import fracpde as fp
from fracpde.backend import jit
from fracpde.backend.guard import ChangingConstant, symbolic_in

# UFL drops a factor 1 and a summand 0, and merges equal numbers. Each of those makes another form.
FACTORS = st.lists(st.sampled_from([2, 0.5, 3.0, 0.25, 1.1, 0.8]), min_size=4, max_size=4, unique=True)


def rate(library, a, b, c, d, level, n):
    return lambda u: (
        library.sin(a * u) * library.exp(-b * u)
        + library.cos(c * u) * library.exp(-d * u)
        - a * u**n / (b + u)
        - c * (u - level) / d
        + (ufl.max_value if library is ufl else np.maximum)(u - 1, level)
    )


def final(a, b, c, d, level, n):
    flux = fp.Diffusion(lambda u, grad_u: a + b * (u + level) ** float(n) + c * u**2)
    operator = flux + fp.Reaction(rate(ufl, a, b, c, d, level, n))
    problem = fp.Problem(fp.unit_interval(2), operator, alpha=1, initial=1.2, boundary=[])
    return fp.solve(problem, 0.05).final.x.array


@pytest.fixture(scope="module")
def compiled():
    final(0.3, 0.7, 1.3, 0.9, 0.1, 2.5)


@pytest.mark.slow
@given(FACTORS, st.sampled_from([0.05, 0.4, 0.6]), st.sampled_from([2, 3, 2.0, 4, 1.5]))
def test_other_numbers_give_their_own_answer_and_compile_nothing(compiled, factors, level, n):
    before = len(jit._loaded)
    found, slope = final(*factors, level, n), rate(np, *factors, level, n)
    assert len(jit._loaded) == before
    expected = solve_ivp(lambda t, u: slope(u), (0, 0.05), [1.2], rtol=1e-10, atol=1e-12).y[0, -1]
    np.testing.assert_allclose(found, expected, rtol=1e-5)


@pytest.mark.parametrize("k", [0, 1, -1, 2])
def test_a_rate_may_be_zero_or_one(k):
    operator = fp.Laplace() + fp.Reaction(lambda u: k * u)
    result = fp.solve(fp.Problem(fp.unit_interval(2), operator, alpha=1, initial=1, boundary=[]), 1)
    np.testing.assert_allclose(result.final.x.array, np.exp(k), rtol=1e-5)


def test_a_fit_from_round_and_equal_starts_compiles_only_for_its_first_solve():
    mesh, t, counts = fp.unit_interval(2), np.linspace(0.1, 3, 12), []

    def model(a, b):
        counts.append(len(jit._loaded))
        operator = fp.Laplace() + fp.Reaction(lambda u: a * u - b * u * u)
        return fp.Problem(mesh, operator, alpha=1, initial=0.1, boundary=[]), {"u": fp.PointValue([0.5])}

    logistic = 1.4 / 0.7 / (1 + (1.4 / 0.7 / 0.1 - 1) * np.exp(-1.4 * t))
    with warnings.catch_warnings(action="ignore", category=fp.AccuracyWarning):  # the data has no scatter
        found = fp.fit(model, {"t": t, "u": logistic}, {"a": 1.0, "b": 1.0})
    assert found.values == pytest.approx({"a": 1.4, "b": 0.7}, rel=1e-4)
    assert len(set(counts[1:])) == 1


def test_a_factor_zero_removes_a_term_that_is_not_finite():
    operator = fp.Laplace() + fp.Reaction(lambda u: 1 + 0 * ufl.ln(u) - u)
    result = fp.solve(fp.Problem(fp.unit_interval(2), operator, alpha=1, initial=0, boundary=[]), 1)
    np.testing.assert_allclose(result.final.x.array, 1 - np.exp(-1), rtol=1e-5)


def test_a_sum_of_terms_starts_from_zero():
    class Summed(fp.Operator):
        def form(self, u, v, context):
            return sum(u.dx(i) * v.dx(i) for i in range(1)) * ufl.dx

    problem = fp.Problem(fp.unit_interval(8), Summed(), alpha=1, initial=lambda x: sine(x, 1))
    assert fp.solve(problem, 0.1).final.x.array.max() == pytest.approx(np.exp(-0.1 * sine_eigenvalue(8)), rel=1e-5)


def test_two_threads_that_trace_at_once_are_both_guarded_and_leave_ufl_as_it_was():
    """The first to begin is the first to end, and a thread that does not trace still gets its number."""
    mesh, events = fp.unit_interval(2), [threading.Event() for _ in range(3)]
    methods = lambda: [dict(vars(kind)) for kind in (ufl.core.expr.Expr, fem.Constant, fem.Function)]
    before, t, u = methods(), ChangingConstant(mesh, 2.0), fem.Function(fem.functionspace(mesh, ("P", 1)))

    def trace(begun, awaited, symbol):
        with symbolic_in("rate"):
            begun.set()
            assert awaited.wait(30)
            math.exp(symbol)

    with ThreadPoolExecutor(2) as pool:
        first = pool.submit(trace, events[0], events[1], 3 * t)
        assert events[0].wait(30) and float(3 * t) == 6
        second = pool.submit(trace, events[1], events[2], u)
        assert isinstance(first.exception(30), fp.InputError)
        events[2].set()
        assert isinstance(second.exception(30), fp.InputError)
    assert methods() == before


@pytest.mark.filterwarnings("ignore:Couldn't map")
@pytest.mark.parametrize(
    "formula",
    [
        lambda k, u, t: math.exp(k * u),
        lambda k, u, t: math.exp(k) * u,
        lambda k, u, t: np.interp(t, [0, 1], [1, 2]) * u,
        lambda k, u, t: round(t) * u,
        lambda k, u, t: round(t / 2, 1) * u,
        lambda k, u, t: round(u),
    ],
)
def test_a_number_taken_from_a_function_is_refused(formula):
    """UFL's own `float` would never return from the first two."""
    mesh = fp.unit_interval(2)
    k = fem.Function(fem.functionspace(mesh, ("DG", 0)))
    with pytest.raises(fp.InputError, match="write it in UFL"):
        fp.solve(fp.Problem(mesh, fp.Reaction(lambda u, t: formula(k, u, t)), alpha=1, initial=1), 1)


def test_other_numbers_in_a_capacity_compile_nothing():
    mesh, counts = fp.unit_interval(2), []
    for slope in 0.3, 0.7:
        capacity = 1.5 + slope * ufl.SpatialCoordinate(mesh)[0] ** 6
        problem = fp.Problem(mesh, fp.Laplace(), alpha=1, initial=1, capacity=capacity, boundary=[])
        assert fp.solve(problem, 1, record={"m": fp.Mass()}).records["m"][-1] == pytest.approx(1.5 + slope / 7, 1e-12)
        counts.append(len(jit._loaded))
    assert counts[0] == counts[1]


THREADS = """
from concurrent.futures import ThreadPoolExecutor
from mpi4py import MPI
import fracpde as fp

def decayed(rate):
    operator = fp.Laplace() + fp.Reaction(lambda u: -rate * u * u)
    problem = fp.Problem(fp.box_mesh([0, 1], comm=MPI.COMM_SELF), operator, alpha=1, initial=1, boundary=[])
    return fp.solve(problem, 1).final.x.array[0]

with ThreadPoolExecutor(2) as pool:
    print(*pool.map(decayed, [2.0, 3.0]))
"""


@pytest.mark.slow
def test_two_threads_may_compile_at_once(tmp_path):
    printed = run("-c", THREADS, env={"XDG_CACHE_HOME": str(tmp_path)})
    assert list(map(float, printed.split())) == pytest.approx([1 / 3, 1 / 4], rel=1e-5)
