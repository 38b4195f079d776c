"""Gmsh's formats 2.2 and 4.1, in text or binary.

DOLFINx's reader needs the Gmsh library and physical groups, and meshio's fails on partly tagged files.
"""

import codecs
import re
from collections.abc import Iterator

import numpy as np

from ...checks import Array
from .blocks import SHAPES, SUPPORTED, BadMesh, Block

_FIRST_ORDER = {15: "point", 1: "interval", 2: "triangle", 3: "quadrilateral", 4: "tetrahedron", 5: "hexahedron"}
_SECOND_ORDER = {8: "interval", 9: "triangle", 10: "quadrilateral", 11: "tetrahedron", 12: "hexahedron"}
_HEADER = re.compile(rb"^[ \t]*\$(\w+)[ \t]*\r?\n", re.MULTILINE)

type _Elements = Iterator[tuple[str, np.ndarray, dict[int, np.ndarray | slice]]]


class _Numbers:
    """The numbers of one section, read in order."""

    def __init__(self, body: bytes, binary: str | None, size: int) -> None:
        self.binary, self._size = binary, size
        self._data = body if binary else np.fromstring(body, sep=" ")
        self.at = 0

    def take(self, kind: str, count: int) -> np.ndarray:
        """`count` numbers of a kind: "int", "size" or "real"."""
        dtype = np.dtype((self.binary or "=") + {"int": "i4", "size": f"i{self._size}", "real": "f8"}[kind])
        end = self.at + int(count) * (dtype.itemsize if self.binary else 1)
        if not self.at <= end <= len(self._data):
            raise BadMesh("is cut off or damaged: a section holds fewer numbers than it announces")
        piece, self.at = self._data[self.at : end], end
        values = np.frombuffer(piece, dtype) if isinstance(piece, bytes) else piece
        if kind != "real" and not self.binary and (values != np.rint(values)).any():
            raise BadMesh("is damaged: it has a fraction where a whole number belongs")
        return values.astype(float if kind == "real" else np.int64)

    def count(self) -> int:
        """A number that is written as text in binary files too."""
        if not isinstance(self._data, bytes):
            return self.take("int", 1).item()
        self.at = self._data.index(b"\n") + 1
        return int(self._data[: self.at])

    def alike(self, width: int, columns: slice, most: int) -> np.ndarray:
        """Up to `most` rows of integers that agree with the first in some columns."""
        start, unit = self.at, width * (4 if self.binary else 1)
        rows = self.take("int", width * max(min(most, (len(self._data) - start) // unit), 1)).reshape(-1, width)
        same = np.append((rows[:, columns] == rows[0, columns]).all(axis=1), False).argmin().item()
        self.at = start + same * unit
        return rows[:same]

    def finish(self) -> None:
        rest = self._data[self.at :]
        if len(rest.strip() if isinstance(rest, bytes) else rest):
            raise BadMesh("is damaged: a section holds more numbers than it announces")


def read(data: bytes) -> tuple[Array, list[Block]]:
    """The points and elements in the bytes of a .msh file."""
    if data.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
        data = data.decode("utf-16").encode()
    if b"$MeshFormat" not in data:
        raise BadMesh("is not a Gmsh mesh: it has no $MeshFormat section")
    if re.search(rb"\$MeshFormat\r[^\n]", data[:100]):  # carriage returns alone
        data = data.replace(b"\r", b"\n")
    sections = _sections(data.removeprefix(codecs.BOM_UTF8))
    line, _, one = sections["MeshFormat"].lstrip().partition(b"\n")
    version, is_binary, size = map(float, line.split())
    if version not in (2, 2.1, 2.2, 4.1):
        raise BadMesh(f"has Gmsh format {version:g}; save it in format 4.1 or 2.2")
    if "PartitionedEntities" in sections:
        raise BadMesh("is partitioned; save it whole, and fracpde will divide it among the ranks")
    if not sections.keys() >= {"Nodes", "Elements"}:
        raise BadMesh("is cut off or empty: it lacks $Nodes or $Elements")

    def numbers(name: str) -> _Numbers:
        return _Numbers(sections[name], ("<" if one[0] else ">") if is_binary else None, int(size))

    if version == 4.1:
        tags, points = _nodes4(numbers("Nodes"))
        elements = _elements4(numbers("Elements"), _entities(numbers("Entities")) if "Entities" in sections else {})
    else:
        (tags, points), elements = _nodes2(numbers("Nodes")), _elements2(numbers("Elements"))
    names, order, blocks = _names(sections.get("PhysicalNames", b"")), np.argsort(tags), []
    if np.unique(tags).size < tags.size:
        raise BadMesh("gives two nodes the same number")
    for shape, nodes, physical in elements:
        rows = order[np.searchsorted(tags, nodes, sorter=order).clip(max=tags.size - 1)]
        if (tags[rows] != nodes).any():
            raise BadMesh(f"uses node {nodes[tags[rows] != nodes][0]}, which it does not define")
        groups = {key: physical[tag] for tag in physical for key in (names.get((SHAPES[shape][0], tag), tag), tag)}
        blocks.append(Block(shape, rows, groups))
    return points, blocks


def _sections(data: bytes) -> dict[str, bytes]:
    sections, at = {}, 0
    while header := _HEADER.search(data, at):
        name, end = header[1].decode(), data.find(b"$End" + header[1], header.end())
        if end < 0:
            raise BadMesh(f"is cut off: ${name} has no $End{name}")
        sections[name], at = data[header.end() : end], end + 4
    return sections


def _names(body: bytes) -> dict[tuple[int, int], str | int]:
    try:
        text = body.decode()
    except UnicodeDecodeError:  # Gmsh copies the bytes of the .geo file
        text = body.decode("cp1252", "replace")
    return {(int(dim), int(tag)): name for dim, tag, name in re.findall(r'(\d)\s+(\d+)\s+"(.+)"', text)}


def _element(kind: int) -> tuple[str, int]:
    """The shape of an element type, and its number of nodes."""
    if kind in _FIRST_ORDER:
        return _FIRST_ORDER[kind], SHAPES[_FIRST_ORDER[kind]][1]
    if kind in _SECOND_ORDER:
        return _SECOND_ORDER[kind], SHAPES[_SECOND_ORDER[kind]][2]
    hint = "; set Mesh.SecondOrderIncomplete = 0" if kind in (16, 17) else ""
    raise BadMesh(f"has elements of Gmsh type {kind}, but only {SUPPORTED} are supported{hint}")


def _nodes2(numbers: _Numbers) -> tuple[np.ndarray, Array]:
    count = numbers.count()
    if numbers.binary:
        table = numbers.take("int", 7 * count).reshape(-1, 7).astype(numbers.binary + "i4")
        points = table[:, 1:].copy().view(numbers.binary + "f8").astype(float)
    else:
        table = numbers.take("real", 4 * count).reshape(-1, 4)
        points = table[:, 1:]
    numbers.finish()
    return table[:, 0].astype(np.int64), points


def _elements2(numbers: _Numbers) -> _Elements:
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
        yield (
            shape,
            rows[:, -size:],
            {tag: np.flatnonzero(physical == tag) for tag in np.unique(physical).tolist() if tag},
        )
    numbers.finish()


def _entities(numbers: _Numbers) -> dict[tuple[int, int], list[int]]:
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


def _nodes4(numbers: _Numbers) -> tuple[np.ndarray, Array]:
    tags, points = [np.zeros(0, np.int64)], [np.zeros((0, 3))]
    for _ in range(numbers.take("size", 4)[0]):
        (dim, _, parametric), count = numbers.take("int", 3).tolist(), numbers.take("size", 1).item()
        tags.append(numbers.take("size", count))
        width = 3 + dim * parametric
        points.append(numbers.take("real", count * width).reshape(count, width)[:, :3])
    numbers.finish()
    return np.concatenate(tags), np.concatenate(points)


def _elements4(numbers: _Numbers, physical: dict[tuple[int, int], list[int]]) -> _Elements:
    for _ in range(numbers.take("size", 4)[0]):
        (dim, entity, kind), count = numbers.take("int", 3).tolist(), numbers.take("size", 1).item()
        shape, size = _element(kind)
        rows = numbers.take("size", count * (1 + size)).reshape(count, 1 + size)
        yield shape, rows[:, 1:], dict.fromkeys(physical.get((dim, entity), []), slice(None))
    numbers.finish()
