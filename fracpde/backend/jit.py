"""Compiling forms, through the cache."""

import platform
import sysconfig
from collections import defaultdict
from pathlib import Path

from mpi4py import MPI

import basix
import dolfinx
import ffcx
import numpy as np
import ufl
from dolfinx import fem

from ..checks import Array
from ..errors import FracPDEError, InputError
from ..parallel import Comm, on_root
from .cache import cached
from .internals import UnboundForm, compute_signature, ffcx_jit, get_integration_domains
from .types import CompiledForm, Expr, Form, FunctionSpace, Indices, Integral, Mesh

# No -march=native: the nodes that share a cache may differ.
FLAGS = ["-O3", "-g0", "-fno-math-errno", "-Wno-unused"]
_COMPILER = {"scalar_type": np.float64}
_loaded: dict[str, tuple[object, object, object]] = {}  # by signature: loading a form takes longer than a small solve


def entities_of(integral: Integral) -> Indices | None:
    """Return the cells or facets of an integral over a subdomain, as DOLFINx lists them, or None for all."""
    if (tags := np.ravel(integral.subdomain_id()).tolist()) == ["everywhere"]:
        return None
    if integral.subdomain_data() is None:
        raise InputError(f"a form integrates over the subdomain {tags[0]}, but its measure has no subdomain_data")
    found = get_integration_domains(fem.IntegralType[integral.integral_type()], integral.subdomain_data(), tags)
    return np.concatenate([np.zeros(0, np.int32), *(np.ravel(entities) for tag, entities in found if tag in tags)])


def _needs_own_kernel(integral: Integral, whole: Form) -> bool:
    """FFCx 0.11 takes a value in a one-point rule for a constant, and uses it in the kernel's other rules too."""
    kind, metadata = integral.integral_type(), integral.metadata()
    may_have_one_point = kind != "interior_facet" and metadata.get("quadrature_degree", 0) <= 1
    return may_have_one_point and any(one.metadata() != metadata for one in whole.integrals_by_type(kind))


def _all_entities(mesh: Mesh, kind: str) -> Indices:
    topology = mesh.topology
    if kind == "cell":
        return np.arange(topology.index_map(topology.dim).size_local, dtype=np.int32)
    topology.create_connectivity(topology.dim - 1, topology.dim)
    topology.create_connectivity(topology.dim, topology.dim - 1)
    facets = dolfinx.mesh.exterior_facet_indices(topology)
    return np.ravel(fem.compute_integration_domains(fem.IntegralType[kind], topology, facets))


def mixes_rules(ufl_form: Form) -> bool:
    return any(_needs_own_kernel(integral, ufl_form) for integral in ufl_form.integrals())


def form(ufl_form: Form, splits: bool = True) -> CompiledForm:
    """Do what `dolfinx.fem.form` does, through the cache. Each integral may have its own subdomain data.

    Unless it `splits`, a form that `mixes_rules` gets FFCx's wrong values.
    """
    mesh, integrals = ufl_form.ufl_domain().ufl_cargo(), []
    subdomains: dict[fem.IntegralType, list[tuple[int, Indices]]] = defaultdict(list)
    for integral in ufl_form.integrals():
        listed, entities = subdomains[fem.IntegralType[integral.integral_type()]], entities_of(integral)
        if entities is None and splits and _needs_own_kernel(integral, ufl_form):
            entities = _all_entities(dolfinx.mesh.Mesh(mesh, None), integral.integral_type())
        if entities is not None:
            listed.append((len(listed) + 1, entities))
        integrals.append(integral if entities is None else integral.reconstruct(subdomain_id=len(listed)))
    ufl_form = ufl.Form(integrals) if any(subdomains.values()) else ufl_form
    signature = ufl_form.signature()
    if not all(mesh.comm.allgather(signature in _loaded)):
        options = on_root(mesh.comm, lambda: _compile(ufl_form))
        _loaded[signature] = ffcx_jit(MPI.COMM_SELF, ufl_form, dict(_COMPILER), options)
    unbound = UnboundForm(ufl_form, *_loaded[signature], np.float64)
    spaces = [argument.ufl_function_space() for argument in ufl_form.arguments()]
    functions, constants = ({one: one for one in some} for some in (ufl_form.coefficients(), ufl_form.constants()))
    return fem.create_form(unbound, spaces, dolfinx.mesh.Mesh(mesh, None), dict(subdomains), functions, constants)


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

    return options(cached(compute_signature([subject], tag), build))
