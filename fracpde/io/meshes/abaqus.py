"""Abaqus input files, through meshio.

meshio keeps only the last *NODE section and the last set of a name, knows few element types, and reads no *SURFACE.
So it is given the same mesh in a form that it reads whole: one section of nodes, and a new name for every set.
"""

import re
from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple

import meshio
import numpy as np

from ...backend.types import Indices
from ...checks import Array
from .blocks import SHAPES, BadMesh, CellBlock, Contents, as_utf8, in_space, shape_of, side_block, text_of
from .foreign import elements, through_meshio

_FAMILIES = {  # the start of a type's name, up to its number of nodes, and the shape for each number
    r"[A-Z]*C3D": {4: "tet", 5: "pyramid", 6: "prism", 8: "hex", 10: "tet", 15: "prism", 20: "hex"},
    r"(?:CP[SE]G?|[A-Z]*C2D|D?CG?AX|D?S|M3D|R3D)": {3: "tri", 4: "quad", 6: "tri", 8: "quad", 9: "quad"},
    r"(?:T[23]D|DC1D)": {2: "line", 3: "line"},
}
_KNOWN_TO_MESHIO = {
    ("interval", 2): "T3D2",
    ("interval", 3): "T3D3",
    ("triangle", 3): "CPS3",
    ("triangle", 6): "CPE6",
    ("quadrilateral", 4): "CPS4",
    ("quadrilateral", 9): "S9R5",
    ("tetrahedron", 4): "C3D4",
    ("tetrahedron", 10): "C3D10",
    ("hexahedron", 8): "C3D8",
}
_FACES = {  # the vertices of S1, S2, …
    "triangle": [[0, 1], [1, 2], [2, 0]],
    "quadrilateral": [[0, 1], [1, 2], [2, 3], [3, 0]],
    "tetrahedron": [[0, 1, 2], [0, 3, 1], [1, 3, 2], [2, 3, 0]],
    "hexahedron": [[0, 1, 2, 3], [4, 7, 6, 5], [0, 4, 5, 1], [1, 5, 6, 2], [2, 6, 7, 3], [3, 7, 4, 0]],
}
_SIDE = re.compile(r"([^,]+),\s*[SE](\d)", re.IGNORECASE)  # a shell's edges are E1, E2, …
_UNREAD = (
    "A *SURFACE is read only if each of its lines names a side, such as S1, which leaves out {}. List their sides, or "
    "use a node set."
)
_GENERATORS = {"NGEN", "NFILL", "NCOPY", "NMAP", "ELGEN", "ELCOPY"}
_DEEPEST_INCLUDE = 10  # only a file that includes itself gets this far


class _KeywordSection(NamedTuple):
    keyword: str
    options: dict[str, str]
    lines: list[str]


class _Set(NamedTuple):
    """Some numbered members of a set or a surface, and the earlier sets that it includes."""

    kind: str
    name: str
    numbers: list[str]
    includes: list[str]
    generated: bool = False
    face: int = 0  # of each element, for a surface


def read(path: Path) -> Contents:
    sections = list(_sections(_text(path, 0)))
    unread = {one.options["NAME"]: None for one in sections if one.keyword == "SURFACE" and not _lists_sides(one)}
    sections = [one for one in sections if one.keyword != "SURFACE" or one.options["NAME"] not in unread]
    cells = [section for section in sections if section.keyword == "ELEMENT" and section.lines]
    sets = list(_sets(sections))
    _check(sections, sets)
    lines = ["*NODE", *(line for section in sections if section.keyword == "NODE" for line in section.lines)]
    for section in cells:
        lines += [f"*ELEMENT, TYPE={_plain_type(section.options['TYPE'].upper())}", *section.lines]
    for at, entry in enumerate(sets):
        kind = "NSET" if entry.kind == "NSET" else "ELSET"
        for row, numbers in enumerate(entry.numbers):
            lines += [f"*{kind}, {kind}={at}/{row}" + ", GENERATE" * entry.generated, numbers]
    mesh = through_meshio(meshio.abaqus.read, "\n".join(lines).encode(), ".inp")
    points = in_space(mesh.points[:, :3])
    blocks = [CellBlock(shape, _ends_first(nodes, shape, points), {}) for shape, nodes in elements(mesh)]
    for block, section in zip(blocks, cells, strict=True):
        if name := section.options.get("ELSET"):
            block.groups[name] = np.arange(len(block.nodes))
    contents = Contents(points, list(blocks), hint=_UNREAD.format(", ".join(map(repr, unread))) if unread else "")
    for at, entry in enumerate(sets):
        keys = [f"{at}/{row}" for row in range(len(entry.numbers))]
        if entry.kind == "NSET":
            listed = [mesh.point_sets[key] for key in keys]
            contents.node_sets[entry.name] = _union(contents.node_sets, [entry.name, *entry.includes], listed)
            continue
        for number, block in enumerate(blocks):
            listed = [mesh.cell_sets[key][number] for key in keys]
            rows = _union(block.groups, entry.includes + [entry.name] * (entry.kind == "ELSET"), listed)
            if rows.size and entry.kind == "ELSET":
                block.groups[entry.name] = rows
            elif rows.size:
                contents.blocks.append(side_block(block.nodes[rows][:, _FACES[block.shape][entry.face]], entry.name))
    return contents


