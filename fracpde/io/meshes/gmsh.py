"""Gmsh's formats 2.2 and 4.1, in text or binary.

DOLFINx's reader needs the Gmsh library and physical groups, and meshio's fails on partly tagged files.
"""

import re
from collections.abc import Iterator
from itertools import chain
from pathlib import Path

import numpy as np

from ...backend.types import Indices
from ...checks import Array
from .blocks import SHAPES, BadMesh, CellBlock, Contents, as_utf8, text_of, unsupported
from .gmsh_numbers import Numbers

_TYPES = {  # Gmsh's numbers for each shape, by order
    "point": (15,),
    "interval": (1, 8, 26, 27, 28, *range(62, 67)),
    "triangle": (2, 9, 21, 23, 25, *range(42, 47)),
    "quadrilateral": (3, 10, 36, 37, 38, *range(47, 52)),
    "tetrahedron": (4, 11, 29, 30, 31, *range(71, 76)),
    "hexahedron": (5, 12, *range(92, 99)),
}
_INCOMPLETE = "(Mesh.SecondOrderIncomplete = 0 completes them)"
_OTHER_TYPES = {
    "prisms": (6, 13, 18, 90, 91, *range(106, 118)),
    "pyramids": (7, 14, 19, *range(118, 132)),
    f"quadrilaterals with no inner nodes {_INCOMPLETE}": (16, 39, 40, 41),
    f"hexahedra with no inner nodes {_INCOMPLETE}": (17, *range(99, 106)),
    f"triangles with no inner nodes {_INCOMPLETE}": (20, 22, 24),
    f"tetrahedra with no inner nodes {_INCOMPLETE}": (32, 33, 137),
}
_HEADER = re.compile(rb"^[ \t]*\$(\w+)[ \t]*\r?\n", re.MULTILINE)
_PERIODIC = "has periodic links, which are not used: the linked sides are ordinary boundaries"
_SAVE_ALL = (
    "The mesh file names physical groups, but puts no element in them, as happens when Gmsh saves format 2.2 with "
    "Mesh.SaveAll. Turn that off, or save in format 4.1."
)

type _Elements = Iterator[tuple[str, Indices, dict[int, Indices | slice]]]


def read(path: Path) -> Contents:
    """The points and elements of a .msh file. Any section may come more than once."""
    sections = _sections(path.read_bytes())
    line, _, one = sections["MeshFormat"][0].lstrip().partition(b"\n")
    version, is_binary, size = map(float, line.split())
    if version not in (2, 2.1, 2.2, 4.1):
        raise BadMesh(f"has Gmsh format {version:g}; save it in format 4.1 or 2.2")

    def numbers(name: str) -> Iterator[Numbers]:
        byte_order = ("<" if one[0] else ">") if is_binary else None
        return (Numbers(body, byte_order, int(size)) for body in sections.get(name, []))

    if version == 4.1:
        physical = {entity: tags for section in numbers("Entities") for entity, tags in _entities(section).items()}
        nodes, elements = map(_nodes4, numbers("Nodes")), (_elements4(each, physical) for each in numbers("Elements"))
    else:
        nodes, elements = map(_nodes2, numbers("Nodes")), (_elements2(each) for each in numbers("Elements"))
    tags, points = map(np.concatenate, zip(*nodes, strict=True))
    listed = re.findall(r'(\d)\s+(\d+)\s+"(.+)"', text_of(b"".join(sections.get("PhysicalNames", []))))
    names = {(int(dim), int(tag)): name for dim, tag, name in listed}
    contents = Contents(points, list(_blocks(chain.from_iterable(elements), tags, names)), "gmsh")
    if any(body.strip(b"0\0 \r\n") for body in sections.get("Periodic", [])):
        contents.notices.append(_PERIODIC)
    if names and not any(block.groups for block in contents.blocks):
        contents.hint = _SAVE_ALL
    return contents


def _sections(data: bytes) -> dict[str, list[bytes]]:
    data = as_utf8(data)
    if data.lstrip().startswith(b"$NOD"):
        raise BadMesh("has Gmsh format 1; save it in format 4.1 or 2.2")
    if b"$MeshFormat" not in data:
        raise BadMesh("is not a Gmsh mesh: it has no $MeshFormat section")
    if re.search(rb"\$MeshFormat\r[^\n]", data[:100]):  # carriage returns alone
        data = data.replace(b"\r", b"\n")
    sections: dict[str, list[bytes]] = {}
    at = 0
    while header := _HEADER.search(data, at):
        name, end = header[1].decode(), data.find(b"$End" + header[1], header.end())
        if end < 0:
            raise BadMesh(f"is cut off: ${name} has no $End{name}")
        sections.setdefault(name, []).append(data[header.end() : end])
        at = end + len(b"$End")
    if "PartitionedEntities" in sections:
        raise BadMesh("is partitioned; save it whole, and fracpde will divide it among the ranks")
    if not sections.keys() >= {"Nodes", "Elements"}:
        raise BadMesh("is cut off or empty: it lacks $Nodes or $Elements")
    return sections


