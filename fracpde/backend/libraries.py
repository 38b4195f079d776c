"""Our own C files, compiled on this machine and loaded. They only add speed, so a failure is a warning."""

import ctypes
import hashlib
import os
import platform
import shlex
import shutil
import subprocess
import sysconfig
import warnings
from functools import partial
from pathlib import Path

from ..errors import FracPDEError
from ..parallel import Comm, on_root, together
from . import jit
from .cache import cached

_FLAGS = [*jit.FLAGS, "-fopenmp-simd", "-fPIC", "-shared"]
_FILE = "library.so"
_failures: dict[tuple[str, str], str] = {}  # by source and compiler, so that a fit does not try again in each solve


def compiled_library(source: str, comm: Comm) -> ctypes.CDLL | None:
    """A C file as a loaded library, through the cache. None on every rank, with a warning, if any cannot load it."""
    flags = [*_FLAGS, "-DHAS_LIBMVEC"] if _load_vector_math() else _FLAGS
    compiler = os.environ.get("CC") or sysconfig.get_config_var("CC") or "cc"
    if all(comm.allgather((source, compiler) in _failures)):
        return None
    try:
        path = on_root(comm, lambda: _find(source, compiler, flags))
        with together(comm):
            return _load(path)
    except FracPDEError as error:
        _failures[source, compiler] = str(error)
    with together(comm):  # a filter may turn a warning into an exception
        if comm.rank == 0:
            warnings.warn(
                f"fracpde's compiled residual cannot be used, so runs are slower. Mend the C compiler ({compiler}), "
                f"or name another in CC. The cause: {_failures[source, compiler]}",
                stacklevel=2,
            )
    return None


def _load_vector_math() -> bool:
    """Make glibc's vector exp and log global. A compiler with an older glibc of its own cannot link to them."""
    if platform.machine() != "x86_64":
        return False
    try:
        ctypes.CDLL("libmvec.so.1", ctypes.RTLD_GLOBAL)
    except OSError:
        return False
    return True


def _find(source: str, compiler: str, flags: list[str]) -> Path:
    """The cache's file. One that does not load is built again, and is never kept."""
    tag = repr((source, flags, platform.machine(), platform.libc_ver()))
    name, build = f"library-{hashlib.sha256(tag.encode()).hexdigest()[:40]}", partial(_build, source, compiler, flags)
    folder = cached(name, build)
    try:
        _load(folder / _FILE)
    except FracPDEError:
        shutil.rmtree(folder, ignore_errors=True)
    return cached(name, build) / _FILE


def _build(source: str, compiler: str, flags: list[str], folder: Path) -> None:
    (folder / "library.c").write_text(source, "utf-8")
    command = [*shlex.split(compiler), *flags, "library.c", "-o", _FILE, "-lm"]
    try:
        outcome = subprocess.run(command, cwd=folder, capture_output=True, text=True, errors="replace")
    except OSError as error:
        raise FracPDEError(f"it does not run ({error.strerror})") from None
    if outcome.returncode:
        raise FracPDEError(outcome.stderr.strip() or f"it ended with status {outcome.returncode}")
    _load(folder / _FILE)


def _load(path: Path) -> ctypes.CDLL:
    try:
        return ctypes.CDLL(str(path))
    except OSError as error:
        raise FracPDEError(str(error)) from None
