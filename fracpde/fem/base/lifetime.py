"""What a run holds must be freed: MPI has about 2,000 communicators, and each mesh and matrix takes some."""

import gc
import weakref

from mpi4py import MPI

from ...backend.types import FunctionSpace, Mesh
from .matrices import Resources

_MOST_LINGERING = 16  # problems; one on its own mesh holds about 30 communicators until it is collected
_lingering: weakref.WeakValueDictionary[int, FunctionSpace] = weakref.WeakValueDictionary()
_abandoned: list[tuple[Mesh, Resources]] = []


def release(mesh: Mesh, resources: Resources, orderly: bool) -> None:
    """Freeing is collective. Unless the end is `orderly`, the other ranks may not be here, and it must wait."""
    if orderly or mesh.comm.size == 1:
        resources.close()
    else:
        _abandoned.append((mesh, resources))


def tidy(space: FunctionSpace) -> None:
    """Free what earlier runs have left on the ranks of this space, before a new one starts."""
    comm = space.mesh.comm
    ours = [entry for entry in _abandoned if MPI.Comm.Compare(entry[0].comm, comm) in (MPI.IDENT, MPI.CONGRUENT)]
    if len(set(comm.allgather(len(ours)))) == 1:
        for entry in ours:
            _abandoned.remove(entry)
            entry[1].close()
    # Python frees objects that refer to each other only when its own memory runs short, which may be too late.
    if len(_lingering) >= _MOST_LINGERING:
        _lingering.clear()
        gc.collect()
    _lingering[id(space)] = space
