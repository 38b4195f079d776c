"""`read_mesh` on the layouts of other programs. Run as a program, this file reads on every rank."""

import gzip
import sys
import warnings
from pathlib import Path

from mpi4py import MPI

import meshio
import netCDF4
import numpy as np
import pytest
from dolfinx import mesh as dmesh
from hypothesis import given
from hypothesis import strategies as st
from support import MESHES, run

import fracpde as fp

pytestmark = pytest.mark.filterwarnings("error::fracpde.errors.AccuracyWarning")

# The rectangle [0, 2] × [0, 1]: two squares, or four triangles.
POINTS = np.array([[0, 0], [1, 0], [2, 0], [0, 1], [1, 1], [2, 1]], float)
SQUARES = np.array([[0, 1, 4, 3], [1, 2, 5, 4]])
TRIANGLES = np.array([[0, 1, 4], [0, 4, 3], [1, 2, 5], [1, 5, 4]])


def area(mesh):
    x = mesh.geometry.x[mesh.geometry.dofmaps[0][: mesh.topology.index_map(2).size_local]]
    halves = [[0, 1, 2]] if mesh.topology.cell_name() == "triangle" else [[0, 1, 2], [1, 2, 3]]
    sizes = [np.cross(x[:, b] - x[:, a], x[:, c] - x[:, a]) for a, b, c in halves]
    return mesh.comm.allreduce(np.linalg.norm(sizes, axis=2).sum() / 2)


def places(mesh, parts, name):
    """The x of the midpoints of a region's cells or a boundary's facets."""
    dim = mesh.topology.dim - (parts == "boundaries")
    mesh.topology.create_connectivity(dim, mesh.topology.dim)
    return sorted(dmesh.compute_midpoints(mesh, dim, getattr(mesh, parts)[name])[:, 0].round(6))


def assert_is_the_rectangle(mesh, left=1, right=2, inlet=11, outlet=12):
    assert area(mesh) == pytest.approx(2)
    assert max(places(mesh, "regions", left)) < 1 < min(places(mesh, "regions", right))
    assert len(mesh.regions[left]) + len(mesh.regions[right]) == len(mesh.geometry.dofmaps[0])
    assert (places(mesh, "boundaries", inlet), places(mesh, "boundaries", outlet)) == ([0], [2])


def read(folder, name, text):
    (folder / name).write_text(text, "utf-8")
    return fp.read_mesh(folder / name)


def gmsh(points, *sections, rest=""):
    """Each section lists elements as their type, their physical tag and their nodes."""
    text = f"$MeshFormat\n2.2 0 8\n$EndMeshFormat\n{rest}$Nodes\n{len(points)}\n"
    text += "".join(f"{n + 1} {x} {y} 0\n" for n, (x, y) in enumerate(points)) + "$EndNodes\n"
    for section in sections:
        rows = [f"1 {kind} 2 {tag} 1 " + " ".join(str(n + 1) for n in nodes) for kind, tag, nodes in section]
        text += "\n".join(["$Elements", str(len(rows)), *rows, "$EndElements\n"])
    return text


def item(values, more=""):
    values = np.asarray(values)
    return (
        f'<DataItem {more} Dimensions="{" ".join(map(str, values.shape))}">{" ".join(map(str, values.flat))}</DataItem>'
    )


def grid(kind, cells, points, tags, name="mesh"):
    geometry = points if isinstance(points, str) else f'<Geometry GeometryType="XY">{item(points)}</Geometry>'
    return (
        f'<Grid Name="{name}"><Topology TopologyType="{kind}">{item(cells)}</Topology>{geometry}'
        f'<Attribute Name="f" Center="Cell">{item(tags)}</Attribute></Grid>'
    )


def xdmf(*parts):
    return f"<Xdmf><Domain>{''.join(parts)}</Domain></Xdmf>"


ENDS = [(1, 11, [0, 3]), (1, 12, [2, 5])]
UNGLUED = gmsh([*POINTS, [1, 0], [1, 1]], [(3, 1, SQUARES[0]), (3, 2, [6, 2, 5, 7])])


