"""The output folder: norms.csv, summary.json, decay.png and the fields. docs/output.md describes the files."""

from __future__ import annotations

import csv
import io
import json
import math
from dataclasses import asdict
from typing import TYPE_CHECKING, Any

import numpy as np

from ..checks import Array
from ..errors import InputError
from ..io import plots
from ..io.files import prepare_folder, replacing, writing
from ..machine import versions
from ..parallel import on_root, together

if TYPE_CHECKING:
    from .loop import Run, State
    from .result import Result

FORMAT = 1
MOST_FIELDS = 100
_FILES = ("summary.json", "norms.csv", "decay.png", "fields.pvd")


class Output:
    """Rank 0 writes every file."""

    def __init__(self, path: Any, run: Run, names: list[str]) -> None:
        self._run, self._names, self._comm = run, names, run.space.comm
        self._folder = prepare_folder("output", path, self._comm)
        self._fields = None
        times = run.times
        if run.marked is not None:
            times = run.marked
        elif run.fixed:
            times = np.append(times[:: math.ceil((times.size - 1) / MOST_FIELDS)], times[-1])
        self._wanted = set(times.tolist())
        if self._wanted and not run.space.components:
            from ..io.fields import FieldSeries

            self._fields = FieldSeries(self._folder, run.problem.function_space)  # type: ignore[attr-defined]

    def check(self, name: str, overwrite: bool) -> None:
        """Refuse a folder that holds the results of another run than the one with this name."""
        self._name = name

        def inspect() -> None:
            found = [file for file in _FILES if (self._folder / file).exists()]
            found += [f"fields/{path.name}" for path in self._folder.glob("fields/u-*.vtu")]
            try:
                ours = json.loads((self._folder / "summary.json").read_bytes())["run"] == name
            except (OSError, ValueError, KeyError, TypeError):
                ours = False
            if found and not (ours or overwrite):
                raise InputError(
                    f"output folder {self._folder} holds earlier results ({found[0]}); choose another folder, "
                    "resume that run, or replace it with overwrite=True (--overwrite)"
                )
            if not ours:
                with writing(self._folder):
                    for file in reversed(found):
                        (self._folder / file).unlink()

        on_root(self._comm, inspect)

    def open(self, rows: Array, state: State) -> None:
        """Make the files hold `rows` and nothing later. `state` is that of the last row."""
        path = self._path = self._folder / "norms.csv"
        with together(self._comm):
            if self._comm.rank == 0:
                self._summarise({"status": "running"})
                header = io.StringIO()
                csv.writer(header, lineterminator="\n").writerow(self._names)
                with replacing(path) as file:
                    file.write(header.getvalue().encode())
                    file.writelines(_line(row.tolist()) for row in rows)
                with writing(path):
                    self._table = self._run.enter_context(path.open("ab", buffering=0))
        if self._fields:
            self._fields.rewind(state.t)
            if state.t in self._wanted:
                self._fields.write(state.t, state.u)

    def add(self, row: list[float], state: State) -> None:
        with together(self._comm):
            if self._comm.rank == 0:
                with writing(self._path):
                    line = _line(row)
                    while line:  # a short write is followed by the error that explains it
                        line = line[self._table.write(line) :]
        if self._fields and state.t in self._wanted:
            self._fields.write(state.t, state.u)

    def close(self, result: Result, status: str, state: State) -> None:
        """Write what is known only at the end. A run that stops or fails leaves its last field too."""
        if self._fields and status not in ("finished", "terminated"):
            self._fields.write(state.t, state.u)

        def write() -> None:
            observed = result.decay_rate()
            rate = observed if math.isfinite(observed) else None
            self._summarise(
                {"status": status, "t": state.t, "observed_decay_rate": rate, "stats": asdict(result.stats)}
            )
            figure = result.plot(ax=plots.new_axes())
            with replacing(self._folder / "decay.png") as file:
                figure.savefig(file, format="png")

        on_root(self._comm, write)

    def _summarise(self, outcome: dict[str, Any]) -> None:
        run = self._run
        inputs = run.problem._describe() | run.problem._describe_data() | run.describe()
        summary = {
            "format_version": FORMAT,
            "run": self._name,
            "inputs": inputs,
            "versions": versions(not run.space.components),
            "predicted_decay_rate": run.problem.predicted_decay_rate,
        }
        with replacing(self._folder / "summary.json") as file:
            file.write(json.dumps(summary | outcome, indent=2, default=str).encode() + b"\n")


def _line(row: list[float]) -> bytes:
    return (",".join(map(repr, row)) + "\n").encode()
