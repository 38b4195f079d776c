"""Exodus II files, through meshio.

meshio knows few names of elements, and trips on stored results, so it is given a tidied copy. It leaves out side sets,
and the names and numbers of blocks, so those are taken from the copy's arrays.
"""

import re
import tempfile
from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple

import meshio
import numpy as np

from ...backend import hdf5
from ...checks import Array
from .blocks import SHAPES, BadMesh, CellBlock, Contents, in_space, row_keys, shape_of, side_block, text_of
from .foreign import elements, through_meshio

_KNOWN_TO_MESHIO = {  # it does not count the nodes of an element
    "point": "SPHERE",
    "interval": "BAR2",
    "triangle": "TRI",
    "quadrilateral": "QUAD",
    "tetrahedron": "TETRA",
    "hexahedron": "HEX",
}
_SIDES = {  # the vertices of sides 1, 2, …
    "interval": [[0], [1]],
    "triangle": [[0, 1], [1, 2], [2, 0]],
    "quadrilateral": [[0, 1], [1, 2], [2, 3], [3, 0]],
    "tetrahedron": [[0, 1, 3], [1, 2, 3], [0, 3, 2], [0, 2, 1]],
    "hexahedron": [[0, 1, 5, 4], [1, 2, 6, 5], [2, 3, 7, 6], [0, 4, 7, 3], [0, 3, 2, 1], [4, 5, 6, 7]],
}
_SHELL_FACES = 2  # the first two sides of a shell are its faces, and its edges follow
_MOST_SIDES = 6
_UNWRITTEN = 9.9e36  # netCDF fills an array with a little more than this
_HEX27_AS_VTK = [*range(12), 16, 17, 18, 19, 12, 13, 14, 15, 23, 24, 25, 26, 21, 22, 20]
_COORDINATES = ("coord", "coordx", "coordy", "coordz")
_OF_SETS = re.compile(r"(elem_ss|side_ss|node_ns)\d+|(eb|ss|ns)_(names|prop1)")


class _Tidied(NamedTuple):
    """A file for meshio, and what meshio will not tell of it."""

    data: bytes
    axes: int
    kinds: dict[int, str]  # of element, by the place of each block, in the order of the file
    arrays: dict[str, Array]


def read(path: Path) -> Contents:
    data, axes, kinds, arrays = _tidy(path.read_bytes())
    mesh = through_meshio(meshio.exodus.read, data, ".exo")
    blocks: list[CellBlock] = []
    for place, (shape, nodes) in sorted(zip(kinds, elements(mesh), strict=True)):
        ordered = nodes[:, _HEX27_AS_VTK] if nodes.shape[1] == len(_HEX27_AS_VTK) else nodes
        blocks.append(CellBlock(shape, ordered, dict.fromkeys(_keys(arrays, "eb", place), slice(None))))
    _check_sets(arrays, sum(len(block.nodes) for block in blocks), len(mesh.points))
    if (np.abs(mesh.points) >= _UNWRITTEN).any():
        raise BadMesh("is damaged: some of its coordinates were never written")
    shells = ["SHELL" in kinds[place] for place in sorted(kinds)]
    if axes == 3 and _triangles_are_shells(arrays, blocks, shells):
        shells = [is_shell or block.shape == "triangle" for block, is_shell in zip(blocks, shells, strict=True)]
    sides = list(_side_sets(arrays, blocks, shells))
    contents = Contents(in_space(mesh.points), blocks + sides)
    for place in _places(arrays, "node_ns"):
        for key in _keys(arrays, "ns", place):  # node sets and side sets are numbered apart
            name = f"nodeset:{key}" if sides and isinstance(key, int) else key
            contents.node_sets[name] = arrays[f"node_ns{place}"].astype(np.int64) - 1
    return contents


def _tidy(data: bytes) -> _Tidied:
    if not data.startswith((b"CDF", b"\x89HDF")):
        raise BadMesh("is not an Exodus mesh: it is no netCDF file")
    with tempfile.TemporaryDirectory() as folder:
        (copy := Path(folder, "mesh.exo")).write_bytes(data)
        try:
            return _tidy_in_place(copy, is_classic=data.startswith(b"CDF"))
        except (OSError, RuntimeError) as error:
            hdf5.check_netcdf()
            raise BadMesh(f"is cut off or damaged ({getattr(error, 'strerror', error)})") from None