@pytest.mark.parametrize("shape", ["triangle", "quadrilateral", "tetrahedron", "hexahedron"])
def test_third_order_cells_map_as_their_vertices_do(shape):
    mesh = fp.read_mesh(MESHES / f"{shape}-3.msh")
    dim, cmap = mesh.topology.dim, mesh.geometry.cmaps[0]
    assert cmap.degree == 3 and set(places(mesh, "boundaries", "outlet")) == {2}
    inside = np.random.default_rng(0).random((5, dim)) / dim
    for nodes in mesh.geometry.x[mesh.geometry.dofmaps[0], :dim]:
        edges = nodes[[1, 2, 4] if shape == "hexahedron" else [1, 2, 3][:dim]] - nodes[0]
        assert cmap.push_forward(inside, nodes) == pytest.approx(nodes[0] + inside @ edges)


def test_repeated_gmsh_sections(tmp_path):
    text = gmsh(POINTS, [(3, 1, SQUARES[0])], ENDS, [(3, 2, SQUARES[1])]).replace("$Nodes\n6", "$Nodes\n4")
    assert_is_the_rectangle(read(tmp_path, "a.msh", text.replace("\n5 1.0", "\n$EndNodes\n$Nodes\n2\n5 1.0")))


@given(st.floats(0.05, 0.9), st.integers(0, 3))
def test_a_mixed_mesh_is_split_inside_each_quadrilateral(tmp_path_factory, dent, turn):
    points = [[0, 0], [1, 0], [dent, dent], [0, 1], [-1, 0]]
    text = gmsh(points, [(3, 1, np.roll(range(4), turn)), (2, 2, [0, 3, 4])])
    with pytest.warns(fp.AccuracyWarning, match="split into two triangles"):
        mesh = read(tmp_path_factory.mktemp("mixed"), "a.msh", text)
    assert (area(mesh), len(mesh.regions[1])) == (pytest.approx(dent + 0.5), 2)


def test_a_mixed_mesh_of_second_order(tmp_path):
    points = [[0, 0], [2, 0], [2, 2], [0, 2], [1, 0], [2, 1], [1, 2], [0, 1], [1, 1], [4, 0], [3, 0], [3, 1]]
    with pytest.warns(fp.AccuracyWarning, match="split"):
        mesh = read(tmp_path, "a.msh", gmsh(points, [(10, 1, range(9)), (9, 2, [1, 9, 2, 10, 11, 5])]))
    x = mesh.geometry.x[mesh.geometry.dofmaps[0]]
    assert area(mesh) == 6 and np.array_equal(x[:, 3:], (x[:, [1, 0, 0]] + x[:, [2, 2, 1]]) / 2)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (UNGLUED, r"share no nodes, at 2 facets .* \(1, 0.5\)"),
        (
            gmsh(np.vstack([POINTS, [1, 0.3]]) * 1e-9, [(2, 1, [0, 1, 4]), (2, 1, [1, 2, 6]), (2, 1, [6, 2, 4])]),
            "share no",
        ),
        (gmsh([*POINTS, [0.2, 0.2], [0.4, 0.2], [0.2, 0.4]], [(2, 1, [0, 2, 3]), (2, 2, [6, 7, 8])]), "at 3 facets"),
        (gmsh(POINTS, [(3, 1, SQUARES[0])], rest="$Periodic\n1\n1 2 4\n1\n2 1\n$EndPeriodic\n"), "periodic links"),
        (gmsh(POINTS, [(3, 1, [0, 1, 3, 4])]), "fold over"),
        (gmsh(POINTS, [(3, 1, SQUARES[0]), (1, 7, [0, 1]), (1, 7, [1, 2])]), "sides of no cell.* 7"),
    ],
)
def test_warnings(tmp_path, text, message):
    with pytest.warns(fp.AccuracyWarning, match=message) as caught:
        mesh = read(tmp_path, "a.msh", text)
    assert mesh.notices == (str(caught[0].message),)


