"""A small error in a datum can be a large one in a result, as where a source and a sink nearly cancel, or u grows.

Solves with slightly other data show how large. The data moves one way whatever its sign, so nothing cancels.
"""

import copy
from collections.abc import Callable, Collection, Mapping
from contextlib import suppress
from dataclasses import replace
from functools import partial, wraps

import numpy as np

from ...backend.types import Expr
from ...callables import may_read
from ...checks import Array
from ...errors import ConvergenceError, InputError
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

_SHARE = 0.02  # far above the error of the steps, and small enough for the response to be about linear
_DRIVES = {Dirichlet: "value", Neumann: "flux", Robin: "ambient", PointSource: "rate"}

type Changes = Callable[[Problem, float], dict[str, object]]  # of a problem's arguments, by some share


def sensitivities(result: Result, levelled: Collection[str], study: Study, kept: Array) -> dict[str, Array]:
    """Return the change in each column at each requested time, for a unit relative error in the data.

    The values of the `levelled` fields stay as they are, since their errors count against their range already.
    """
    fields, before = fields_of(result.problem), columns.at_times(result, study.times)  # type: ignore[arg-type]
    forms = {name: OperatorForms(one, list(result.fields)) for name, one in fields.items()}
    variants: list[dict[str, Changes]] = [{name: partial(_data, is_levelled=name in levelled) for name in fields}]
    if any(
        forms[name].velocities or forms[name].formulas or _has_varying_coefficient(one) for name, one in fields.items()
    ):
        variants.append(dict.fromkeys(fields, _pace))
    if rated := [name for name, one in fields.items() if forms[name].formulas or any(map(_is_patch, one.boundary))]:
        variants.append(dict.fromkeys(rated, _rates))
    found = {name: 0 * values for name, values in before.items()}
    for variant in variants:
        for share in (-_SHARE, _SHARE):  # on one side, the data may leave the range of a formula
            with suppress(ConvergenceError, InputError):
                other = study.solve(_changed(fields, variant, share), result.kept.rtol or 0.0, kept)
                for name, values in columns.at_times(other, study.times).items():
                    found[name] = np.fmax(found[name], np.abs(values - before[name]) / _SHARE)
                break
    return found


def _changed(fields: Mapping[str, Problem], variant: Mapping[str, Changes], share: float) -> Problem | Coupled:
    changed = dict(fields)
    for name, changes in variant.items():
        one = fields[name]
        arguments = {"initial": one.initial_data.as_stated()} | changes(one, share)
        changed[name] = one.rebuilt(one.mesh, one.degree, **arguments)
    return changed[""] if "" in changed else Coupled(**changed)


def _has_varying_coefficient(problem: Problem) -> bool:
    materials = (given for _, given, _ in problem.materials.known.values())
    held = (one for one in problem.boundary if isinstance(one, Dirichlet) and problem.mesh.topology.dim > 1)
    return any(callable(one) or isinstance(one, Mapping) for one in materials) or any(callable(one.on) for one in held)


def _is_patch(condition: object) -> bool:
    return isinstance(condition, Robin) and (callable(condition.on) or callable(condition.coefficient))


def _data(problem: Problem, share: float, is_levelled: bool) -> dict[str, object]:
    moved, initial = partial(_moved, share=share), problem.initial_data.as_stated()
    return {
        "initial": initial if is_levelled else moved(initial, 1),
        "initial_rate": moved(problem.rate_data.given, 1),
        "source": [moved(one, 2) for one in problem.sources],
        "boundary": [moved(one, 2) if isinstance(one, Neumann) or not is_levelled else one for one in problem.boundary],
    }


def _pace(problem: Problem, share: float) -> dict[str, object]:
    """Another capacity does what other coefficients in the operator would."""
    return {"capacity": _moved(problem.capacity, 1, share)}


def _rates(problem: Problem, share: float) -> dict[str, object]:
    """Move the reactions, and the other way the patches of exchange, which mostly take away."""

    def reacting(term: Operator) -> Operator:
        if not isinstance(term, Reaction):
            return term
        changed = copy.copy(term)
        changed.rate = wraps(term.rate)(lambda **named: _moved_value(term.rate(**named), share))
        return changed

    def exchanging(one: Expr) -> object:
        return replace(one, coefficient=_moved(one.coefficient, 2, -share)) if _is_patch(one) else one

    operator = Sum(tuple(map(reacting, terms_of(problem.operator))))
    operator.lumped = problem.operator.lumped
    return {"operator": operator, "boundary": list(map(exchanging, problem.boundary))}


def _moved(given: Expr, arguments: int, share: float) -> object:
    """Add a share of its size to a datum of any kind. If it is a function, it takes so many `arguments`."""
    if isinstance(given, Mapping):
        return {region: _moved(entry, arguments, share) for region, entry in given.items()}
    for kind, name in _DRIVES.items():
        if isinstance(given, kind):
            return replace(given, **{name: _moved(getattr(given, name), 1 if kind is PointSource else 2, share)})  # type: ignore[type-var]
    if not callable(given) or data.is_symbolic(given):
        return _moved_value(given, share)

    def of_all(*values: object) -> Array:
        return _moved_value(np.asarray(given(*values), float), share)

    of_all.jump_times = getattr(given, "jump_times", None)  # type: ignore[attr-defined]
    return of_all if arguments == 1 or may_read(given, 1) else lambda x: of_all(x, 0.0)


def _moved_value(value: Expr, share: float) -> Expr:
    return value + share * abs(value)
