"""Solving the user's model for some values of its parameters, and comparing it with the measurements."""

import inspect
from collections.abc import Callable, Mapping
from typing import NamedTuple, cast

import numpy as np
from numpy.typing import ArrayLike

from ... import checks
from ...checks import Array
from ...errors import FracPDEError, InputError
from ...integrators import Recordable
from ...notices import muted
from ...parallel import Comm, OneRank
from ...run.discretisations import AnyProblem
from ...run.measure import Record
from ...run.result import Result
from ...run.solve import solve
from ...timestepping.adaptive.stepper import Adaptive
from .inputs import Series

type Records = Mapping[str, Record] | None
type Model = Callable[..., AnyProblem | tuple[AnyProblem, Records]]

_MESH_RTOL = 1e-6  # as in `solve`; the mesh's error is larger
_ODE_RTOL = 1e-9  # steps are cheap, and this gives the parameters to five digits
_MOST_LANDINGS = 100  # with more times, interpolating between steps is as good and much cheaper
_RANGES, _LEAST_SHARE = 10.0, 1e-5  # the size of a record on a high level: in its ranges, and at least of that level
_DISTINCT = 1e-6  # of t: times closer than this are not both landed on


class Evaluation(NamedTuple):
    values: Array
    fitted: Array  # the model at each measurement, column after column
    residuals: Array  # (fitted − measured) / sigma
    result: Result
    record: Records
    data_size: float  # the norm of the weighted measurements, to which the solver's error is relative
    model_size: float  # the same for the fitted values

    @property
    def cost(self) -> float:
        return float(self.residuals @ self.residuals)


class Evaluations:
    """Every rank gets the same numbers, so all of them take the same path through a search."""

    def __init__(
        self, model: Model, names: list[str], series: dict[str, Series], times: ArrayLike, rtol: float | None
    ) -> None:
        _require_arguments(model, names)
        self._model, self.names, self.series = model, names, series
        self._t, self.measured, self.sigma = map(np.concatenate, zip(*series.values(), strict=True))
        self._times = _landings(self._t, checks.array("times", times).ravel())
        self._scheme = None if rtol is None else Adaptive(rtol)
        self.comm = cast("Comm", OneRank())
        self.solves = 0
        self.last_failure = ""

    @property
    def rtol(self) -> float:
        return self._scheme.rtol if self._scheme else _MESH_RTOL

    def at(self, values: Array) -> Evaluation:
        with muted(), np.errstate(all="ignore"):
            made = self._model(**dict(zip(self.names, values.tolist(), strict=True)))
            if isinstance(made, tuple) and len(made) != 2:
                raise InputError("model must return (problem, record), or an ODE problem alone")
            return self.solved(values, *made) if isinstance(made, tuple) else self.solved(values, made, None)

    def attempt(self, values: Array) -> Evaluation | None:
        """None if these values make no problem, or one that cannot be solved."""
        # Only our own errors are known to reach all ranks.
        failures = (FracPDEError,) if self.comm.size > 1 else (FracPDEError, ArithmeticError, ValueError)
        try:
            return self.at(values)
        except failures as error:
            self.last_failure = str(error)
            return None

    def solved(self, values: Array, problem: AnyProblem, record: Records) -> Evaluation:
        """The result keeps its warnings, for the report to give if this trial turns out to be the best."""
        if mesh := getattr(problem, "mesh", None):
            self.comm = mesh.comm
        self._scheme = self._scheme or Adaptive(_MESH_RTOL if mesh else _ODE_RTOL)
        self.solves += 1
        with muted():
            result = solve(problem, self._times, self._scheme, record=record, progress=False)
            columns = result.sample(self._t)
        for name in self.series:
            if name not in columns:
                known = checks.suggestion(name, list(columns)[1:])
                raise InputError(f"data has the column {name!r}, which the model does not record; {known}")
        fitted = np.concatenate([self.split(columns[name])[name] for name in self.series])
        if not np.isfinite(fitted).all():
            raise InputError("the model gives NaN or infinite values at some times of the data")
        ceilings = np.concatenate([_ceiling(one, result, name, record) for name, one in self.series.items()])
        data, model = np.linalg.norm(np.minimum(np.abs([self.measured, fitted]), ceilings) / self.sigma, axis=1)
        residuals = (fitted - self.measured) / self.sigma
        return Evaluation(values.copy(), fitted, residuals, result, record, float(data) or 1.0, float(model))

    def split(self, flat: Array) -> dict[str, Array]:
        """Something with an entry for each measurement, by column."""
        ends = np.cumsum([one.t.size for one in self.series.values()])
        return dict(zip(self.series, np.split(flat, ends[:-1]), strict=True))

    def rmse(self, trial: Evaluation) -> float:
        return float(np.sqrt(np.mean((trial.fitted - self.measured) ** 2)))


def _ceiling(series: Series, result: Result, name: str, record: Records) -> Array:
    """Return the most that each measurement counts for. The steps hold a record to its range, not its level."""
    if not isinstance((record or {}).get(name), Recordable):
        return np.full(series.t.size, np.inf)
    history = result.records[name]
    span = max(np.ptp(history[np.isfinite(history)]), np.ptp(series.measured))
    return np.maximum(_RANGES * span, _LEAST_SHARE * np.abs(series.measured))


def _require_arguments(model: Model, names: list[str]) -> None:
    if not callable(model):
        raise InputError(f"model must be a function of the parameters that returns a problem, not {model!r:.80}")
    try:
        inspect.signature(model).bind(**dict.fromkeys(names))
    except TypeError as error:
        raise InputError(f"model must take the parameters ({', '.join(names)}) by name: {error}") from None


def _landings(t: Array, jumps: Array) -> Array:
    """The jumps, and the times of the measurements or an even choice among them."""
    if (jumps < 0).any():
        raise InputError(f"times must not be negative, but one is {jumps.min():g}")
    distinct = np.unique(t[t > 0])
    chosen = distinct[np.unique(np.linspace(0, distinct.size - 1, _MOST_LANDINGS).round().astype(int))]
    jumps = jumps[(jumps > 0) & (jumps < (1 - _DISTINCT) * distinct[-1])]
    times = np.union1d(chosen, jumps)
    crowded = np.diff(times) < _DISTINCT * times[1:]
    crowded = np.append(crowded, False) | np.append(False, crowded & np.isin(times[:-1], jumps))
    return np.union1d(times[~crowded], jumps)
