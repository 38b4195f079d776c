"""Freeing what a run holds. MPI has only about 2,000 communicators to give, and each mesh and matrix takes some."""

import gc
import itertools

from mpi4py import MPI

from ..backend.types import Mesh
from ..parallel import Comm
from .matrices import Resources

_RUNS_BETWEEN_COLLECTIONS = 16  # a problem on its own mesh holds about 30 communicators until it is collected
_runs = itertools.count(1)
_abandoned: list[tuple[Mesh, Resources]] = []


def release(mesh: Mesh, resources: Resources, orderly: bool) -> None:
    """Freeing is collective. Unless the end is `orderly`, the other ranks may not be here, and it must wait."""
    if orderly or mesh.comm.size == 1:
        resources.close()
    else:
        _abandoned.append((mesh, resources))


def tidy(comm: Comm) -> None:
    """Before a run: free what earlier ones on these ranks have left."""
    ours = [entry for entry in _abandoned if MPI.Comm.Compare(entry[0].comm, comm) in (MPI.IDENT, MPI.CONGRUENT)]
    if len(set(comm.allgather(len(ours)))) == 1:
        for entry in ours:
            _abandoned.remove(entry)
            entry[1].close()
    # Python frees objects that refer to each other only when its own memory runs short, which may be too late.
    if next(_runs) % _RUNS_BETWEEN_COLLECTIONS == 0:
        gc.collect()