def test_bodies_that_are_apart_or_meet_in_a_corner_give_no_warning(tmp_path):
    points = [*POINTS, [1.01, 0], [1.01, 1], [1, 2], [0.5, 2]]
    cells = [(2, 1, [0, 1, 4]), (2, 1, [6, 2, 7]), (2, 1, [4, 8, 9])]
    mesh = read(tmp_path, "a.msh", gmsh(points, cells, rest="$Periodic\n0\n$EndPeriodic\n"))
    assert (mesh.notices, mesh.hint) == ((), "")


def test_groups_lost_to_save_all(tmp_path):
    names = '$PhysicalNames\n1\n2 1 "brick"\n$EndPhysicalNames\n'
    assert "SaveAll" in read(tmp_path, "a.msh", gmsh(POINTS, [(3, 0, SQUARES[0])], rest=names)).hint


def test_xdmf_with_references(tmp_path):
    same = '<Geometry Reference="XML">/Xdmf/Domain/Grid/Geometry</Geometry>'
    shared = """<Geometry GeometryType="XY"><DataItem Reference="XML">
        /Xdmf/Domain/DataItem[@Name="nodes"]</DataItem></Geometry>"""
    facets = grid("PolyLine", [[0, 3], [2, 5], [1, 4]], same, [11, 12, 2**64 - 1])
    text = xdmf(item(POINTS, 'Name="nodes"'), grid("Triangle", TRIANGLES, shared, [1, 1, 2, 2]), facets)
    assert_is_the_rectangle(read(tmp_path, "a.xmf", text))
    with pytest.raises(fp.InputError, match=r"refers to .*nodes"):
        read(tmp_path, "a.xmf", text.replace('Name="nodes" ', ""))


@pytest.mark.parametrize("around", ['<Grid GridType="Collection" CollectionType="Spatial">{}</Grid>', "{}"])
def test_xdmf_in_pieces(tmp_path, around):
    pieces = [grid("Quadrilateral", [range(4)], POINTS[cell], [tag]) for tag, cell in enumerate(SQUARES, 1)]
    pieces.append(grid("Polyline", [[0, 1], [2, 3]], POINTS[[0, 3, 2, 5]], [11, 12]))
    mesh = read(tmp_path, "a.xdmf", xdmf(around.format("".join(pieces))))
    assert_is_the_rectangle(mesh)
    assert len(mesh.geometry.x) == 6


def test_xdmf_with_several_meshes(tmp_path):
    first, second = grid("Triangle", TRIANGLES, POINTS, [1] * 4), grid("Triangle", TRIANGLES, POINTS / 2, [2] * 4, "b")
    series = f'<Grid GridType="Collection" CollectionType="Temporal">{first}{second}</Grid>'
    assert area(read(tmp_path, "a.xdmf", xdmf(series))) == 2
    with pytest.warns(fp.AccuracyWarning, match="a second mesh, 'b'"):
        assert area(read(tmp_path, "a.xdmf", xdmf(first, second))) == 2


@pytest.mark.parametrize("storage", ["HDF", "Binary"])
@pytest.mark.parametrize("own_points", [False, True])
def test_cells_and_facets_in_two_files(tmp_path, storage, own_points):
    cells, facets = tmp_path / "cells.xdmf", tmp_path / "facets.xdmf"
    meshio.Mesh(POINTS, [("triangle", TRIANGLES)], cell_data={"f": [[1, 1, 2, 2]]}).write(cells, data_format=storage)
    points, lines = (POINTS[[5, 2, 3, 0]], [[2, 3], [0, 1]]) if own_points else (POINTS, [[0, 3], [2, 5]])
    meshio.Mesh(points, [("line", lines)], cell_data={"f": [[11, 12]]}).write(facets)
    assert_is_the_rectangle(fp.read_mesh(cells, facets))
    assert_is_the_rectangle(fp.read_mesh(cells, MPI.COMM_SELF, boundaries=str(facets)))
    with pytest.raises(fp.InputError, match="cells.xdmf .*file of cells first"):
        fp.read_mesh(facets, cells)
    meshio.Mesh(points + 0.1, [("line", lines)], cell_data={"f": [[11, 12]]}).write(facets)
    with pytest.raises(fp.InputError, match="facets.xdmf .*not in the mesh"):
        fp.read_mesh(cells, facets)


