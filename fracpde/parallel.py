"""Keeping ranks in step. Nothing here imports MPI, so the ODE half runs without it."""

import os
import pickle
import signal
import sys
import time
import traceback
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, contextmanager, nullcontext
from types import TracebackType
from typing import TYPE_CHECKING

from .errors import FracPDEError

if TYPE_CHECKING:
    from mpi4py import MPI

type Comm = MPI.Intracomm  # an MPI communicator, or a `OneRank` in its place

_sizes_in_use: set[int] = set()  # of the communicators that meshes and problems were made on
_LEFT_ALONE = (
    "fracpde: this rank has only worked alone, so the others go on. If they need it later, they will wait for ever: "
    "stop the job, and start it with `python -m mpi4py` to have any error end it."
)


class OneRank:
    """The part of an MPI communicator that an ODE run needs."""

    rank = 0
    size = 1

    def allgather[T](self, value: T) -> list[T]:
        return [value]

    def allreduce[T](self, value: T) -> T:
        return value

    def bcast[T](self, value: T) -> T:
        return value


@contextmanager
def together(comm: Comm) -> Iterator[None]:
    """Raise on every rank what the block raises on any. The block must make no collective call."""
    if comm.size == 1:
        yield
        return
    try:
        yield
    except (Exception, SystemExit) as error:
        comm.allgather(_portable(error, comm.rank))
        raise
    for rank, other in enumerate(comm.allgather(None)):
        if other is not None:
            other.add_note(f"(raised on rank {rank})")
            raise other


@contextmanager
def together_or_abort(private: Comm, patience: float = 10.0) -> Iterator[None]:
    """`together`, for a user's code that may make collective calls, on any communicator but `private`.

    A rank that raises ends the job if the others have not come out within `patience` seconds.
    """
    if private.size == 1:
        yield
        return
    with together(private):
        try:
            yield
        except (Exception, SystemExit):
            arrival, deadline = private.Ibarrier(), time.monotonic() + patience
            while not arrival.Test():
                if time.monotonic() > deadline:
                    traceback.print_exc()
                    _abort(private)
            raise
        private.Ibarrier().Wait()


def _abort(comm: Comm) -> None:
    _let_others_speak()
    comm.Abort(1)


def _let_others_speak() -> None:
    sys.stdout.flush()
    sys.stderr.flush()
    time.sleep(1)  # lets the other ranks print their own message, and the launcher pass it on


def _portable(error: BaseException, rank: int) -> BaseException:
    try:
        return pickle.loads(pickle.dumps(error))
    except Exception:
        return FracPDEError(f"rank {rank} raised {type(error).__name__}: {error}")


def on_root[T](comm: Comm, action: Callable[[], T]) -> T:
    """Run `action` on rank 0, and give every rank its result or its exception."""
    with together(comm):
        result = action() if comm.rank == 0 else None
    return comm.bcast(result)


def note_ranks(comm: Comm) -> None:
    """Remember whether this process works with others or alone, as each rank does in a sweep over parameters."""
    _sizes_in_use.add(comm.size)
    if comm.size > 1:
        abort_on_uncaught()  # once more, since the program may have set a hook of its own


def abort_on_uncaught() -> None:
    """End the job when one rank dies of an exception, since the others would wait for it for ever.

    A rank that has only worked alone lets the others finish.
    """
    report = sys.excepthook
    if getattr(report, "__module__", None) == __name__:
        return

    def hook(kind: type[BaseException], error: BaseException, trace: TracebackType | None) -> None:
        report(kind, error, trace)
        mpi = sys.modules.get("mpi4py.MPI")
        if _sizes_in_use == {1}:
            if "PMI_SIZE" in os.environ or "OMPI_COMM_WORLD_SIZE" in os.environ:
                print(_LEFT_ALONE, file=sys.stderr, flush=True)
            return
        if mpi and mpi.Is_initialized():
            if not mpi.Is_finalized() and mpi.COMM_WORLD.size > 1:
                _abort(mpi.COMM_WORLD)
        elif (
            "PMI_SIZE" in os.environ
        ):  # before MPI starts, MPICH's launcher ends the job only for a rank that is killed
            _let_others_speak()
            os.kill(os.getpid(), signal.SIGKILL)

    sys.excepthook = hook


def one_blas_thread(comm: Comm) -> AbstractContextManager[object]:
    """Keep ranks from fighting over cores, unless the user has chosen a thread count."""
    names = ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS", "BLIS_NUM_THREADS")
    if comm.size == 1 or any(name in os.environ for name in names):
        return nullcontext()
    from threadpoolctl import threadpool_limits

    return threadpool_limits(1)
