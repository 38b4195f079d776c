"""What a mesh file holds, whatever its format."""

import codecs
from collections import Counter
from dataclasses import dataclass, field
from typing import Literal, NamedTuple

import numpy as np

from ...backend.types import Indices
from ...checks import Array


class Shape(NamedTuple):
    dim: int
    sizes: tuple[int, ...]  # the number of nodes at first, second and third order
    plural: str

    @property
    def vertices(self) -> int:
        return self.sizes[0]


SHAPES = {
    "point": Shape(0, (1,), "points"),
    "interval": Shape(1, (2, 3, 4), "intervals"),
    "triangle": Shape(2, (3, 6, 10), "triangles"),
    "quadrilateral": Shape(2, (4, 9, 16), "quadrilaterals"),
    "tetrahedron": Shape(3, (4, 10, 20), "tetrahedra"),
    "hexahedron": Shape(3, (8, 27, 64), "hexahedra"),
}
_OTHER_SHAPES = {"prism": "prisms", "pyramid": "pyramids", "polygon": "polygons", "polyhedron": "polyhedra"}
_SPELLINGS = {  # how the formats start the name of each shape
    "point": ("point", "vertex", "polyvertex", "sphere", "circle"),
    "interval": ("interval", "line", "polyline", "edge", "curve", "bar", "beam", "truss"),
    "triangle": ("tri",),
    "quadrilateral": ("quad", "shell"),
    "tetrahedron": ("tet",),
    "hexahedron": ("hex",),
    "prism": ("prism", "wedge"),
    "pyramid": ("pyr",),
    "polygon": ("polygon", "nsided"),
    "polyhedron": ("polyhedron", "nfaced"),
}
_MOST_TAGS = 1000  # an attribute with more values numbers the cells, and marks no regions
_UNMARKED = 2.0**62  # legacy DOLFIN gives unmarked entities the largest unsigned integer


class CellBlock(NamedTuple):
    """Elements of one shape. Each row of `nodes` indexes the points, vertices first."""

    shape: str
    nodes: Indices
    groups: dict[str | int, Indices | slice]  # the rows that each name or tag stands for


@dataclass
class Contents:
    """A file's points, each with three coordinates, and its elements of every dimension."""

    points: Array
    blocks: list[CellBlock]
    node_order: Literal["gmsh", "vtk"] = "vtk"
    node_sets: dict[str | int, Indices] = field(default_factory=dict)
    notices: list[str] = field(default_factory=list)  # each completes the sentence "The mesh file …"
    hint: str = ""

    @property
    def dim(self) -> int:
        return max((SHAPES[block.shape].dim for block in self.blocks if len(block.nodes)), default=0)


class BadMesh(Exception):
    """Completes the sentence "The mesh file …"."""


def unsupported(elements: str) -> BadMesh:
    return BadMesh(
        f"has {elements}; mesh it with intervals, triangles, quadrilaterals, tetrahedra or hexahedra, "
        "complete and of order 1, 2 or 3"
    )


def shape_of(name: str, size: int | None = None) -> str:
    """Our name for a format's kind of element with `size` nodes, if it is supported."""
    plain = name.lower().removeprefix("vtk_lagrange_")
    shape = next((shape for shape, starts in _SPELLINGS.items() if plain.startswith(starts)), None)
    if shape == "polygon" and size in (3, 4):
        return "triangle" if size == 3 else "quadrilateral"
    if shape not in SHAPES:
        raise unsupported(_OTHER_SHAPES.get(shape or "", f"elements of the kind {name}"))
    if size is not None and size not in SHAPES[shape].sizes:
        raise unsupported(f"{SHAPES[shape].plural} with {size} nodes")
    return shape


def in_space(coordinates: Array) -> Array:
    """Points with three coordinates each."""
    return np.pad(np.asarray(coordinates, float), ((0, 0), (0, 3 - coordinates.shape[1])))


def as_utf8(data: bytes) -> bytes:
    """A text file without what an editor on Windows may have done to it."""
    for mark, encoding in ((codecs.BOM_UTF32_LE, "utf-32"), (codecs.BOM_UTF16_LE, "utf-16"), (b"\xfe\xff", "utf-16")):
        if data.startswith(mark):
            return data.decode(encoding).encode()
    return data.removeprefix(codecs.BOM_UTF8)


def text_of(data: bytes) -> str:
    """Meshers copy names byte for byte, so on Windows they may be in its Western code page."""
    try:
        return data.decode()
    except UnicodeDecodeError:
        return data.decode("cp1252", "replace")


def as_tags(values: Array) -> Indices | None:
    """The values of a cell attribute as tags, unless they are a field or a numbering."""
    if values.size != len(values) or not np.isfinite(values).all() or (values != np.rint(values)).any():
        return None
    tags = np.where(np.abs(values) < _UNMARKED, values.astype(float), -1).ravel().astype(np.int64)
    return tags if np.unique(tags).size <= _MOST_TAGS else None


def tagged(found: list[tuple[str, Indices, dict[str, Indices]]]) -> list[CellBlock]:
    """Blocks from the shape, nodes and attributes of each.

    A tag that two attributes share is known as "attribute:tag". An attribute with one tag lends it its name.
    """
    uses = {
        (SHAPES[shape].dim, name, tag)
        for shape, _, marks in found
        for name in marks
        for tag in np.unique(marks[name]).tolist()
    }
    attributes, tags = Counter((dim, tag) for dim, _, tag in uses), Counter(name for _, name, _ in uses)
    blocks = []
    for shape, nodes, marks in found:
        block = CellBlock(shape, nodes, {})
        for name, values in marks.items():
            for tag in np.unique(values).tolist():
                rows = np.flatnonzero(values == tag)
                block.groups[tag if attributes[SHAPES[shape].dim, tag] == 1 else f"{name}:{tag}"] = rows
                if tags[name] == 1:
                    block.groups[name] = rows
        blocks.append(block)
    return blocks


def side_block(vertices: Indices, *keys: str | int) -> CellBlock:
    """Facets, given by their vertices, that all belong to some boundaries."""
    shape = ("point", "interval", "triangle", "quadrilateral")[vertices.shape[1] - 1]
    return CellBlock(shape, vertices, dict.fromkeys(keys, slice(None)))


def check_nodes(nodes: Indices, count: int) -> Indices:
    if nodes.size and (nodes.min() < 0 or nodes.max() >= count):
        raise BadMesh("uses nodes that it does not define")
    return nodes


def row_keys(vertices: Indices) -> Array:
    """One comparable value for each row, whatever the order within it."""
    rows = np.ascontiguousarray(np.sort(vertices, axis=1), dtype=np.int64)
    return rows.view(f"V{8 * rows.shape[1]}").ravel()
