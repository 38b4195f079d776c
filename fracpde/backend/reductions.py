"""Reductions over ranks, quick enough for the inner loop."""

from collections.abc import Iterable, Sequence
from typing import SupportsFloat

from mpi4py import MPI

import numpy as np
from numpy.typing import ArrayLike

from ..checks import Array
from ..parallel import Comm


def _reduced(comm: Comm, values: object, operation: MPI.Op) -> Array:
    buffer = np.array(values, dtype=float)
    if comm.size > 1:
        comm.Allreduce(MPI.IN_PLACE, buffer, operation)
    return buffer


def _largest_here(values: ArrayLike) -> float:
    sizes = np.abs(values)
    local = float(sizes.item(sizes.argmax())) if sizes.size else 0.0  # `max` takes thrice as long on a short array
    return local if local == local else np.inf


def largest(comm: Comm, values: ArrayLike) -> float:
    """The largest absolute value on any rank; infinity if there is a NaN."""
    local = _largest_here(values)
    return local if comm.size == 1 else _reduced(comm, local, MPI.MAX).item()


def largest_of_each(comm: Comm, arrays: Iterable[Array]) -> Array:
    """The `largest` of several arrays, in one reduction."""
    return _reduced(comm, list(map(_largest_here, arrays)), MPI.MAX)


def bounds(comm: Comm, values: Array) -> tuple[float, float]:
    """The least and the greatest value on any rank."""
    low, high = _reduced(comm, [-values.min(initial=np.inf), values.max(initial=-np.inf)], MPI.MAX).tolist()
    return -low, high


def total(comm: Comm, value: SupportsFloat) -> float:
    """The sum of a number over the ranks."""
    return float(value) if comm.size == 1 else _reduced(comm, value, MPI.SUM).item()


def totals(comm: Comm, values: Array | Sequence[object] | float) -> Array:
    """The sum of an array over the ranks."""
    return _reduced(comm, values, MPI.SUM)


def anywhere(comm: Comm, condition: bool | np.bool_) -> bool:
    return bool(condition) if comm.size == 1 else _reduced(comm, condition, MPI.MAX).item() > 0
