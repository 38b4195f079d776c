"""These readers take norms and records from a state."""

import math
from collections.abc import Callable

import numpy as np
import ufl

from ... import checks
from ...backend import jit
from ...backend.cells import assembled
from ...backend.reductions import largest, total, totals
from ...checks import Array
from ...errors import InputError
from ...integrators import Reader, Recordable
from ...model import parts
from ...model.records import Mass, PointValue
from ...model.symmetry import weight
from ...timestepping.records import Records
from ..assembly.field import Field
from ..assembly.states import States
from ..assembly.system import System
from ..base.measures import volume
from ..base.points import point_weights
from .norms import Norm


def field_of(system: System, record: Recordable) -> Field:
    name, kind = record.field, type(record).__name__
    if name is None and len(system.fields) == 1:
        return system.fields[0]
    if not system.names:
        raise InputError(f"{kind} has field = {name!r}, but only a Coupled problem has fields; remove it")
    if name is None:
        raise InputError(f"{kind} must say which field it measures; give field= one of: {', '.join(system.names)}")
    if name not in system.names:
        raise InputError(f"{kind} has the unknown field {name!r}; {checks.suggestion(str(name), system.names)}")
    return system.fields[system.names.index(name)]


def linear_reader(states: States, field: Field, record: Mass | PointValue) -> Reader:
    problem = field.problem
    if isinstance(record, PointValue):
        weights = states.on_field(field.number, point_weights("PointValue x", record.x, problem))
    elif record.on is None:
        weights = states.on_field(field.number, field.mass.unit * field.mass.weights, stored=True)
    else:
        density = problem.materials(problem.capacity) * weight(problem.function_space)
        measure = volume(problem.mesh, parts.cells(problem.mesh, record.on))
        form = density * ufl.TestFunction(problem.function_space) * measure
        weights = states.on_field(field.number, assembled(problem.initial, jit.form(form)), stored=True)
    return Reader(lambda t, solved: total(field.comm, weights @ solved.state), weights)


def for_step_control(states: States, system: System, weights: Array, initial: Array, has_function: bool) -> Records:
    """Describe the records with these rows of `weights`. A user's function counts as one more for each field."""
    comm, count = system.comm, len(weights)
    fields = [np.eye(states.quantities)[column] for column in states.columns] * has_function
    sums = totals(comm, np.abs(weights).sum(axis=1))
    gains = np.vstack((sums[:, None] * (states.peaks(weights) > 0), *fields))
    padded = np.vstack((weights, np.zeros((len(fields), states.size))))
    spread = gains @ states.peaks((states.sizes(initial) - np.abs(initial))[None])[0]
    return Records(
        lambda rows: totals(comm, rows @ padded.T), states.peaks, gains, np.arange(len(gains)) >= count, spread
    )


def field_norm(field: Field, s: float) -> Callable[[Array], float]:
    if s != 2:
        return Norm(field.problem.initial, s)

    def by_mass_matrix(u: Array) -> float:
        scale = largest(field.comm, u) or 1.0
        unit = u / scale
        square = total(field.comm, unit @ field.layout.times(field.mass.plain, unit))
        return scale * math.sqrt(field.mass.plain_unit * square)

    return by_mass_matrix
