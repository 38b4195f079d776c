"""A cache of compiled code that many runs and machines can share.

FFCx marks a form as "being compiled" with a file, and a run killed at that moment blocks every later one. So each
entry is built in a private folder, which is then renamed into place: that is atomic, and needs no lock.
"""

import os
import shutil
import tempfile
from collections.abc import Callable
from pathlib import Path

from dolfinx import jit

from ..errors import FracPDEError


def cached(name: str, build: Callable[[Path], None]) -> Path:
    """The folder of an entry. If there is none, `build` fills one, or raises `FracPDEError` and leaves nothing."""
    cache = _writable(jit.get_options()["cache_dir"] / "fracpde")
    folder = cache / name
    if not folder.exists():
        private = None
        try:
            private = Path(tempfile.mkdtemp(prefix="partial-", dir=cache))
            build(private)
            private.chmod(cache.stat().st_mode)
            private.rename(folder)
        except OSError as error:
            if not folder.exists():  # else another run was quicker
                raise _unwritable(cache, error.strerror) from error
        finally:
            if private:
                shutil.rmtree(private, ignore_errors=True)
    return folder


def _writable(cache: Path) -> Path:
    try:
        cache.mkdir(parents=True, exist_ok=True)
    except OSError as error:
        raise _unwritable(cache, error.strerror) from None
    if os.access(cache, os.W_OK) or any(cache.iterdir()):
        return cache
    raise _unwritable(cache, "it is read-only")


def _unwritable(cache: Path, reason: str | None) -> FracPDEError:
    return FracPDEError(f"cannot keep compiled forms in {cache} ({reason}); set XDG_CACHE_HOME to a writable folder")
