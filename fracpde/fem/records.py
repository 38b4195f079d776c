"""Reading norms and records from a state."""

import math
from collections.abc import Callable

import ufl

from .. import checks
from ..backend import jit
from ..backend.cells import assembled
from ..backend.reductions import largest, total
from ..checks import Array
from ..errors import InputError
from ..model import parts
from ..model.records import Mass, PointValue
from ..model.symmetry import weight
from ..recordable import Reader, Recordable
from .field import Field
from .measures import volume
from .norms import Norm
from .points import point_weights
from .states import States
from .system import System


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
        weights = states.on_field(field.number, field.masses.cell * field.masses.weights, stored=True)
    else:
        density = problem.materials(problem.capacity) * weight(problem.function_space)
        form = (
            density
            * ufl.TestFunction(problem.function_space)
            * volume(problem.mesh, parts.cells(problem.mesh, record.on))
        )
        weights = states.on_field(field.number, assembled(problem.initial, jit.form(form)), stored=True)
    return Reader(lambda t, state: total(field.comm, weights @ state), weights)


def field_norm(field: Field, s: float) -> Callable[[Array], float]:
    if s != 2:
        return Norm(field.problem.initial, s)

    def by_mass_matrix(u: Array) -> float:
        scale = largest(field.comm, u) or 1.0
        unit = u / scale
        return scale * math.sqrt(
            field.masses.unit * total(field.comm, unit @ field.layout.times(field.masses.plain, unit))
        )

    return by_mass_matrix
