"""`fracpde check`: a case in words, without solving it."""

from collections.abc import Iterator

import numpy as np

import fracpde as fp

from ..backend.types import Indices, Mesh
from ..errors import InputError
from ..model import data, meshes, parts
from ..model.coupled import fields_of
from ..notices import warn
from ..operators.base import terms_of
from ..timestepping.kernels import highest_order
from . import kernels
from .case import Case
from .console import say
from .equation import CaseEquation
from .fit import FitStudy
from .values import in_words

_ORDER_SAMPLES = 200  # evenly spaced times at which a variable order is tried, and as many between its switches


def check(case: Case) -> None:
    """Set a run up and stop it at t = 0, so that whatever would be refused before the first step is refused now."""
    problem, records = case.build()
    times = 1.0 if case.times is None else case.times
    fp.solve(
        problem,
        times,
        case.scheme,
        norms=case.norms,
        record=records,
        stop=lambda state: True,
        keep=None if case.times is None else case.fields,
        petsc_options=case.petsc_options,
    )
    study = None if case.fit is None else FitStudy(case)
    if study and case.times is None:
        study.require_supported()
    ends = [one.t[-1] for one in study.series.values()] if study else []
    for name, one in fields_of(problem).items():
        end = max([*ends, 0 if case.times is None else np.asarray(times).max()])
        _check_orders(case, f"fields.{name}" if name else "equation", one, end)
    lines = list(_parameters(case))
    lines += _mesh(case, problem.mesh)
    for name, one in fields_of(problem).items():
        lines += _equation(name, case.equations[name], one)
        lines += _boundary(case.equations[name], one)
    if case.times is not None:
        steps = f"refined until the error is {case.mesh_rtol:g}" if case.mesh_rtol else f"by {case.scheme!r}"
        stop = f", or until {case.time.get('stop', str)}" if case.stop else ""
        lines.append(f"Time: to t = {np.asarray(times).max():.10g}{stop}, {steps}")
    lines += [f"Record {name}: {record.text}" for name, record in case.records.items()]
    if study:
        lines += _fit(study)
    say("\n".join(lines))


def _check_orders(case: Case, key: str, problem: fp.Problem, end: float) -> None:
    """A variable order may leave its range at any time. That is only a warning if `stop` may end the run before."""
    for kernel, cells in problem.kernel_cells:
        if not isinstance(kernel, fp.VariableOrder):
            continue
        dofs = slice(None) if cells is None else np.unique(problem.function_space.dofmap.list[cells])
        x = problem.points[dofs].T
        switches = np.union1d([0, end], getattr(kernel.order, "jump_times", lambda end: [])(end))
        between = ((switches[1:] + switches[:-1]) / 2)[:_ORDER_SAMPLES]
        for t in np.union1d(np.linspace(0, end, _ORDER_SAMPLES + 1)[1:], between):
            values = np.broadcast_to(data.evaluate("alpha", kernel.order, x, t), x.shape[1])
            wrong = problem.mesh.comm.allreduce(values[~((values > 0) & (values <= 1))][:1].tolist())
            if not wrong:
                continue
            fault = f'{key}: alpha = "{in_words(kernel.order)}" is {wrong[0]:.6g} at t = {t:.6g}, outside (0, 1]'
            if not case.stop:
                raise InputError(f"{fault}; keep it within that range with min and max, or end the run earlier")
            if problem.mesh.comm.rank == 0:
                warn(f"{fault}, so the run fails unless time.stop ends it before")
            break


def _fit(study: FitStudy) -> Iterator[str]:
    yield "Fit"
    yield from (f"  {line}" for line in study.measurements.sources)
    for name, series in study.series.items():
        yield f"  {name}: {series.t.size} measurements, from t = {series.t[0]:g} to {series.t[-1]:g}"
    for name, (start, lower, upper) in study.ranges.items():
        yield f"  {name} starts at {start:g}, within [{lower:g}, {upper:g}]"


def _parameters(case: Case) -> Iterator[str]:
    if case.parameters:
        yield "Parameters"
    for name, value in case.parameters.snapshot().items():
        yield f"  {name} = {value:.10g}" + " (not used)" * (name not in case.parameters.used)


def _count(mesh: Mesh, dim: int, indices: Indices) -> int:
    """Of cells or facets, over all ranks."""
    return mesh.comm.allreduce(int((indices < mesh.topology.index_map(dim).size_local).sum()))


def _mesh(case: Case, mesh: Mesh) -> Iterator[str]:
    dim, (low, high) = mesh.topology.dim, meshes.extent(mesh)
    symmetry = f", {case.symmetry} with x the radius" if case.symmetry else ""
    cells = mesh.topology.index_map(dim).size_global
    yield f"Mesh: {case.mesh.text}, {cells} cells ({mesh.topology.cell_name()}){symmetry}"
    yield "  " + ", ".join(f"{low[i]:.10g} ≤ {'xyz'[i]} ≤ {high[i]:.10g}" for i in range(mesh.geometry.dim))
    for kind, unit, of in (("regions", "cells", dim), ("boundaries", "facets", dim - 1)):
        listed = [f"{name} ({_count(mesh, of, members)})" for name, members in getattr(mesh, kind).items()]
        yield f"  {kind} ({unit}): {', '.join(listed)}" if listed else f"  no named {kind}"


def _equation(name: str, equation: CaseEquation, problem: fp.Problem) -> Iterator[str]:
    capacity = "" if equation.capacity == 1 else "c "
    title = f"Field {name}" if name else "Equation"
    yield f"{title}: {capacity}D^α {'θ(u)' if equation.storage else 'u'} + N[u] = {'f' if equation.sources else 0}"
    yield f"  D^α: {kernels.describe(equation.kernel)}"
    if capacity:
        yield f"  c = {in_words(equation.capacity)}"
    if equation.storage:
        yield f"  θ(u) = {in_words(equation.storage)}"
    yield from (f"  N[u] {'+=' if i else '='} {term.text}" for i, term in enumerate(equation.terms))
    yield from (f"  f {'+=' if i else '='} {source.text}" for i, source in enumerate(equation.sources))
    second_order = any(highest_order(kernel) > 1 for kernel, _ in problem.kernel_cells)
    yield f"  at t = 0: u = {in_words(equation.initial)}" + f", u′ = {in_words(equation.initial_rate)}" * second_order
    yield f"  elements of degree {problem.degree}, {problem.identity()['unknowns']} unknowns"


def _boundary(equation: CaseEquation, problem: fp.Problem) -> Iterator[str]:
    mesh, dim = problem.mesh, problem.mesh.topology.dim - 1
    default = ["everywhere: u = 0, since the case has no [[boundary]]"] * len(problem.facets)
    texts = default if equation.boundary is None else [condition.text for condition in equation.boundary]
    rest = parts.facets(mesh, None)
    has_flow = any(term.solver_hints.is_flow for term in terms_of(problem.operator))
    carried = ", but for what the flow carries out" * has_flow
    for text, condition, facets in zip(texts, problem.boundary, problem.facets, strict=True):
        leaves = "" if isinstance(condition, fp.Dirichlet) else carried
        yield f"  boundary, {text}{leaves} (facets: {_count(mesh, dim, facets)})"
        rest = np.setdiff1d(rest, facets)
    if count := _count(mesh, dim, rest):
        named = getattr(mesh, "boundaries", {}).items()
        touched = [name for name, facets in named if _count(mesh, dim, np.intersect1d(rest, facets))]
        names = [name for name in touched if isinstance(name, str)] or touched
        yield f"  boundary, the rest{f', with {in_words(names)}' * bool(names)}: no flux{carried} (facets: {count})"
