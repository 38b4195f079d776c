"""Orders above 1, orders by region, and variable orders."""

import math

import mpmath
import numpy as np
import pytest
from pymittagleffler import mittag_leffler
from scipy.special import gamma
from support import at, inverted, orders, relaxation, sine_eigenvalue

import fracpde as fp

SINE = lambda x: np.sin(np.pi * x[0])


def oscillation(alpha, rate, t, start, speed):
    """The solution of D^α y = −rate · y for α above 1."""
    if alpha == 2:
        return start * np.cos(math.sqrt(rate) * t) + speed * np.sin(math.sqrt(rate) * t) / math.sqrt(rate)
    z = -rate * np.asarray(t, float) ** alpha
    return (start * mittag_leffler(z, alpha, 1.0) + speed * t * mittag_leffler(z, alpha, 2.0)).real


@pytest.mark.parametrize("rtol", [1e-3, 1e-5, 1e-7])
@pytest.mark.parametrize("alpha", [1.05, 1.5, 1.9, 2])
@pytest.mark.parametrize(("start", "speed"), [(1, 0), (0, 3), (1, -2)])
def test_five_periods_of_an_oscillator(alpha, rtol, start, speed):
    problem = fp.ODEProblem(lambda t, y: -9 * y, alpha=alpha, initial=start, initial_rate=speed)
    result = fp.solve(problem, 10 * np.pi / 9 ** (1 / alpha), fp.Adaptive(rtol))
    exact = oscillation(alpha, 9, result.times, start, speed)
    np.testing.assert_allclose(result.values, exact, rtol=0, atol=10 * rtol * np.abs(exact).max())


def test_a_tolerance_that_rounding_defeats_is_named():
    with pytest.warns(fp.AccuracyWarning, match="rounding can limit"):
        fp.solve(fp.ODEProblem(lambda t, y: -y, alpha=1.9, initial=1), 1e-3, fp.Adaptive(1e-10))


@pytest.mark.slow
@pytest.mark.parametrize(("alpha", "cells"), [(1.05, 400), (1.5, 400), (1.8, 400), (1.95, 200), (2, 200)])
def test_the_diffusion_wave_equation_on_a_fine_mesh(alpha, cells):
    problem = fp.Problem(
        fp.unit_interval(cells), fp.Laplace(), alpha=alpha, initial=SINE, initial_rate=lambda x: 2 * SINE(x)
    )
    result = fp.solve(problem, 10 * np.pi ** (1 - 2 / alpha), fp.Adaptive(1e-5), record={"u": fp.PointValue([0.5])})
    exact = oscillation(alpha, sine_eigenvalue(cells), result.times, 1, 2)
    np.testing.assert_allclose(result.records["u"], exact, rtol=0, atol=1e-4)
    assert problem.predicted_decay_rate is None


@pytest.mark.parametrize("alpha", [1.3, 1.9, 2])
@pytest.mark.parametrize("shortcuts", [True, False])
def test_rough_data_that_disagrees_with_the_wall(alpha, shortcuts):
    """Against the sum over the mesh's own modes."""
    cells, modes = 16, np.arange(1, 16)
    cosines = np.cos(np.pi * modes / cells)
    shapes = np.sin(np.pi * np.outer(modes, modes) / cells)
    amounts = shapes.sum(axis=1) * 2 / cells * 3 / (2 + cosines)
    rates = 6 * cells**2 * (1 - cosines) / (2 + cosines)
    exact = sum(
        a * shape[7] * oscillation(alpha, rate, 0.7, 1, 0)
        for a, shape, rate in zip(amounts, shapes, rates, strict=True)
    )
    problem = fp.Problem(fp.unit_interval(cells), fp.Laplace(), alpha=alpha, initial=1)
    result = fp.solve(problem, 0.7, fp.Adaptive(1e-4), record={"u": fp.PointValue([0.5])}, shortcuts=shortcuts)
    assert result.records["u"][-1] == pytest.approx(exact, abs=1e-3)


@pytest.mark.parametrize(
    ("scheme", "times", "tolerance"), [(None, [2, 10], 1e-5), (fp.L1(), fp.uniform(2, 0.002), 2e-3)]
)
def test_bagley_torvik(scheme, times, tolerance):
    problem = fp.ODEProblem(lambda t, y: 8 - 0.5 * y, kernel=fp.MultiTerm({2: 1, 1.5: 0.5, 1: 0.2}), initial=0)
    exact = inverted(lambda z: 8 / z / (z**2 + 0.5 * z**1.5 + 0.2 * z + 0.5), times[-1])
    assert fp.solve(problem, times, scheme).final == pytest.approx(exact[0], rel=tolerance)


