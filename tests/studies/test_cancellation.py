"""`converge` on a record that is what a source and a sink leave of each other, where one of them jumps."""

import math

import numpy as np
import pytest
import ufl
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