def _blocks(elements: _Elements, tags: Indices, names: dict[tuple[int, int], str]) -> Iterator[CellBlock]:
    order = np.argsort(tags)
    if np.unique(tags).size < tags.size:
        raise BadMesh("gives two nodes the same number")
    for shape, nodes, physical in elements:
        rows = order[np.searchsorted(tags, nodes, sorter=order).clip(max=tags.size - 1)]
        if (tags[rows] != nodes).any():
            raise BadMesh(f"uses node {nodes[tags[rows] != nodes][0]}, which it does not define")
        dim = SHAPES[shape].dim
        groups = {key: physical[tag] for tag in physical for key in (names.get((dim, tag), tag), tag)}
        yield CellBlock(shape, rows, groups)


def _element(kind: int) -> tuple[str, int]:
    """The shape of an element type, and its number of nodes."""
    for shape, kinds in _TYPES.items():
        if kind in kinds:
            if (order := kinds.index(kind) + 1) > len(SHAPES[shape].sizes):
                raise unsupported(f"{SHAPES[shape].plural} of order {order}")
            return shape, SHAPES[shape].sizes[order - 1]
    raise unsupported(next((name for name in _OTHER_TYPES if kind in _OTHER_TYPES[name]), f"Gmsh's element {kind}"))


def _nodes2(numbers: Numbers) -> tuple[Indices, Array]:
    count = numbers.count()
    if numbers.binary:
        table = numbers.take("int", 7 * count).reshape(-1, 7).astype(numbers.binary + "i4")
        points = table[:, 1:].copy().view(numbers.binary + "f8").astype(float)
    else:
        table = numbers.take("real", 4 * count).reshape(-1, 4)
        points = table[:, 1:]
    numbers.finish()
    return table[:, 0].astype(np.int64), points


def _elements2(numbers: Numbers) -> _Elements:
    left, run = numbers.count(), 1
    while left > 0:
        start, head = numbers.at, numbers.take("int", 3).tolist()
        kind, together, labels = head if numbers.binary else (head[1], 1, head[2])
        shape, size = _element(kind)
        if together == 1:  # each element has a header of its own, so read all that have the same one
            numbers.at = start
            header = slice(0, 3) if numbers.binary else slice(1, 3)
            rows = numbers.alike(3 + bool(numbers.binary) + labels + size, header, min(left, 8 * run))
        else:
            rows = numbers.take("int", together * (1 + labels + size)).reshape(together, 1 + labels + size)
        left, run = left - len(rows), max(len(rows), 1)
        physical = np.abs(rows[:, -size - labels]) if labels else np.zeros(0, int)
        tags = filter(None, np.unique(physical).tolist())
        yield shape, rows[:, -size:], {tag: np.flatnonzero(physical == tag) for tag in tags}
    numbers.finish()


def _entities(numbers: Numbers) -> dict[tuple[int, int], list[int]]:
    """The physical tags of each entity."""
    physical = {}
    for dim, count in enumerate(numbers.take("size", 4).tolist()):
        for _ in range(count):
            tag = numbers.take("int", 1).item()
            numbers.take("real", 6 if dim else 3)
            physical[dim, tag] = np.abs(numbers.take("int", numbers.take("size", 1).item())).tolist()
            if dim:
                numbers.take("int", numbers.take("size", 1).item())
    return physical


def _nodes4(numbers: Numbers) -> tuple[Indices, Array]:
    tags, points = [np.zeros(0, np.int64)], [np.zeros((0, 3))]
    for _ in range(numbers.take("size", 4)[0]):
        (dim, _, parametric), count = numbers.take("int", 3).tolist(), numbers.take("size", 1).item()
        tags.append(numbers.take("size", count))
        width = 3 + dim * parametric
        points.append(numbers.take("real", count * width).reshape(count, width)[:, :3])
    numbers.finish()
    return np.concatenate(tags), np.concatenate(points)


def _elements4(numbers: Numbers, physical: dict[tuple[int, int], list[int]]) -> _Elements:
    for _ in range(numbers.take("size", 4)[0]):
        (dim, entity, kind), count = numbers.take("int", 3).tolist(), numbers.take("size", 1).item()
        shape, size = _element(kind)
        rows = numbers.take("size", count * (1 + size)).reshape(count, 1 + size)
        yield shape, rows[:, 1:], dict.fromkeys(physical.get((dim, entity), []), slice(None))
    numbers.finish()
