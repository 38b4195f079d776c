"""What a convergence study of an ODE and one on a mesh share."""

import sys
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace

import numpy as np

from ...checks import Array
from ...io.progress import is_watched
from ...launcher import world_rank
from ...notices import muted, warn
from ...run.discretisations import AnyProblem
from ...run.job import Files, Readings, open_job
from ...run.loop import Plan
from ...run.measure import Record
from ...run.result import Result
from ...signals import StopRequest
from ...timestepping.adaptive.stepper import Adaptive
from .levels import HEADER, Level, Levels, row

TIGHTEST = 1e-12  # the least rtol that `Adaptive` takes


@dataclass
class Study:
    """What the user asked for, and the solves so far. `times` and `keep` are without 0."""

    times: Array
    rtol: float
    norms: Sequence[float]
    record: Mapping[str, Record]
    keep: Array
    progress: bool
    levels: Levels = field(default_factory=Levels)
    request: StopRequest | None = None  # if it is made, a solve raises `SystemExit` after its next step
    smallest: float = 0.0  # errors are relative to this size of u, where u is smaller
    _shown: set[float] = field(default_factory=set)  # a solve is noted again once its error is better known

    def solve(self, problem: AnyProblem, rtol: float, also: Array) -> Result:
        """Its warnings are held back, since only those of the last solve concern the answer."""
        with muted():
            plan = Plan(problem, self.times, Adaptive(rtol, rtol * self.smallest), None, shortcuts=True)
            readings = Readings(self.norms, self.record, keep=np.union1d(self.keep, also))
            with open_job(plan, readings, Files(), request=self.request) as job:
                return job.carry_out(progress=self.progress)

    def note(self, result: Result, error: float, cells: int, degree: int, unknowns: int, dim: int) -> None:
        stats = result.stats
        order = self.levels.observed_order(degree, unknowns if cells else stats.steps, error, dim)
        rtol = result.kept.rtol or 0.0
        self.levels.append(Level(cells, degree, unknowns, rtol, stats.steps, stats.seconds, error, order))
        if self.progress and stats.seconds not in self._shown and world_rank() == 0 and is_watched():
            print(*[HEADER][: not self._shown], row(self.levels[-1]), sep="\n", file=sys.stderr, flush=True)
            self._shown.add(stats.seconds)

    def finish(self, result: Result, errors: Mapping[str, float], obstacle: str | None, rank: int) -> Result:
        """`obstacle` is what ended the study before the tolerance was met."""
        messages = result.warnings
        if missed := {name: error for name, error in errors.items() if not error <= self.rtol}:
            listed = ", ".join(f"{name!r} ({error:.1e})" for name, error in missed.items())
            messages += (f"converge did not reach rtol = {self.rtol:g} for {listed}: {obstacle}",)
        for message in messages if rank == 0 else ():
            warn(message)

        def finished(one: Result, error: Mapping[str, float]) -> Result:
            states = {t: u for t, u in one.kept.states.items() if np.isclose(t, self.keep, rtol=1e-9, atol=0).any()}
            kept = replace(one.kept, states=states)
            return replace(one, error=error, levels=self.levels, warnings=messages, kept=kept)

        parts = {name: finished(part, _errors_of(name, part, errors)) for name, part in result.fields.items()}
        return replace(finished(result, dict(errors)), fields=parts)


def _errors_of(name: str, part: Result, errors: Mapping[str, float]) -> dict[str, float]:
    own = {key.removeprefix(f"{name}."): error for key, error in errors.items() if key.startswith(f"{name}.")}
    return own | {key: errors[key] for key in part.records}
