"""A job is a run with its measurements, its output and its checkpoint, which it keeps in step."""

import os
import time
import uuid
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import ExitStack, contextmanager, suppress
from dataclasses import asdict, replace
from operator import itemgetter
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from ..checks import Array
from ..errors import FracPDEError, InputError
from ..io.figures import NO_LABELS, Labels
from ..io.folders import Folders
from ..io.progress import Progress
from ..memory import FLOAT_BYTES, require_memory
from ..signals import TERMINATED, StopRequest, stop_requests
from ..timestepping.adaptive.stepper import Adaptive
from ..timestepping.kernels import highest_order
from ..timestepping.transformation import TimeTransform
from .checkpoint import Checkpoint
from .discretisations import Solution
from .loop import Plan, Run
from .measure import Record, RunTable, Stop, checked_records, exponents
from .output import Output
from .result import Kept, Result, Stats
from .ringing import first_ringing
from .state import State


class Readings(NamedTuple):
    """What is read from the states of a run. These are arguments of `solve`."""

    norms: Sequence[float]
    record: Mapping[str, Record] | None
    stop: Stop | None = None
    keep: ArrayLike | bool | None = None


class Files(NamedTuple):
    """What a run writes. All but the labels of the pictures are arguments of `solve`."""

    output: str | os.PathLike[str] | None = None
    fields: ArrayLike | None = None
    checkpoint: str | os.PathLike[str] | None = None
    checkpoint_interval: float = 0.0
    labels: Labels = NO_LABELS


@contextmanager
def open_job(
    plan: Plan, readings: Readings, files: Files, folders: Folders | None = None, request: StopRequest | None = None
) -> Iterator["Job"]:
    """Set a job up. A caller that does more than this one passes the `folders` and the stop `request` that it holds."""
    norms, record, stop, keep = readings
    if not (stop is None or callable(stop)):
        raise InputError(f"stop must be a function of a state, not {stop!r}")
    powers, records = exponents(norms), checked_records(record)
    kept = plan.times if keep is True else np.zeros(0) if keep is None or keep is False else plan.land_on("keep", keep)
    written = None if files.fields is None else plan.land_on("fields", files.fields)
    with ExitStack() as held, Run(plan, records.values(), may_stop=stop is not None) as run:
        table, comm = RunTable(run, powers, records, stop), run.spatial.comm
        if stop is None:  # or the run may end long before it has filled the memory
            _require_room(run, kept.size, len(table.names))
        folders, checkpoint, output = folders or held.enter_context(Folders()), None, None
        if files.output is not None:
            output = Output(folders.claim("output", files.output, comm), run, table.names, written, files.labels)
        if files.checkpoint is not None:
            folder = folders.claim("checkpoint", files.checkpoint, comm)
            checkpoint = Checkpoint(folder, run, table, files.checkpoint_interval)
            request = request or held.enter_context(stop_requests())
        yield Job(run, table, set(kept.tolist()), checkpoint, output, request)


def _require_room(run: Run, kept: int, columns: int) -> None:
    comm, rows = run.spatial.comm, run.times.size
    what, advice = f"keeping {kept:,} states", "name fewer times in keep=, or write the fields to output="
    require_memory(comm, FLOAT_BYTES * kept * run.spatial.initial.size, what, advice)
    what = f"a table of {rows:,} steps and {columns:,} columns"
    require_memory(comm, FLOAT_BYTES * rows * columns, what, "ask for fewer times, and use Adaptive")


class Job:
    """`open_job` makes one, and `carry_out` takes its steps."""

    def __init__(
        self,
        run: Run,
        table: RunTable,
        keep: set[float],
        checkpoint: Checkpoint | None,
        output: Output | None,
        request: StopRequest | None,
    ) -> None:
        self._run, self._table, self._keep = run, table, keep
        self._checkpoint, self._output, self._request = checkpoint, output, request
        self._name = run.spatial.comm.bcast(uuid.uuid4().hex)  # ties an output folder to its checkpoint
        self._before, self._started = Stats(), time.perf_counter()
        self._first_time = 0.0
        self._earlier_warnings: tuple[str, ...] = getattr(getattr(run.problem, "mesh", None), "notices", ())
        self._kept: dict[float, Solution] = {}

    def carry_out(self, resume: bool = False, overwrite: bool = False, progress: bool = True) -> Result:
        """Run to the end. After a request to stop, save and raise `SystemExit`."""
        self._begin(resume, overwrite)
        with Progress(self._run.times, progress) as line:
            return self._finish(line)

    def saved_result(self) -> Result:
        """Return the run that the checkpoint holds. Refuse whatever resuming would refuse, and write nothing."""
        notes = self._checkpoint.open(resume=True, overwrite=False) if self._checkpoint else None
        assert notes is not None
        if self._output:
            self._output.check(notes["run"], overwrite=False, resumed=self._table.rows)
        return self._result()

    def _begin(self, resume: bool, overwrite: bool) -> None:
        table = self._table
        notes = self._checkpoint.open(resume, overwrite) if self._checkpoint else None
        if notes is None:
            table.add(table.last)
        else:
            self._name, self._before = notes["run"], Stats(**notes["stats"])
            self._earlier_warnings += tuple(notes.get("warnings", ()))
        self._first_time = table.last.t
        self._keep_if_wanted(table.last)
        if self._output:
            self._output.check(self._name, overwrite, None if notes is None else table.rows)
        if notes is None:  # before any output exists, so that a run killed at any moment can be resumed
            self._save()
        if self._output:
            self._output.open(table.rows, table.last)

    def _finish(self, progress: Progress) -> Result:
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
        table, output, checkpoint = self._table, self._output, self._checkpoint
        if table.stops():
            return "stopped"
        for state in self._run.advance(table.runs_user_code, saved=checkpoint is not None):
            row = table.add(state)
            self._keep_if_wanted(state)
            if output:
                output.add(row, state)
            progress.show(row)
            if table.stops():
                self._run.stop_at(state)
                return "stopped"
            if self._request:
                is_due = checkpoint is not None and checkpoint.is_due
                votes = self._run.spatial.comm.allreduce(complex(self._request.is_made, is_due))  # both in one message
                if votes.real:
                    return "terminated"
                if votes.imag:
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
        if self._checkpoint:
            self._checkpoint.save({"run": self._name, "stats": asdict(self._stats()), "warnings": self._warnings()})

    def _result(self) -> Result:
        run, table, final = self._run, self._table, self._table.last.u
        columns = table.split(list(table.rows.T))
        values = None
        if columns.components:
            final = np.asarray(final)
            values = np.transpose(columns.components).reshape(-1, *final.shape)
        exponent = TimeTransform.at_start(one.kernel for one in run.spatial.derivatives).exponent
        tolerances = (run.scheme.rtol, run.scheme.atol, exponent) if isinstance(run.scheme, Adaptive) else ()
        kept = replace(Kept(self._kept, self._first_time, *tolerances), fluxes=table.wall_fluxes)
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
        if self._output:
            self._output.close(result, status, self._table.last)
