"""Meshes of a few cells on several ranks, on builds with and without PT-Scotch."""

import pytest
from support import run

pytestmark = pytest.mark.mpi

PROGRAM = """
import gc, sys, numpy as np, fracpde as fp
from support import ROOT, communicators_left
from mpi4py import MPI
from fracpde.model.refinement import refine
import dolfinx, meshio
from dolfinx.mesh import exterior_facet_indices

dolfinx.has_ptscotch &= sys.argv[1] == "as built"
world = MPI.COMM_WORLD

def check(mesh, cells, outer_facets):
    topology, dim = mesh.topology, mesh.topology.dim
    topology.create_connectivity(dim - 1, dim)
    owned = world.allgather(topology.index_map(dim).size_local)
    assert sum(owned) == cells and max(owned) <= 1.1 * cells / world.size + 2, owned
    # With a layer of ghosts, only an outer facet of one's own cell has a single cell.
    own = np.unique(topology.connectivity(dim, dim - 1).array[: owned[world.rank] * (dim + 1)])
    single = np.diff(topology.connectivity(dim - 1, dim).offsets)[own] == 1
    assert world.allreduce(single.sum()) == world.allreduce(exterior_facet_indices(topology).size) == outer_facets

def connected(mesh):
    mesh.topology.create_connectivity(mesh.topology.dim, mesh.topology.dim - 1)
    return mesh

for n in (1, 2, 3, 4, 7):
    check(connected(fp.unit_interval(n)), n, 2)
    check(connected(fp.unit_square(n)), 2 * n**2, 4 * n)
    check(connected(fp.unit_cube(n)), 6 * n**3, 12 * n**2)
for counts in np.random.default_rng(0).integers(1, 6, (8, 2)):
    check(connected(fp.box_mesh(*(np.arange(n + 1) for n in counts))), 2 * counts.prod(), 2 * counts.sum())
points = np.array([[0, 0, 0], [1, 0, 0], [0, 1, 0], [2, 2, 0], [3, 2, 0], [2, 3, 0.0]])
for apart in (1, 2):
    if world.rank == 0:
        meshio.Mesh(points[: 3 * apart], [("triangle", np.arange(3 * apart).reshape(-1, 3))]).write("few.vtu")
    check(connected(fp.read_mesh("few.vtu")), apart, 3 * apart)

gc.collect()
before = communicators_left()
for _ in range(30):
    refine(fp.unit_square(3)), fp.read_mesh("few.vtu")
gc.collect()
assert before - communicators_left() < 10
check(connected(refine(fp.unit_square(40))), 12_800, 320)
check(connected(fp.unit_square(160)), 51_200, 640)

for make in (lambda: fp.unit_square(100), lambda: fp.unit_cube(12), lambda: fp.read_mesh(ROOT / "demos/slab.msh")):
    first, *others = (make().geometry.x.copy() for _ in range(4))
    assert all(world.allgather(all(np.array_equal(first, other) for other in others))), "not repeatable"

walls = [fp.Dirichlet(1, "left"), fp.Dirichlet(3, "right")]
for mesh in (fp.unit_interval(2), fp.unit_square(3)):
    steady = fp.solve(fp.Problem(mesh, fp.Laplace(), alpha=1, initial=0, boundary=walls), [1e12], fp.L1()).final
    assert fp.distance(steady, lambda x: 1 + 2 * x[0]) < 1e-9
print("divided")
"""


@pytest.mark.parametrize(("build", "ranks"), [("as built", 2), ("without Scotch", 2), ("without Scotch", 3)])
def test_any_mesh_is_divided_repeatably_and_leaves_no_communicator(tmp_path, build, ranks):
    assert run("-c", PROGRAM, build, ranks=ranks, cwd=tmp_path).count("divided") == ranks
