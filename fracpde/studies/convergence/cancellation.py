"""A record that is what a source and a sink leave of each other feels an error in either many times over.

A solve in which all that works against the solution's sign is a little weaker shows how many times.
"""

from collections.abc import Callable, Mapping
from dataclasses import replace

import numpy as np
import ufl

from ...backend.reductions import bounds
from ...backend.types import Expr, Function
from ...callables import may_read
from ...checks import Array
from ...errors import ConvergenceError
from ...model import data
from ...model.boundary import Dirichlet, Neumann, Robin
from ...model.coupled import Coupled, fields_of
from ...model.problem import Problem
from ...model.sources import PointSource
from ...run.result import Result
from . import columns
from .study import Study

_WEAKENING = 0.03  # far above the error of the steps, and small enough for the response to be about linear
_DRIVES = {Dirichlet: "value", Neumann: "flux", Robin: "ambient", PointSource: "rate"}


def cancelled_amounts(result: Result, study: Study, kept: Array) -> dict[str, Array]:
    """Return how much of each record has cancelled at each requested time, from both sides together."""
    weaker = {}
    for name, problem in fields_of(result.problem).items():  # type: ignore[arg-type]
        final: Function = (result[name] if name else result).final
        weaker[name] = _weaker_problem(problem, 1.0 if sum(bounds(problem.mesh.comm, final.x.array)) >= 0 else -1.0)
    try:
        other = study.solve(weaker[""] if "" in weaker else Coupled(**weaker), result.kept.rtol or 0.0, kept)
    except ConvergenceError:
        return {}
    before, after = (columns.at_times(one, study.times) for one in (result, other))
    return {name: 2 * np.abs(after[name] - before[name]) / _WEAKENING for name in study.record}


def _weaker_problem(problem: Problem, sign: float) -> Problem:
    initial, rate = (_weaker(given, sign, 1) for given in (problem.initial_data.as_stated(), problem.rate_data.given))
    source, boundary = ([_weaker(one, sign, 2) for one in some] for some in (problem.sources, problem.boundary))
    changes = {"initial": initial, "initial_rate": rate, "source": source, "boundary": boundary}
    return problem.rebuilt(problem.mesh, problem.degree, **changes)


def _weaker(given: Expr, sign: float, arguments: int) -> object:
    """Shrink a datum where it has the other sign. If it is a function, it takes so many `arguments`."""
    if isinstance(given, Mapping):
        return {region: _weaker(entry, sign, arguments) for region, entry in given.items()}
    for kind, name in _DRIVES.items():
        if isinstance(given, kind):
            return replace(given, **{name: _weaker(getattr(given, name), sign, 1 if kind is PointSource else 2)})  # type: ignore[type-var]
    if data.is_symbolic(given):
        return given - _WEAKENING * sign * ufl.min_value(sign * given, 0)
    return _weaker_function(given, sign, arguments) if callable(given) else float(_shrunk(given, sign))


def _weaker_function(given: Callable[..., Array], sign: float, arguments: int) -> Callable[..., Array]:
    def of_all(*values: object) -> Array:
        return _shrunk(given(*values), sign)

    of_all.jump_times = getattr(given, "jump_times", None)  # type: ignore[attr-defined]
    return of_all if arguments == 1 or may_read(given, 1) else lambda x: of_all(x, 0.0)


def _shrunk(values: Array, sign: float) -> Array:
    return values - _WEAKENING * sign * np.minimum(np.multiply(sign, values), 0)