@pytest.mark.parametrize("dim", [1, 2, 3])
@pytest.mark.parametrize("every_facet", [False, True])
def test_a_file_of_facets_alone(tmp_path, dim, every_facet):
    mesh = fp.box_mesh(*[range(4)] * dim)
    mesh.topology.create_connectivity(dim - 1, dim)
    count = mesh.topology.index_map(dim - 1).size_local
    chosen = np.arange(count, dtype=np.int32) if every_facet else mesh.boundaries["left"]
    facets = [(["vertex", "line", "triangle"][dim - 1], dmesh.entities_to_geometry(mesh, dim - 1, chosen))]
    meshio.Mesh(mesh.geometry.x, facets, cell_data={"f": [chosen % 2]}).write(tmp_path / "a.xdmf")
    with pytest.raises(fp.InputError, match="as `boundaries`"):
        fp.read_mesh(tmp_path / "a.xdmf")


@pytest.mark.parametrize("name", ["a.vtu", "a.vtk", "a.mesh", "a.meshb"])
def test_tags_through_meshio(tmp_path, name):
    cells = [("triangle", TRIANGLES), ("line", [[0, 3], [2, 5]])]
    meshio.Mesh(np.pad(POINTS, ((0, 0), (0, 1))), cells, cell_data={"f": [[1, 1, 2, 2], [11, 12]]}).write(
        tmp_path / name
    )
    assert_is_the_rectangle(fp.read_mesh(tmp_path / name))
    if name == "a.mesh":
        (tmp_path / name).write_bytes((tmp_path / name).read_bytes().replace(b"\n", b"\r\n"))
        assert_is_the_rectangle(fp.read_mesh(tmp_path / name))
    (tmp_path / name).write_bytes((tmp_path / name).read_bytes()[:110])
    with pytest.raises(fp.InputError, match=name):
        fp.read_mesh(tmp_path / name)


def test_every_piece_and_cell_of_a_vtu_file_counts(tmp_path):
    def piece(cell, tag, kind):
        array = '<DataArray type="{}" Name="{}" format="ascii" {}>{}</DataArray>'.format
        points = array("Float64", "x", 'NumberOfComponents="3"', " ".join(f"{x} {y} 0" for x, y in POINTS[cell]))
        cells = [array("Int32", k, "", v) for k, v in (("connectivity", "0 1 2 3"), ("offsets", 4), ("types", kind))]
        return (
            f'<Piece NumberOfPoints="4" NumberOfCells="1"><Points>{points}</Points><Cells>{"".join(cells)}</Cells>'
            f"<CellData>{array('Int32', 'material', '', tag)}</CellData></Piece>"
        )

    file = '<VTKFile type="UnstructuredGrid" version="2.2"><UnstructuredGrid>{}{}</UnstructuredGrid></VTKFile>'.format
    mesh = read(tmp_path, "a.vtu", file(piece(SQUARES[0], 1, 9), piece(SQUARES[1], 2, 7)))
    assert (area(mesh), len(mesh.geometry.x), places(mesh, "regions", 2)) == (2, 6, [1.5])
    with pytest.raises(fp.InputError, match="triangle strips"):
        read(tmp_path, "a.vtu", file(piece(SQUARES[0], 1, 9), piece(SQUARES[1], 2, 6)))


