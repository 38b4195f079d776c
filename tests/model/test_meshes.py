"""`box_mesh` and the unit meshes."""

import itertools

from mpi4py import MPI

import numpy as np
import pytest
from dolfinx import mesh as dmesh
from hypothesis import given
from hypothesis import strategies as st

import fracpde as fp

SIDES = [("left", "right"), ("bottom", "top"), ("back", "front")]
AXIS = st.lists(st.floats(-1e6, 1e6, allow_subnormal=False), min_size=2, max_size=5, unique=True).map(sorted)


def corners(mesh, facets):
    dim = mesh.topology.dim
    mesh.topology.create_connectivity(dim - 1, dim)
    return mesh.geometry.x[dmesh.entities_to_geometry(mesh, dim - 1, facets)]


@given(st.lists(AXIS, min_size=1, max_size=3))
def test_nodes_and_sides_are_exact_on_any_grading(axes):
    mesh, dim = fp.box_mesh(*axes), len(axes)
    assert sorted(map(tuple, mesh.geometry.x[:, :dim])) == list(itertools.product(*axes))
    assert list(mesh.boundaries) == [name for pair in SIDES[:dim] for name in pair]
    counts = [len(axis) - 1 for axis in axes]
    for number, axis in enumerate(axes):
        for name, place in zip(SIDES[number], (axis[0], axis[-1]), strict=True):
            facets = mesh.boundaries[name]
            assert facets.dtype == np.int32 and (np.diff(facets) > 0).all()
            assert len(facets) == np.prod(counts) // counts[number] * (2 if dim == 3 else 1)
            assert (corners(mesh, facets)[..., number] == place).all()


@pytest.mark.parametrize(("name", "dim", "n"), [("interval", 1, 49), ("square", 2, 49), ("cube", 3, 7), ("cube", 3, 5)])
def test_unit_meshes_are_those_of_dolfinx_with_exact_sides(name, dim, n):
    ours, theirs = getattr(fp, f"unit_{name}")(n), getattr(dmesh, f"create_unit_{name}")(MPI.COMM_WORLD, *[n] * dim)
    assert np.array_equal(ours.geometry.dofmaps[0], theirs.geometry.dofmaps[0])
    assert np.abs(ours.geometry.x - theirs.geometry.x).max() < 3e-16
    assert (ours.geometry.x.min(), ours.geometry.x.max()) == (0, 1)
    for axis, place in itertools.product(range(dim), (0, 1)):
        assert (corners(ours, ours.boundaries[SIDES[axis][place]])[..., axis] == place).all()


def test_the_flux_through_two_layers():
    layers = {"brick": lambda x: x[0] < 0.5, "foam": lambda x: x[0] > 0.5}
    mesh = fp.box_mesh([0, 0.1, 0.5, 0.6, 2], [0, 1, 3], regions=layers)
    boundary = [fp.Dirichlet(1, "left"), fp.Dirichlet(0, "right")]
    problem = fp.Problem(mesh, fp.Laplace({"brick": 1, "foam": 0.1}), alpha=1, initial=0, boundary=boundary)
    result = fp.solve(problem, [1e12, 2e12], fp.L1(), record={"out": fp.Outflow("right")})
    assert result.records["out"][-1] == pytest.approx(3 / (0.5 / 1 + 1.5 / 0.1))


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"x": 10}, "np.linspace"),
        ({"x": None}, "x must be real numbers"),
        ({"x": [0, 1], "y": [0, 1, 1]}, r"y\[2\] = 1.0 follows 1.0"),
        ({"x": [0, np.inf]}, "finite"),
        ({"x": [0, 1], "z": [0, 1]}, "z needs y"),
        ({"x": [0, 1], "regions": {"a": 3}}, "regions must be like"),
        ({"x": [0, 1], "regions": {"a": lambda x: x[0]}}, "True or False"),
        ({"x": [0, 1], "regions": {"a": lambda x: x < 1}}, "True or False"),
        ({"x": [0, 1], "regions": {"a": lambda x: x[0] < 0.1}}, "'a' holds the midpoint of no cell"),
        ({"x": [0, 1], "comm": 2}, "MPI communicator"),
    ],
)
def test_bad_boxes(arguments, message):
    with pytest.raises(fp.InputError, match=message):
        fp.box_mesh(**arguments)
