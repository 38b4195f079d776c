"""A fast exchange is at rest, so the sum of its species follows a slow equation that has a closed form."""

import numpy as np
import pytest
from support import relaxation

import fracpde as fp


@pytest.mark.parametrize(("alpha", "fast"), [(1, 1e7), (1, 1e9), (0.9, 1e9), (0.5, 1e15), (0.8, 1e15)])
@pytest.mark.parametrize("initial", [[1, 2], [1, 0]])
def test_a_sealed_exchange_keeps_its_sum(alpha, fast, initial):
    def rhs(t, y):
        rate = fast * (y[1] - 2 * y[0])
        return [rate, -rate]

    result = fp.solve(fp.ODEProblem(rhs, alpha=alpha, initial=initial), [1, 1e12], shortcuts=False)
    assert result.final == pytest.approx(sum(initial) * np.array([1, 2]) / 3, rel=1e-6)


@pytest.mark.parametrize("growth", [-1e-12, 3e-12])
def test_a_slow_reaction_beside_it_is_followed(growth):
    def rhs(t, y):
        rate = 1e9 * (y[1] - 2 * y[0])
        return [rate + growth * y[0] ** 2, -rate]

    result = fp.solve(fp.ODEProblem(rhs, alpha=1, initial=[1, 0]), 1e12)
    assert result.final.sum() == pytest.approx(1 / (1 - growth * 1e12 / 9), rel=2e-5)


def test_several_slow_modes_and_an_absent_species():
    def rhs(t, y):
        one, other = 1e15 * (y[1] - 2 * y[0]), 3e14 * (y[3] - 0.3 * y[2])
        return [one - 3e-4 * y[0], -one, other - 2.6e-4 * y[2], -other, -y[4]]

    final = fp.solve(fp.ODEProblem(rhs, alpha=0.5, initial=[1, 0, 0, 5, 0]), 1e8, shortcuts=False).final
    expected = [relaxation(0.5, 1e-4, 1e8), 5 * relaxation(0.5, 2e-4, 1e8), 0]
    assert [final[:2].sum(), final[2:4].sum(), final[4]] == pytest.approx(expected, rel=2e-5)


def test_rounding_that_does_not_cancel_is_refused():
    def rhs(t, y):
        return [1e15 * y[1] - 0.7e15 * y[0] - 1e-9 * y[0], 1e15 * (0.7 * y[0] - y[1])]

    with pytest.raises(fp.ConvergenceError, match="rounding in terms that cancel"):
        fp.solve(fp.ODEProblem(rhs, alpha=1, initial=[1, 0]), 1e9, shortcuts=False)


@pytest.mark.parametrize(("fast", "slow"), [(1e10, 1e-9), (1e13, 1e-9)])
def test_a_slow_product_keeps_the_mass(fast, slow):
    def rhs(t, y):
        rate = fast * y[0] - 2 * fast * y[1]
        return [-rate, rate - slow * y[1], slow * y[1]]

    final = fp.solve(fp.ODEProblem(rhs, alpha=1, initial=[1, 0, 0]), 3 / slow).final
    assert final == pytest.approx([2 / 3 / np.e, 1 / 3 / np.e, 1 - 1 / np.e], rel=1e-5)
