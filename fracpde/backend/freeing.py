"""A mesh must not be freed while an exception is on its way up, as in `solve(Problem(…), 1, Adaptive(-1))`.

Freeing its communicator calls back into mpi4py 4.1, which then fails with a lock held: the process crashes, or its
next collective call hangs. So the last reference goes to the garbage collector, which sets any exception aside.
"""

from ufl import Mesh as Domain


class _Keeper:
    def __init__(self, kept: object) -> None:
        self._kept = kept

    def __del__(self) -> None:
        cycle = [self._kept]  # a new one, which the very next collection frees
        cycle.append(cycle)


def free_safely(*domains: Domain) -> None:
    """The keeper goes with a mesh's UFL domain, since every space and formula on the mesh holds that."""
    for domain in filter(None, domains):
        domain.fracpde_keeper = _Keeper(domain.ufl_cargo())
