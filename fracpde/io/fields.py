"""Fields for ParaView: one VTK file (.vtu) for each time, whatever the number of ranks, and an index (.pvd)."""

import base64
import re
import zlib
from collections.abc import Sequence
from contextlib import suppress
from pathlib import Path
from xml.etree import ElementTree
from xml.sax.saxutils import quoteattr

import basix.ufl
import numpy as np
from dolfinx import fem, plot

from ..backend.types import Function, FunctionSpace, Indices, Mesh
from ..parallel import on_root
from .files import replacing, writing
from .names import printable

_VTK_TYPES = {  # by degree
    "interval": (3, 21, 68),
    "triangle": (5, 22, 69),
    "quadrilateral": (9, 28, 70),
    "tetrahedron": (10, 24, 71),
    "hexahedron": (12, 29, 72),
}
_HEAD = (
    '<?xml version="1.0"?>\n<VTKFile type="UnstructuredGrid" version="1.0" byte_order="LittleEndian" '
    'header_type="UInt64" compressor="vtkZLibDataCompressor">\n<UnstructuredGrid>\n<FieldData>\n'
    '<DataArray type="Float64" Name="TimeValue" NumberOfTuples="1" format="ascii">{!r}</DataArray>\n'
)
_TAG = '<DataArray type="Int64" Name={} NumberOfTuples="1" format="ascii">{}</DataArray>\n'
_STAMP = re.compile(rb'Name="TimeValue"[^>]*>([^<]+)<')


def _data_array(name: str, kind: str, values: np.ndarray, components: int = 1) -> bytes:
    raw = np.ascontiguousarray(values, dtype=np.dtype(kind.lower()).newbyteorder("<")).tobytes()
    packed = zlib.compress(raw, 1)
    header = np.array([1, len(raw), len(raw), len(packed)], "<u8").tobytes()
    shape = f' NumberOfComponents="{components}"' if components > 1 else ""
    tag = f'<DataArray type="{kind}" Name={quoteattr(printable(name))}{shape} format="binary">'
    return tag.encode() + base64.b64encode(header) + base64.b64encode(packed) + b"</DataArray>\n"


def _in_region(mesh: Mesh, cells: Indices) -> np.ndarray:
    """Return a flag for each cell that this rank owns."""
    return np.isin(np.arange(mesh.topology.index_map(mesh.topology.dim).size_local), cells)


def _region_tags(members: dict[str | int, np.ndarray], cells: int) -> tuple[Indices, dict[str, int]]:
    """Return a tag for each cell, and the tag of each named region.

    A name has the tag that the mesh file gave to the same cells, or else the next free one. Where regions overlap, the
    smaller one shows.
    """
    by_tag = {key: inside for key, inside in members.items() if not isinstance(key, str)}
    numbers: dict[str, int] = {}
    for name, inside in members.items():
        if isinstance(name, str):
            same = (tag for tag, other in by_tag.items() if np.array_equal(inside, other))
            numbers[name] = next(same, max([0, *by_tag]) + 1)
            by_tag[numbers[name]] = inside
    tags = np.full(cells, -1 if 0 in by_tag else 0)
    for tag in sorted(by_tag, key=lambda tag: -by_tag[tag].sum()):
        tags[by_tag[tag]] = tag
    return tags, numbers