@pytest.mark.parametrize(("high", "low"), [(1.9, 0.2), (1.5, 0.1), (2, 0.3), (1.2, 0.1)])
def test_a_low_order_does_not_spoil_a_wave_beside_it(high, low):
    """The low order would ask for steps of 1e-24, and has risen by a quarter at t = 1e-20."""
    rhs = lambda t, y: [-y[0], 5 * (t > 0.5) - 30 * y[1]]
    problem = fp.ODEProblem(rhs, alpha=[high, low], initial=[1.3, 1], initial_rate=[1, 0])
    wave = inverted(lambda z: (1.3 / z + 1 / z**2) * z**high / (z**high + 1), 1)[0]
    slow = relaxation(low, 30, 1) + (1 - relaxation(low, 30, 0.5)) / 6
    np.testing.assert_allclose(fp.solve(problem, 1, fp.Adaptive(1e-5)).final, [wave, slow], rtol=1e-4)


def test_a_wave_beside_a_low_order_is_right_or_says_what_limits_it():
    problem = fp.ODEProblem(lambda t, y: -y, alpha=[1.9, 0.2], initial=[1, 1])
    exact = inverted(lambda z: z**0.9 / (z**1.9 + 1), 1)[0]
    assert fp.solve(problem, [1e-12, 1], fp.Adaptive(1e-4)).final[0] == pytest.approx(exact, rel=2e-4)
    with pytest.warns(fp.AccuracyWarning, match="rounding can limit the accuracy"):
        fp.solve(problem, 1, fp.Adaptive(1e-7))


def test_orders_on_both_sides_of_one_in_a_system():
    problem = fp.ODEProblem(
        lambda t, y: [y[1] - 2 * y[0], y[0] - y[1]], alpha=[1.6, 0.5], initial=[1, 0], initial_rate=[2, 0]
    )
    exact = inverted(lambda z: (z**0.6 + 2 * z**-0.4) / (z**1.6 + 2 - 1 / (z**0.5 + 1)), 3)
    assert fp.solve(problem, 3).final[0] == pytest.approx(exact[0], abs=1e-5)


@pytest.mark.parametrize("alpha", [1.2, 1.7, 2])
@pytest.mark.parametrize("history", ["compressed", "full"])
def test_l1_has_order_three_less_alpha(alpha, history):
    rhs = lambda t, y: 6 * t ** (3 - alpha) / math.gamma(4 - alpha) + 1 + t + t**3 - y
    problem = fp.ODEProblem(rhs, alpha=alpha, initial=1, initial_rate=1)
    errors = [abs(fp.solve(problem, fp.uniform(1, 1 / n), fp.L1(history)).final - 3) for n in (200, 400)]
    assert orders(errors)[0] == pytest.approx(3 - alpha, abs=0.1)


def test_what_does_not_cover_an_order_refuses_it():
    wave = fp.Problem(fp.unit_interval(4), fp.Laplace(), alpha=1.5, initial=1)
    ageing = fp.ODEProblem(lambda t, y: -y, kernel=fp.VariableOrder(lambda t: 0.5), initial=1)
    for message, attempt in [
        ("GrunwaldLetnikov needs", lambda: fp.solve(wave, [1, 2], fp.GrunwaldLetnikov())),
        ("GrunwaldLetnikov needs", lambda: fp.solve(ageing, [1, 2], fp.GrunwaldLetnikov())),
        ("Convolution needs", lambda: fp.solve(wave, [1, 2], fp.Convolution([1, -1]))),
        ("PowerDecay", lambda: fp.PowerDecay(alpha=1.5, gamma=1, rate=1, initial=1)),
        ("check_weights", lambda: fp.check_weights(fp.L1(), 1.5)),
        ("energy_estimate", lambda: fp.energy_estimate(wave, [1, 2], fp.L1())),
        ("asymptotic_profile", lambda: fp.asymptotic_profile(wave)),
        ("tempered", lambda: fp.Tempered(1.5, 1)),
        (
            "initial_rate needs",
            lambda: fp.Problem(fp.unit_interval(4), fp.Laplace(), alpha=1, initial=1, initial_rate=1),
        ),
        (
            "initial_rate needs",
            lambda: fp.ODEProblem(lambda t, y: -y, alpha=[1, 2], initial=[1, 1], initial_rate=[1, 1]),
        ),
    ]:
        with pytest.raises(fp.InputError, match=message):
            attempt()


def layers(cells):
    return fp.box_mesh(
        np.linspace(0, 1, cells + 1), regions={"clay": lambda x: x[0] < 0.5, "sand": lambda x: x[0] > 0.5}
    )


def slab_transform(low, high):
    """u at the sealed end of two layers, which start at 0 and are held at 1 on the left."""

    def transform(z):
        a, b = mpmath.sqrt(z**low / 0.2), mpmath.sqrt(2 * z**high)
        return (
            1 / z / (mpmath.cosh(a / 2) * mpmath.cosh(b / 2) + b / (0.2 * a) * mpmath.sinh(a / 2) * mpmath.sinh(b / 2))
        )

    return transform


