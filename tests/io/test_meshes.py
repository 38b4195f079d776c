"""`read_mesh`. meshes/make.py describes the Gmsh files."""

import math
import re
import unicodedata

from mpi4py import MPI

import meshio
import numpy as np
import pytest
import ufl
from dolfinx import fem, io
from dolfinx import mesh as dmesh
from hypothesis import given
from hypothesis import strategies as st
from support import MESHES

import fracpde as fp

BOXES = sorted(path.name for path in MESHES.glob("*-v*.msh"))
TRIANGLES = [name for name in BOXES if name.startswith("triangle-1")]


def volume(mesh):
    return fem.assemble_scalar(fem.form(1 * ufl.dx(mesh)))


def assert_is_the_box(mesh, left="left", right="côté droit", inlet="inlet", outlet="outlet"):
    dim = mesh.topology.dim
    assert mesh.geometry.dim == dim
    x = lambda dim, entities: dmesh.compute_midpoints(mesh, dim, entities)[:, 0]
    mesh.topology.create_connectivity(dim - 1, dim)
    mesh.topology.create_connectivity(dim, dim)
    assert volume(mesh) == pytest.approx(2)
    assert len(mesh.regions[left]) + len(mesh.regions[right]) == mesh.topology.index_map(dim).size_local
    assert x(dim, mesh.regions[left]).max() < 1 < x(dim, mesh.regions[right]).min()
    for name, place in ((inlet, 0), (outlet, 2)):
        expected = dmesh.locate_entities_boundary(mesh, dim - 1, lambda x, place=place: np.isclose(x[0], place))
        assert sorted(mesh.boundaries[name]) == sorted(expected)


@pytest.mark.parametrize("name", BOXES)
def test_gmsh_files(name):
    mesh = fp.read_mesh(MESHES / name)
    assert_is_the_box(mesh)
    assert_is_the_box(mesh, 1, 2, 11, 12)
    assert [mesh.topology.cell_name(), str(mesh.geometry.cmaps[0].degree)] == name.split("-")[:2]
    assert set(mesh.boundaries["ends"]) == {*mesh.boundaries["inlet"], *mesh.boundaries["outlet"]}
    assert len(mesh.regions["all"]) == len(mesh.regions[1]) + len(mesh.regions[2])


@pytest.mark.slow
@pytest.mark.parametrize("name", ["quadrilateral-2-v4-text", "tetrahedron-2-v2-binary", "hexahedron-1-v4-binary"])
def test_a_linear_steady_state_on_each_kind_of_cell(name):
    boundary = [fp.Dirichlet(0, "inlet"), fp.Neumann(4, "outlet")]
    problem = fp.Problem(fp.read_mesh(MESHES / f"{name}.msh"), fp.PLaplace(3), alpha=1, initial=0, boundary=boundary)
    record = {"u": fp.PointValue([1.3, 0.2, 0.9][: problem.mesh.topology.dim]), "out": fp.Outflow("inlet")}
    found = fp.solve(problem, [1e9, 2e9], fp.L1(), record=record).records
    assert (found["u"][-1], found["out"][-1]) == pytest.approx((2.6, 4))


def test_a_curved_mesh_with_no_groups():
    mesh = fp.read_mesh(MESHES / "disc.msh")
    assert volume(mesh) == pytest.approx(math.pi, rel=1e-4)
    problem = fp.Problem(mesh, fp.Laplace(), alpha=1, initial=0, source=4, degree=2)
    result = fp.solve(problem, [1e9], fp.L1(), record={"u": fp.PointValue([0.6, 0.1])})
    assert result.records["u"][-1] == pytest.approx(1 - 0.37, rel=1e-3)


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "cp1252"])
@pytest.mark.parametrize("version", [2, 4])
def test_windows_files_in_odd_paths(tmp_path, version, encoding):
    path = tmp_path / "pièce d'essai 1.MSH"
    text = (MESHES / f"triangle-1-v{version}-text.msh").read_text("utf-8")
    path.write_bytes(text.replace("\n", "\r" if encoding == "utf-8" else "\r\n").encode(encoding))
    mesh = fp.read_mesh(str(path))
    assert_is_the_box(mesh)
    decomposed = unicodedata.normalize("NFD", "Côté Droit")
    assert fp.Problem(mesh, fp.Laplace({"left": 1, decomposed: 2}), alpha=1, initial=0).mesh is mesh


SQUARE = """$MeshFormat\n2.2 0 8\n$EndMeshFormat\n$Nodes\n5\n70 0 0 3\n9 1 0 3\n5000 1 1 3\n12 9 9 9\n4 0 1 3\n$EndNodes
$Elements\n2\n8 2 0 70 9 5000\n3 2 2 0 1 70 5000 4\n$EndElements"""


