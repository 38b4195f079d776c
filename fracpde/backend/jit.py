"""Compiling forms into a cache that many runs and machines can share.

FFCx marks a form as "being compiled" with a file, and a run killed at that moment blocks every later one. So each
form is compiled in a private folder, which is then renamed into place: that is atomic, and needs no lock.
"""

import os
import platform
import shutil
import sysconfig
import tempfile
from pathlib import Path
from typing import Any

from mpi4py import MPI

import basix
import ffcx
import ffcx.naming
import numpy as np
import ufl
from dolfinx import fem, jit

from ..errors import FracPDEError
from ..parallel import on_root

# No -march=native: the nodes that share a cache may differ.
_FLAGS = ["-O3", "-g0", "-fno-math-errno"]
_COMPILER = {"scalar_type": np.float64}


def form(ufl_form: Any) -> Any:
    """`dolfinx.fem.form`, through the cache."""
    comm = ufl_form.ufl_domain().ufl_cargo().comm
    return fem.form(ufl_form, jit_options=on_root(comm, lambda: _compile(ufl_form)))


def expression(ufl_expression: Any, space: Any) -> Any:
    """A `dolfinx.fem.Expression` to interpolate into `space`, through the cache."""
    points, comm = space.element.interpolation_points, space.mesh.comm
    options = on_root(comm, lambda: _compile((ufl_expression, points)))
    return fem.Expression(ufl_expression, points, comm=comm, jit_options=options, dtype=np.float64)


def _compile(subject: Any) -> dict[str, Any]:
    """Make sure that the cache holds `subject`, and return the options that find it there."""
    build = [sysconfig.get_config_var(name) for name in ("SOABI", "CFLAGS")]
    tag = repr((_FLAGS, build, platform.libc_ver(), basix.__version__, ufl.__version__, ffcx.get_options()))
    cache = _writable(jit.get_options()["cache_dir"] / "fracpde")
    folder = cache / ffcx.naming.compute_signature([subject], tag)
    options = {"cache_dir": folder, "cffi_extra_compile_args": _FLAGS}
    if not folder.exists():
        private = Path(tempfile.mkdtemp(prefix="partial-", dir=cache))
        try:
            jit.ffcx_jit(MPI.COMM_SELF, subject, dict(_COMPILER), options | {"cache_dir": private})
            private.chmod(cache.stat().st_mode)
            private.rename(folder)
        except Exception as error:
            if not folder.exists():  # else another run was quicker
                hint = "; a C compiler and Python's headers are needed" if "cffi" in type(error).__module__ else ""
                raise FracPDEError(f"a form could not be compiled{hint}: {error}") from error
        finally:
            shutil.rmtree(private, ignore_errors=True)
    return options


def _writable(cache: Path) -> Path:
    try:
        cache.mkdir(parents=True, exist_ok=True)
    except OSError as error:
        reason = error.strerror
    else:
        if os.access(cache, os.W_OK) or any(cache.iterdir()):
            return cache
        reason = "it is read-only"
    raise FracPDEError(f"cannot keep compiled forms in {cache} ({reason}); set XDG_CACHE_HOME to a writable folder")