@pytest.mark.slow
@pytest.mark.parametrize(("degree", "high"), [(1, 0.9), (2, 1), (1, 1.3)])
def test_two_layers_keep_the_order_in_space(degree, high):
    times = [1, 1e6] if high <= 1 else [1]
    exact = 1 - inverted(slab_transform(0.4, high), times)

    def errors(cells):
        problem = fp.Problem(
            layers(cells),
            fp.Laplace({"clay": 0.2, "sand": 1}),
            alpha={"clay": 0.4, "sand": high},
            capacity={"clay": 1, "sand": 2},
            initial=1,
            boundary=[fp.Dirichlet(0, "left")],
            degree=degree,
        )
        result = fp.solve(problem, times, fp.Adaptive(1e-8), record={"u": fp.PointValue([1])})
        assert problem.predicted_decay_rate is None
        return np.abs(result.records["u"][at(result, times)] / exact - 1)

    coarse, fine = errors(4), errors(8)
    assert fine.max() < 5e-3 and orders([coarse[0], fine[0]])[0] > 2 * degree - 0.2


def test_many_regions_take_no_more_memory_than_their_interfaces():
    mesh = fp.box_mesh(np.linspace(0, 1, 201), regions={k: lambda x, k=k: np.floor(10 * x[0]) == k for k in range(10)})
    run = fp.solve(
        fp.Problem(mesh, fp.Laplace(), alpha={k: 0.3 + k / 20 for k in range(10)}, initial=1), 1, fp.Adaptive(1e-2)
    )
    assert run.stats.history_vectors < 100


def ageing_rhs(order):
    """For y = 1 + t²."""
    return lambda t, y: 2 * t ** (2 - order(t)) / math.gamma(3 - order(t)) + (1 + t * t) ** 2 - y * y


ORDERS = {
    "smooth": lambda t: 0.6 + 0.3 * math.sin(3 * t),
    "reaches 1": lambda t: min(0.2 + t, 1),
    "jumps": lambda t: 1 if t < 0.77 else 0.3,
}


@pytest.mark.parametrize("name", ORDERS)
def test_a_variable_order_on_a_manufactured_solution(name):
    problem = fp.ODEProblem(ageing_rhs(ORDERS[name]), kernel=fp.VariableOrder(ORDERS[name]), initial=1)
    result = fp.solve(problem, 2, fp.Adaptive(1e-7))
    np.testing.assert_allclose(result.values, 1 + result.times**2, rtol=1e-6)
    compressed, full = (fp.solve(problem, fp.graded(2, 300, 1.5), fp.L1(history)) for history in ("compressed", "full"))
    np.testing.assert_allclose(compressed.values, full.values, rtol=1e-9)
    assert full.final == pytest.approx(5, rel=1e-3)


@pytest.mark.parametrize("alpha", [0.05, 0.6, 1])
def test_a_constant_variable_order_is_caputos(alpha):
    end = 1e9 if alpha < 1 else 5
    result = fp.solve(fp.ODEProblem(lambda t, y: -y, kernel=fp.VariableOrder(lambda t: alpha), initial=1), end)
    assert result.final == pytest.approx(relaxation(alpha, 1, end), rel=1e-5, abs=0)
    assert result.stats.history_vectors < 200


@pytest.mark.parametrize(
    ("scheme", "times"), [(None, 1), (fp.L1(), fp.uniform(1, 0.1)), (fp.L1("full"), fp.uniform(1, 0.1))]
)
def test_an_order_that_varies_in_space_and_time(scheme, times):
    order = lambda x, t: np.minimum(0.3 + 0.6 * x[0] + 0.3 * t, 1)
    source = lambda x, t: (t ** (1 - order(x, t)) / gamma(2 - order(x, t)) + np.pi**2 * (1 + t)) * SINE(x)

    def error(cells):
        problem = fp.Problem(
            fp.unit_interval(cells), fp.Laplace(), kernel=fp.VariableOrder(order), initial=SINE, source=source
        )
        return fp.distance(fp.solve(problem, times, scheme).final, lambda x: 2 * SINE(x))

    assert orders([error(16), error(32)])[0] == pytest.approx(2, abs=0.05)


def test_an_order_out_of_range_says_where():
    problem = fp.Problem(
        fp.unit_interval(4), fp.Laplace(), kernel=fp.VariableOrder(lambda x, t: 0.5 + x[0] * t), initial=1
    )
    with pytest.raises(fp.InputError, match=r"is 1\.\d+ at x = \[1.0\], t = 0\.5"):
        fp.solve(problem, 1)
    with pytest.raises(fp.InputError, match="at t = "):
        fp.solve(fp.ODEProblem(lambda t, y: -y, kernel=fp.VariableOrder(lambda t: 0.5 - t), initial=1), 1)
    with pytest.raises(fp.InputError, match="alpha gives no value"):
        fp.Problem(layers(4), fp.Laplace(), alpha={"clay": 0.5}, initial=1)


def test_a_damped_oscillation_beside_a_wave_is_no_growth():
    """Its eigenvalues lie 120° from the positive axis, which would mean growth at the order of the first component."""
    rhs = lambda t, y: [-y[0], -100 * y[1] - 173 * y[2], 173 * y[1] - 100 * y[2]]
    result = fp.solve(fp.ODEProblem(rhs, alpha=[1.5, 0.5, 0.5], initial=[1, 1, 0]), fp.graded(1, 200, 2), fp.L1())
    assert result.warnings == ()
    assert result.final[0] == pytest.approx(relaxation(1.5, 1, 1), rel=1e-2)
