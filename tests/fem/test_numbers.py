"""The numbers in a user's formula reach the compiled code as constants."""

import numpy as np
import pytest
import ufl
from hypothesis import given
from hypothesis import strategies as st
from scipy.integrate import solve_ivp
from support import sine, sine_eigenvalue

import fracpde as fp
from fracpde.backend import jit

FACTORS = st.sampled_from([1, 1.0, 2, 0.5, 3.0, 0.25])
OFFSETS = st.sampled_from([0, 0.0, 1, 0.5])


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
@given(FACTORS, FACTORS, FACTORS, FACTORS, OFFSETS, st.sampled_from([2, 3, 2.0, 4, 1.5]))
def test_other_numbers_give_their_own_answer_and_compile_nothing(compiled, a, b, c, d, level, n):
    before = len(jit._loaded)
    found, slope = final(a, b, c, d, level, n), rate(np, a, b, c, d, level, n)
    assert len(jit._loaded) == before
    expected = solve_ivp(lambda t, u: slope(u), (0, 0.05), [1.2], rtol=1e-10, atol=1e-12).y[0, -1]
    np.testing.assert_allclose(found, expected, rtol=1e-5)


@pytest.mark.parametrize("k", [0, 1, -1, 2])
def test_a_rate_may_be_zero_or_one(k):
    def final(k):
        operator = fp.Laplace() + fp.Reaction(lambda u: k * u)
        return fp.solve(fp.Problem(fp.unit_interval(2), operator, alpha=1, initial=1, boundary=[]), 1).final.x.array

    final(0.3)
    before = len(jit._loaded)
    np.testing.assert_allclose(final(k), np.exp(k), rtol=1e-5)
    assert len(jit._loaded) == before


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


def test_ufl_is_as_it_was_after_a_formula_that_fails():
    mesh = fp.unit_interval(2)
    with pytest.raises(ZeroDivisionError):
        fp.solve(fp.Problem(mesh, fp.Reaction(lambda u: u * (1 / 0)), alpha=1, initial=0), 1)
    x = ufl.SpatialCoordinate(mesh)[0]
    assert 1 * x + 0 == x
