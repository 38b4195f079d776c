"""Fields for ParaView: one VTK file (.vtu) for each time, whatever the number of ranks, and an index (.pvd)."""

import base64
import zlib
from pathlib import Path
from typing import Any
from xml.etree import ElementTree

import basix.ufl
import numpy as np
from dolfinx import fem, plot

from ..parallel import on_root
from .files import replacing, writing

_VTK_TYPES = {  # by degree
    "interval": (3, 21, 68),
    "triangle": (5, 22, 69),
    "quadrilateral": (9, 28, 70),
    "tetrahedron": (10, 24, 71),
    "hexahedron": (12, 29, 72),
}


def _data_array(name: str, kind: str, values: np.ndarray, components: int = 1) -> bytes:
    raw = np.ascontiguousarray(values, dtype=np.dtype(kind.lower()).newbyteorder("<")).tobytes()
    packed = zlib.compress(raw, 1)
    header = np.array([1, len(raw), len(raw), len(packed)], "<u8").tobytes()
    shape = f' NumberOfComponents="{components}"' if components > 1 else ""
    tag = f'<DataArray type="{kind}" Name="{name}"{shape} format="binary">'
    return tag.encode() + base64.b64encode(header) + base64.b64encode(packed) + b"</DataArray>\n"


class FieldSeries:
    """fields.pvd and fields/u-NNNNN.vtu in a folder. Rank 0 gathers each field and writes it."""

    def __init__(self, folder: Path, space: Any) -> None:
        mesh, degree = space.mesh, space.ufl_element().degree
        self._folder, self._comm = folder, mesh.comm
        self._times: list[float] = []
        self._even = None
        if degree > 2:  # VTK's nodes are evenly spaced, and DOLFINx's are not
            element = basix.ufl.element("Lagrange", mesh.basix_cell(), degree, basix.LagrangeVariant.equispaced)
            space = fem.functionspace(mesh, element)
            self._even = fem.Function(space)
        numbering, shape = space.dofmap.index_map, mesh.topology.cell_name()
        self._owned = numbering.size_local
        listed, _, points = plot.vtk_mesh(space)
        cells = listed.reshape(-1, space.dofmap.dof_layout.num_dofs + 1)[:, 1:]
        if (shape, degree) == ("hexahedron", 3):  # version 1.0 of the format has these two edges swapped
            cells[:, [28, 29, 30, 31]] = cells[:, [30, 31, 28, 29]]
        cells = self._gather(numbering.local_to_global(cells.ravel().astype(np.int32)).reshape(cells.shape))
        points = self._gather(points[: self._owned])
        if self._comm.rank == 0:
            self._head = (
                '<?xml version="1.0"?>\n<VTKFile type="UnstructuredGrid" version="1.0" byte_order="LittleEndian" '
                'header_type="UInt64" compressor="vtkZLibDataCompressor">\n<UnstructuredGrid>\n'
                f'<Piece NumberOfPoints="{len(points)}" NumberOfCells="{len(cells)}">\n<Points>\n'.encode(),
                _data_array("Points", "Float64", points, 3),
                b"</Points>\n<Cells>\n",
                _data_array("connectivity", "Int64", cells),
                _data_array("offsets", "Int64", cells.shape[1] * np.arange(1, len(cells) + 1)),
                _data_array("types", "UInt8", np.full(len(cells), _VTK_TYPES[shape][degree - 1])),
                b'</Cells>\n<PointData Scalars="u">\n',
            )

    def _gather(self, values: np.ndarray) -> Any:
        pieces = self._comm.gather(values)
        return pieces and np.concatenate(pieces)

    def rewind(self, t: float) -> None:
        """Keep the fields that the folder holds up to time t, and remove the rest."""

        def prune() -> list[float]:
            try:
                listed = ElementTree.parse(self._folder / "fields.pvd").iter("DataSet")
                self._times = [time for entry in listed if (time := float(entry.attrib["timestep"])) <= t]
            except (OSError, ElementTree.ParseError):
                self._times = []
            self._write_index()
            kept = {self._folder / _name(number) for number in range(len(self._times))}
            with writing(self._folder / "fields"):
                (self._folder / "fields").mkdir(exist_ok=True)
                for path in set(self._folder.glob("fields/u-*.vtu")) - kept:
                    path.unlink()
            return self._times

        self._times = on_root(self._comm, prune)

    def write(self, t: float, u: Any) -> None:
        """Add the field at time t, unless it is there."""
        if self._times and t <= self._times[-1] * (1 + 1e-15):
            return
        if self._even is not None:
            self._even.interpolate(u)
            u = self._even
        values = self._gather(u.x.array[: self._owned])
        self._times.append(t)

        def store() -> None:
            with replacing(self._folder / _name(len(self._times) - 1)) as file:
                file.writelines(self._head)
                file.write(_data_array("u", "Float64", values))
                file.write(b"</PointData>\n</Piece>\n</UnstructuredGrid>\n</VTKFile>\n")
            self._write_index()

        on_root(self._comm, store)

    def _write_index(self) -> None:
        entries = "".join(f'<DataSet timestep="{t!r}" file="{_name(i)}"/>\n' for i, t in enumerate(self._times))
        with replacing(self._folder / "fields.pvd") as file:
            file.write(b'<?xml version="1.0"?>\n<VTKFile type="Collection" version="1.0">\n')
            file.write(f"<Collection>\n{entries}</Collection>\n</VTKFile>\n".encode())


def _name(number: int) -> str:
    return f"fields/u-{number:05d}.vtu"
