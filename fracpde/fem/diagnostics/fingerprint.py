"""A checkpoint recognises a finite element problem by its fingerprint."""

from collections import Counter

import numpy as np
import ufl
from dolfinx import fem

from ...backend import jit, symbolic
from ...backend.cells import cell_nodes, cell_volumes, owned_cells, summed
from ...backend.numbers import with_lifted_numbers
from ...backend.reductions import bounds, largest, totals
from ...backend.types import Expr
from ...checks import Array
from ...fingerprint import Fingerprint
from ...model import meshes
from ..assembly.equation import operator_alone
from ..assembly.field import Field
from ..assembly.nodal import signed_power
from ..assembly.states import States
from ..assembly.system import System
from ..assembly.terms import assemble_jacobian
from ..base.matrices import row_sizes
from .properties import probe_values

_CANCELLATION = 1e4  # a residual may lose this many rounding units of its row, since the probe's own values are rounded


def fingerprint_of(system: System, states: States, t: float, state: Array) -> Fingerprint:
    """Take the data at time t, and the operators' response near `state`. At t = 0 neither has been used yet."""
    fingerprint = Fingerprint()

    def add(field: Field, name: str, values: Array, size: Array | float = 0.0) -> str:
        label = f"{name} of field {system.names[field.number]}" if system.names else name
        counts[label] += 1
        label += f" ({counts[label]})" if counts[label] > 1 else ""
        fingerprint.add(label, *(states.on_field(field.number, one + 0 * field.free) for one in (values, size)))
        return label

    counts: Counter[str] = Counter()
    for field, u in zip(system.fields, states.values(state), strict=True):
        problem = field.problem
        add(field, "boundary", field.free)
        add(field, "capacity", field.mass.unit * field.mass.diagonal)
        add(field, "initial_rate", rate := problem.rate_data.current(), largest(field.comm, rate))
        for sums, dofs in field.mass.each(field.mass.row_sums):
            add(field, "regions of the kernels", np.bincount(np.arange(u.size)[dofs], sums, u.size), 1e3)
        stated = list(map(problem.materials, problem.diffusivities))
        asked = [one for term in field.terms for one in term.weak.materials if not any(one is own for own in stated)]
        for place, material in enumerate([*stated, *asked]):
            if not isinstance(material, ufl.Constant):
                label = add(field, "diffusivity in the operator", _geometric_means(field, material))
                if place >= len(stated):
                    fingerprint.optional.add(label)
        for nodal in field.user_maps:
            add(field, nodal.name, nodal.of(_spanning(field, u, system.length)), largest(field.comm, nodal.of(u)))
        if t:
            field.forcing.update(t)
            for name, vector, _ in field.forcing.loads:
                add(field, f"source or boundary flux ({name})", load := vector(t), largest(field.comm, load))
            dirichlet = np.bincount(field.forcing.constrained, field.forcing.values, u.size)
            add(field, "Dirichlet values", dirichlet, field.forcing.largest_value)
    for number, (_, entries, orders, _) in enumerate(states.derivatives, 1):
        if t and orders:
            values = np.zeros(states.size)
            values[entries] = orders(t).values
            fingerprint.add(f"variable order ({number})", values)
    unit = [probe_values(field, system.length) for field in system.fields]
    near = [_spanning(field, u, system.length) for field, u in zip(system.fields, states.values(state), strict=True)]
    for probes in (unit, near) if t else ():
        sizes = [largest(system.comm, probe) or 1.0 for probe in probes]
        equation = operator_alone(system, t, sizes)
        each = zip(system.fields, probes, sizes, strict=True)
        w = [signed_power(probe / size, 1 / field.exponent) for field, probe, size in each]
        with np.errstate(all="ignore"):
            equation.load(system.join(w))
            for field, part in zip(system.fields, equation.parts, strict=True):
                for term in (one.as_in_checkpoints() for one in field.terms):
                    rows = np.zeros(field.layout.size)
                    for variable in term.compiled:
                        variable.earlier.x.array[:] = variable.function.x.array
                        scratch = system.scratch(field.number, variable.field)
                        rows += row_sizes(assemble_jacobian(scratch, [term], variable))
                    add(field, f"operator {term.operator!r}", rows)
                    add(field, f"operator {term.operator!r}", part.operator([term]), _CANCELLATION * rows)
    return fingerprint


def _spanning(field: Field, u: Array, length: float) -> Array:
    """Return a smooth probe that runs over the values of u."""
    probe = probe_values(field, length)
    (least, most), (low, high) = bounds(field.comm, probe), bounds(field.comm, u)
    spread = max(high - low, 0.1 * max(-low, high))
    return low + spread * (probe - least) / (most - least) * (1 - 1e-3) + 5e-4 * spread


def _geometric_means(field: Field, material: Expr) -> Array:
    """Average a material geometrically around each node, so that a thin tight layer shows beside an open one."""
    problem, mesh = field.problem, field.problem.mesh
    size = ufl.sqrt(ufl.inner(material, material)) if material.ufl_shape else material
    functions = [one for one in symbolic.inputs([material]) if isinstance(one, ufl.Coefficient)]
    measure = ufl.dx if any(one.ufl_element().is_quadrature for one in functions) else ufl.dx(degree=2)
    cell, count = ufl.TestFunction(fem.functionspace(mesh, ("DG", 0))), owned_cells(mesh)
    form = with_lifted_numbers(ufl.ln(size) * cell * measure, mesh)
    logs = fem.assemble_vector(jit.form(form)).array[:count] / cell_volumes(mesh, cell_nodes(mesh))
    dofs = problem.function_space.dofmap.list[:count]
    return np.exp(summed(problem.initial, dofs, logs[:, None]) / summed(problem.initial, dofs, 1.0))


def format_1_fingerprint(system: System, t: float) -> dict[str, list[float]]:
    """Return the operator's response to a fixed function, the place of the Dirichlet values, and the data's moments."""
    (field,), comm = system.fields, system.comm
    low, high = meshes.extent(system.mesh)
    x = (field.problem.points[: field.layout.size] - low) / (high - low).max()
    probe = 0.6 + 0.4 * np.sin(x @ [2.3, 3.1, 1.7] + 0.4)
    tests = np.array([probe, probe * probe, probe * np.exp(x @ [0.7, -0.4, 0.3])])
    dirichlet, equation = tests[:, field.forcing.constrained], operator_alone(system, 0.0, [1.0])
    equation.load(signed_power(probe, 1 / field.exponent))
    own = [term.as_in_checkpoints() for term in field.terms if term not in field.exchanges]
    response = equation.parts[0].operator(own)
    fingerprint = {"operator": tests @ response, "boundary": dirichlet.sum(axis=1)}
    if t:
        fingerprint["source or boundary flux"] = tests @ field.pose(t, [], []).target
        fingerprint["Dirichlet values"] = dirichlet @ field.forcing.values
        if coefficients := field.forcing.coefficients:
            fingerprint["Robin coefficient"] = tests @ sum(one.function.x.array[: probe.size] for one in coefficients)
    return {name: np.nan_to_num(totals(comm, values)).tolist() for name, values in fingerprint.items()}
