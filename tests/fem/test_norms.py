"""`norm` and `distance`."""

import math

import mpmath
import numpy as np
import pytest
import ufl
from dolfinx import fem
from hypothesis import given
from hypothesis import strategies as st
from support import orders

import fracpde as fp

MESHES = {1: fp.unit_interval(3), 2: fp.unit_square(3), 3: fp.unit_cube(2)}


def function(mesh, values, degree=1):
    u = fem.Function(fem.functionspace(mesh, ("Lagrange", degree)))
    u.interpolate(values)
    return u


def linear_norm(level, slopes, s):
    """Of level + slopes · x on the unit box, by integrating along each axis in turn, in many digits."""
    with mpmath.workdps(120):
        s, dim, total = mpmath.mpf(s), len(slopes), 0
        for corner in np.ndindex(*[2] * dim):
            u = mpmath.mpf(level) + mpmath.fsum(mpmath.mpf(a) * c for a, c in zip(slopes, corner, strict=True))
            total += (-1) ** (dim - sum(corner)) * mpmath.sign(u) ** dim * abs(u) ** (s + dim)
        return float((total / mpmath.fprod(slopes) / mpmath.rf(s + 1, dim)) ** (1 / s))


@given(
    st.floats(-2, 2).map(lambda level: round(level, 3)),
    st.lists(
        st.builds(lambda sign, power: sign * 10.0**power, st.sampled_from([-1, 1]), st.floats(-9, 1)),
        min_size=1,
        max_size=3,
    ),
    st.sampled_from([1, 1.5, 2, 3, 7.3, 20, 100, 1000, 1e5]),
)
def test_linear_elements_are_exact_for_every_s(level, slopes, s):
    u = function(MESHES[len(slopes)], lambda x: level + slopes @ x[: len(slopes)])
    assert fp.norm(u, s) == pytest.approx(linear_norm(level, slopes, s), rel=1e-7, abs=0)


@pytest.mark.parametrize(("s", "tolerance"), [(1, 1e-3), (3, 1e-6), (4, 1e-12), (20, 1e-6), (100, 1e-3), (1000, 1e-2)])
def test_the_stated_accuracy_at_a_higher_degree(s, tolerance):
    u = function(fp.unit_square(6), lambda x: 0.3 - x[0] + 0.2 * x[1], 2)
    assert fp.norm(u, s) == pytest.approx(linear_norm(0.3, [-1, 0.2], s), rel=tolerance)


@pytest.mark.parametrize("degree", [1, 2, 3])
def test_an_error_table(degree):
    exact = lambda x: np.exp(x[0] - x[1])
    functions = [function(fp.unit_square(cells), exact, degree) for cells in (4, 8)]
    for s in (1, 2, math.inf):
        assert orders([fp.distance(u, exact, s) for u in functions])[0] == pytest.approx(degree + 1, abs=0.2)


def test_every_kind_of_exact_solution():
    mesh = fp.unit_interval(5)
    u, x = function(mesh, lambda x: x[0] ** 2), ufl.SpatialCoordinate(mesh)[0]
    same = [
        lambda x: x[0] ** 2,
        x * x,
        function(mesh, lambda x: x[0] ** 2, 2),
        function(fp.unit_interval(10), lambda x: x[0] ** 2, 2),
    ]
    assert [fp.distance(u, exact) for exact in same] == pytest.approx([1 / 25 / math.sqrt(30)] * 4, rel=1e-10)
    assert fp.distance(u, same[0], math.inf) == pytest.approx(0.01)
    assert fp.norm(ufl.grad(u - x * x)) == pytest.approx(1 / 5 / math.sqrt(3))
    assert fp.norm(1e-200 * ufl.sin(np.pi * x), 4) == pytest.approx(1e-200 * 0.375**0.25, abs=0)


def test_what_cannot_be_measured_is_named():
    u = function(fp.unit_interval(2), lambda x: x[0])
    for message, attempt in [
        (r"function of \(x\)", lambda: fp.distance(u, lambda x, t: t)),
        ("NaN", lambda: fp.distance(u, lambda x: x[0] * np.nan)),
        ("same domain", lambda: fp.distance(u, function(fp.box_mesh(np.arange(9.0)), lambda x: x[0]))),
        ("Function", lambda: fp.norm(u.x.array)),
    ]:
        with pytest.raises(fp.InputError, match=message):
            attempt()