def _union[T](known: dict[str | int, T], names: list[str], listed: list[Indices]) -> Indices:
    """Abaqus ignores the letter case of names."""
    wanted = {name.upper() for name in names}
    included = [np.asarray(rows) for name, rows in known.items() if str(name).upper() in wanted]
    return np.unique(np.concatenate([np.zeros(0, int), *included, *listed]))


def _text(path: Path, depth: int) -> str:
    def included(match: re.Match[str]) -> str:
        other = path.parent / match[1].strip().strip('"')
        if not other.is_file() or depth == _DEEPEST_INCLUDE:
            raise BadMesh(f"includes {other}, which is missing or includes itself")
        return _text(other, depth + 1)

    text = "\n".join(text_of(as_utf8(path.read_bytes())).splitlines())
    return re.sub(r"(?im)^[ \t]*\*INCLUDE\s*,\s*INPUT\s*=(.*)", included, text)


def _sections(text: str) -> Iterator[_KeywordSection]:
    for chunk in re.split(r"(?m)^[ \t]*\*", re.sub(r"(?m)^[ \t]*\*\*.*", "", text))[1:]:
        head, *lines = chunk.split("\n")
        keyword, *words = head.split(",")
        options = {key.strip().upper(): value.strip(' "\t') for key, _, value in (w.partition("=") for w in words)}
        stripped = [line.strip(", \t") for line in lines]
        yield _KeywordSection(keyword.strip().upper(), options, list(filter(None, stripped)))


def _check(sections: list[_KeywordSection], sets: list[_Set]) -> None:
    keywords = [section.keyword for section in sections]
    if "NODE" not in keywords or "ELEMENT" not in keywords:
        raise BadMesh("is not an Abaqus mesh: it lacks *NODE or *ELEMENT")
    moved = any(section.keyword in ("INSTANCE", "SYSTEM") and section.lines for section in sections)
    if moved or keywords.count("PART") > 1 or keywords.count("INSTANCE") > 1:
        raise BadMesh("has several parts, or moves one; write it without parts and assemblies")
    for keyword, options, _ in sections:
        if keyword in _GENERATORS or (keyword in ("NODE", "ELEMENT") and options.keys() & {"INPUT", "SYSTEM"}):
            raise BadMesh(f"has a *{keyword} that does not list its numbers; write out all nodes and elements")
    numbers = [line.partition(",")[0].strip() for s in sections if s.keyword == "NODE" for line in s.lines]
    if len(set(numbers)) < len(numbers):
        raise BadMesh("gives two nodes the same number")
    defined = {section.options.get(kind, "").upper() for section in sections for kind in ("NSET", "ELSET")}
    if unknown := [name for entry in sets for name in entry.includes if name.upper() not in defined]:
        raise BadMesh(f"uses the set {unknown[0]!r}, which it does not define")


def _sets(sections: list[_KeywordSection]) -> Iterator[_Set]:
    for keyword, options, lines in sections:
        if keyword == "NODE" and "NSET" in options and lines:
            yield _Set("NSET", options["NSET"], [",".join(line.partition(",")[0] for line in lines)], [])
        elif keyword in ("NSET", "ELSET") and "GENERATE" in options:
            ranges = [line if line.count(",") == 2 else f"{line}, 1" for line in lines]
            yield _Set(keyword, options[keyword], ranges, [], generated=True)
        elif keyword in ("NSET", "ELSET"):
            yield _Set(keyword, options[keyword], *_members(",".join(lines).split(",")))
        elif keyword == "SURFACE":
            pairs = [match for line in lines if (match := _SIDE.fullmatch(line))]
            for face in sorted({pair[2] for pair in pairs}):
                members = _members([pair[1] for pair in pairs if pair[2] == face])
                yield _Set(keyword, options["NAME"], *members, face=int(face) - 1)


def _lists_sides(surface: _KeywordSection) -> bool:
    """A surface with any other line is left out whole, since a part of it would pass for all."""
    return all(map(_SIDE.fullmatch, surface.lines))


def _members(words: list[str]) -> tuple[list[str], list[str]]:
    """A line of the numbers among some words, if there are any, and the names. Either may follow an instance's name."""
    words = [word.rpartition(".")[2].strip(' "\t') for word in words]
    numbers = ",".join(word for word in words if word.isdigit())
    return [numbers] * bool(numbers), [word for word in words if word and not word.isdigit()]


def _plain_type(name: str) -> str:
    for family, shapes in _FAMILIES.items():
        if (match := re.match(family + r"(\d+)", name)) and (size := int(match[1])) in shapes:
            return _KNOWN_TO_MESHIO[shape_of(shapes[size], size), size]
    if name not in ("STRI3", "STRI65") and not re.fullmatch(r"B[23][123]H?", name):
        raise BadMesh(f"has elements of the type {name}, which is not read; use solid or shell elements of first order")
    return name


def _ends_first(nodes: Indices, shape: str, points: Array) -> Indices:
    """Abaqus lists the middle node of a curved interval second, and meshio writes it last."""
    if shape != "interval" or nodes.shape[1] == SHAPES[shape].vertices:
        return nodes
    to_second, to_third = np.linalg.norm(points[nodes[:, 1:]] - points[nodes[:, :1]], axis=2).T
    return np.where((to_second < to_third)[:, None], nodes[:, [0, 2, 1]], nodes)
