"""The marks by which a checkpoint recognises a finite element problem."""

from collections import Counter

import numpy as np
import ufl
from dolfinx import fem

from ..backend import jit, symbolic
from ..backend.cells import cell_nodes, cell_volumes, owned_cells, summed
from ..backend.numbers import with_lifted_numbers
from ..backend.reductions import bounds, largest, totals
from ..backend.types import Expr
from ..checks import Array
from ..marks import Marks
from ..model import meshes
from .claims import probe_values
from .equation import operator_alone
from .field import Field
from .forcing import Exchange
from .matrices import row_sizes
from .nodal import signed_power
from .states import States
from .system import System
from .terms import assemble_jacobian

_CANCELLATION = 1e4  # a residual may lose this many rounding units of its row, since the probe's own values are rounded


def marks_of(system: System, states: States, t: float, state: Array) -> Marks:
    """With the data at time t, and the operators' response near `state`. At t = 0 neither has been used yet."""
    marks = Marks()

    def add(field: Field, name: str, values: Array, size: Array | float = 0.0) -> None:
        label = f"{name} of field {system.names[field.number]}" if system.names else name
        counts[label] += 1
        label += f" ({counts[label]})" if counts[label] > 1 else ""
        marks.add(label, *(states.on_field(field.number, one + 0 * field.free) for one in (values, size)))

    counts: Counter[str] = Counter()
    for field, u in zip(system.fields, states.values(state), strict=True):
        problem = field.problem
        add(field, "boundary", field.free)
        add(field, "capacity", field.masses.cell * field.masses.diagonal)
        add(field, "initial_rate", rate := problem.rate_data.current(), largest(field.comm, rate))
        for block in field.masses.blocks:
            add(field, "regions of the kernels", np.bincount(np.arange(u.size)[block.dofs], block.weights, u.size), 1e3)
        for material in map(problem.materials, problem.diffusivities):
            if not isinstance(material, ufl.Constant):
                add(field, "diffusivity in the operator", _geometric_means(field, material))
        for nodal in field.user_maps:
            add(field, nodal.name, nodal.of(_spanning(field, u, system.length)), largest(field.comm, nodal.of(u)))
        if t:
            field.forcing.update(t)
            for name, vector, _ in field.forcing.loads:
                add(field, f"source or boundary flux ({name})", load := vector(t), largest(field.comm, load))
            held = np.bincount(field.forcing.fixed, field.forcing.values, u.size)
            add(field, "Dirichlet values", held, field.forcing.largest_value)
    for number, (_, entries, orders) in enumerate(states.blocks, 1):
        if t and orders:
            values = np.zeros(states.size)
            values[entries] = orders(t).values
            marks.add(f"variable order ({number})", values)
    unit = [probe_values(field, system.length) for field in system.fields]
    near = [_spanning(field, u, system.length) for field, u in zip(system.fields, states.values(state), strict=True)]
    for probes in (unit, near) if t else ():
        sizes = [largest(system.comm, probe) or 1.0 for probe in probes]
        equation = operator_alone(system, t, sizes)
        w = [
            signed_power(probe / size, 1 / field.exponent)
            for field, probe, size in zip(system.fields, probes, sizes, strict=True)
        ]
        with np.errstate(all="ignore"):
            equation.load(system.join(w))
            for field, part in zip(system.fields, equation.parts, strict=True):
                for term in field.terms:
                    rows = np.zeros(field.layout.size)
                    for variable in term.compiled:
                        variable.earlier.x.array[:] = variable.function.x.array
                        rows += row_sizes(
                            assemble_jacobian(system.scratch(field.number, variable.field), [term], variable)
                        )
                    add(field, f"operator {term.operator!r}", rows)
                    add(field, f"operator {term.operator!r}", part.operator([term]), _CANCELLATION * rows)
    return marks


def _spanning(field: Field, u: Array, length: float) -> Array:
    """A smooth probe that runs over the values of u."""
    probe = probe_values(field, length)
    (least, most), (low, high) = bounds(field.comm, probe), bounds(field.comm, u)
    spread = max(high - low, 0.1 * max(-low, high))
    return low + spread * (probe - least) / (most - least) * (1 - 1e-3) + 5e-4 * spread


def _geometric_means(field: Field, material: Expr) -> Array:
    """Over the cells around each node, so that a thin tight layer shows beside an open one."""
    problem, mesh = field.problem, field.problem.mesh
    size = ufl.sqrt(ufl.inner(material, material)) if material.ufl_shape else material
    functions = [one for one in symbolic.inputs([material]) if isinstance(one, ufl.Coefficient)]
    measure = ufl.dx if any(one.ufl_element().is_quadrature for one in functions) else ufl.dx(degree=2)
    cell, count = ufl.TestFunction(fem.functionspace(mesh, ("DG", 0))), owned_cells(mesh)
    form = with_lifted_numbers(ufl.ln(size) * cell * measure, mesh)
    logs = fem.assemble_vector(jit.form(form)).array[:count] / cell_volumes(mesh, cell_nodes(mesh))
    dofs = problem.function_space.dofmap.list[:count]
    return np.exp(summed(problem.initial, dofs, logs[:, None]) / summed(problem.initial, dofs, 1.0))


def format_1_marks(system: System, t: float) -> dict[str, list[float]]:
    """What the operator does to a fixed function, where the Dirichlet values lie, and moments of the data."""
    (field,), comm = system.fields, system.comm
    low, high = meshes.extent(system.mesh)
    x = (field.problem.points[: field.layout.size] - low) / (high - low).max()
    probe = 0.6 + 0.4 * np.sin(x @ [2.3, 3.1, 1.7] + 0.4)
    tests = np.array([probe, probe * probe, probe * np.exp(x @ [0.7, -0.4, 0.3])])
    held, equation = tests[:, field.forcing.fixed], operator_alone(system, 0.0, [1.0])
    equation.load(signed_power(probe, 1 / field.exponent))
    response = equation.parts[0].operator([term for term in field.terms if not isinstance(term.operator, Exchange)])
    marks = {"operator": tests @ response, "boundary": held.sum(axis=1)}
    if t:
        marks["source or boundary flux"] = tests @ field.pose(t, [1.0], [0 * probe]).target
        marks["Dirichlet values"] = held @ field.forcing.values
        if coefficients := field.forcing.coefficients:
            marks["Robin coefficient"] = tests @ np.sum(
                [datum.function.x.array[: probe.size] for datum in coefficients], axis=0
            )
    return {name: np.nan_to_num(totals(comm, values)).tolist() for name, values in marks.items()}
