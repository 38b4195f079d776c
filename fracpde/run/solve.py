"""`solve`: a run from start to end, with its measurements, output and checkpoints."""

import os
import time
import uuid
from collections.abc import Callable, Mapping, Sequence
from contextlib import suppress
from dataclasses import asdict, replace
from operator import itemgetter

import numpy as np
from numpy.typing import ArrayLike

from ..checks import Array
from ..errors import FracPDEError, InputError
from ..io.progress import Progress
from ..timestepping.adaptive.stepper import Adaptive
from ..timestepping.kernels import highest_order
from ..timestepping.protocols import Scheme
from ..timestepping.transformation import TimeTransform
from .checkpoint import Checkpoint
from .discretisations import AnyProblem, PetscOptions, Solution
from .loop import Plan, Run
from .measure import Record, RunTable, Stop, checked_records, exponents
from .output import Output
from .result import Kept, Result, Stats
from .ringing import first_ringing
from .state import State

TERMINATED = 143  # the exit status after SIGTERM or SIGUSR1


def solve(
    problem: AnyProblem,
    times: ArrayLike,
    scheme: Scheme | None = None,
    *,
    norms: Sequence[float] = (2,),
    record: Mapping[str, Record] | None = None,
    stop: Stop | None = None,
    output: str | os.PathLike[str] | None = None,
    fields: ArrayLike | None = None,
    checkpoint: str | os.PathLike[str] | None = None,
    checkpoint_interval: float = 60.0,
    resume: bool = False,
    overwrite: bool = False,
    petsc_options: PetscOptions | None = None,
    progress: bool = True,
    keep: ArrayLike | bool | None = None,
    shortcuts: bool = True,
) -> Result:
    """Solve `problem` from t = 0 up to an end time, or through a list of `times` that are hit exactly.

    scheme: `Adaptive()` by default. A fixed-grid scheme steps through `times` and no others.
    norms: the exponents s of the L^s norms to measure at every step.
    record: more to measure, by name: `Mass()`, `PointValue(x)`, `Outflow(on)` or a function of a `State`.
    stop: a function of a `State`. The run ends at the first step where it is true.
    output: a folder for norms.csv, summary.json, pictures and the fields.
    fields: the times at which to write the field. By default `times`, thinned to 100 on a fixed grid.
    checkpoint: a folder in which the run is saved every `checkpoint_interval` seconds, at its end, and when SIGTERM or
        SIGUSR1 stops it.
    resume: go on from the checkpoint, if there is one.
    overwrite: replace the output and the checkpoint of an earlier run.
    petsc_options: options for the SNES, the KSP and the PC, over the defaults.
    progress: show a progress line, if there is a terminal.
    keep: the times whose states `result.at` will have, or `True` for all of `times`.
    shortcuts: `False` solves every step by Newton's method, with DOLFINx's own assembly, as a check.
    """
    if resume and checkpoint is None:
        raise InputError("resume=True needs checkpoint=, the folder that the run was saved in")
    if fields is not None and output is None:
        raise InputError("fields needs output=, the folder to write them to")
    if not (stop is None or callable(stop)):
        raise InputError(f"stop must be a function of a state, not {stop!r}")
    powers, records = exponents(norms), checked_records(record)
    plan = Plan(problem, times, scheme, petsc_options, shortcuts)
    kept = plan.times if keep is True else np.zeros(0) if keep is None or keep is False else plan.land_on("keep", keep)
    written = None if fields is None else plan.land_on("fields", fields)
    with Run(plan, records.values(), may_stop=stop is not None) as run:
        table = RunTable(run, powers, records, stop)
        job = _Job(run, table, set(kept.tolist()))
        if checkpoint is not None:
            job.checkpoint = Checkpoint(checkpoint, run, table, checkpoint_interval)
        if output is not None:
            job.output = Output(output, run, table.names, written)
        job.begin(resume, overwrite)
        return job.finish(run.enter_context(Progress(run.times, progress)))


