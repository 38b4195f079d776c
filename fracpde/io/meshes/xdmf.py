"""XDMF meshes, as DOLFINx, legacy DOLFIN, PETSc and meshio write them. Whole-number cell attributes are the tags."""

from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple
from xml.etree.ElementTree import Element

import numpy as np

from ...backend.types import Indices
from ...checks import Array
from .blocks import SHAPES, BadMesh, Contents, as_tags, check_nodes, shape_of, tagged, unsupported
from .joining import welded
from .xdmf_data import Document

_MIXED = {  # the codes in a mixed topology: the kind of element, and its number of nodes unless the file gives it
    1: ("point", None),
    2: ("interval", None),
    3: ("polygon", None),
    4: ("triangle", 3),
    5: ("quadrilateral", 4),
    6: ("tetrahedron", 4),
    7: ("pyramid", 5),
    8: ("prism", 6),
    9: ("hexahedron", 8),
    16: ("polyhedron", None),
    34: ("interval", 3),
    35: ("quadrilateral", 9),
    36: ("triangle", 6),
    37: ("quadrilateral", 8),
    38: ("tetrahedron", 10),
    39: ("pyramid", 13),
    40: ("prism", 15),
    41: ("prism", 18),
    48: ("hexahedron", 20),
    50: ("hexahedron", 27),
}


class _Grid(NamedTuple):
    name: str
    is_piece: bool  # of a spatial collection
    points: Array
    elements: list[tuple[str, Indices, dict[str, Indices]]]

    @property
    def dim(self) -> int:
        return max((SHAPES[shape].dim for shape, _, _ in self.elements), default=0)


def read(path: Path) -> Contents:
    """Every grid that is part of the file's mesh. A file of tags alone may have no points."""
    grids = list(_grids(Document(path)))
    if not grids:
        raise BadMesh("has no Grid with a Topology")
    main = max(grids, key=lambda grid: grid.dim)
    rivals = [grid for grid in grids if _is_another_mesh(grid, main)]
    grids = [grid for grid in grids if not any(grid.points is rival.points for rival in rivals)]
    distinct = {id(grid.points): grid.points for grid in grids}
    points, numbers = welded(list(distinct.values()))
    number_of = dict(zip(distinct, numbers, strict=True))
    found = [
        (shape, number_of[id(grid.points)][check_nodes(nodes, len(grid.points))] if len(points) else nodes, marks)
        for grid in grids
        for shape, nodes, marks in grid.elements
    ]
    notices = [
        f"holds a second mesh, {rival.name!r}, in the same place; only {main.name!r} is read" for rival in rivals
    ]
    return Contents(points, tagged(found), notices=list(dict.fromkeys(notices)))


def _is_another_mesh(grid: _Grid, main: _Grid) -> bool:
    """Whether a grid has cells of its own where the main one has too, as a submesh or a refinement would."""
    if grid.points is main.points or grid.dim < main.dim or (grid.is_piece and main.is_piece):
        return False
    low = np.maximum(grid.points.min(axis=0), main.points.min(axis=0))
    high = np.minimum(grid.points.max(axis=0), main.points.max(axis=0))
    return bool((low <= high).all() and (low < high).sum() >= main.dim)


def _grids(document: Document) -> Iterator[_Grid]:
    """Grids with equal points share one array of them. A grid with none is on those of the first."""
    known: list[Array] = []
    for grid, is_piece in _leaves(document.root, False):
        if (topology := document.child(grid, "Topology")) is None:
            continue
        if grid.find("Topology") is None and known:  # a field on an earlier grid's cells
            continue
        points = _points(document, grid, known)
        attributes = dict(_attributes(document, grid))
        elements = [
            (shape, nodes, {name: values[rows] for name, values in attributes.items()})
            for shape, nodes, rows in _elements(document, topology)
        ]
        yield _Grid(grid.get("Name", ""), is_piece, points, elements)


def _points(document: Document, grid: Element, known: list[Array]) -> Array:
    is_own = any(geometry.get("Reference") is None for geometry in grid.findall("Geometry"))
    geometry = document.child(grid, "Geometry") if known or is_own else None
    if geometry is None and known:
        return known[0]
    points = np.zeros((0, 3)) if geometry is None else document.points(geometry)
    known.append(next((other for other in known if np.array_equal(other, points)), points))
    return known[-1]


def _leaves(parent: Element, is_piece: bool) -> Iterator[tuple[Element, bool]]:
    """The grids that hold elements, and whether each is a piece of a mesh. Of a time series, the first."""
    children = [child for child in parent if child.tag in ("Domain", "Grid")]
    for child in parent:
        if child.tag.endswith("}include") and child.get("href") and parent.find("Topology") is None:
            raise BadMesh(f"includes grids from {child.get('href')}; save the whole mesh as one file")
    if parent.tag == "Grid" and not children:
        yield parent, is_piece
    is_series = parent.get("CollectionType", "").lower() == "temporal"
    for child in children[:1] if is_series else children:
        yield from _leaves(child, is_piece or (parent.tag == "Grid" and not is_series))


def _attributes(document: Document, grid: Element) -> Iterator[tuple[str, Indices]]:
    for attribute in grid.findall("Attribute"):
        name = attribute.get("Name", "")
        may_be_tags = attribute.get("Center") == "Cell" and name != "gmsh:geometrical" and document.is_stored(attribute)
        if may_be_tags and (tags := as_tags(document.values(attribute))) is not None:
            yield name, tags


def _elements(document: Document, topology: Element) -> Iterator[tuple[str, Indices, slice | list[int]]]:
    """Each shape, its elements, and their places in the grid."""
    kind = topology.get("TopologyType", topology.get("Type", ""))
    if kind.lower().endswith("mesh"):
        raise BadMesh(f"is a structured grid ({kind}); use box_mesh, or save it as an unstructured one")
    numbers, first = document.values(topology).astype(np.int64).ravel(), int(topology.get("BaseOffset", 0))
    if kind.lower() != "mixed":
        size = int(topology.get("NodesPerElement", kind.partition("_")[2] or 0)) or SHAPES[shape_of(kind)].vertices
        yield shape_of(kind, size), numbers.reshape(-1, size) - first, slice(None)
        return
    starts: dict[tuple[str, int], dict[int, int]] = {}
    at = place = 0
    while at < numbers.size:
        if (code := numbers.item(at)) not in _MIXED:
            raise unsupported(f"XDMF's element {code}")
        name, fixed = _MIXED[code]
        size, at = (fixed, at + 1) if fixed else (max(numbers.item(at + 1), 0), at + 2)
        starts.setdefault((name, size), {})[place] = at
        at, place = at + size, place + 1
    for (name, size), where in starts.items():
        yield shape_of(name, size), numbers[np.add.outer(list(where.values()), np.arange(size))] - first, list(where)
