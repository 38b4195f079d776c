"""The signals that ask a run to save and stop.

SIGTERM is the usual one. Open MPI's mpirun kills its ranks just after it, but passes SIGUSR1 on, so that serves too.
"""

import ctypes
import os
import signal
import threading
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager

TERMINATED = 143  # the exit status after either signal

# Python knows only the handlers that were set through `signal`. This also sees those of faulthandler and of C code.
_get_handler = ctypes.PYFUNCTYPE(ctypes.c_void_p, ctypes.c_int)(("PyOS_getsig", ctypes.pythonapi))
_set_handler = ctypes.PYFUNCTYPE(ctypes.c_void_p, ctypes.c_int, ctypes.c_void_p)(("PyOS_setsig", ctypes.pythonapi))
_was_free_before_mpi = True


class _Symbol(ctypes.Structure):
    """Dl_info, of dlfcn.h."""

    _TYPES = (ctypes.c_char_p, ctypes.c_void_p) * 2
    _fields_ = tuple(zip(("file", "base", "name", "address"), _TYPES, strict=True))


def look_before_mpi_starts() -> None:
    """MPICH puts its handler for SIGUSR1 in front of the program's, which then cannot be seen."""
    global _was_free_before_mpi
    _was_free_before_mpi = _is_sigusr1_free()


class StopRequest:
    """It says whether this rank has been told to stop."""

    def __init__(self) -> None:
        self.is_made = False

    def make(self, *details: object) -> None:
        self.is_made = True


@contextmanager
def stop_requests() -> Iterator[StopRequest]:
    """Within the block, SIGTERM only asks for a stop. So does SIGUSR1, unless the program has its own use for that."""
    request = StopRequest()
    with ExitStack() as stack:
        if threading.current_thread() is threading.main_thread():
            numbers = [signal.SIGTERM]
            if _was_free_before_mpi and _is_sigusr1_free():
                numbers.append(signal.SIGUSR1)
                stack.callback(_set_handler, signal.SIGUSR1, _get_handler(signal.SIGUSR1))
            for number in numbers:
                previous = signal.signal(number, request.make)
                stack.callback(signal.signal, number, signal.SIG_DFL if previous is None else previous)
        yield request


def _is_sigusr1_free() -> bool:
    """MPICH's own handler does not count: it serves only jobs that are told to outlive a dead rank."""
    if not hasattr(signal, "SIGUSR1") or signal.getsignal(signal.SIGUSR1) not in (signal.SIG_DFL, None):
        return False
    handler, symbol = _get_handler(signal.SIGUSR1), _Symbol()
    if handler is None:
        return True
    is_known = ctypes.CDLL(None).dladdr(ctypes.c_void_p(handler), ctypes.byref(symbol))
    return bool(is_known) and os.path.basename(symbol.file).startswith(b"libmpi")
