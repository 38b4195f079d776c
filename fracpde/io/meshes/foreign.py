"""VTK, Medit and MED files, through meshio.

meshio skips some of what it does not know, and keeps only the last piece of a .vtu file. So it is given a tidied copy
of each file, and the cells that it returns are counted against those that the file declares.
"""

import contextlib
import io
import re
import struct
import tempfile
from collections.abc import Callable, Iterator
from pathlib import Path

import meshio
import numpy as np

from ...backend import hdf5
from ...backend.types import Indices
from .blocks import (
    BadMesh,
    CellBlock,
    Contents,
    as_tags,
    as_utf8,
    check_nodes,
    in_space,
    shape_of,
    tagged,
    text_of,
    unsupported,
)
from .joining import welded

_SKIPPED_BY_MESHIO = "voxels, triangle strips, poly-lines, poly-vertices or the like"
# The types of a legacy VTK file: as meshio's reader of version 5.1 knows each, and as that of the older ones does.
_VTK_TYPES = {
    b"char": (b"vtktypeint8", b"char"),
    b"signed_char": (b"vtktypeint8", b"char"),
    b"short": (b"vtktypeint16", b"short"),
    b"int": (b"vtktypeint32", b"int"),
    b"vtkidtype": (b"vtktypeint32", b"int"),
    b"long": (b"vtktypeint64", b"long"),
    b"unsigned_char": (b"vtktypeuint8", b"unsigned_char"),
    b"unsigned_short": (b"vtktypeuint16", b"unsigned_short"),
    b"unsigned_int": (b"vtktypeuint32", b"unsigned_int"),
    b"unsigned_long": (b"vtktypeuint64", b"unsigned_long"),
}
_VTK_TYPES |= {pair[0]: pair for pair in _VTK_TYPES.values()}
_VTK_ARRAY = re.compile(rb"(?m)^((?:SCALARS|VECTORS|TENSORS|POINTS) +\S+ +|\S+ \d+ \d+ |OFFSETS |CONNECTIVITY )(\w+)")
# libMeshb's numbers for the keywords of elements, of any shape and order.
_MEDIT_CELLS = {
    5,
    6,
    7,
    8,
    9,
    10,
    24,
    25,
    27,
    30,
    33,
    46,
    47,
    49,
    86,
    87,
    88,
    89,
    90,
    91,
    92,
    93,
    96,
    97,
    98,
    99,
    100,
    101,
    102,
    103,
}
_VTK_HEADER = 400  # bytes: a version, a title of up to 256, and ASCII or BINARY
_NO_TAGS = ("gmsh:geometrical", "vtk")  # the starts of attribute names that programs use for their own bookkeeping


def through_meshio(reader: Callable[[str], meshio.Mesh], data: bytes, suffix: str) -> meshio.Mesh:
    with tempfile.TemporaryDirectory() as folder, contextlib.redirect_stderr(io.StringIO()):
        (copy := Path(folder, "mesh" + suffix)).write_bytes(data)
        try:
            mesh = reader(str(copy))
        except Exception as error:  # meshio raises all kinds, many without a message
            cause = f" ({error})" if str(error) else ""
            raise BadMesh(f"is damaged, or is a kind of {suffix} file that meshio cannot read{cause}") from None
    return mesh


def _counted(mesh: meshio.Mesh, declared: int, skipped: str = _SKIPPED_BY_MESHIO) -> meshio.Mesh:
    if (found := sum(map(len, mesh.cells))) < declared:
        raise unsupported(f"{declared} cells, of which {declared - found} cannot be read: they are {skipped}")
    return mesh


def elements(mesh: meshio.Mesh) -> Iterator[tuple[str, Indices]]:
    """The shape and nodes of each of meshio's blocks."""
    for block in mesh.cells:
        shape = shape_of(block.type, None if block.type.startswith("polyhedron") else block.data.shape[1])
        yield shape, check_nodes(block.data.astype(np.int64), len(mesh.points))


def _with_attributes(pieces: list[meshio.Mesh]) -> Contents:
    points, numbers = welded([in_space(piece.points) for piece in pieces])
    found = []
    for piece, number in zip(pieces, numbers, strict=True):
        ends = np.cumsum([len(block) for block in piece.cells])[:-1]
        marks = {
            name: np.split(tags, ends)
            for name, values in piece.cell_data.items()
            if values and not name.startswith(_NO_TAGS) and (tags := as_tags(np.concatenate(values))) is not None
        }
        for at, (shape, nodes) in enumerate(elements(piece)):
            found.append((shape, number[nodes], {name: tags[at] for name, tags in marks.items()}))
    return Contents(points, tagged(found))


def read_vtu(path: Path) -> Contents:
    head, mark, appended = as_utf8(path.read_bytes()).partition(b"<AppendedData")
    pieces = list(re.finditer(rb"<Piece\b.*?</Piece\s*>", head, re.DOTALL))
    filled = [piece[0] for piece in pieces if not re.match(rb"""[^>]*NumberOfCells=["']0\s*["']""", piece[0])]
    if not filled:
        raise BadMesh("is cut off or empty: it has no Piece with cells")
    before, after = head[: pieces[0].start()].lstrip(), head[pieces[-1].end() :] + mark + appended
    # meshio accepts only two values of the version, which does not bear on the cells that are supported here.
    before = re.sub(rb"""(<VTKFile[^>]*\sversion=["'])2\.\d""", rb"\g<1>1.0", before)
    meshes = [through_meshio(meshio.vtu.read, before + piece + after, ".vtu") for piece in filled]
    declared = [int(re.findall(rb"""NumberOfCells\s*=\s*["']\s*(\d+)""", piece)[0]) for piece in filled]
    return _with_attributes(list(map(_counted, meshes, declared)))


