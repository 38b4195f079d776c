"""`converge` on results that magnify the error which a mesh makes in a jump."""

import math

import numpy as np
import pytest
import ufl
from scipy.integrate import quad
from scipy.optimize import brentq
from support import relaxation

import fracpde as fp

SPELLINGS = ("source", "ufl", "well", "wall", "initial")


def opposed(spelling, mesh, inlet, outlet, sign):
    """Data of which the amount `inlet` comes in on the left, and `outlet` goes out on the right."""
    x = ufl.SpatialCoordinate(mesh)[0]
    left, both = (lambda x, t: sign * (x[0] < inlet)), lambda x: sign * (1.0 * (x[0] < inlet) - (x[0] > 1 - outlet))
    return {
        "source": {"source": both},
        "ufl": {"source": sign * (ufl.conditional(x < inlet, 1, 0) - ufl.conditional(x > 1 - outlet, 1, 0))},
        "well": {"source": [left, fp.PointSource([0.75], lambda t: -sign * outlet)]},
        "wall": {"source": left, "boundary": [fp.Neumann(-sign * outlet, "right")]},
        "initial": {"initial": both},
    }[spelling]


@pytest.mark.parametrize("seed", range(20))
def test_a_net_mass(seed):  # with no flux of its own through the walls, D^α m + k m is the net supply
    rng, spelling = np.random.default_rng(seed), SPELLINGS[seed % len(SPELLINGS)]
    inlet, net, sign = rng.uniform(0.15, 0.4), 10 ** rng.uniform(-3, -1.3), rng.choice([-1.0, 1.0])
    alpha, decay, mesh = rng.uniform(0.4, 1), rng.choice([0, 0.05]), fp.unit_interval(rng.integers(4, 12))
    operator = fp.Laplace() + fp.Reaction(lambda u: -decay * u) if decay else fp.Laplace()
    given = {"initial": 0, "boundary": []} | opposed(spelling, mesh, inlet, inlet - net, sign)
    left = relaxation(alpha, decay, 10)
    supplied = (1 - left) / decay if decay else 10**alpha / math.gamma(1 + alpha)
    result = fp.converge(fp.Problem(mesh, operator, alpha=alpha, **given), 10, 1e-2, record={"mass": fp.Mass()})
    exact = sign * net * (left if spelling == "initial" else supplied)
    assert result.records["mass"][-1] == pytest.approx(exact, rel=1e-2)


def test_a_net_mass_in_one_of_two_fields():
    mesh = fp.unit_interval(8)
    fed = fp.Problem(mesh, fp.Laplace(), alpha=1, initial=0, boundary=[], **opposed("source", mesh, 0.3, 0.29, 1.0))
    pair = fp.Coupled(a=fp.Problem(mesh, fp.Laplace(), alpha=0.5, initial=-1, boundary=[]), b=fed)
    result = fp.converge(pair, 10, 1e-2, record={"mass": fp.Mass(field="b")})
    assert result.records["mass"][-1] == pytest.approx(0.1, rel=1e-2)


@pytest.mark.parametrize("jumping", ["source", "reaction"])
def test_a_net_mass_beside_a_reaction(jumping):
    patch = lambda x: ufl.conditional(x[0] < 0.52, 1, 0)
    rate, source = (lambda x: patch(x) - 0.51, 0) if jumping == "reaction" else (lambda: -0.51, lambda x: x[0] < 0.52)
    operator = fp.Laplace() + fp.Reaction(rate)
    problem = fp.Problem(fp.unit_interval(4), operator, alpha=0.6, initial=0, source=source, boundary=[])
    result = fp.converge(problem, 1, 1e-4, record={"mass": fp.Mass()})
    assert result.records["mass"][-1] == pytest.approx(0.01 / math.gamma(1.6), rel=1e-4)


def test_a_population_that_a_patch_barely_sustains():  # the first eigenfunction
    edge, birth, death = 0.27, 1.0, 0.4
    numbers = lambda growth: (math.sqrt(birth - growth), math.sqrt(growth + death))

    def kink(growth):
        k, q = numbers(growth)
        return k * math.tan(k * edge) - q * math.tanh(q * (1 - edge))

    k, q = numbers(growth := brentq(kink, -death, birth, xtol=1e-15))
    mode = lambda x: np.cos(k * min(x, edge)) * np.cosh(q * (1 - max(x, edge)))
    amount, square = (quad(one, 0, 1, points=[edge])[0] for one in (mode, lambda x: mode(x) ** 2))
    operator = fp.Laplace() + fp.Reaction(lambda u, x: ufl.conditional(x[0] < edge, birth, -death) * u)
    result = fp.converge(fp.Problem(fp.unit_interval(4), operator, alpha=1, initial=1, boundary=[]), 100, 1e-4)
    assert result.norms[2][-1] == pytest.approx(amount / math.sqrt(square) * math.exp(100 * growth), rel=1e-4)


