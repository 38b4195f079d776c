"""Putting together what was saved apart: the pieces of one mesh, and a second file with its facets."""

from collections.abc import Sequence

import numpy as np

from ...backend.types import Indices
from ...checks import Array
from .blocks import SHAPES, BadMesh, CellBlock, Contents, check_nodes

_SINGLE_PRECISION = 1e-6  # of the largest coordinate: one of two files may have been saved with fewer digits


def welded(pieces: Sequence[Array]) -> tuple[Array, list[Indices]]:
    """The points of several pieces, of which equal ones are one, and the new numbers of each piece's points."""
    if len(pieces) == 1:
        return pieces[0], [np.arange(len(pieces[0]))]
    points, numbers = np.unique(np.concatenate(pieces), axis=0, return_inverse=True)
    return points, np.split(numbers.ravel(), np.cumsum([len(piece) for piece in pieces])[:-1])


def facet_blocks(mesh: Contents, second: Contents) -> list[CellBlock]:
    """The tagged facets of a second file, on the points of the first."""
    blocks = [block for block in second.blocks if SHAPES[block.shape].dim == mesh.dim - 1 and block.groups]
    if not blocks:
        advice = "; give the file of cells first" if second.dim > mesh.dim else ""
        raise BadMesh(f"has no tagged elements of dimension {mesh.dim - 1}, so it names no boundaries{advice}")
    tolerance = _SINGLE_PRECISION * np.abs(mesh.points).max()
    alike = second.points.shape == mesh.points.shape and np.abs(second.points - mesh.points).max() <= tolerance
    if alike or not len(second.points):
        return blocks

    from scipy.spatial import KDTree

    # Only the nodes of cells count: a stray point may lie on top of one.
    solid = [block.nodes.ravel() for block in mesh.blocks if SHAPES[block.shape].dim == mesh.dim]
    used = check_nodes(np.unique(np.concatenate(solid)), len(mesh.points))
    distances, nearest = KDTree(mesh.points[used]).query(second.points)
    for block in blocks:
        if (distances[check_nodes(block.nodes, len(second.points))] > tolerance).any():
            raise BadMesh("has facets whose nodes are not in the mesh; save the two files from the same mesh")
    return [block._replace(nodes=used[nearest[block.nodes]]) for block in blocks]