class FieldSeries:
    """fields.pvd and fields/u-NNNNN.vtu in a folder. Rank 0 gathers each state and writes it.

    Coupled fields share a file, at the highest of their degrees.
    """

    def __init__(self, folder: Path, spaces: Sequence[FunctionSpace]) -> None:
        space = max(spaces, key=lambda one: one.ufl_element().degree)
        mesh, degree = space.mesh, space.ufl_element().degree
        self._folder, self._comm = folder, mesh.comm
        self._listed: dict[int, float] = {}  # the time of each file in the index
        self._next = 0
        if degree > 2:  # VTK's nodes are evenly spaced, and DOLFINx's are not
            element = basix.ufl.element("Lagrange", mesh.basix_cell(), degree, basix.LagrangeVariant.equispaced)
            space = fem.functionspace(mesh, element)
        self._nodal = fem.Function(space)
        numbering, shape = space.dofmap.index_map, mesh.topology.cell_name()
        self._owned = numbering.size_local
        listed, _, points = plot.vtk_mesh(space)
        cells = listed.reshape(-1, space.dofmap.dof_layout.num_dofs + 1)[:, 1:]
        if (shape, degree) == ("hexahedron", 3):  # version 1.0 of the format has these two edges swapped
            cells[:, [28, 29, 30, 31]] = cells[:, [30, 31, 28, 29]]
        cells = self._gather(numbering.local_to_global(cells.ravel().astype(np.int32)).reshape(cells.shape))
        points = self._gather(points[: self._owned])
        members = {key: self._gather(_in_region(mesh, own)) for key, own in getattr(mesh, "regions", {}).items()}
        if self._comm.rank == 0:
            tags, numbers = _region_tags(members, len(cells))
            self._head = (
                *(_TAG.format(quoteattr(printable(name)), number).encode() for name, number in numbers.items()),
                b"</FieldData>\n",
                f'<Piece NumberOfPoints="{len(points)}" NumberOfCells="{len(cells)}">\n<Points>\n'.encode(),
                _data_array("Points", "Float64", points, 3),
                b"</Points>\n<Cells>\n",
                _data_array("connectivity", "Int64", cells),
                _data_array("offsets", "Int64", cells.shape[1] * np.arange(1, len(cells) + 1)),
                _data_array("types", "UInt8", np.full(len(cells), _VTK_TYPES[shape][degree - 1])),
                b"</Cells>\n",
                b"<CellData>\n" + _data_array("region", "Int64", tags) + b"</CellData>\n" if members else b"",
            )

    def _gather(self, values: np.ndarray) -> np.ndarray:
        """All ranks' values on rank 0, and none on the others."""
        return np.concatenate(self._comm.gather(values) or [values[:0]])

    def rewind(self, t: float) -> int:
        """Remove the fields from after time t, which will be computed again.

        A file whose time cannot be found stays, outside the index. Returns how many there are.
        """

        def prune() -> tuple[dict[int, float], int, int]:
            with writing(self._folder / "fields"):
                (self._folder / "fields").mkdir(exist_ok=True)
                times = self._find_times()
                self._listed = {number: time for number, time in times.items() if time is not None and time <= t}
                self._write_index()
                unknown = {number for number, time in times.items() if time is None}
                for number in times.keys() - self._listed.keys() - unknown:
                    (self._folder / _name(number)).unlink()
            return self._listed, max([*self._listed, *unknown], default=-1) + 1, len(unknown)

        self._listed, self._next, unknown = on_root(self._comm, prune)
        return unknown

    def _find_times(self) -> dict[int, float | None]:
        """Of each file that is there: from the file itself, or else from the index."""
        indexed = {}
        with suppress(OSError, ElementTree.ParseError, KeyError, ValueError):
            for entry in ElementTree.parse(self._folder / "fields.pvd").iter("DataSet"):
                indexed[entry.attrib["file"]] = float(entry.attrib["timestep"])
        times = {}
        for path in sorted(self._folder.glob("fields/u-*.vtu")):
            if path.stem[2:].isdecimal() and _name(number := int(path.stem[2:])).endswith(path.name):
                with path.open("rb") as file:
                    stamp = _STAMP.search(file.read(len(_HEAD) + 100))
                times[number] = float(stamp[1]) if stamp else indexed.get(_name(number))
        return times

    def write(self, t: float, u: Function | dict[str, Function]) -> None:
        """Add the state at time t, unless it is there."""
        if self._listed and t <= max(self._listed.values()) * (1 + 1e-15):
            return
        arrays = {}
        for name, function in (u if isinstance(u, dict) else {"u": u}).items():
            self._nodal.interpolate(function)
            arrays[name] = self._gather(self._nodal.x.array[: self._owned])
        number, self._next = self._next, self._next + 1
        self._listed[number] = t

        def store() -> None:
            with replacing(self._folder / _name(number)) as file:
                file.write(_HEAD.format(t).encode())
                file.writelines(self._head)
                file.write(f"<PointData Scalars={quoteattr(printable(next(iter(arrays))))}>\n".encode())
                file.writelines(_data_array(name, "Float64", values) for name, values in arrays.items())
                file.write(b"</PointData>\n</Piece>\n</UnstructuredGrid>\n</VTKFile>\n")
            self._write_index()

        on_root(self._comm, store)

    def _write_index(self) -> None:
        entries = "".join(f'<DataSet timestep="{t!r}" file="{_name(i)}"/>\n' for i, t in self._listed.items())
        with replacing(self._folder / "fields.pvd") as file:
            file.write(b'<?xml version="1.0"?>\n<VTKFile type="Collection" version="1.0">\n')
            file.write(f"<Collection>\n{entries}</Collection>\n</VTKFile>\n".encode())


def _name(number: int) -> str:
    return f"fields/u-{number:05d}.vtu"
