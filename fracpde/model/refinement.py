"""Refining a mesh of simplices, with its regions and boundaries."""

import numpy as np
import numpy.typing as npt
from dolfinx import la
from dolfinx import mesh as dmesh

from ..backend.partition import keeping_partitioner
from ..backend.types import Indices, Mesh
from ..checks import Array
from ..errors import InputError
from ..parallel import together
from .meshes import NamedMesh, Parts, inherit


def refine(mesh: Mesh, cells: npt.ArrayLike | None = None) -> NamedMesh:
    """Halve the edges of some of this rank's cells, or of all, and of as many others as keeps the mesh conforming.

    Collective. New cells stay on their parent's rank, with ghosts across facets.
    """
    _check(mesh)
    fine, parents, _ = dmesh.refine(
        mesh, None if cells is None else _edges(mesh, cells), keeping_partitioner(mesh.comm)
    )
    index_map = fine.topology.index_map(fine.topology.dim)
    # DOLFINx lists the parents in the order in which it made the cells, and then renumbers the cells.
    parents = parents[fine.topology.original_cell_index[: index_map.size_local] - index_map.local_range[0]]
    if not isinstance(mesh, NamedMesh):
        return NamedMesh(fine, {}, {})
    regions: Parts = {
        name: np.flatnonzero(_with_ghosts(fine, np.isin(parents, members)[:, None])).astype(np.int32)
        for name, members in mesh.regions.items()
    }
    return inherit(NamedMesh(fine, regions, _boundaries(mesh, fine, parents)), mesh)


def _check(mesh: Mesh) -> None:
    if (shape := mesh.topology.cell_name()) not in ("interval", "triangle", "tetrahedron"):
        raise InputError(
            f"a mesh of {shape} cells cannot be refined: DOLFINx refines intervals, triangles and tetrahedra only. "
            "Mesh the domain with those, or make a finer mesh yourself."
        )
    if (degree := mesh.geometry.cmaps[0].degree) > 1:
        raise InputError(
            f"a mesh of curved cells (order {degree}) cannot be refined: DOLFINx would make them straight. "
            "Save the mesh at first order, or make a finer mesh yourself."
        )


def _edges(mesh: Mesh, cells: npt.ArrayLike) -> Indices:
    topology, dim = mesh.topology, mesh.topology.dim
    marked, count = np.asarray(cells).ravel(), len(mesh.geometry.dofmaps[0])
    with together(mesh.comm):
        if marked.size and (marked.dtype.kind not in "iu" or marked.min() < 0 or marked.max() >= count):
            raise InputError(f"cells must be indices of this rank's {count} cells, not {cells!r:.80}")
    topology.create_connectivity(dim, 1)
    return dmesh.compute_incident_entities(topology, marked.astype(np.int32), dim, 1)


def _boundaries(coarse: NamedMesh, fine: Mesh, parents: Indices) -> Parts:
    if not coarse.boundaries:
        return {}
    coarse_facets, fine_facets = _facets_of_cells(coarse)[parents], _facets_of_cells(fine)
    near = np.flatnonzero(np.isin(coarse_facets, np.concatenate(list(coarse.boundaries.values()))).any(axis=1))
    within = _facets_within(_vertices(coarse, parents[near]), _vertices(fine, near))
    boundaries: Parts = {}
    for name, members in coarse.boundaries.items():
        marked = np.zeros(coarse_facets.shape, bool)
        marked[near] = (within & np.isin(coarse_facets[near], members)[:, None, :]).any(axis=2)
        boundaries[name] = np.unique(fine_facets[_with_ghosts(fine, marked)])
    return boundaries


def _facets_of_cells(mesh: Mesh) -> Indices:
    """Column i is the facet opposite each cell's vertex i."""
    dim = mesh.topology.dim
    mesh.topology.create_connectivity(dim, dim - 1)
    facets = mesh.topology.connectivity(dim, dim - 1).array.reshape(-1, dim + 1)
    return facets[:, ::-1] if dim == 1 else facets  # an interval's facet i is its vertex i


def _vertices(mesh: Mesh, cells: Indices) -> Array:
    return mesh.geometry.x[mesh.geometry.dofmaps[0][cells]]


def _facets_within(parents: Array, children: Array) -> Array:
    """Entry [c, i, j] says whether facet i of child c lies in facet j of its parent, given the vertices of both."""
    origin = parents[:, :1]
    weights = (children - origin) @ np.linalg.pinv(parents[:, 1:] - origin)
    weights = np.concatenate([1 - weights.sum(axis=2, keepdims=True), weights], axis=2)
    off_facet = weights > 1 / 4  # each barycentric coordinate is 0, 1/2 or 1
    return off_facet & (off_facet.sum(axis=1, keepdims=True) == 1)


def _with_ghosts(mesh: Mesh, flags: Array) -> Array:
    """A row of flags for each owned cell, followed by the rows that their owners have for the ghost cells."""
    vector = la.vector(mesh.topology.index_map(mesh.topology.dim), flags.shape[1], np.int8)
    vector.array[: flags.size] = flags.ravel()
    vector.scatter_forward()
    return vector.array.reshape(-1, flags.shape[1]).astype(bool)
