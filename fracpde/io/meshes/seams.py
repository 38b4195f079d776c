"""Finding pieces of a mesh that touch or overlap without sharing their nodes. Nothing flows between them."""

import itertools

import numpy as np
from dolfinx import geometry
from dolfinx import mesh as dmesh

from ...backend.types import Mesh
from ...checks import Array
from ...model.meshes import facet_nodes
from .blocks import SHAPES

_REACH = 1e-3  # of the way from a cell's centre to its facet: above rounding in a file, below any gap that is meant
_ON_FACET = 1e-9  # in barycentric coordinates


def seam_notices(mesh: Mesh) -> list[str]:
    """Collective. A point just outside a facet of the boundary should lie in no cell."""
    topology, dim = mesh.topology, mesh.topology.dim
    topology.create_connectivity(dim - 1, dim)
    facets, links = dmesh.exterior_facet_indices(topology), topology.connectivity(dim - 1, dim)
    owners = links.array[links.offsets[facets]]
    x, vertices = mesh.geometry.x, mesh.geometry.dofmaps[0][:, : SHAPES[topology.cell_name()].vertices]
    middles = x[facet_nodes(mesh)[facets]].mean(axis=1)
    outside = middles + _REACH * (middles - x[vertices[owners]].mean(axis=1))
    pieces = mesh.comm.allgather((middles, outside, topology.original_cell_index[owners]))
    middles, outside, own_cell = map(np.concatenate, zip(*pieces, strict=True))

    near = geometry.compute_collisions_points(geometry.bb_tree(mesh, dim, padding=0.0), outside)
    probes, cells = np.repeat(np.arange(len(outside)), np.diff(near.offsets)), near.array
    other = topology.original_cell_index[cells] != own_cell[probes]
    probes, cells = probes[other], cells[other]
    covered = np.zeros(len(probes), bool)
    for simplex in _simplices(dim, vertices.shape[1]):
        covered |= _contains(x[vertices[cells][:, simplex]], outside[probes])
    hidden = middles[np.unique(np.concatenate(mesh.comm.allgather(probes[covered])))]
    if not len(hidden):
        return []
    place = ", ".join(f"{value:.4g}" for value in min(hidden.tolist())[: mesh.geometry.dim])
    return [
        f"has pieces that touch or overlap but share no nodes, at {len(hidden)} facets such as the one at ({place}). "
        "Nothing flows between them. Unless that is meant, join them: in Gmsh, with BooleanFragments or Coherence"
    ]


def _simplices(dim: int, vertices: int) -> list[list[int]]:
    """The vertices of simplices that fill a cell. Those of a box are the paths along its edges from first to last."""
    if vertices == dim + 1:
        return [list(range(vertices))]
    return [[0, *itertools.accumulate(2**axis for axis in path)] for path in itertools.permutations(range(dim))]


def _contains(simplices: Array, points: Array) -> Array:
    edges, offsets = simplices[:, 1:] - simplices[:, :1], points[:, None] - simplices[:, :1]
    weights = offsets @ np.linalg.pinv(edges)
    # On a surface in space, the point must also lie in the cell's plane.
    in_plane = np.abs(weights @ edges - offsets).max(axis=(1, 2)) <= _ON_FACET * np.abs(edges).max(axis=(1, 2))
    return in_plane & (weights.min(axis=(1, 2)) > -_ON_FACET) & (weights.sum(axis=(1, 2)) < 1 + _ON_FACET)