def legacy_vtk(version, kind, dtype, cells=(9, 9), end=b"\n"):
    """A binary file of the two squares, with the tags 3 and 10. The byte of 10 is also that of a newline."""
    block = lambda head, values, form: head.encode() + b"\n" + np.array(values, f">{form}").tobytes() + b"\n"
    data = f"# vtk DataFile Version {version}\nsquares\nBINARY\nDATASET UNSTRUCTURED_GRID\n".encode()
    data += block("POINTS 6 double", np.pad(POINTS, ((0, 0), (0, 1))), "f8")
    if version == "5.1":
        data += block("CELLS 3 8\nOFFSETS vtktypeint64", [0, 4, 8], "i8") + block("CONNECTIVITY int", SQUARES, "i4")
    else:
        data += block("CELLS 2 10", np.insert(SQUARES, 0, 4, axis=1), "i4")
    tags = f"FIELD FieldData 1\ntag 1 2 {kind}" if version == "5.1" else f"SCALARS tag {kind} 1\nLOOKUP_TABLE default"
    return data + block("CELL_TYPES 2", cells, "i4") + block(f"CELL_DATA 2\n{tags}", [3, 10], dtype)[:-1] + end


@pytest.mark.parametrize("end", [b"", b"\n"])
@pytest.mark.parametrize("version", ["2.0", "5.1"])
@pytest.mark.parametrize(
    ("kind", "dtype"),
    [("int", "i4"), ("vtkIdType", "i4"), ("unsigned_char", "u1"), ("long", "i8"), ("vtktypeint64", "i8")],
)
def test_binary_vtk_with_whole_tags(tmp_path, version, kind, dtype, end):
    (tmp_path / "a.vtk").write_bytes(legacy_vtk(version, kind, dtype, end=end))
    mesh = fp.read_mesh(tmp_path / "a.vtk")
    assert (area(mesh), places(mesh, "regions", 3), places(mesh, "regions", 10)) == (2, [0.5], [1.5])


@pytest.mark.parametrize("order", "<>")
def test_skipped_cells_are_counted_whatever_meshio_prints(tmp_path, monkeypatch, order):
    for module in ("_vtk_common", "medit._medit"):
        monkeypatch.setattr(f"meshio.{module}.warn", lambda message: None)
    (tmp_path / "a.vtk").write_bytes(legacy_vtk("5.1", "int", "i4", cells=(9, 6)))
    whole = lambda *values: np.array(values, f"{order}i4").tobytes()
    vertices = b"".join(np.array(point, f"{order}f8").tobytes() + whole(0) for point in POINTS)
    data = whole(1, 2, 3, 20, 2)
    for keyword, count, entries in [(4, 6, vertices), (6, 1, whole(1, 2, 5, 0)), (24, 1, whole(1, 3, 6, 2, 4, 5, 0))]:
        data += whole(keyword, len(data) + 12 + len(entries), count) + entries
    (tmp_path / "a.meshb").write_bytes(data + whole(54, 0))
    for name in ("a.vtk", "a.meshb"):
        with pytest.raises(fp.InputError, match="2 cells, of which 1 cannot be read"):
            fp.read_mesh(tmp_path / name)


def test_med_groups():
    assert_is_the_rectangle(fp.read_mesh(MESHES / "triangle-2.med"), "left", "côté droit", "inlet", "outlet")


ABAQUS = """*Heading
** a comment
*Node, nset=everything
10, 0., 0.
11, 1., 0.
12, 2., 0.
*Include, input=more.inp
*Element, type=DC2D4
1, 10, 11, 14, 13
*Element, type=CPE4R, elset=Foam
7, 11, 12, 15, 14
*Elset, elset=brick, generate
1, 1
*Elset, elset=both
brick, FOAM
*Nset, nset=inlet
10,
*Nset, nset=inlet
13
*Surface, type=ELEMENT, name=outlet
Foam, S2
*Surface, name=floor
1, S1
7, S1
"""


