"""XDMF meshes, as DOLFINx and meshio write them. Whole-number cell attributes are the tags."""

import math
from collections import Counter
from collections.abc import Iterator
from pathlib import Path
from xml.etree import ElementTree
from xml.etree.ElementTree import Element

import numpy as np

from ...checks import Array
from .blocks import SHAPES, SUPPORTED, BadMesh, Block

_TYPES = {  # XDMF's name: its code in a mixed topology, the shape, and the number of nodes
    "polyvertex": (1, "point", 1),
    "polyline": (2, "interval", 2),
    "edge_3": (34, "interval", 3),
    "triangle": (4, "triangle", 3),
    "triangle_6": (36, "triangle", 6),
    "quadrilateral": (5, "quadrilateral", 4),
    "quadrilateral_9": (35, "quadrilateral", 9),
    "tetrahedron": (6, "tetrahedron", 4),
    "tetrahedron_10": (38, "tetrahedron", 10),
    "hexahedron": (9, "hexahedron", 8),
    "hexahedron_27": (50, "hexahedron", 27),
}
_SHORT_NAMES = {
    "tri_6": "triangle_6",
    "quad_9": "quadrilateral_9",
    "tet_10": "tetrahedron_10",
    "hex_27": "hexahedron_27",
}
_MOST_TAGS = 1000  # an attribute with more values numbers the cells, and marks no regions


def read(path: Path) -> tuple[Array, list[Block]]:
    """The points of the file's first grid, and the elements of every grid on those points."""
    try:
        grids = [grid for grid in ElementTree.parse(path).iter("Grid") if grid.find("Topology") is not None]
    except ElementTree.ParseError as error:
        raise BadMesh(f"is cut off, or is not XML ({error})") from None
    geometry = grids[0].find("Geometry") if grids else None
    if geometry is None:
        raise BadMesh("has no Grid with a Topology and a Geometry")
    layout = geometry.get("GeometryType", geometry.get("Type", "XYZ")).upper()
    if layout not in ("X", "XY", "XYZ"):
        raise BadMesh(f"has GeometryType {layout}; only XY and XYZ are supported")
    coordinates = _values(geometry, path).astype(float).reshape(-1, len(layout))
    found = []
    for grid in grids:
        own = grid.find("Geometry")
        if own is None or own is geometry or np.array_equal(_values(own, path).ravel(), coordinates.ravel()):
            attributes = _attributes(grid, path)
            for shape, nodes, rows in _elements(grid.findall("Topology")[0], path):
                found.append((shape, nodes, {name: values[rows] for name, values in attributes.items()}))
    return np.pad(coordinates, ((0, 0), (0, 3 - len(layout)))), _blocks(found)


def _blocks(found: list[tuple[str, np.ndarray, dict[str, np.ndarray]]]) -> list[Block]:
    """A tag that two attributes share is known as "attribute:tag". An attribute with one tag lends it its name."""
    uses = {
        (SHAPES[s][0], name, tag) for s, _, marks in found for name in marks for tag in np.unique(marks[name]).tolist()
    }
    attributes, tags = Counter((dim, tag) for dim, _, tag in uses), Counter(name for _, name, _ in uses)
    blocks = []
    for shape, nodes, marks in found:
        block = Block(shape, nodes, {})
        for name, values in marks.items():
            for tag in np.unique(values).tolist():
                rows = np.flatnonzero(values == tag)
                block.groups[tag if attributes[SHAPES[shape][0], tag] == 1 else f"{name}:{tag}"] = rows
                if tags[name] == 1:
                    block.groups[name] = rows
        blocks.append(block)
    return blocks


def _attributes(grid: Element, path: Path) -> dict[str, np.ndarray]:
    marks = {}
    for attribute in grid.findall("Attribute"):
        name = attribute.get("Name", "")
        if attribute.get("Center") == "Cell" and name != "gmsh:geometrical":
            values = _values(attribute, path)
            if (
                values.size == len(values)
                and (values == np.rint(values)).all()
                and np.unique(values).size <= _MOST_TAGS
            ):
                marks[name] = values.ravel().astype(np.int64)
    return marks


def _elements(topology: Element, path: Path) -> Iterator[tuple[str, np.ndarray, slice | list[int]]]:
    """Each shape, its elements, and their places in the grid."""
    kind = topology.get("TopologyType", topology.get("Type", "")).lower()
    kind, numbers = _SHORT_NAMES.get(kind, kind), _values(topology, path).astype(np.int64).ravel()
    if kind != "mixed":
        if kind not in _TYPES or int(topology.get("NodesPerElement", _TYPES[kind][2])) != _TYPES[kind][2]:
            raise BadMesh(f"has elements of type {kind}, but only {SUPPORTED} are supported")
        yield _TYPES[kind][1], numbers.reshape(-1, _TYPES[kind][2]), slice(None)
        return
    by_code = {code: (shape, size) for code, shape, size in _TYPES.values()}
    starts: dict[tuple[str, int], dict[int, int]] = {}
    at = place = 0
    while at < numbers.size:
        if (code := numbers.item(at)) not in by_code:
            raise BadMesh(f"has elements of XDMF type {code}, but only {SUPPORTED} are supported")
        at += 2 if code <= 2 else 1  # points and lines also give their number of nodes
        starts.setdefault(by_code[code], {})[place] = at
        at, place = at + by_code[code][1], place + 1
    for (shape, size), where in starts.items():
        yield shape, numbers[np.add.outer(list(where.values()), np.arange(size))], list(where)


def _values(parent: Element, path: Path) -> np.ndarray:
    item = parent.findall("DataItem")[0]
    storage, text = item.get("Format", "XML").upper(), (item.text or "").strip()
    shape = [int(length) for length in item.get("Dimensions", "-1").split()]
    if storage == "XML":
        values = np.fromstring(text, sep=" ")
    elif storage == "HDF":
        import h5py

        name, _, dataset = text.rpartition(":")
        if not (path.parent / name).is_file():
            raise BadMesh(f"keeps its data in {name}, which is missing; put the two files side by side")
        with h5py.File(path.parent / name, "r") as file:
            values = file[dataset][()]
    else:
        raise BadMesh(f"stores its data as {storage}; save it as HDF or XML")
    if shape != [-1] and values.size != math.prod(shape):
        raise BadMesh(f"is damaged: {parent.tag} holds {values.size} numbers, and announces {math.prod(shape)}")
    return values.reshape(shape)
