"""A distributed mesh as plain arrays, from which any number of ranks can make it again."""

from collections.abc import Mapping

import numpy as np

from ...backend.types import Indices, Mesh
from ...checks import Array, Json
from ...model.meshes import NamedMesh, facet_nodes
from ...parallel import Comm
from .reader import distribute
from .whole import Whole


def pack(mesh: NamedMesh) -> tuple[dict[str, Json], dict[str, Array]]:
    """Return the names of the shape and of the parts, and the arrays, which are empty on ranks other than 0."""
    comm, geometry, cells = mesh.comm, mesh.geometry, mesh.topology.index_map(mesh.topology.dim)
    nodes, owned = geometry.index_map(), cells.size_local

    def numbers(local: Indices) -> Indices:
        return nodes.local_to_global(local.ravel().astype(np.int32)).reshape(local.shape)

    own = {"points": geometry.x[: nodes.size_local, : geometry.dim], "cells": numbers(geometry.dofmaps[0][:owned])}
    for place, members in enumerate(mesh.regions.values()):
        own[f"region {place}"] = members[members < owned].astype(np.int64) + cells.local_range[0]
    corners = facet_nodes(mesh)
    for place, facets in enumerate(mesh.boundaries.values()):
        own[f"boundary {place}"] = numbers(corners[facets])
    names = {"shape": mesh.topology.cell_name(), "regions": list(mesh.regions), "boundaries": list(mesh.boundaries)}
    return names, {key: np.concatenate(comm.gather(values) or [values[:0]]) for key, values in own.items()}


def unpack(names: Mapping[str, Json], arrays: Mapping[str, Array], comm: Comm) -> NamedMesh:
    """Make the mesh from the arrays of rank 0."""
    whole = None
    if comm.rank == 0:
        regions = {key: arrays[f"region {place}"] for place, key in enumerate(names["regions"])}
        boundaries = {key: arrays[f"boundary {place}"] for place, key in enumerate(names["boundaries"])}
        whole = Whole(names["shape"], arrays["points"], arrays["cells"], regions, boundaries, {}, [], "")
    return distribute(whole, comm)[0]


def moments(mesh: NamedMesh) -> dict[str, list[float]]:
    """Return numbers that tell a mesh and its parts from others, however the ranks share it."""
    x, dim = mesh.geometry.x, mesh.topology.dim
    cells, facets = x[mesh.geometry.dofmaps[0]].mean(axis=1), x[facet_nodes(mesh)].mean(axis=1)
    found = {"cells": _moments(mesh, dim, cells, np.arange(len(cells)))}
    found |= {f"region {key}": _moments(mesh, dim, cells, members) for key, members in mesh.regions.items()}
    return found | {f"boundary {key}": _moments(mesh, dim - 1, facets, own) for key, own in mesh.boundaries.items()}


def _moments(mesh: Mesh, dim: int, midpoints: Array, members: Indices) -> list[float]:
    """Return the count of some cells or facets, and sums of their coordinates, none of which cancel."""
    x = midpoints[members[members < mesh.topology.index_map(dim).size_local]]
    sums = [len(x), *x.clip(min=0).sum(axis=0), *(x**2).sum(axis=0)]
    return mesh.comm.allreduce(np.array(sums, float)).tolist()