def test_abaqus_sets_and_surfaces(tmp_path):
    (tmp_path / "more.inp").write_text("*NODE\n13, 0, 1\n14, 1, 1\n15, 2, 1\n")
    mesh = read(tmp_path, "a.inp", ABAQUS)
    assert_is_the_rectangle(mesh, "brick", "Foam", "inlet", "outlet")
    assert places(mesh, "regions", "both") == places(mesh, "boundaries", "floor") == [0.5, 1.5]
    for old, new, message in [
        ("CPE4R", "C3D6", "prisms"),
        ("FOAM", "fom", "set 'fom'"),
        ("more.inp", "a.inp", "includes itself"),
        ("*Heading", "*Instance, name=a\n1., 0., 0.", "moves one"),
    ]:
        with pytest.raises(fp.InputError, match=message):
            read(tmp_path, "a.inp", ABAQUS.replace(old, new))


NETCDF = ["NETCDF3_CLASSIC", "NETCDF3_64BIT_OFFSET", "NETCDF3_64BIT_DATA", "NETCDF4"]


def write_netcdf(path, arrays, kind, shape, version="NETCDF4"):
    with netCDF4.Dataset(path, "w", format=version) as file:
        file.createDimension("num_nodes", shape[0]), file.createDimension("num_dim", shape[1])
        for name, values in arrays.items():
            values = np.asarray(values, np.int32 if np.asarray(values).dtype.kind == "i" else None)
            axes = [file.createDimension(f"{name}_{axis}", length) for axis, length in enumerate(values.shape)]
            variable = file.createVariable(name, values.dtype, axes)
            variable[:], variable.elem_type = values, kind
    return path


def exodus_rectangle(path, version, **changed):
    """With a stored result that has no name, and the second block first."""
    arrays = {"connect2": SQUARES[1:] + 1, "connect1": SQUARES[:1] + 1, "name_nod_var": np.zeros((1, 4), "S1")}
    arrays |= {"eb_prop1": [100, 200], "eb_names": np.frombuffer(b"brick\0" + bytes(6), "S1").reshape(2, 6)}
    arrays |= {"elem_ss1": [2], "side_ss1": [2], "ss_prop1": [5], "node_ns1": [1, 4], "ns_prop1": [5]}
    arrays |= {"coordx": POINTS[:, 0], "coordy": POINTS[:, 1]} | changed
    arrays = {name: values for name, values in arrays.items() if values is not None}
    return write_netcdf(path, arrays, "quad4", POINTS.shape, version)


@pytest.mark.parametrize("version", NETCDF)
def test_exodus_blocks_and_sets(tmp_path, version):
    assert_is_the_rectangle(fp.read_mesh(exodus_rectangle(tmp_path / "a.exo", version)), "brick", 200, "nodeset:5", 5)


@pytest.mark.parametrize("version", NETCDF)
@pytest.mark.parametrize("end", [-8, -100, 200])
def test_an_exodus_file_that_is_cut_off(tmp_path, version, end):
    path = exodus_rectangle(tmp_path / "a.exo", version)
    path.write_bytes(path.read_bytes()[:end])
    with pytest.raises(fp.InputError, match="cut off"):
        fp.read_mesh(path)


@pytest.mark.parametrize(
    ("changed", "message"),
    [
        ({"side_ss1": [0]}, "side 0, but they count from 1"),
        ({"elem_ss1": [0]}, "element 0"),
        ({"elem_ss1": [3]}, "element 3, but they count from 1 to 2"),
        ({"node_ns1": [0, 3]}, "node 0"),
        ({"side_ss1": None}, "lacks its elements or its sides"),
        ({"elem_ss1": [1, 2]}, "lacks its elements or its sides"),
        ({"side_ss1": [5]}, "side 5, which no quadrilateral has"),
        ({"coordy": None}, "2 axes, but no array coordy"),
        ({"connect1": None}, "declares 2 elements, but its blocks hold 1"),
        ({"coordy": POINTS[:, 1] + 9.97e36 * np.eye(6)[5]}, "never written"),
    ],
)
def test_a_damaged_exodus_file(tmp_path, changed, message):
    path = exodus_rectangle(tmp_path / "a.exo", "NETCDF4", **changed)
    with netCDF4.Dataset(path, "r+") as file:
        file.createDimension("num_elem", 2)
    with pytest.raises(fp.InputError, match=message):
        fp.read_mesh(path)


