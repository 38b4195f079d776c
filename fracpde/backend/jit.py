"""Compiling forms, through the cache."""

import platform
import sysconfig
import threading
from pathlib import Path

from mpi4py import MPI

import basix
import dolfinx
import ffcx
import numpy as np
import ufl
from dolfinx import fem

from ..checks import Array
from ..errors import FracPDEError
from ..parallel import Comm, on_root
from . import integrals
from .cache import cached
from .internals import UnboundForm, compute_signature, ffcx_jit
from .types import CompiledForm, Expr, Form, FunctionSpace

# No -march=native: the nodes that share a cache may differ.
FLAGS = ["-O3", "-g0", "-fno-math-errno", "-Wno-unused"]
_COMPILER = {"scalar_type": np.float64}
_loaded: dict[str, tuple[object, object, object]] = {}  # by signature: loading a form takes longer than a small solve
_compiling = threading.Lock()  # the compiler swaps stdout and the working folder, and puts back what it found


def form(ufl_form: Form, splits: bool = True) -> CompiledForm:
    """Do what `dolfinx.fem.form` does, through the cache. Each integral may have its own subdomain data.

    Unless it `splits`, a form that `integrals.mixes_rules` gets FFCx's wrong values.
    """
    mesh = ufl_form.ufl_domain().ufl_cargo()
    ufl_form, subdomains = integrals.split(ufl_form) if splits else (ufl_form, integrals.as_tagged(ufl_form))
    signature = ufl_form.signature()
    if not all(mesh.comm.allgather(signature in _loaded)):
        options = on_root(mesh.comm, lambda: _compile(ufl_form))
        with _compiling:
            _loaded[signature] = ffcx_jit(MPI.COMM_SELF, ufl_form, dict(_COMPILER), options)
    unbound = UnboundForm(ufl_form, *_loaded[signature], np.float64)
    spaces = [argument.ufl_function_space() for argument in ufl_form.arguments()]
    functions, constants = ({one: one for one in some} for some in (ufl_form.coefficients(), ufl_form.constants()))
    return fem.create_form(unbound, spaces, dolfinx.mesh.Mesh(mesh, None), subdomains, functions, constants)


def expression(ufl_expression: Expr, space: FunctionSpace) -> fem.Expression:
    """A `dolfinx.fem.Expression` to interpolate into `space`, through the cache."""
    return expression_at(ufl_expression, space.element.interpolation_points, space.mesh.comm)


def expression_at(ufl_expression: Expr, points: Array, comm: Comm) -> fem.Expression:
    """The same, for points of the reference cell."""
    options = on_root(comm, lambda: _compile((ufl_expression, points)))
    return fem.Expression(ufl_expression, points, comm=comm, jit_options=options, dtype=np.float64)


def _compile(subject: Form | tuple[Expr, Array]) -> dict[str, object]:
    """Make sure that the cache holds `subject`, and return the options that find it there."""
    python = [sysconfig.get_config_var(name) for name in ("SOABI", "CFLAGS")]
    tag = repr((FLAGS, python, platform.libc_ver(), basix.__version__, ufl.__version__, ffcx.get_options()))

    def options(folder: Path) -> dict[str, object]:
        return {"cache_dir": folder, "cffi_extra_compile_args": FLAGS}

    def build(folder: Path) -> None:
        try:
            ffcx_jit(MPI.COMM_SELF, subject, dict(_COMPILER), options(folder))
        except Exception as error:
            hint = "; a C compiler and Python's headers are needed" if "cffi" in type(error).__module__ else ""
            raise FracPDEError(f"a form could not be compiled{hint}: {error}") from error

    with _compiling:
        return options(cached(compute_signature([subject], tag), build))