@pytest.mark.parametrize("edge", [0.27, 0.43, 0.61])
def test_a_long_decay_through_two_layers(edge):  # from its first eigenfunction, which keeps its shape
    kink = lambda k: np.cos(k * edge) * np.cos(2 * k * (1 - edge)) - np.sin(k * edge) * np.sin(2 * k * (1 - edge)) / 2
    k = brentq(kink, 0.5, 1.7)
    inner, outer = math.sin(k * edge), math.cos(2 * k * (1 - edge))
    mode = lambda x: np.where(x[0] < edge, np.sin(k * x[0]) / inner, np.cos(2 * k * (1 - x[0])) / outer)
    layers = fp.Laplace(lambda x: np.where(x[0] < edge, 1, 0.25))
    problem = fp.Problem(fp.unit_interval(4), layers, alpha=1, initial=mode, boundary=[fp.Dirichlet(0, "left")])
    result = fp.converge(problem, 30 / k**2, 1e-2, record={"end": fp.PointValue([1])})
    assert result.records["end"][-1] == pytest.approx(math.exp(-30) / outer, rel=1e-2, abs=0)


def test_a_plate_that_cools_through_a_patch():  # it conducts so well that Newton's law of cooling holds
    patch = fp.Robin(1, 0, lambda x: (x[1] < 1e-9) & (x[0] < 0.3))
    problem = fp.Problem(fp.unit_square(4), fp.Laplace(1e4), alpha=1, initial=1, boundary=[patch])
    result = fp.converge(problem, 30, 1e-2, record={"mass": fp.Mass()})
    assert result.records["mass"][-1] == pytest.approx(math.exp(-9), rel=1e-2)


def test_data_at_the_end_of_the_range_of_a_formula():  # the body is sealed
    soil, initial = fp.Filtration(lambda u: ufl.ln(u - 0.1)), lambda x: 0.101 + 0.3 * (x[0] < 0.3)
    problem = fp.Problem(fp.unit_interval(4), soil, alpha=1, initial=initial, boundary=[])
    assert fp.converge(problem, 1, 1e-3, record={"mass": fp.Mass()}).records["mass"][-1] == pytest.approx(
        0.191, rel=1e-3
    )


def test_a_storage_that_jumps_in_space():  # what has come in is shared out evenly
    storage, inlet = (lambda u, x: u * ufl.conditional(x[0] < 0.33, 5, 1)), fp.Neumann(lambda x, t: t < 1, "left")
    problem = fp.Problem(fp.unit_interval(4), fp.Laplace(), alpha=1, initial=0, storage=storage, boundary=[inlet])
    assert fp.converge(problem, 40, 1e-2).final.x.array == pytest.approx(1 / (5 * 0.33 + 0.67), rel=1e-2)


def converged(operator, end, record, **changes):
    problem = fp.Problem(fp.unit_interval(4), operator, **{"alpha": 1, "initial": 0, "boundary": []} | changes)
    return fp.converge(problem, end, rtol=1e-3, record={"m": record}).records["m"][-1]


@pytest.mark.parametrize("seed", range(4))
def test_a_steep_or_moving_edge_in_a_rate(seed):  # the mass is the integral of the rate
    rng = np.random.default_rng(seed)
    edge, width, speed = rng.choice([0.25, 0.375]) - rng.uniform(0.002, 0.006), 10 ** rng.uniform(-5, -3), 1e-3
    steep = fp.Reaction(lambda x: (1 - ufl.tanh((x[0] - edge) / width)) / 2)
    moving = fp.Reaction(lambda x, t: ufl.conditional(x[0] < edge + speed * t, 1, 0))
    assert converged(fp.Laplace() + steep, 1, fp.Mass()) == pytest.approx(edge, rel=1e-3)
    assert converged(fp.Laplace() + moving, 1, fp.Mass()) == pytest.approx(edge + speed / 2, rel=1e-3)


def test_a_steep_rate_that_also_stands_in_a_nonlinear_function():
    def rate(u, x):
        steep = (1 - ufl.tanh((x[0] - 0.37) / 1e-3)) / 2
        return steep + 1e-9 * ufl.exp(-steep * u)

    assert converged(fp.Laplace() + fp.Reaction(rate), 1, fp.Mass()) == pytest.approx(0.37, rel=1e-3)


@pytest.mark.parametrize(
    "inverse", [lambda x: 1 + ufl.exp((x - 0.37) / 1e-3), lambda x: ufl.cosh((x - 0.37) / 3e-3) ** 2]
)
def test_a_steep_denominator(inverse):  # with no diffusion, each place decays by itself
    exact = quad(lambda x: math.exp(-2 / float(inverse(min(x, 0.6)))), 0, 1, points=[0.36, 0.37, 0.38], limit=200)[0]
    assert converged(fp.Reaction(lambda u, x: -2 * u / inverse(x[0])), 1, fp.Mass(), initial=1) == pytest.approx(
        exact, rel=1e-3
    )


def test_a_steep_edge_in_a_coefficient():  # the steady flux through resistances in series
    coefficient = lambda x, tanh=ufl.tanh: 0.505 + 0.495 * tanh((x - 0.255) / 1e-4)
    resistance = quad(lambda x: 1 / coefficient(x, np.tanh), 0, 1, points=[0.25, 0.255, 0.26], limit=200)[0]
    walls = [fp.Dirichlet(1, "left"), fp.Dirichlet(0, "right")]
    flux = converged(fp.Diffusion(lambda x: coefficient(x[0])), 1e3, fp.Outflow("right"), boundary=walls)
    assert flux == pytest.approx(1 / resistance, rel=1e-3)


def test_a_rate_that_is_infinite_at_a_wall():  # u = x (1 − x) is its steady state
    operator = fp.Laplace() + fp.Reaction(lambda u, x: 3 - x[0] - u * (1 / x[0]))
    assert converged(operator, 100, fp.Mass(), boundary=None) == pytest.approx(1 / 6, rel=1e-3)
