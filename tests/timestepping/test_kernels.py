"""Other kernels than Caputo's, against a numerical inversion of the Laplace transform."""

import mpmath
import numpy as np
import pytest
from support import at, sine_eigenvalue

import fracpde as fp


class Retarded(fp.Kernel):
    """Like D^0.5 over long times, and like D^0.2 over short ones."""

    tail = (0.5, 1.0)

    def laplace(self, z):
        return 1 / (z**0.5 + z**0.8)


KERNELS = {  # with z K(z), written out again
    "multi-term": (fp.MultiTerm({0.3: 2, 0.8: 1, 1: 0.5}), lambda z: 2 * z**0.3 + z**0.8 + z / 2),
    "tempered": (fp.Tempered(0.6, 0.5), lambda z: z * (z + 0.5) ** -0.4),
    "distributed": (fp.DistributedOrder(lambda alpha: 1), lambda z: (z - 1) / mpmath.log(z)),
    "window": (fp.DistributedOrder(lambda a: 1.0 * (0.3 < a < 0.7)), lambda z: (z**0.7 - z**0.3) / mpmath.log(z)),
    "own": (Retarded(), lambda z: z / (z**0.5 + z**0.8)),
}
TIMES = np.array([0.01, 1, 20])


def inverted(name, rate, times=TIMES):
    symbol = KERNELS[name][1]
    with mpmath.workdps(30):
        return [float(mpmath.invertlaplace(lambda z: symbol(z) / (z * (symbol(z) + rate)), t)) for t in times]


@pytest.mark.parametrize("rtol", [1e-4, 1e-8])
@pytest.mark.parametrize("name", KERNELS)
@pytest.mark.usefixtures("either_path")
def test_ode_under_adaptive(name, rtol):
    result = fp.solve(fp.ODEProblem(lambda t, y: -2 * y, kernel=KERNELS[name][0], initial=1), TIMES, fp.Adaptive(rtol))
    np.testing.assert_allclose(result.values[at(result, TIMES)], inverted(name, 2), rtol=10 * rtol)


@pytest.mark.parametrize("name", KERNELS)
def test_ode_under_l1(name):
    problem = fp.PowerDecay(kernel=KERNELS[name][0], gamma=1, rate=2, initial=1)
    assert fp.solve(problem, fp.graded(1, 4000, 3), fp.L1()).final == pytest.approx(inverted(name, 2, [1])[0], rel=3e-4)
    full, compressed = (fp.solve(problem, fp.graded(1, 60, 3), fp.L1(h)).values for h in ("full", "compressed"))
    np.testing.assert_allclose(compressed, full, rtol=1e-9)


@pytest.mark.parametrize("name", KERNELS)
def test_pde_eigenmode(name):
    eigenvalue = 0.2 * sine_eigenvalue(8)
    mode = lambda x: np.sin(np.pi * x[0])
    problem = fp.Problem(fp.unit_interval(8), fp.Laplace(0.2), kernel=KERNELS[name][0], initial=mode)
    exact = inverted(name, eigenvalue)
    result = fp.solve(problem, TIMES, norms=[np.inf])
    np.testing.assert_allclose(result.norms[np.inf][at(result, TIMES)], exact, rtol=1e-5)
    assert fp.norm(fp.solve(problem, fp.graded(1, 1000, 3), fp.L1()).final, np.inf) == pytest.approx(exact[1], rel=2e-3)


@pytest.mark.parametrize(
    ("kernel", "gamma", "rate"),
    [
        (fp.MultiTerm({0.4: 3, 0.9: 1}), 2, 0.2),
        (fp.MultiTerm({0.2: 0, 0.9: 1}), 0.5, 1.8),
        (fp.Tempered(0.5, 0), 1, 0.5),
        (fp.Caputo(1), 3, 0.5),
        (Retarded(), 2, 0.25),
    ],
)
def test_predicted_rate_is_observed(kernel, gamma, rate):
    problem = fp.PowerDecay(kernel=kernel, gamma=gamma, rate=1, initial=1)
    assert problem.predicted_decay_rate == pytest.approx(rate)
    assert fp.solve(problem, 1e16, fp.Adaptive(1e-5)).decay_rate() == pytest.approx(rate, rel=0.005)


@pytest.mark.parametrize("kernel", [fp.Tempered(0.5, 1), fp.DistributedOrder(1), fp.Caputo(1)])
def test_no_rate_where_the_decay_is_no_power_law(kernel):
    assert fp.PowerDecay(kernel=kernel, gamma=1, rate=1, initial=1).predicted_decay_rate is None


def test_a_kernel_that_is_not_completely_monotone_is_refused():
    class Ringing(fp.Kernel):
        def laplace(self, z):
            return z / (z * z + 1)

    with pytest.raises(fp.InputError, match="completely monotone"):
        fp.solve(fp.PowerDecay(kernel=Ringing(), gamma=1, rate=1, initial=1), 1)