def test_exodus_as_meshio_writes_it(tmp_path):
    cells = [("triangle", TRIANGLES[:2]), ("triangle", TRIANGLES[2:])]
    meshio.Mesh(POINTS, cells, point_sets={"inlet": np.array([0, 3])}).write(tmp_path / "a.exo")
    mesh = fp.read_mesh(tmp_path / "a.exo")
    assert places(mesh, "boundaries", "inlet") == [0] and [len(cells) for cells in mesh.regions.values()] == [2, 2]


def test_dolfin_xml_with_tags_inside_and_beside(tmp_path):
    def function(dim, values):
        entities = "".join(f'<entity index="{at}" value="{value}"/>' for at, value in enumerate(values))
        return (
            f'<dolfin><mesh_function type="uint" dim="{dim}" size="{len(values)}">{entities}</mesh_function></dolfin>'
        )

    meshio.Mesh(POINTS, [("triangle", TRIANGLES)]).write(tmp_path / "a.xml")
    (tmp_path / "a_physical_region.xml").write_text(function(2, [1, 1, 2, 2]))
    # The edges in the order of their vertices, and in the order in which the cells meet them.
    for edges in ("01 03 04 12 14 15 25 34 45", "14 04 01 34 03 25 15 12 45"):
        tags = [{"03": 11, "25": 12, "01": 13, "12": 13}.get(edge, 0) for edge in edges.split()]
        (tmp_path / "sides.xml").write_text(function(1, tags))
        assert_is_the_rectangle(fp.read_mesh(tmp_path / "a.xml", tmp_path / "sides.xml"))
    with pytest.raises(fp.InputError, match="as `boundaries`"):
        fp.read_mesh(tmp_path / "sides.xml")
    domains = """<domains><mesh_value_collection type="uint" dim="1" size="1">
        <value cell_index="1" local_entity="2" value="11"/></mesh_value_collection></domains></mesh>"""
    text = (tmp_path / "a.xml").read_text().replace("</mesh>", domains)
    (tmp_path / "b.xml.gz").write_bytes(gzip.compress(text.encode()))
    assert places(fp.read_mesh(tmp_path / "b.xml.gz"), "boundaries", 11) == [0]


BRANCHED = xdmf(grid("Polyline", [[1, 0], [1, 2], [1, 4], [4, 3], [4, 5]], POINTS, [1] * 5))


@pytest.mark.parametrize("name", ["a.xdmf", "a.vtu"])
def test_a_script_ends_cleanly_on_broken_xml(tmp_path, name):
    (tmp_path / name).write_text("<VTKFile><Piece></Piece><")
    printed = run("-c", f"import fracpde; fracpde.read_mesh({name!r})", cwd=tmp_path, status=1, limit=60)
    assert f"InputError: the mesh file {name} is" in printed


@pytest.mark.mpi
def test_on_two_ranks(tmp_path):
    (tmp_path / "unglued.msh").write_text(UNGLUED)
    (tmp_path / "branched.xdmf").write_text(BRANCHED)
    (tmp_path / "more.inp").write_text("*NODE\n13, 0, 1\n14, 1, 1\n15, 2, 1\n")
    (tmp_path / "a.inp").write_text(ABAQUS)
    run("-m", "mpi4py", __file__, tmp_path, ranks=2, limit=90)


def write_exodus(path, points, kind, cells, side_sets):
    """Each side set is a list of (cell, side), counted from 1."""
    arrays = {"coord": np.transpose(points).astype(float), "connect1": np.add(cells, 1)}
    for number, pairs in enumerate(side_sets, 1):
        arrays[f"elem_ss{number}"], arrays[f"side_ss{number}"] = np.transpose(pairs)
    return fp.read_mesh(write_netcdf(path, arrays, kind, np.shape(points)))


