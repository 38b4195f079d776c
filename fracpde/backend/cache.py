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
    cache = jit.get_options()["cache_dir"] / "fracpde"
    folder = cache / name
    if not os.path.exists(folder):
        private = None
        try:
            cache.mkdir(parents=True, exist_ok=True)
            private = Path(tempfile.mkdtemp(prefix="partial-", dir=cache))
            build(private)
            private.chmod(cache.stat().st_mode)
            private.rename(folder)
        except OSError as error:
            if not os.path.exists(folder):  # else another run was quicker
                advice = "set XDG_CACHE_HOME to a writable folder"
                raise FracPDEError(f"cannot keep compiled forms in {cache} ({error.strerror}); {advice}") from error
        finally:
            if private:
                shutil.rmtree(private, ignore_errors=True)
    return folder
