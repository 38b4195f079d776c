"""The signals that ask a run to save and stop.

SIGTERM is the usual one. Open MPI's mpirun kills its ranks just after it, but passes SIGUSR1 on, so that serves too.
"""

import ctypes
import os
import signal
import threading
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager

# Python knows only the handlers that were set through `signal`. This also sees those of faulthandler and of C code.
_get_handler = ctypes.PYFUNCTYPE(ctypes.c_void_p, ctypes.c_int)(("PyOS_getsig", ctypes.pythonapi))


class _Symbol(ctypes.Structure):
    """Dl_info, of dlfcn.h."""

    _fields_ = (
        ("file", ctypes.c_char_p),
        ("base", ctypes.c_void_p),
        ("name", ctypes.c_char_p),
        ("address", ctypes.c_void_p),
    )


@contextmanager
def on_stop_signal(action: Callable[[], None]) -> Iterator[None]:
    """Within the block, call `action` on SIGTERM, and on SIGUSR1 unless the program has its own use for that."""
    with ExitStack() as stack:
        if threading.current_thread() is threading.main_thread():
            for number in [signal.SIGTERM, signal.SIGUSR1] if _is_sigusr1_free() else [signal.SIGTERM]:
                previous = signal.signal(number, lambda *details: action())
                stack.callback(signal.signal, number, signal.SIG_DFL if previous is None else previous)
        yield


def _is_sigusr1_free() -> bool:
    """MPICH's own handler does not count: it serves only jobs that are told to outlive a dead rank."""
    if not hasattr(signal, "SIGUSR1"):
        return False
    handler, symbol = _get_handler(signal.SIGUSR1), _Symbol()
    if handler is None:
        return True
    is_known = ctypes.CDLL(None).dladdr(ctypes.c_void_p(handler), ctypes.byref(symbol))
    return bool(is_known) and os.path.basename(symbol.file).startswith(b"libmpi")