def test_gaps_and_unused_nodes(tmp_path):
    (tmp_path / "a.msh").write_text(SQUARE)
    mesh = fp.read_mesh(tmp_path / "a.msh")
    assert (mesh.geometry.dim, len(mesh.geometry.x), volume(mesh)) == (2, 4, pytest.approx(1))


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("2.2 0", "4.0 0", "format 4;"),
        ("70 5000 4", "70 5000 6", "node 6"),
        ("3 2 2 0 1 70 5000 4", "3 9 0 70 9 5000 4 4 4", "mixes cells: triangles of order 1 and triangles of order 2"),
        ("3 2 2 0 1 70 5000 4", "3 23 0 70", "triangles of order 4"),
        ("3 2 2 0 1 70 5000 4", "3 16 0 70", "quadrilaterals with no inner nodes"),
        ("3 2 2 0 1 70 5000 4", "3 6 0 70 9 5000 4 4 4", "has prisms"),
        ("70 5000 4", "70 5000 70", "zero size"),
        ("9 1 0 3", "9 1,5 0 3", "damaged"),
        ("9 1 0 3", "9 nan 0 3", "NaN"),
        ("$Nodes\n5", "$Nodes\n99999999999", "cut off"),
        ("$MeshFormat", "solid", "not a Gmsh mesh"),
    ],
)
def test_bad_gmsh_files(tmp_path, old, new, message):
    (tmp_path / "a.msh").write_text(SQUARE.replace(old, new))
    with pytest.raises(fp.InputError, match=f"a.msh .*{message}"):
        fp.read_mesh(tmp_path / "a.msh")


@given(st.sampled_from(TRIANGLES), st.floats(0, 0.99))
def test_a_file_cut_off_anywhere_is_refused(tmp_path_factory, name, share):
    path, data = tmp_path_factory.mktemp("cut") / name, (MESHES / name).read_bytes()
    path.write_bytes(data[: int(share * len(data))])
    with pytest.raises(fp.InputError, match=re.escape(name)):
        fp.read_mesh(path)


def test_missing_and_unsupported_files_and_unknown_names(tmp_path):
    with pytest.raises(fp.InputError, match="does not exist"):
        fp.read_mesh(tmp_path / "a.msh")
    with pytest.raises(fp.InputError, match=r"\.msh.*\.xdmf"):
        fp.read_mesh(MESHES / "make.py")
    mesh = fp.read_mesh(MESHES / TRIANGLES[0])
    with pytest.raises(fp.InputError, match="did you mean 'inlet'.*outlet"):
        fp.Problem(mesh, fp.Laplace(), alpha=1, initial=0, boundary=[fp.Dirichlet(0, "inlt")])
    with pytest.raises(fp.InputError, match="no value.*côté droit"):
        fp.Problem(mesh, fp.Laplace({"left": 1}), alpha=1, initial=0)
    with pytest.raises(fp.InputError, match="inside the mesh"):
        fp.Problem(mesh, fp.Laplace(), alpha=1, initial=0, boundary=[fp.Neumann(1, "seam")])


@pytest.mark.parametrize("encoding", ["HDF5", "ASCII"])
@pytest.mark.parametrize("name", [name for name in BOXES if "v4" in name])
def test_xdmf_from_dolfinx(tmp_path, name, encoding):
    mesh = fp.read_mesh(MESHES / name)
    dim = mesh.topology.dim
    mesh.topology.create_connectivity(dim - 1, dim)
    with io.XDMFFile(MPI.COMM_WORLD, tmp_path / "é b.xdmf", "w", getattr(io.XDMFFile.Encoding, encoding)) as file:
        file.write_mesh(mesh)
        for label, d, parts, keys in (
            ("cells", dim, mesh.regions, (1, 2)),
            ("facets", dim - 1, mesh.boundaries, (11, 12)),
        ):
            entities = np.concatenate([parts[key] for key in keys])
            values = np.repeat(keys, [len(parts[key]) for key in keys]).astype(np.int32)
            tags = dmesh.meshtags(mesh, d, np.sort(entities), values[entities.argsort()])
            tags.name = label
            file.write_meshtags(tags, mesh.geometry)
    assert_is_the_box(fp.read_mesh(tmp_path / "é b.xdmf"), 1, 2, 11, 12)


@pytest.mark.parametrize("name", ["triangle-1-v2-text", "quadrilateral-1-v2-text", "tetrahedron-2-v2-binary"])
def test_xdmf_from_meshio(tmp_path, name):
    source = meshio.read(MESHES / f"{name}.msh", "gmsh")
    meshio.Mesh(source.points, source.cells, cell_data=source.cell_data).write(tmp_path / "a.xdmf")
    assert_is_the_box(fp.read_mesh(tmp_path / "a.xdmf"), 1, 2, 11, 12)
    (tmp_path / "a.h5").write_bytes((tmp_path / "a.h5").read_bytes()[:3000])
    with pytest.raises(fp.InputError, match="cannot be read"):
        fp.read_mesh(tmp_path / "a.xdmf")
    (tmp_path / "a.h5").unlink()
    with pytest.raises(fp.InputError, match="a.h5, which is missing"):
        fp.read_mesh(tmp_path / "a.xdmf")
