"""Compiling forms into a cache that many runs and machines can share.

FFCx marks a form as "being compiled" with a file, and a run killed at that moment blocks every later one. So each
form is compiled in a private folder, which is then renamed into place: that is atomic, and needs no lock.
"""

import ctypes
import hashlib
import os
import platform
import shlex
import shutil
import subprocess
import sysconfig
import tempfile
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path

from mpi4py import MPI

import basix
import dolfinx
import ffcx
import ffcx.naming
import numpy as np
import ufl
from dolfinx import fem, jit

from ..checks import Array
from ..errors import FracPDEError, InputError
from ..parallel import Comm, on_root
from .types import CompiledForm, Expr, Form, FunctionSpace

# No -march=native: the nodes that share a cache may differ.
_FLAGS = ["-O3", "-g0", "-fno-math-errno", "-Wno-unused"]
_LIBRARY_FLAGS = [*_FLAGS, "-fopenmp-simd", "-fPIC", "-shared"]
_COMPILER = {"scalar_type": np.float64}
_loaded: dict[str, tuple[object, object, object]] = {}  # by signature: loading a form takes longer than a small solve


def form(ufl_form: Form) -> CompiledForm:
    """`dolfinx.fem.form`, through the cache."""
    mesh = ufl_form.ufl_domain().ufl_cargo()
    signature = ufl_form.signature()
    if not all(mesh.comm.allgather(signature in _loaded)):
        options = on_root(mesh.comm, lambda: _compile(ufl_form))
        _loaded[signature] = jit.ffcx_jit(MPI.COMM_SELF, ufl_form, dict(_COMPILER), options)
    subdomains = {}
    for kind, data in ufl_form.subdomain_data()[ufl_form.ufl_domain()].items():
        ids = {tag for part in ufl_form.integrals_by_type(kind) for tag in np.ravel(part.subdomain_id()).tolist()}
        given = [entry for entry in data if entry is not None]
        if any(entry is not given[0] for entry in given):
            raise InputError("the measures of one form must share their subdomain_data; split it into two operators")
        tags = sorted(ids - {"everywhere"})
        if tags and not given:
            raise InputError(f"a form integrates over the subdomain {tags[0]}, but its measure has no subdomain_data")
        integral = getattr(fem.IntegralType, kind)
        subdomains[integral] = fem.forms.get_integration_domains(integral, given[0], tags) if tags else []
    return fem.create_form(
        fem.forms.CompiledForm(ufl_form, *_loaded[signature], np.float64),
        [argument.ufl_function_space() for argument in ufl_form.arguments()],
        dolfinx.mesh.Mesh(mesh, None),
        subdomains,
        {coefficient: coefficient for coefficient in ufl_form.coefficients()},
        {constant: constant for constant in ufl_form.constants()},
    )


def expression(ufl_expression: Expr, space: FunctionSpace) -> fem.Expression:
    """A `dolfinx.fem.Expression` to interpolate into `space`, through the cache."""
    return expression_at(ufl_expression, space.element.interpolation_points, space.mesh.comm)


def expression_at(ufl_expression: Expr, points: Array, comm: Comm) -> fem.Expression:
    """The same, for points of the reference cell."""
    options = on_root(comm, lambda: _compile((ufl_expression, points)))
    return fem.Expression(ufl_expression, points, comm=comm, jit_options=options, dtype=np.float64)


def library(source: str, comm: Comm) -> ctypes.CDLL | None:
    """A C file as a loaded library, through the cache. None if this machine's compiler cannot build it."""

    def build(folder: Path) -> None:
        (folder / "library.c").write_text(source, "utf-8")
        compiler = shlex.split(os.environ.get("CC") or sysconfig.get_config_var("CC") or "cc")
        command = [*compiler, *_LIBRARY_FLAGS, "library.c", "-o", "library.so", "-lm"]
        subprocess.run(command, cwd=folder, check=True, capture_output=True)

    def find() -> Path | None:
        tag = repr((source, _LIBRARY_FLAGS, platform.machine(), platform.libc_ver()))
        with suppress(FracPDEError):
            return _cached(f"library-{hashlib.sha256(tag.encode()).hexdigest()[:40]}", build) / "library.so"
        return None

    path, loaded = on_root(comm, find), None
    with suppress(OSError):
        loaded = None if path is None else ctypes.CDLL(str(path))
    return loaded if all(comm.allgather(loaded is not None)) else None


def _compile(subject: Form | tuple[Expr, Array]) -> dict[str, object]:
    """Make sure that the cache holds `subject`, and return the options that find it there."""
    python = [sysconfig.get_config_var(name) for name in ("SOABI", "CFLAGS")]
    tag = repr((_FLAGS, python, platform.libc_ver(), basix.__version__, ufl.__version__, ffcx.get_options()))

    def options(folder: Path) -> dict[str, object]:
        return {"cache_dir": folder, "cffi_extra_compile_args": _FLAGS}

    def build(folder: Path) -> None:
        jit.ffcx_jit(MPI.COMM_SELF, subject, dict(_COMPILER), options(folder))

    return options(_cached(ffcx.naming.compute_signature([subject], tag), build))


def _cached(name: str, build: Callable[[Path], None]) -> Path:
    cache = _writable(jit.get_options()["cache_dir"] / "fracpde")
    folder = cache / name
    if not folder.exists():
        private = None
        try:
            private = Path(tempfile.mkdtemp(prefix="partial-", dir=cache))
            build(private)
            private.chmod(cache.stat().st_mode)
            private.rename(folder)
        except Exception as error:
            if not folder.exists():  # else another run was quicker
                hint = "; a C compiler and Python's headers are needed" if "cffi" in type(error).__module__ else ""
                raise FracPDEError(f"a form could not be compiled{hint}: {error}") from error
        finally:
            if private:
                shutil.rmtree(private, ignore_errors=True)
    return folder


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
