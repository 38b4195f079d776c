"""A small error in a datum can be a large one in a result, as where a source and a sink nearly cancel, or u grows.

Solves with slightly smaller data show how large. The data is lowered whatever its sign, so nothing cancels.
"""

import copy
from collections.abc import Callable, Collection, Mapping
from contextlib import suppress
from dataclasses import replace
from functools import wraps

import numpy as np

from ...backend.types import Expr
from ...callables import may_read
from ...checks import Array
from ...errors import ConvergenceError
from ...model import data
from ...model.boundary import Dirichlet, Neumann, Robin
from ...model.coupled import Coupled, fields_of
from ...model.problem import Problem
from ...model.sources import PointSource
from ...operators.base import Operator, Sum, terms_of
from ...operators.reaction import Reaction
from ...run.result import Result
from . import columns
from .forms import OperatorForms
from .study import Study

_LOWERING = 0.02  # far above the error of the steps, and small enough for the response to be about linear
_DRIVES = {Dirichlet: "value", Neumann: "flux", Robin: "ambient", PointSource: "rate"}


def sensitivities(result: Result, levelled: Collection[str], study: Study, kept: Array) -> dict[str, Array]:
    """Return the change in each column at each requested time, for a unit relative error in the data.

    The values of the `levelled` fields stay as they are, since their errors count against their range already.
    """
    fields, before = fields_of(result.problem), columns.at_times(result, study.times)  # type: ignore[arg-type]
    forms = {name: OperatorForms(one, list(result.fields)) for name, one in fields.items()}
    variants = [{name: _with_lower_data(one, forms[name], name in levelled) for name, one in fields.items()}]
    if any(forms[name].data() or _has_varying_material(one) for name, one in fields.items()):
        variants.append({name: _at_another_pace(one) for name, one in fields.items()})
    found = {name: 0 * values for name, values in before.items()}
    for variant in variants:
        with suppress(ConvergenceError):
            other = study.solve(variant[""] if "" in variant else Coupled(**variant), result.kept.rtol or 0.0, kept)
            for name, values in columns.at_times(other, study.times).items():
                found[name] = np.fmax(found[name], np.abs(values - before[name]) / _LOWERING)
    return found


def _has_varying_material(problem: Problem) -> bool:
    return any(callable(given) or isinstance(given, Mapping) for _, given, _ in problem.materials.known.values())


def _at_another_pace(problem: Problem) -> Problem:
    """A smaller capacity does what larger coefficients in the operator would."""
    changes = {"initial": problem.initial_data.as_stated(), "capacity": _lower(problem.capacity, 1)}
    return problem.rebuilt(problem.mesh, problem.degree, **changes)


def _with_lower_data(problem: Problem, forms: OperatorForms, is_levelled: bool) -> Problem:
    initial = problem.initial_data.as_stated()
    changes = {
        "initial": initial if is_levelled else _lower(initial, 1),
        "initial_rate": _lower(problem.rate_data.given, 1),
        "source": [_lower(one, 2) for one in problem.sources],
        "boundary": [
            _lower(one, 2) if isinstance(one, Neumann) or not is_levelled else one for one in problem.boundary
        ],
    }
    if forms.switches():
        changes["operator"] = operator = Sum(tuple(map(_with_lower_rate, terms_of(problem.operator))))
        operator.lumped = problem.operator.lumped
    return problem.rebuilt(problem.mesh, problem.degree, **changes)


def _with_lower_rate(term: Operator) -> Operator:
    if not isinstance(term, Reaction):
        return term
    changed = copy.copy(term)
    changed.rate = wraps(term.rate)(lambda **named: _lowered(term.rate(**named)))
    return changed


def _lower(given: Expr, arguments: int) -> object:
    """Lower a datum of any kind. If it is a function, it takes so many `arguments`."""
    if isinstance(given, Mapping):
        return {region: _lower(entry, arguments) for region, entry in given.items()}
    for kind, name in _DRIVES.items():
        if isinstance(given, kind):
            return replace(given, **{name: _lower(getattr(given, name), 1 if kind is PointSource else 2)})  # type: ignore[type-var]
    return _lower_function(given, arguments) if callable(given) and not data.is_symbolic(given) else _lowered(given)


def _lower_function(given: Callable[..., Array], arguments: int) -> Callable[..., Array]:
    def of_all(*values: object) -> Array:
        return _lowered(np.asarray(given(*values), float))

    of_all.jump_times = getattr(given, "jump_times", None)  # type: ignore[attr-defined]
    return of_all if arguments == 1 or may_read(given, 1) else lambda x: of_all(x, 0.0)


def _lowered(value: Expr) -> Expr:
    return value - _LOWERING * abs(value)
