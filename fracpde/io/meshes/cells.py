"""The geometry of single cells: the order of their nodes, splitting them, and telling bad ones."""

import basix
import basix.ufl
import numpy as np
from dolfinx import mesh as dmesh
from dolfinx.io.utils import cell_perm_gmsh, cell_perm_vtk

from ...backend.types import Indices
from ...checks import Array
from .blocks import SHAPES, CellBlock

# DOLFINx lacks this one. It matches the reference nodes that Gmsh's getElementProperties(92) gives to Basix's.
_GMSH_HEX64 = (
    0, 1, 3, 2, 4, 5, 7, 6,
    8, 9, 10, 11, 12, 13, 14, 15, 16, 17, 19, 18, 22, 23, 20, 21, 24, 25, 26, 27, 28, 29, 31, 30,
    32, 35, 33, 34, 36, 37, 39, 38, 40, 43, 41, 42, 44, 45, 47, 46, 49, 48, 50, 51, 52, 53, 55, 54,
    56, 57, 59, 58, 60, 61, 63, 62,
)  # fmt: skip
_FLAT_GRAM = 1e-24  # the Gram determinant of unit edges: the square of a sine that is rounding error
_FOLD = 1e-6  # of the largest Jacobian in a cell: a corner of 180° is poor, but not folded
_HALVES = np.array(  # the vertices of two triangles in the reference square, for each of its diagonals
    [
        [[[0, 0], [1, 0], [1, 1]], [[0, 0], [1, 1], [0, 1]]],
        [[[0, 0], [1, 0], [0, 1]], [[1, 0], [1, 1], [0, 1]]],
    ]
)


def geometry_element(shape: str, size: int) -> basix.finite_element.FiniteElement:
    """The element of a cell with `size` nodes. Files space the nodes evenly, unlike Basix's default above order 2."""
    order = SHAPES[shape].sizes.index(size) + 1
    variant = basix.LagrangeVariant.equispaced if order > 2 else basix.LagrangeVariant.unset
    return basix.ufl.element("Lagrange", shape, order, lagrange_variant=variant).basix_element


def in_dolfinx_order(block: CellBlock, node_order: str) -> CellBlock:
    size = block.nodes.shape[1]
    if node_order == "gmsh" and size == len(_GMSH_HEX64):
        return block._replace(nodes=block.nodes[:, _GMSH_HEX64])
    permutation = cell_perm_gmsh if node_order == "gmsh" else cell_perm_vtk
    return block._replace(nodes=block.nodes[:, permutation(dmesh.to_type(block.shape), size)])


def as_triangles(block: CellBlock, points: Array) -> CellBlock:
    """Quadrilaterals of any order, cut along the diagonal that gives the more even halves. It lies inside the cell."""
    count, size = block.nodes.shape
    in_square = geometry_element("quadrilateral", size).points
    order = SHAPES["quadrilateral"].sizes.index(size)
    in_triangle = geometry_element("triangle", SHAPES["triangle"].sizes[order]).points
    places = _HALVES[:, :, :1] + in_triangle @ (_HALVES[:, :, 1:] - _HALVES[:, :, :1])
    columns = np.linalg.norm(places[..., None, :] - in_square, axis=-1).argmin(axis=-1)
    choices = block.nodes[:, columns]  # by cell, diagonal, half and node
    a, b, c = np.moveaxis(points[choices[..., :3]], 3, 0)
    normals = np.cross(b - a, c - a)
    halves = choices[np.arange(count), (normals[:, :, 0] * normals[:, :, 1]).sum(axis=2).argmax(axis=1)]
    rows = np.arange(2 * count).reshape(count, 2)
    groups = {key: rows[members].ravel() for key, members in block.groups.items()}
    return CellBlock("triangle", halves.reshape(2 * count, -1), dict(groups))


def count_flat(shape: str, points: Array, cells: Indices) -> int:
    spanning = [1, 2, 4] if shape == "hexahedron" else [1, 2, 3][: SHAPES[shape].dim]
    edges = points[cells[:, spanning]] - points[cells[:, :1]]
    edges /= np.linalg.norm(edges, axis=2, keepdims=True) + np.finfo(float).tiny
    return int((np.linalg.det(edges @ edges.swapaxes(1, 2)) < _FLAT_GRAM).sum())


def count_tangled(shape: str, points: Array, cells: Indices) -> int:
    """The number of cells whose Jacobian has both signs at the points of a quadrature rule."""
    dim, size = SHAPES[shape].dim, cells.shape[1]
    if size == dim + 1 or points.shape[1] != dim:
        return 0
    element = geometry_element(shape, size)
    rule, _ = basix.make_quadrature(element.cell_type, 2 * element.degree)
    nodes = points[cells] - points[cells[:, :1]]
    slopes = element.tabulate(1, rule)[1:, :, :, 0].swapaxes(0, 1)
    jacobians = np.array([np.linalg.det(slope @ nodes) for slope in slopes])
    margin = _FOLD * np.abs(jacobians).max(axis=0)
    return int(((jacobians.min(axis=0) < -margin) & (jacobians.max(axis=0) > margin)).sum())
