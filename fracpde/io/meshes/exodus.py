"""Exodus II files, which are named arrays in netCDF.

meshio leaves out their side sets and the names and numbers of their blocks, and needs one more compiled library. SciPy
reads the arrays of netCDF 3, and h5py those of netCDF 4.
"""

from collections.abc import Iterator
from pathlib import Path

import numpy as np

from ...checks import Array
from .blocks import SHAPES, BadMesh, Block, Contents, in_space, row_keys, shape_of, side_block, text_of

_SIDES = {  # the vertices of sides 1, 2, …
    "interval": [[0], [1]],
    "triangle": [[0, 1], [1, 2], [2, 0]],
    "quadrilateral": [[0, 1], [1, 2], [2, 3], [3, 0]],
    "tetrahedron": [[0, 1, 3], [1, 2, 3], [0, 3, 2], [0, 2, 1]],
    "hexahedron": [[0, 1, 5, 4], [1, 2, 6, 5], [2, 3, 7, 6], [0, 4, 7, 3], [0, 3, 2, 1], [4, 5, 6, 7]],
}
_SHELL_FACES = 2  # the first two sides of a shell are its faces, and its edges follow
_HEX27_AS_VTK = [*range(12), 16, 17, 18, 19, 12, 13, 14, 15, 23, 24, 25, 26, 21, 22, 20]
_MESH_ARRAYS = ("coord", "connect", "eb_", "ss_", "ns_", "elem_ss", "side_ss", "node_ns")


def read(path: Path) -> Contents:
    arrays, kinds = _arrays(path)
    if "coord" not in arrays and "coordx" not in arrays:
        raise BadMesh("is not an Exodus mesh: it has no coordinates")
    axes = arrays["coord"] if "coord" in arrays else [arrays[f"coord{x}"] for x in "xyz" if f"coord{x}" in arrays]
    blocks: list[Block] = []
    shells: list[bool] = []
    for number, keys in _numbered(arrays, "connect", "eb"):
        nodes, kind = arrays[f"connect{number}"].astype(np.int64) - 1, kinds[f"connect{number}"].upper()
        shape = shape_of(kind, nodes.shape[1])
        if nodes.shape[1] == len(_HEX27_AS_VTK):
            nodes = nodes[:, _HEX27_AS_VTK]
        blocks.append(Block(shape, nodes, dict.fromkeys(keys, slice(None))))
        shells.append("SHELL" in kind)
    if len(axes) == 3 and _triangles_are_shells(arrays, blocks):
        shells = [is_shell or block.shape == "triangle" for block, is_shell in zip(blocks, shells, strict=True)]
    sides = list(_side_sets(arrays, blocks, shells))
    contents = Contents(in_space(np.transpose(axes)), blocks + sides)
    for number, keys in _numbered(arrays, "node_ns", "ns"):
        for key in keys:  # node sets and side sets are numbered apart
            name = f"nodeset:{key}" if sides and isinstance(key, int) else key
            contents.node_sets[name] = arrays[f"node_ns{number}"].astype(np.int64) - 1
    return contents


def _arrays(path: Path) -> tuple[dict[str, Array], dict[str, str]]:
    """The arrays that describe the mesh, and the kind of element in each that lists cells."""
    with path.open("rb") as stream:
        magic = stream.read(4)
    if magic in (b"CDF\x01", b"CDF\x02"):
        from scipy.io import netcdf_file

        with path.open("rb") as stream, netcdf_file(stream, mmap=False) as file:
            found = {name: (each.data, getattr(each, "elem_type", b"")) for name, each in file.variables.items()}
    elif magic == b"\x89HDF":
        import h5py

        with h5py.File(path, "r") as file:
            wanted = [name for name in file if name.startswith(_MESH_ARRAYS)]
            found = {name: (file[name][()], file[name].attrs.get("elem_type", b"")) for name in wanted}
    elif magic == b"CDF\x05":
        raise BadMesh("is in netCDF's format 5; convert it with `nccopy -k nc4`")
    else:
        raise BadMesh("is not an Exodus mesh: it is no netCDF file")
    kinds = {name: kind.decode() if isinstance(kind, bytes) else str(kind) for name, (_, kind) in found.items()}
    return {name: values for name, (values, _) in found.items()}, kinds


def _numbered(arrays: dict[str, Array], stem: str, prefix: str) -> Iterator[tuple[int, list[str | int]]]:
    """The place of each block or set that is not empty, with its name and its number."""
    names, tags = arrays.get(f"{prefix}_names"), arrays.get(f"{prefix}_prop1")
    for place in sorted(int(name.removeprefix(stem)) for name in arrays if name.removeprefix(stem).isdigit()):
        name = "" if names is None else text_of(names[place - 1].tobytes().partition(b"\0")[0]).strip()
        tag = place if tags is None else int(tags[place - 1])
        yield place, [name, tag] if name else [tag]


def _triangles_are_shells(arrays: dict[str, Array], blocks: list[Block]) -> bool:
    """Triangles with three coordinates have the edges 3 to 5 in some files, and 1 to 3 in others, such as libMesh's.

    If the numbers allow both, the reading is taken that puts the side sets more on the outline.
    """
    if any(block.shape not in ("triangle", "quadrilateral", "interval") for block in blocks):
        return True
    flat = [block for block in blocks if block.shape != "interval"]
    edges = [row_keys(block.nodes[:, _SIDES[block.shape]].reshape(-1, 2)) for block in flat]
    if not any(block.shape == "triangle" for block in flat):
        return False
    keys, counts = np.unique(np.concatenate(edges), return_counts=True)

    def score(shells: bool) -> int:
        sides = _side_sets(arrays, blocks, [shells and block.shape == "triangle" for block in blocks])
        outer = [np.isin(row_keys(side.nodes), keys[counts == 1]) for side in sides if side.shape == "interval"]
        return sum(int(found.sum() - (~found).sum()) for found in outer)

    try:
        return score(True) >= score(False)
    except IndexError:  # there is a side above 3
        return True


def _side_sets(arrays: dict[str, Array], blocks: list[Block], shells: list[bool]) -> Iterator[Block]:
    starts = np.cumsum([0, *(len(block.nodes) for block in blocks)])
    for number, keys in _numbered(arrays, "elem_ss", "ss"):
        cells, sides = arrays[f"elem_ss{number}"] - 1, arrays[f"side_ss{number}"] - 1
        for block, start, is_shell in zip(blocks, starts, shells, strict=False):
            inside = (start <= cells) & (cells < start + len(block.nodes))
            if not inside.any() or SHAPES[block.shape].dim == 0:
                continue
            rows, side = cells[inside] - start, sides[inside]
            if is_shell:
                rows, side = rows[side >= _SHELL_FACES], side[side >= _SHELL_FACES] - _SHELL_FACES
            yield side_block(block.nodes[rows[:, None], np.array(_SIDES[block.shape])[side]], *keys)
