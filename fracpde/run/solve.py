"""`solve`: a run from start to end, with its measurements, output and checkpoints."""

import os
import time
import uuid
from collections.abc import Callable, Mapping, Sequence
from contextlib import suppress
from dataclasses import asdict
from typing import Any

import numpy as np

from ..errors import FracPDEError, InputError
from ..io.progress import Progress
from ..timestepping.protocols import Scheme
from .checkpoint import Checkpoint
from .loop import AnyProblem, Run, State
from .measure import Table
from .output import Output
from .result import Result, Stats

TERMINATED = 143
"""The exit status after SIGTERM."""


def solve(
    problem: AnyProblem,
    times: Any,
    scheme: Scheme | None = None,
    *,
    norms: Sequence[float] = (2,),
    record: Mapping[str, Any] | None = None,
    stop: Callable[[State], Any] | None = None,
    output: str | os.PathLike | None = None,
    fields: Any = None,
    checkpoint: str | os.PathLike | None = None,
    checkpoint_interval: float = 60.0,
    resume: bool = False,
    overwrite: bool = False,
    petsc_options: Mapping[str, Any] | None = None,
    progress: bool = True,
) -> Result:
    """Solve `problem` up to an end time, or through a list of `times` that are hit exactly.

    scheme: `Adaptive()` by default. A fixed-grid scheme steps through `times` and no others.
    norms: the exponents s of the L^s norms to measure at every step.
    record: more to measure, by name: `Mass()`, `PointValue(x)`, `Outflow(on)` or a function of a `State`.
    stop: a function of a `State`. The run ends at the first step where it is true.
    output: a folder for norms.csv, summary.json, decay.png and the fields.
    fields: the times at which to write the field. By default `times`, thinned to 100 on a fixed grid.
    checkpoint: a folder in which the run is saved every `checkpoint_interval` seconds, at its end and on SIGTERM.
    resume: go on from the checkpoint, if there is one.
    overwrite: replace the output and the checkpoint of an earlier run.
    petsc_options: options for the SNES, the KSP and the PC, over the defaults.
    progress: show a progress line, if there is a terminal.
    """
    if resume and checkpoint is None:
        raise InputError("resume=True needs checkpoint=, the folder that the run was saved in")
    if fields is not None and output is None:
        raise InputError("fields needs output=, the folder to write them to")
    table = Table(norms, record, stop)
    with Run(problem, times, scheme, petsc_options, also=fields) as run:
        table.attach(run)
        job = _Job(run, table)
        if checkpoint is not None:
            job.checkpoint = Checkpoint(checkpoint, run, table.names, checkpoint_interval)
        if output is not None:
            job.output = Output(output, run, table.names)
        job.begin(resume, overwrite)
        return job.finish(run.enter_context(Progress(run.times, progress)))


class _Job:
    """Keeps the table, the output and the checkpoint of a run in step."""

    def __init__(self, run: Run, table: Table) -> None:
        self._run, self._table = run, table
        self.checkpoint: Checkpoint | None = None
        self.output: Output | None = None
        self._name = run.space.comm.bcast(uuid.uuid4().hex)  # ties an output folder to its checkpoint
        self._before, self._started = Stats(), time.perf_counter()

    def begin(self, resume: bool, overwrite: bool) -> None:
        saved = self.checkpoint.open(resume, overwrite) if self.checkpoint else None
        if saved is None:
            self._table.add(self._run.state)
        else:
            rows, notes = saved
            self._table.restore(rows, self._run.state)
            self._name, self._before = notes["run"], Stats(**notes["stats"])
        if self.output:
            self.output.check(self._name, overwrite)
        if saved is None:  # before any output exists, so that a run killed at any moment can be resumed
            self._save()
        if self.output:
            self.output.open(self._table.rows, self._table.last)

    def finish(self, progress: Progress) -> Result:
        try:
            status = self._step(progress)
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
        for state in self._run.advance():
            row = table.add(state)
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

    def _stats(self) -> Stats:
        run, before = self._run, self._before
        return Stats(
            len(self._table.rows) - 1,
            before.solves + run.solves,
            before.newton_iterations + run.space.iterations,
            max(before.history_vectors, run.stepper.vectors),
            run.space.comm.bcast(before.seconds + time.perf_counter() - self._started),
        )

    def _save(self) -> None:
        if self.checkpoint:
            self.checkpoint.save(self._table.rows, {"run": self._name, "stats": asdict(self._stats())})

    def _result(self) -> Result:
        columns, final = self._table.rows.T, self._table.last.u
        norms, records, components = self._table.split(columns)
        values = None
        if len(components):
            final = np.asarray(final)
            values = components.T.reshape(-1, *final.shape)
        rate = self._run.problem.predicted_decay_rate
        return Result(columns[0], norms, records, final, values, self._stats(), rate)

    def _report(self, result: Result, status: str) -> None:
        if self.output:
            self.output.close(result, status, self._table.last)
