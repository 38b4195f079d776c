"""Reductions over ranks, quick enough for the inner loop."""

from typing import Any

from mpi4py import MPI

import numpy as np


def largest(comm: Any, values: Any) -> float:
    """The largest absolute value on any rank; infinity if there is a NaN."""
    local = float(np.abs(values).max(initial=0.0))
    local = local if local == local else np.inf
    if comm.size == 1:
        return local
    buffer = np.array([local])
    comm.Allreduce(MPI.IN_PLACE, buffer, MPI.MAX)
    return buffer.item()


def total(comm: Any, values: Any) -> Any:
    """The sum of a number or an array over the ranks."""
    if comm.size == 1:
        return values
    buffer = np.array(values, dtype=float)
    comm.Allreduce(MPI.IN_PLACE, buffer, MPI.SUM)
    return buffer[()]