class _Job:
    """It keeps the table, the output and the checkpoint of a run in step."""

    def __init__(self, run: Run, table: RunTable, keep: set[float]) -> None:
        self._run, self._table, self._keep = run, table, keep
        self.checkpoint: Checkpoint | None = None
        self.output: Output | None = None
        self._name = run.spatial.comm.bcast(uuid.uuid4().hex)  # ties an output folder to its checkpoint
        self._before, self._started = Stats(), time.perf_counter()
        self._first_time = 0.0
        self._earlier_warnings: tuple[str, ...] = getattr(getattr(run.problem, "mesh", None), "notices", ())
        self._kept: dict[float, Solution] = {}

    def begin(self, resume: bool, overwrite: bool) -> None:
        table = self._table
        notes = self.checkpoint.open(resume, overwrite) if self.checkpoint else None
        if notes is None:
            table.add(table.last)
        else:
            self._name, self._before = notes["run"], Stats(**notes["stats"])
            self._earlier_warnings += tuple(notes.get("warnings", ()))
        self._first_time = table.last.t
        self._keep_if_wanted(table.last)
        if self.output:
            self.output.check(self._name, overwrite, None if notes is None else table.rows)
        if notes is None:  # before any output exists, so that a run killed at any moment can be resumed
            self._save()
        if self.output:
            self.output.open(table.rows, table.last)

    def finish(self, progress: Progress) -> Result:
        try:
            status = self._step(progress)
            self._warn_of_ringing()
            self._run.give_notices()
            self._save()
        except FracPDEError as error:  # these reach all ranks together
            error.result = self._result()
            with suppress(FracPDEError):  # on a full disk, the first error is the one to report
                self._report(error.result, f"failed: {error}")
            raise
        result = self._result()
        self._report(result, status)
        if status == "terminated":
            raise SystemExit(TERMINATED)
        return result

    def _step(self, progress: Progress) -> str:
        table, output, checkpoint = self._table, self.output, self.checkpoint
        if table.stops():
            return "stopped"
        for state in self._run.advance(table.runs_user_code, saved=checkpoint is not None):
            row = table.add(state)
            self._keep_if_wanted(state)
            if output:
                output.add(row, state)
            progress.show(row)
            if table.stops():
                return "stopped"
            if checkpoint:
                terminated, due = checkpoint.poll()
                if terminated:
                    return "terminated"
                if due:
                    self._save()
        return "finished"

    def _warn_of_ringing(self) -> None:
        run, table = self._run, self._table
        if not (run.plan.fixed and any(highest_order(one.kernel) > 1 for one in run.spatial.derivatives)):
            return
        for name, values in table.split(list(table.rows.T)).records.items():
            if (row := first_ringing(table.rows[:, 0], values)) is not None:
                run.spatial.notices.add(
                    f"record {name!r} alternates from step to step after t = {table.rows[row, 0]:.6g}: above order 1, "
                    f"{run.scheme!r} does not damp what a jump in the data excites; use Adaptive, or smooth the jump"
                )

    def _keep_if_wanted(self, state: State) -> None:
        if state.t in self._keep:
            self._kept[state.t] = state.u

    def _stats(self) -> Stats:
        run, before = self._run, self._before
        solves = before.solves + sum(one.solves for one in run.integrators)
        iterations = before.newton_iterations + sum(one.iterations for one in run.integrators)
        vectors = max(before.history_vectors, *(one.vectors for one in run.integrators))
        seconds = run.spatial.comm.bcast(before.seconds + time.perf_counter() - self._started)
        return Stats(len(self._table.rows) - 1, solves, iterations, vectors, seconds)

    def _warnings(self) -> tuple[str, ...]:
        return tuple(dict.fromkeys(self._earlier_warnings + self._run.spatial.notices.messages))

    def _save(self) -> None:
        if self.checkpoint:
            self.checkpoint.save({"run": self._name, "stats": asdict(self._stats()), "warnings": self._warnings()})

    def _result(self) -> Result:
        run, table, final = self._run, self._table, self._table.last.u
        columns = table.split(list(table.rows.T))
        values = None
        if columns.components:
            final = np.asarray(final)
            values = np.transpose(columns.components).reshape(-1, *final.shape)
        exponent = TimeTransform.at_start(one.kernel for one in run.spatial.derivatives).exponent
        tolerances = (run.scheme.rtol, run.scheme.atol, exponent) if isinstance(run.scheme, Adaptive) else ()
        kept = Kept(self._kept, self._first_time, *tolerances)
        times, rate = table.rows[:, 0], run.predicted_decay_rate
        whole = Result(times, columns.norms, columns.records, final, values, self._stats(), rate, self._warnings())
        whole = replace(whole, problem=run.problem, kept=kept)
        parts = {name: self._part(whole, name, norms) for name, norms in columns.field_norms.items()}
        return replace(whole, fields=parts)

    def _part(self, whole: Result, name: str, norms: dict[float, Array]) -> Result:
        """Return the result of one of the coupled fields."""
        own: Callable = itemgetter(name)
        owners = {key: getattr(what, "field", name) or name for key, what in self._table.record.items()}
        records = {key: values for key, values in whole.records.items() if owners[key] == name}
        kept = replace(whole.kept, states={t: own(u) for t, u in self._kept.items()})
        final, problem = own(whole.final), own(whole.problem)
        return replace(whole, norms=norms, records=records, final=final, kept=kept, problem=problem)

    def _report(self, result: Result, status: str) -> None:
        if self.output:
            self.output.close(result, status, self._table.last)