def _tidy_in_place(path: Path, is_classic: bool) -> _Tidied:
    netcdf, size = hdf5.load("netCDF4"), path.stat().st_size
    netcdf.Dataset(path, "r+").close()
    if is_classic and path.stat().st_size > size:  # netCDF has made up the rest, with no complaint
        raise BadMesh("is cut off: it ends before its arrays do")
    with netcdf.Dataset(path, "r+") as file:
        if not (file.variables.keys() & _COORDINATES and file.dimensions.keys() >= {"num_dim", "num_nodes"}):
            raise BadMesh("is not an Exodus mesh: it has no coordinates")
        file.set_auto_mask(False)
        file.set_auto_chartostring(False)
        arrays = {name: variable[:] for name, variable in file.variables.items() if _OF_SETS.fullmatch(name)}
        axes, kinds = len(file.dimensions["num_dim"]), {}
        if "coord" not in file.variables and (lost := set(_COORDINATES[1 : axes + 1]) - file.variables.keys()):
            raise BadMesh(f"is damaged: it has {axes} axes, but no array {min(lost)}")
        for name, variable in list(file.variables.items()):
            if block := re.fullmatch(r"connect(\d+)", name):
                if not (kind := str(getattr(variable, "elem_type", "")).upper()):
                    raise BadMesh(f"is damaged: its block {block[1]} does not name its kind of element")
                kinds[int(block[1])] = kind
                variable.elem_type = _KNOWN_TO_MESHIO[shape_of(kind, variable.shape[-1])]
            elif name not in (*_COORDINATES, name.upper()):
                file.renameVariable(name, name.upper())  # netCDF cannot delete it
        found = sum(len(file[f"connect{place}"]) for place in kinds)
        if found < (declared := len(file.dimensions.get("num_elem", ()))):
            raise BadMesh(f"is damaged: it declares {declared} elements, but its blocks hold {found}")
    return _Tidied(path.read_bytes(), axes, kinds, arrays)


def _check_sets(arrays: dict[str, Array], elements: int, nodes: int) -> None:
    limits = ("elem_ss", "element", elements), ("side_ss", "side", _MOST_SIDES), ("node_ns", "node", nodes)
    for stem, what, most in limits:
        for place in _places(arrays, stem):
            numbers = arrays[f"{stem}{place}"]
            if (wrong := numbers[(numbers < 1) | (numbers > most)]).size:
                raise BadMesh(f"is damaged: a set names {what} {wrong[0]}, but they count from 1 to {most}")
    cells, sides = (
        {place: arrays[f"{stem}{place}"].size for place in _places(arrays, stem)} for stem in ("elem_ss", "side_ss")
    )
    if cells != sides:
        raise BadMesh("is damaged: a side set lacks its elements or its sides")


def _places(arrays: dict[str, Array], stem: str) -> list[int]:
    """Of the sets that are not empty, counted from 1."""
    return sorted(int(name.removeprefix(stem)) for name in arrays if name.startswith(stem))


def _keys(arrays: dict[str, Array], prefix: str, place: int) -> list[str | int]:
    """The name of a block or a set, if it has one, and its number."""
    names, tags = arrays.get(f"{prefix}_names"), arrays.get(f"{prefix}_prop1")
    name = "" if names is None else text_of(names[place - 1].tobytes().partition(b"\0")[0]).strip()
    tag = place if tags is None else int(tags[place - 1])
    return [name, tag] if name else [tag]


def _triangles_are_shells(arrays: dict[str, Array], blocks: list[CellBlock], shells: list[bool]) -> bool:
    """Triangles with three coordinates have the edges 3 to 5 in some files, and 1 to 3 in others, such as libMesh's.

    If the numbers allow both, the reading is taken that puts the side sets more on the outline.
    """
    flat = [block for block in blocks if SHAPES[block.shape].dim >= 2]
    if any(SHAPES[block.shape].dim == 3 for block in flat):
        return True
    triangles = [block.shape == "triangle" for block in blocks]
    if not any(triangles):
        return False
    is_triangle = np.repeat(triangles, [len(block.nodes) for block in blocks])
    for place in _places(arrays, "elem_ss"):
        if (arrays[f"side_ss{place}"][is_triangle[arrays[f"elem_ss{place}"] - 1]] > len(_SIDES["triangle"])).any():
            return True
    edges = [row_keys(block.nodes[:, _SIDES[block.shape]].reshape(-1, 2)) for block in flat]
    keys, counts = np.unique(np.concatenate(edges), return_counts=True)

    def score(reading: list[bool]) -> int:
        sides = _side_sets(arrays, blocks, reading)
        outer = [np.isin(row_keys(side.nodes), keys[counts == 1]) for side in sides if side.shape == "interval"]
        return sum(int(found.sum() - (~found).sum()) for found in outer)

    return score(np.logical_or(shells, triangles).tolist()) >= score(shells)


def _side_sets(arrays: dict[str, Array], blocks: list[CellBlock], shells: list[bool]) -> Iterator[CellBlock]:
    starts = np.cumsum([0, *(len(block.nodes) for block in blocks)])
    for place in _places(arrays, "elem_ss"):
        cells, sides = arrays[f"elem_ss{place}"] - 1, arrays[f"side_ss{place}"] - 1
        for block, start, is_shell in zip(blocks, starts, shells, strict=False):
            inside = (start <= cells) & (cells < start + len(block.nodes))
            if not inside.any() or SHAPES[block.shape].dim == 0:
                continue
            rows, side = cells[inside] - start, sides[inside]
            if is_shell:
                rows, side = rows[side >= _SHELL_FACES], side[side >= _SHELL_FACES] - _SHELL_FACES
            corners = np.array(_SIDES[block.shape])
            if (side >= len(corners)).any():
                raise BadMesh(f"is damaged: a set names side {sides[inside].max() + 1}, which no {block.shape} has")
            yield side_block(block.nodes[rows[:, None], corners[side]], *_keys(arrays, "ss", place))