@pytest.mark.parametrize("first", [1, 3])
def test_exodus_triangles_with_three_coordinates(tmp_path, first):
    points, inlet, outlet = np.c_[POINTS, np.zeros(6)], [(2, first + 2)], [(3, first + 1)]
    mesh = write_exodus(tmp_path / "a.exo", points, "TRI3", TRIANGLES, [inlet, outlet])
    assert (places(mesh, "boundaries", 1), places(mesh, "boundaries", 2)) == ([0], [2])


BRICK = [[0, 0, 0], [2, 0, 0], [2, 4, 0], [0, 4, 0], [0, 0, 6], [2, 0, 6], [2, 4, 6], [0, 4, 6]]
TETRAHEDRON = [[0, 0, 0], [3, 0, 0], [0, 3, 0], [0, 0, 3]]


@pytest.mark.parametrize(
    ("points", "kinds", "in_exodus", "in_abaqus"),
    [  # the digits are the coordinates of the middle of each side
        (BRICK, ("HEX8", "C3D8"), "103 223 143 023 120 126", "120 126 103 223 143 023"),
        (TETRAHEDRON, ("TETRA", "C3D4"), "101 111 011 110", "110 101 111 011"),
    ],
)
def test_the_sides_of_solids(tmp_path, points, kinds, in_exodus, in_abaqus):
    def middles(mesh):
        found = [dmesh.compute_midpoints(mesh, 2, facets)[0] for facets in mesh.boundaries.values()]
        return " ".join("".join(f"{x:.0f}" for x in middle) for middle in found)

    sides, cell = range(1, len(in_exodus.split()) + 1), np.arange(len(points))
    assert middles(write_exodus(tmp_path / "a.exo", points, kinds[0], [cell], [[(1, k)] for k in sides])) == in_exodus
    lines = ["*Node", *(f"{k}, {x}, {y}, {z}" for k, (x, y, z) in enumerate(points, 1))]
    lines += [f"*Element, type={kinds[1]}", ", ".join(map(str, [1, *cell + 1]))]
    lines += [f"*Surface, name=F{k}\n1, S{k}" for k in sides]
    assert middles(read(tmp_path, "a.inp", "\n".join(lines))) == in_abaqus


def test_an_abaqus_surface_is_read_whole_or_not_at_all(tmp_path):
    (tmp_path / "more.inp").write_text("*NODE\n13, 0, 1\n14, 1, 1\n15, 2, 1\n")
    assert places(read(tmp_path, "a.inp", ABAQUS.replace("7, S1", "7, E1")), "boundaries", "floor") == [0.5, 1.5]
    mesh = read(tmp_path, "a.inp", ABAQUS.replace("7, S1", "Foam,"))
    with pytest.raises(fp.InputError, match="leaves out 'floor'"):
        fp.Problem(mesh, fp.Laplace(), alpha=1, initial=0, boundary=[fp.Dirichlet(0, on="floor")])


if __name__ == "__main__":
    folder, world = Path(sys.argv[1]), MPI.COMM_WORLD
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        (notice,) = fp.read_mesh(folder / "unglued.msh").notices
    assert "at 2 facets" in notice and len(caught) == (world.rank == 0)
    warnings.simplefilter("error", fp.AccuracyWarning)
    with pytest.raises(fp.AccuracyWarning):
        fp.read_mesh(folder / "unglued.msh")
    with pytest.raises(fp.InputError, match="b.xdmf does not exist"):
        fp.read_mesh(folder / "a.inp", folder / "b.xdmf")
    mesh = fp.read_mesh(folder / "a.inp")
    assert area(mesh) == 2 and set(world.allreduce(places(mesh, "boundaries", "inlet"))) == {0}
    assert fp.read_mesh(folder / "branched.xdmf").topology.index_map(0).size_global == 6
    assert fp.read_mesh(MESHES / "hexahedron-2-v4-text.msh").topology.index_map(3).num_ghosts
