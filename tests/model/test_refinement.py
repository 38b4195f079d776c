"""`refine`. Run as a program, this file makes the same checks on every rank."""

from mpi4py import MPI

import numpy as np
import pytest
from dolfinx import mesh as dmesh
from hypothesis import given, settings
from hypothesis import strategies as st
from support import MESHES, run

import fracpde as fp
from fracpde.model.refinement import refine

REGIONS = {"left": lambda x: x[0] < 1, "all": lambda x: x[0] < 9}
PLANES = {"left": [0], "right": [2], "inlet": [0], "seam": [1], "ends": [0, 2]}


def start(kind):
    if isinstance(kind, str):
        return fp.read_mesh(MESHES / f"{kind}-1-v4-binary.msh")
    return fp.box_mesh(*[[0, 1e-3, 1, 2], [0, 0.3, 1], [0, 1]][:kind], regions=REGIONS)


def assert_parts_are_in_place(mesh):
    """Against the coordinates of every local cell and facet, ghosts included."""
    dim = mesh.topology.dim
    mesh.topology.create_connectivity(dim - 1, dim)
    midpoints = mesh.geometry.x[mesh.geometry.dofmaps[0]].mean(axis=1).T
    facets = np.arange(mesh.topology.connectivity(dim - 1, dim).num_nodes, dtype=np.int32)
    x = mesh.geometry.x[dmesh.entities_to_geometry(mesh, dim - 1, facets), 0]
    expected = [(mesh.regions[name], inside(midpoints)) for name, inside in REGIONS.items()]
    for name in PLANES.keys() & mesh.boundaries.keys():
        on_plane = np.any([(abs(x - place) < 1e-12).all(axis=1) for place in PLANES[name]], axis=0)
        expected.append((mesh.boundaries[name], on_plane))
    for found, flags in expected:
        assert found.dtype == np.int32 and np.array_equal(found, np.flatnonzero(flags))


def count(mesh):
    return mesh.topology.index_map(mesh.topology.dim).size_global


def refine_and_check(kind, seed):
    mesh, random = start(kind), np.random.default_rng([seed, MPI.COMM_WORLD.rank])
    assert_parts_are_in_place(mesh)
    for _ in range(2):
        mesh = refine(mesh, np.flatnonzero(random.random(len(mesh.geometry.dofmaps[0])) < 0.3))
        assert_parts_are_in_place(mesh)
    assert count(refine(mesh, [])) == count(mesh)
    fine = refine(mesh)
    assert_parts_are_in_place(fine)
    assert count(fine) == count(mesh) * 2**mesh.topology.dim
    return fine


@settings(max_examples=15)
@given(st.sampled_from([1, 2, 3, "triangle", "tetrahedron"]), st.integers(0, 99))
def test_parts_follow(kind, seed):
    refine_and_check(kind, seed)


def test_only_the_given_cells_of_a_plain_mesh_are_split():
    mesh = dmesh.create_unit_interval(MPI.COMM_WORLD, 4)
    last = dmesh.locate_entities(mesh, 1, lambda x: x[0] > 0.7)
    assert sorted(refine(mesh, last).geometry.x[:, 0]) == [0, 0.25, 0.5, 0.75, 0.875, 1]


def test_what_cannot_be_refined():
    with pytest.raises(fp.InputError, match="quadrilateral cells"):
        refine(start("quadrilateral"))
    with pytest.raises(fp.InputError, match="curved"):
        refine(fp.read_mesh(MESHES / "disc.msh"))
    for cells in ([3], [-1], [True, False, True]):
        with pytest.raises(fp.InputError, match="this rank's 3 cells"):
            refine(start(1), cells)


@pytest.mark.mpi
def test_on_two_ranks():
    run("-m", "mpi4py", __file__, ranks=2, limit=90)


if __name__ == "__main__":
    for kind in (1, 2, 3, "triangle", "tetrahedron"):
        fine = refine_and_check(kind, 0)
        assert fine.comm.allreduce(fine.topology.index_map(fine.topology.dim).num_ghosts) > 0
    assert count(refine(refine(fp.unit_interval(1)))) == 4  # one rank has no cell
    assert count(refine(fp.unit_square(1))) == 8
    # A checkpoint finds its unknowns by their places, so the cells must be DOLFINx's, on whichever rank they lie.
    ours, theirs = fp.unit_square(9), dmesh.create_unit_square(MPI.COMM_SELF, 9, 9)
    midpoints = lambda mesh: mesh.geometry.x[mesh.geometry.dofmaps[0]].mean(axis=1)
    numbered = midpoints(theirs)[np.argsort(theirs.topology.original_cell_index)]
    np.testing.assert_allclose(midpoints(ours), numbered[ours.topology.original_cell_index], atol=1e-15)
    with pytest.raises(ZeroDivisionError):
        fp.box_mesh(range(30), regions={"a": lambda x: x[0] > 1 // (MPI.COMM_WORLD.rank - 1)})
