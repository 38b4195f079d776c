"""What a run returns."""

import math
import os
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import TYPE_CHECKING

import numpy as np
from numpy.typing import ArrayLike

from .. import checks
from ..checks import Array
from ..errors import InputError
from ..io import time_plots
from ..notices import warn
from ..ode.discretisation import vector_norm
from .discretisations import AnyProblem, Solution
from .measure import norm_name
from .sampling import Interpolated, filled_in, interpolate

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

_SAME_TIME = 1e-9
_LAST_TENTH = 0.9  # of the end time
_FLOOR = 1e-3  # of the size to come, for a column that rises from zero
_DOUBTFUL = 30.0  # times rtol: an interpolated norm that is this uncertain has a kink in its step
_ONE_SIDED = 3.0  # on the uncertainty before the first row, where all that is known lies to one side


@dataclass(frozen=True)
class Stats:
    """This is the cost of a run, with the parts before a restart."""

    steps: int = 0
    solves: int = 0  # nonlinear solves, rejected ones too
    newton_iterations: int = 0
    history_vectors: int = 0  # the most vectors of the solution's size that the scheme held at once
    seconds: float = 0.0


@dataclass(frozen=True)
class Kept:
    """The states that `keep=` asked for, and what else a result needs to know of its run."""

    states: Mapping[float, Solution] = field(default_factory=dict)
    resumed_at: float = 0.0
    rtol: float | None = None
    atol: float = 0.0
    exponent: float = 1.0  # of the power of t in which the start of the run is smoothest
    fluxes: tuple[str, ...] = ()  # the names of the records that are a flux through a Dirichlet wall


