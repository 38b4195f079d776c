"""The output folder: norms.csv, summary.json, the pictures and the fields. docs/output.md describes the files."""

import csv
import io
import json
import math
import shutil
from contextlib import suppress
from dataclasses import asdict
from pathlib import Path
from typing import BinaryIO

import numpy as np

from ..checks import Array, Json
from ..errors import InputError
from ..io import figures, time_plots
from ..io.figures import Labels
from ..io.files import replacing, writing
from ..io.names import as_cell
from ..machine import versions
from ..parallel import on_root, together
from .loop import Run
from .result import Result, curves_of
from .state import State

FORMAT = 1
MOST_FIELDS = 100
_FILES = ("summary.json", "norms.csv", "decay.png", "fields.pvd")
_RECORDS_PICTURE, _FIELD_PICTURE = "records.png", "last-field.png"


class Output:
    """Rank 0 writes every file. `times` are those of the fields, if they are not the run's."""

    def __init__(self, folder: Path, run: Run, names: list[str], times: Array | None, labels: Labels) -> None:
        self._folder, self._run, self._names, self._labels, self._comm = folder, run, names, labels, run.spatial.comm
        self._fields, self._name, self._path = None, "", self._folder / "norms.csv"
        self._table: BinaryIO | None = None  # norms.csv, on rank 0 once it is open
        if times is None:
            stride = math.ceil((run.times.size - 1) / MOST_FIELDS) if run.plan.fixed else 1
            times = np.append(run.times[::stride], run.times[-1])
        self._wanted = set(times.tolist())
        if self._wanted and not run.spatial.components:
            from ..io.fields import FieldSeries
            from ..model.coupled import fields_of

            problems = fields_of(run.problem).values()  # type: ignore[arg-type]
            self._fields = FieldSeries(self._folder, [problem.function_space for problem in problems])

    def check(self, name: str, overwrite: bool, resumed: Array | None) -> None:
        """Refuse a folder that holds the results of another run than the one with this name, and these rows so far."""
        self._name = name

        def inspect() -> None:
            found, summary = _results_in(self._folder), {}
            with suppress(OSError, ValueError, TypeError):
                summary = dict(json.loads((self._folder / "summary.json").read_bytes()))
            if summary.get("run") == name or (resumed is not None and "run" not in summary and self._holds(resumed)):
                return
            if found and not overwrite:
                raise InputError(
                    f"output folder {self._folder} holds earlier results ({found[0]}); choose another folder, "
                    "resume that run, or replace it with overwrite=True (--overwrite)"
                )
            found += [file for file in (_RECORDS_PICTURE, _FIELD_PICTURE) if file in summary.get("pictures", ())]
            with writing(self._folder):
                for file in reversed(found):
                    (self._folder / file).unlink(missing_ok=True)

        on_root(self._comm, inspect)

    def _holds(self, rows: Array) -> bool:
        """Say whether norms.csv shows that the folder is this run's, or at least does not show that it is not."""
        try:
            return _line(rows[-1].tolist()) in (self._folder / "norms.csv").read_bytes()
        except OSError:
            return True

    def open(self, rows: Array, state: State) -> None:
        """Make the files hold `rows` and nothing later. `state` is that of the last row."""
        path = self._path
        with together(self._comm):
            if self._comm.rank == 0:
                self._summarise({"status": "running"})
                header = io.StringIO()
                csv.writer(header, lineterminator="\n").writerow(map(as_cell, self._names))
                with replacing(path) as file:
                    file.write(header.getvalue().encode())
                    file.writelines(_line(row.tolist()) for row in rows)
                with writing(path):
                    self._table = self._run.enter_context(path.open("ab", buffering=0))
        if self._fields:
            if unknown := self._fields.rewind(state.t):
                self._run.spatial.notices.add(
                    f"{unknown} earlier file(s) in {self._folder / 'fields'} are kept but not listed in fields.pvd, "
                    "since the index that held their times is gone"
                )
            if state.t in self._wanted:
                self._fields.write(state.t, state.u)

    def add(self, row: list[float], state: State) -> None:
        with together(self._comm):
            if self._table:
                with writing(self._path):
                    line = _line(row)
                    while line:  # a short write is followed by the error that explains it
                        line = line[self._table.write(line) :]
        if self._fields and state.t in self._wanted:
            self._fields.write(state.t, state.u)

    def close(self, result: Result, status: str, state: State) -> None:
        """Write what is known only at the end. A run that stops or fails leaves its last field too."""
        pictures = {}
        if self._fields and status != "terminated":
            from ..io.field_plots import picture

            if status != "finished":
                self._fields.write(state.t, state.u)
            pictures[_FIELD_PICTURE] = picture(state.u, state.t, self._labels)

        def write() -> None:
            rate = result.decay_rate()
            outcome = {"status": status, "t": state.t, "observed_decay_rate": rate if math.isfinite(rate) else None}
            drawn = pictures | _draw(result, self._labels)
            cost = {"stats": asdict(result.stats), "warnings": result.warnings}
            self._summarise(outcome | cost | {"pictures": list(drawn)})
            for name, content in drawn.items():
                with replacing(self._folder / name) as file:
                    file.write(content)

        on_root(self._comm, write)

    def _summarise(self, outcome: dict[str, Json]) -> None:
        run = self._run
        inputs = run.problem.identity() | run.problem.inputs() | run.plan.describe() | {"ranks": self._comm.size}
        summary = {"format_version": FORMAT, "run": self._name, "inputs": inputs}
        summary |= {"versions": versions() | run.spatial.versions(), "predicted_decay_rate": run.predicted_decay_rate}
        summary |= {"warnings": run.spatial.notices.messages}
        with replacing(self._folder / "summary.json") as file:
            file.write(json.dumps(summary | outcome, indent=2, default=str).encode() + b"\n")


def copy_results(folder: Path, target: Path, *more: str) -> None:
    """Copy a run's files, and `more` of them, into another folder."""
    with writing(target):
        for file in _results_in(folder, _RECORDS_PICTURE, _FIELD_PICTURE, *more):
            (target / file).parent.mkdir(parents=True, exist_ok=True)
            shutil.copyfile(folder / file, target / file)


def _results_in(folder: Path, *more: str) -> list[str]:
    """List the files of a run that a folder holds, and those of `more` that it holds."""
    fields = [f"fields/{path.name}" for path in folder.glob("fields/u-*.vtu")]
    return [file for file in (*_FILES, *more) if (folder / file).exists()] + fields


def _draw(result: Result, labels: Labels) -> dict[str, bytes]:
    axes = figures.new_figure().subplots()
    axes.set(xlabel=figures.label_of("t", labels), ylabel=figures.label_of("norm", labels))
    drawn = {"decay.png": result.plot(ax=axes)}
    if result.records:
        records = curves_of(result, result.records)
        drawn[_RECORDS_PICTURE] = time_plots.curves(*records, fluxes=result.kept.fluxes, labels=labels)
    return {name: figures.png(figure) for name, figure in drawn.items()}


def _line(row: list[float]) -> bytes:
    return (",".join(map(repr, row)) + "\n").encode()
