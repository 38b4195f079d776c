"""The undivided mesh that a file describes, checked and in DOLFINx's order of nodes."""

from typing import NamedTuple

import numpy as np

from ...backend.types import Indices
from ...checks import Array
from ...model.meshes import Parts
from .blocks import SHAPES, BadMesh, CellBlock, Contents, check_nodes, row_keys
from .cells import as_triangles, count_flat, count_tangled, in_dolfinx_order

_FLAT = 1e-10  # of the mesh's size: a coordinate that varies less is constant but for rounding
_MANY_UNUSED = 0.1  # of the points: more than the stray centres of arcs, so they are the inside of a larger mesh
_IF_FACETS = "if these are the facets of a mesh, give the file of its cells first, and this one as `boundaries`"


class Whole(NamedTuple):
    """`regions` lists cells by number, `boundaries` facets by their vertices, and `node_sets` nodes."""

    shape: str
    points: Array
    cells: Indices
    regions: Parts
    boundaries: Parts
    node_sets: Parts
    notices: list[str]
    hint: str


def assemble(contents: Contents) -> Whole:
    dim, notices = contents.dim, list(contents.notices)
    if dim == 0 or not len(contents.points):
        raise BadMesh(f"has no cells, or no points; {_IF_FACETS}")
    blocks = [block for block in contents.blocks if check_nodes(block.nodes, len(contents.points)).size]
    solid = _of_one_kind(contents, [block for block in blocks if SHAPES[block.shape].dim == dim], notices)
    shape, listed = solid[0].shape, np.concatenate([block.nodes for block in solid])
    # A cell is listed once for each group that it belongs to.
    _, first, cell_of = np.unique(row_keys(listed[:, : SHAPES[shape].vertices]), return_index=True, return_inverse=True)
    used = np.unique(listed)
    number = np.full(len(contents.points), -1)
    number[used] = np.arange(used.size)
    cells, points = number[listed[first]], _flattened(contents.points[used], dim)
    notices += _signs_of_facets(contents, shape, cells, points.shape[1])
    if flat := count_flat(shape, points, cells):
        raise BadMesh(f"has {flat} cells of zero size; mesh it again")
    if tangled := count_tangled(shape, points, cells):
        notices.append(f"has {tangled} cells that fold over themselves, where integrals are wrong; mesh it again")

    regions = _merged(solid, np.split(cell_of, np.cumsum([len(block.nodes) for block in solid])[:-1]))
    width = 4 if shape == "hexahedron" else dim
    skin = [block for block in blocks if (SHAPES[block.shape].dim, SHAPES[block.shape].vertices) == (dim - 1, width)]
    boundaries = _merged(skin, [number[block.nodes[:, :width]] for block in skin])
    # A set of nodes with the name of a region is that region's nodes.
    taken = boundaries.keys() | {key for key in regions if isinstance(key, str)}
    node_sets = {key: number[nodes] for key, nodes in contents.node_sets.items() if key not in taken}
    return Whole(shape, points, cells, regions, boundaries, node_sets, notices, contents.hint)


def _of_one_kind(contents: Contents, solid: list[CellBlock], notices: list[str]) -> list[CellBlock]:
    solid = [in_dolfinx_order(block, contents.node_order) for block in solid]
    kinds = {(block.shape, SHAPES[block.shape].sizes.index(block.nodes.shape[1]) + 1) for block in solid}
    if len(kinds) == 1:
        return solid
    if contents.dim != 2 or len({order for _, order in kinds}) > 1:
        mixture = " and ".join(f"{SHAPES[shape].plural} of order {order}" for shape, order in sorted(kinds))
        raise BadMesh(f"mixes cells: {mixture}; mesh it with one kind")
    notices.append("mixes triangles and quadrilaterals; each quadrilateral is split into two triangles")
    return [block if block.shape == "triangle" else as_triangles(block, contents.points) for block in solid]


def _signs_of_facets(contents: Contents, shape: str, cells: Indices, coordinates: int) -> list[str]:
    """Refuse or remark on elements that look like the facets of a mesh and not like its cells."""
    dim, from_gmsh = contents.dim, contents.node_order == "gmsh"
    advice = "in Gmsh, put the surface in a physical group too, and mesh in 2-D" if from_gmsh else _IF_FACETS
    if dim == 1 < coordinates and np.unique(cells[:, :2], return_counts=True)[1].min() >= 2:
        raise BadMesh(f"holds only an outline, or the edges of a mesh; {advice}")
    if from_gmsh or not any(block.groups for block in contents.blocks):
        return []
    if dim == 2 < coordinates:
        edges = [[0, 1], [1, 2], [2, 0]] if shape == "triangle" else [[0, 1], [1, 3], [3, 2], [2, 0]]
        uses = np.unique(row_keys(cells[:, edges].reshape(-1, 2)), return_counts=True)[1]
        if uses.min() >= 2 and uses.max() > 2:
            raise BadMesh(f"holds only the faces of a solid; {advice}")
    used = np.unique(np.concatenate([block.nodes.ravel() for block in contents.blocks]))
    unused = 1 - used.size / len(contents.points)
    if not unused or _flattened(contents.points, dim).shape[1] == dim:
        return []
    remark = f"has only {SHAPES[shape].plural}, which leave {unused:.0%} of its points unused; {advice}"
    if unused > _MANY_UNUSED:
        raise BadMesh(remark)
    return [remark]


def _flattened(points: Array, dim: int) -> Array:
    """Without the last coordinates, where they are constant."""
    if not np.isfinite(points).all():
        raise BadMesh("has coordinates that are NaN or infinite")
    spread = np.ptp(points, axis=0)
    varying = np.flatnonzero(spread > _FLAT * spread.max())
    return points[:, : max(dim, varying.max(initial=0) + 1)]


def _merged(blocks: list[CellBlock], entries: list[Indices]) -> Parts:
    pieces: dict[str | int, list[Indices]] = {}
    for block, entry in zip(blocks, entries, strict=True):
        for key, rows in block.groups.items():
            pieces.setdefault(key, []).append(entry[rows])
    return {key: np.concatenate(piece) for key, piece in pieces.items()}