def read_vtk(path: Path) -> Contents:
    data = as_utf8(path.read_bytes())
    if re.search(rb"[\r\n]ASCII\s", data[:_VTK_HEADER]):
        data = b"\n".join(text_of(data).encode().splitlines()) + b"\n"
    if re.search(rb"DATASET\s+POLYDATA", data):
        raise BadMesh("holds POLYDATA; save it as an unstructured grid (in ParaView, after Append Datasets)")
    is_old = not re.match(rb"# vtk DataFile Version 5\.1\s", data)
    data = _VTK_ARRAY.sub(lambda array: array[1] + _VTK_TYPES.get(array[2].lower(), (array[2],) * 2)[is_old], data)
    declared = re.search(rb"(?im)^\s*CELL_TYPES\s+(\d+)", data)  # a structured grid lists no cells
    mesh = through_meshio(meshio.vtk.read, data + b"\n", ".vtk")  # Gmsh ends binary data with no newline
    return _with_attributes([_counted(mesh, int(declared[1]) if declared else 0)])


def read_medit(path: Path) -> Contents:
    data, suffix = path.read_bytes(), path.suffix.lower()
    if suffix == ".mesh":
        data = b"\n".join(text_of(as_utf8(data)).encode().splitlines())
        if b"MeshVersionFormatted" not in data:
            raise BadMesh("is not a Medit mesh: it lacks MeshVersionFormatted. MFEM's .mesh files are not read")
        data = re.sub(rb"#.*", b"", data)
        if re.search(rb"(?m)^\s*[A-Za-z]+[PQ][2-4]\b", data):
            raise BadMesh("has cells above first order, which meshio cannot read from Medit files; save it as .msh")
        data = re.sub(rb"MeshVersionFormatted\s+\d", b"MeshVersionFormatted 2", data)  # or meshio rounds to float32
        data = re.sub(rb"(?m)^[ \t]*(?!MeshVersion)([A-Z]\w+)\s+(\d+)\s*", rb"\1\n\2\n", data)  # a count to a line
    mesh = through_meshio(meshio.medit.read, data, suffix)
    declared = _cells_in_binary_medit(data) if suffix == ".meshb" else 0
    return _with_attributes([_counted(mesh, declared, "curved cells, polygons or polyhedra")])


def _cells_in_binary_medit(data: bytes) -> int:
    """Each section starts with its keyword's number, the place of the next section, and its number of entries."""
    order = "<" if data[0] == 1 else ">"
    (version,) = struct.unpack_from(f"{order}i", data, 4)
    start = struct.Struct(order + {3: "iqi", 4: "iqq"}.get(version, "iii"))
    place, cells, padded = 8, 0, data + bytes(start.size)
    while place < len(data):
        keyword, following, entries = start.unpack_from(padded, place)
        cells += entries * (keyword in _MEDIT_CELLS)
        place = following if following > place else len(data)
    return cells


def read_med(path: Path) -> Contents:
    """Each element belongs to one family, and each family to any number of named groups."""
    mesh = through_meshio(meshio.med.read, _tidy_med(path), ".med")
    blocks = [CellBlock(shape, nodes, {}) for shape, nodes in elements(mesh)]
    families = mesh.cell_data.get("cell_tags", [])
    for block, family in zip(blocks, families, strict=bool(families)):
        block.groups.update(_members(family, mesh.cell_tags))
    node_sets = _members(mesh.point_data.get("point_tags", np.zeros(0, int)), mesh.point_tags)
    return Contents(in_space(mesh.points), blocks, node_sets=node_sets)


def _tidy_med(path: Path) -> bytes:
    """The file as meshio needs it: no fields, a group for each family, a family for each element, unsigned letters."""
    copy = io.BytesIO(path.read_bytes())
    with hdf5.load("h5py").File(copy, "r+") as file:
        file.pop("CHA", None)
        names: list[str] = []
        file.visit(names.append)
        for name in names:
            if re.search(r"FAS/.*(ELEME|NOEUD)/[^/]+$", name) and "GRO" not in file[name]:
                del file[name]
            elif name.endswith("/GRO/NOM"):
                letters = file[name][()]
                del file[name]
                file[name] = letters.view(np.uint8)
            elif (kind := re.search(r"/MAI/(QU9|H27|TR7|SE4|PO[GE])$", name)) is not None:
                raise BadMesh(f"has elements of MED's kind {kind[1]}, which meshio cannot read; save it at first order")
            elif re.search(r"/MAI/[^/]+$", name) and "FAM" not in file[name]:
                file[name]["FAM"] = np.zeros(file[name]["NOD"].attrs["NBR"], int)
    return copy.getvalue()


def _members(family: Indices, groups_of: dict[int, list[str]]) -> dict[str | int, Indices]:
    members: dict[str | int, Indices] = {}
    for name in dict.fromkeys(name for names in groups_of.values() for name in names):
        if (rows := np.flatnonzero(np.isin(family, [tag for tag in groups_of if name in groups_of[tag]]))).size:
            members[text_of(name.encode("latin-1")).strip("\0 ")] = rows
    return members
