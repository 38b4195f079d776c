"""The geometry of a mesh's cells, and vectors over its unknowns, as plain arrays."""

import basix
import numpy as np
from dolfinx import fem, la

from ..checks import Array
from .types import CompiledForm, Function, FunctionSpace, Indices, Mesh


def owned_cells(mesh: Mesh) -> int:
    return mesh.topology.index_map(mesh.topology.dim).size_local


def owned_unknowns(space: FunctionSpace) -> int:
    return space.dofmap.index_map.size_local


def cell_nodes(mesh: Mesh, cells: Indices | None = None) -> Array:
    """The coordinates of the nodes of some cells, or of all the owned ones, of shape (cells, nodes, 3)."""
    return mesh.geometry.x.take(mesh.geometry.dofmaps[0][slice(owned_cells(mesh)) if cells is None else cells], axis=0)


def is_straight_simplex(mesh: Mesh) -> bool:
    return bool(mesh.ufl_domain().is_piecewise_linear_simplex_domain())


def geometry_table(mesh: Mesh, points: Array, derivatives: int = 0) -> Array:
    """The basis of the cells' shape at reference points, of shape (derivatives, points, nodes)."""
    shape = mesh.geometry.cmaps[0]
    variant = basix.LagrangeVariant(shape.variant)
    element = basix.create_element(basix.ElementFamily.P, mesh.basix_cell(), shape.degree, variant)
    return element.tabulate(derivatives, points)[..., 0]


def spanned(edges: Array) -> Array:
    """The volume of the parallelepiped on each stack of vectors, of shape (…, vectors, 3)."""
    if edges.shape[-2] == 0:
        return np.ones(edges.shape[:-2])
    normal = edges[..., 0, :] if edges.shape[-2] == 1 else np.cross(edges[..., 0, :], edges[..., 1, :])
    if edges.shape[-2] == 3:
        return np.abs(np.einsum("...k,...k->...", normal, edges[..., 2, :]))
    return np.sqrt(np.einsum("...k,...k->...", normal, normal))


def cell_volumes(mesh: Mesh, nodes: Array) -> Array:
    """From the shape at each cell's middle, which is exact for a straight simplex."""
    middle = basix.cell.geometry(mesh.basix_cell()).mean(axis=0, keepdims=True)
    edges = np.tensordot(nodes, geometry_table(mesh, middle, 1)[1:, 0], (1, 1)).swapaxes(1, 2)
    return spanned(edges) * basix.cell.volume(mesh.basix_cell())


def summed(template: Function, dofs: Indices, values: Array | float) -> Array:
    """The owned entries of the vector to which every rank adds `values` at its `dofs`, ghosts included."""
    vector = template.copy().x
    vector.array[:] = np.bincount(dofs.ravel(), np.broadcast_to(values, dofs.shape).ravel(), vector.array.size)
    vector.scatter_reverse(la.InsertMode.add)
    return vector.array[: vector.index_map.size_local].copy()


def assembled(template: Function, form: CompiledForm) -> Array:
    """The owned entries of a linear form. A copy of `template` needs no new communicators, as a new vector would."""
    vector = template.copy().x
    vector.array[:] = 0
    fem.assemble_vector(vector.array, form)
    vector.scatter_reverse(la.InsertMode.add)
    return vector.array[: vector.index_map.size_local].copy()


def fill(function: Function, owned: Array | float) -> Function:
    """Set the owned values, and fetch the ghosts."""
    vector = function.x
    vector.array[: vector.index_map.size_local] = owned
    vector.scatter_forward()
    return function
