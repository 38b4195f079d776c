"""Dividing the cells of a new mesh among the ranks.

DOLFINx prefers ParMETIS where it has it. That fails or hangs on a mesh of a few cells, as KaHIP does, and it keeps a
communicator for each mesh, of which MPICH has about 2,000. PT-Scotch has neither fault.
"""

import os
from collections.abc import Callable

import dolfinx
import numpy as np
from dolfinx import graph
from dolfinx import mesh as dmesh

from ..parallel import Comm
from .internals import AdjacencyList32
from .types import AdjacencyList

_SMALL_MESH = 50_000  # cells: few enough for every rank to hold and order their whole graph
# With threads, Scotch divides the same mesh differently each time, and values no longer fit from one copy to the next.
_REPEATABLE = {"SCOTCH_PTHREAD_NUMBER": "1", "SCOTCH_DETERMINISTIC": "1"}


def cell_partitioner(comm: Comm, cells_per_facet: int | None = 2) -> Callable | None:
    """The `partitioner` for DOLFINx's mesh constructors, with a layer of ghost cells. One rank needs none."""
    if comm.size == 1:
        return None
    for name, value in _REPEATABLE.items():
        os.environ.setdefault(name, value)
    divide = graph.partitioner_scotch() if dolfinx.has_ptscotch else _without_scotch
    return dmesh.create_cell_partitioner(divide, dmesh.GhostMode.shared_facet, cells_per_facet)


def keeping_partitioner(comm: Comm) -> Callable | None:
    """The `partitioner` that leaves each cell on its rank. DOLFINx's own loses a communicator in each refinement."""
    return dmesh.create_cell_partitioner(_in_place, dmesh.GhostMode.shared_facet, 2) if comm.size > 1 else None


def _in_place(comm: Comm, parts: int, neighbours: AdjacencyList, ghosting: bool) -> AdjacencyList:
    """For each of this rank's cells, this rank and then those that own a neighbour of it."""
    count = neighbours.num_nodes
    owners = np.cumsum(comm.allgather(count)).searchsorted(neighbours.array, side="right")
    cells, is_foreign = np.arange(count).repeat(np.diff(neighbours.offsets)), owners != comm.rank
    cells, others = np.unique([cells[is_foreign], owners[is_foreign]], axis=1)
    starts = cells.searchsorted(np.arange(count + 1))
    destinations = np.insert(others, starts[:-1], comm.rank)
    return AdjacencyList32(destinations.astype(np.int32), (starts + np.arange(count + 1)).astype(np.int32))


def _without_scotch(comm: Comm, parts: int, neighbours: AdjacencyList, ghosting: bool) -> AdjacencyList:
    """For each of this rank's cells, its new owner and then the ranks that get it as a ghost.

    A large mesh goes to the build's own partitioner. A small one is cut into equal runs of the Cuthill-McKee order.
    """
    from scipy import sparse
    from scipy.sparse.csgraph import reverse_cuthill_mckee

    counts = comm.allgather(neighbours.num_nodes)
    total = sum(counts)
    if total > _SMALL_MESH:
        return graph.partitioner()(comm, parts, neighbours, ghosting)
    links = np.ones(neighbours.array.size), neighbours.array, neighbours.offsets
    local = sparse.csr_matrix(links, shape=(neighbours.num_nodes, total))
    order = reverse_cuthill_mckee(sparse.vstack(comm.allgather(local), "csr"), symmetric_mode=True)
    owners = np.argsort(order) * parts // total
    destinations, offsets = [], [0]
    for cell, owner in enumerate(owners[sum(counts[: comm.rank]) :][: neighbours.num_nodes].tolist()):
        adjacent = set(owners[neighbours.links(cell)].tolist()) if ghosting else set()
        destinations += [owner, *sorted(adjacent - {owner})]
        offsets.append(len(destinations))
    return AdjacencyList32(np.array(destinations, np.int32), np.array(offsets, np.int32))
