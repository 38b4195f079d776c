"""Compiling forms, through the cache."""

import platform
import sysconfig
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
from .cache import cached
from .types import CompiledForm, Expr, Form, FunctionSpace

# No -march=native: the nodes that share a cache may differ.
FLAGS = ["-O3", "-g0", "-fno-math-errno", "-Wno-unused"]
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


def _compile(subject: Form | tuple[Expr, Array]) -> dict[str, object]:
    """Make sure that the cache holds `subject`, and return the options that find it there."""
    python = [sysconfig.get_config_var(name) for name in ("SOABI", "CFLAGS")]
    tag = repr((FLAGS, python, platform.libc_ver(), basix.__version__, ufl.__version__, ffcx.get_options()))

    def options(folder: Path) -> dict[str, object]:
        return {"cache_dir": folder, "cffi_extra_compile_args": FLAGS}

    def build(folder: Path) -> None:
        try:
            jit.ffcx_jit(MPI.COMM_SELF, subject, dict(_COMPILER), options(folder))
        except Exception as error:
            hint = "; a C compiler and Python's headers are needed" if "cffi" in type(error).__module__ else ""
            raise FracPDEError(f"a form could not be compiled{hint}: {error}") from error

    return options(cached(ffcx.naming.compute_signature([subject], tag), build))