@dataclass(frozen=True, eq=False, repr=False)
class Result:
    """A run, step by step from t = 0. All but the states is the same on every rank."""

    times: Array
    norms: dict[float, Array]
    records: dict[str, Array]
    final: Solution  # the last state: a DOLFINx `Function`, a dictionary of them, or an array
    values: Array | None  # for an ODE, a row for each time; 1-D for a scalar
    stats: Stats
    predicted_decay_rate: float | None
    warnings: tuple[str, ...] = ()  # the text of each `AccuracyWarning` that the run gave
    problem: AnyProblem | None = None  # the problem that was solved; after `converge`, on its final mesh
    error: Mapping[str, float] | None = None
    """After `converge`: the estimated relative error of each column, and of the field as "u"."""
    levels: Sequence[object] = ()  # after `converge`: the solves that it took. It prints as a table
    fields: Mapping[str, "Result"] = field(default_factory=dict)
    kept: Kept = field(default_factory=Kept)

    def __repr__(self) -> str:
        last = ", ".join(f"{name} = {values[-1]:.6g}" for name, values in list(self.columns().items())[1:9])
        warned = f"; {len(self.warnings)} warning(s)" if self.warnings else ""
        error = f"; error about {max(self.error.values()):.1e}" if self.error else ""
        return f"<Result: {self.stats.steps} steps to t = {self.times[-1]:.6g}, where {last}{error}{warned}>"

    def __getitem__(self, name: str) -> "Result":
        """Return the result of one field of a `Coupled` problem."""
        if name not in self.fields:
            hint = checks.suggestion(str(name), self.fields) if self.fields else "only a Coupled problem has fields"
            raise InputError(f"the result has no field {name!r}; {hint}. Records are in result.records.")
        return self.fields[name]

    def columns(self) -> dict[str, Array]:
        """Return the table, with the names that norms.csv has."""
        table = {"t": self.times} | {norm_name(s): values for s, values in self.norms.items()} | self.records
        if self.values is not None:
            table |= {"y": self.values} if self.values.ndim == 1 else {f"y{i}": y for i, y in enumerate(self.values.T)}
        return table | {f"{name}.{norm_name(s)}": v for name, one in self.fields.items() for s, v in one.norms.items()}

    def at(self, t: float) -> Solution:
        """Return the state at a time that `keep=` named, or at the end. For an ODE, at any step."""
        t, kept = checks.number("t", t), self.kept
        known = {self.times.item(-1): self.final, **kept.states}
        if abs((nearest := min(known, key=lambda time: abs(time - t))) - t) <= _SAME_TIME * abs(t):
            return known[nearest]
        step = int(np.abs(self.times - t).argmin())
        if self.values is not None and abs(self.times[step] - t) <= _SAME_TIME * abs(t):
            return self.values[step].copy()
        if not 0 <= t <= self.times[-1]:
            raise InputError(f"t = {t:g} lies outside the run, which ended at t = {self.times[-1]:.10g}")
        if t < kept.resumed_at and self.values is None:
            raise InputError(
                f"the state at t = {t:g} is not there: the run was resumed at t = {kept.resumed_at:g}, and a "
                "checkpoint holds no earlier states. Look in the output's fields, or solve from the start."
            )
        listed = ", ".join(f"{time:.10g}" for time in sorted(known)[:12])
        raise InputError(f"the state at t = {t:.10g} was not kept; pass keep=[{t:.10g}] to solve. Kept: {listed}")

    def sample(self, times: ArrayLike) -> dict[str, Array]:
        """Return each column at any times within the run, by interpolation between its steps."""
        wanted, end = checks.array("times", times), self.times.item(-1)
        if (outside := wanted[(wanted < 0) | (wanted > end * (1 + 1e-12))]).size:
            raise InputError(f"times must lie within the run, from 0 to {end:.10g}, but one is {outside.flat[0]:.10g}")
        flat, columns = np.minimum(wanted.ravel(), end), self.columns()
        steps = columns.pop("t")
        found = {name: interpolate(steps, flat, values, self.kept.exponent) for name, values in columns.items()}
        table = {name: samples.values for name, samples in found.items()}
        components = [] if self.values is None else list(table)[-self.values[0].size :]
        if components:  # a norm has a kink where the solution crosses zero, and the components have none
            rows = np.transpose([table[name] for name in components]).tolist()
            table |= {norm_name(s): np.array([vector_norm(row, s) for row in rows]) for s in self.norms}
        norms = [norm_name(s) for s in self.norms]
        for name in (name for name in columns if not (components and name in norms)):
            doubtful = self._doubtful(flat, np.abs(columns[name]), found[name])
            if (early := doubtful[doubtful < steps[min(1, steps.size - 1)]]).size:
                advice = f"too late to sample {early[0]:.6g}; put it in `times`"
                warn(f"the run's steps begin at t = {steps[1]:.6g}, {advice}")
                break
            if doubtful.size and name in norms:
                advice = "where sampling misses the tolerance; put that time in `times`"
                warn(f"{name} has a kink near t = {doubtful[0]:.6g}, {advice}")
        return {"t": wanted} | {name: values.reshape(wanted.shape) for name, values in table.items()}

    def _doubtful(self, times: Array, sizes: Array, samples: Interpolated) -> Array:
        """Return the times at which a column's samples may miss the tolerance."""
        if not self.kept.rtol:
            return times[:0]
        ahead = np.maximum.accumulate(sizes[::-1])[::-1][self.times.searchsorted(times)]
        scale = np.maximum(np.interp(times, self.times, sizes), _FLOOR * ahead)
        errors = np.where(self.times.searchsorted(times) > 1, samples.errors, _ONE_SIDED * samples.roughness)
        return times[errors > _DOUBTFUL * (self.kept.rtol * scale + self.kept.atol)]

    def decay_rate(self, s: float | None = None) -> float:
        """q in ‖u‖ ~ t^(−q), over the last tenth of the run, in the L^s norm (by default the first one measured).

        It is NaN if there are fewer than two steps, or if the norm is 0.
        """
        s = next(iter(self.norms)) if s is None else s
        if s not in self.norms:
            raise InputError(f"the norm s = {s} was not measured; pass norms=({s},) to solve")
        times, norms = self.times, self.norms[s]
        start = _LAST_TENTH * times[-1]
        step = max(int(np.searchsorted(times, start, side="right")) - 1, 1)
        if times.size < 3 or not (norms[step] > 0 and norms[-1] > 0):
            return math.nan
        if self.kept.rtol:  # an adaptive run's last step may be longer than that
            earlier = interpolate(times, np.array([start]), norms, self.kept.exponent).values.item()
        else:
            start, earlier = times[step], norms[step]
        return (math.log(earlier) - math.log(norms[-1])) / math.log(times[-1] / start) if earlier > 0 else math.nan

    def plot(
        self,
        path: str | os.PathLike[str] | None = None,
        *,
        ax: "Axes | None" = None,
        label: str | None = None,
        records: Sequence[str] | bool | None = None,
    ) -> "Figure":
        """Draw the norms on log-log axes, with the predicted slope, and return the Matplotlib figure.

        With `records`, draw those columns against time instead; `True` stands for all the records.
        With `path`, rank 0 saves it there. With `ax`, the curves are added to those axes.
        """
        if records is None or records is False:
            return time_plots.decay(*curves_of(self, self.norms), self.predicted_decay_rate, path, ax, label)
        columns = self.columns()
        names = list(self.records) if records is True else [records] if isinstance(records, str) else list(records)
        for name in names:
            if name not in columns:
                raise InputError(
                    f"records names {name!r}, which was not recorded; {checks.suggestion(str(name), columns)}"
                )
        if not names:
            raise InputError("there is no record to draw; pass record= to solve")
        drawn = curves_of(self, {name: columns[name] for name in names})
        return time_plots.curves(*drawn, path, ax, label, fluxes=self.kept.fluxes, managed=path is None)


def curves_of[K](result: Result, columns: dict[K, Array]) -> tuple[Array, dict[K, Array]]:
    """Return the times and values to draw. Adaptive steps can be long; a fixed grid is drawn as it is."""
    return filled_in(result.times, columns, result.kept.exponent) if result.kept.rtol else (result.times, columns)
