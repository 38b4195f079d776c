"""`distance` from what users compare a result with."""

import math

import numpy as np
import pytest
import ufl

import fracpde as fp


def constant(value, length, cells, **more):
    mesh = fp.box_mesh(np.linspace(0, length, cells + 1))
    return fp.Problem(mesh, fp.Laplace(), alpha=1, initial=value, boundary=[], **more).initial


@pytest.mark.parametrize("exact", [lambda x: math.sin(x[0]), lambda x: max(x[0], 0.5), lambda x: ufl.sin(x[0])])
def test_a_function_for_one_point_gets_advice(exact):
    with pytest.raises(fp.InputError, match=r"np\.sin"):
        fp.distance(constant(1, 1, 4), exact)


@pytest.mark.parametrize("cells", [2, 8])
def test_the_domain_and_the_symmetry_are_those_of_u(cells):
    ball = constant(1, 1, 4, symmetry="spherical")
    assert fp.distance(ball, constant(0, 1, cells), 1) == pytest.approx(4 / 3 * math.pi)
    with pytest.raises(fp.InputError, match="same domain"):
        fp.distance(ball, constant(0, 0.5, cells))
