"""When a run is saved, and whether a saved run is the one that is asked for."""

import hashlib
import os
import sys
import time
import warnings

import numpy as np

from .. import checks
from ..checks import Array, Json
from ..errors import InputError
from ..io import store
from ..io.files import prepare_folder
from ..marks import AGREEMENT, Marks
from ..parallel import on_root, together
from ..signals import on_stop_signal
from ..timestepping.kernels import VariableOrder
from ..timestepping.protocols import block_of
from .loop import Run
from .measure import Table

_OTHER_VALUES = "a coefficient or a function has other values"


class Checkpoint:
    """The checkpoint folder of one run."""

    def __init__(self, path: str | os.PathLike[str], run: Run, table: Table, interval: float) -> None:
        self._interval = checks.number("checkpoint_interval", interval, at_least=0)
        self._run, self._table, self._comm = run, table, run.space.comm
        self._folder = prepare_folder("checkpoint", path, self._comm)
        self._labels = run.space.labels()
        self._identity = run.problem.identity() | {"scheme": repr(run.scheme), "norms and records": table.names}
        self._saved_at, self._terminated, self._data_time = time.monotonic(), False, 0.0
        run.enter_context(on_stop_signal(self._terminate))

    def _terminate(self) -> None:
        self._terminated = True

    def poll(self) -> tuple[bool, bool]:
        """Whether any rank has been told to stop, and whether the interval is up."""
        votes = self._comm.allreduce(complex(self._terminated, time.monotonic() >= self._saved_at + self._interval))
        return votes.real > 0, votes.imag > 0

    def _kernel_marks(self) -> list[float]:
        z = np.array([1e-3, 1.0, 1e3]) + 0j
        kernels = [block.kernel for block in self._run.space.blocks if not isinstance(block.kernel, VariableOrder)]
        return [value for kernel in kernels for value in np.log(kernel.laplace(z + kernel.tempering).real).tolist()]

    def _marks(self) -> Marks:
        space = self._run.space
        marks = space.marks(self._data_time, self._table.last.full_array())
        for name, reader in self._table.readers.items():
            marks.add(f"record under the name {name!r}", reader.weights, 1e3 * self._largest(reader.weights))
        marks.add("initial data", space.initial, self._largest(space.initial))
        return marks

    def _largest(self, values: Array) -> float:
        return max(self._comm.allgather(np.abs(values).max(initial=0)))

    def _record_kinds(self) -> dict[str, str]:
        """The class of each built-in record, and a digest of each function's code."""
        return {name: _kind(what) for name, what in self._table.record.items()}

    def _columns(self, keys: list[str]) -> dict[str, slice]:
        """The entries of a state that each array has columns for."""
        blocks = self._run.space.blocks
        spans = {key: slice(None) if (block := block_of(key)) is None else blocks[block].entries for key in keys}
        return {key: span for key, span in spans.items() if isinstance(span, slice)}

    def save(self, notes: dict[str, Json]) -> None:
        """Store the scheme's memory, the rows of the table so far, and `notes`."""
        run = self._run
        self._data_time = self._data_time if run.trial is None else run.trial.t
        snapshot, marks = run.snapshot(), self._marks()
        own = {key: snapshot.pop(key) for key, value in list(snapshot.items()) if isinstance(value, np.ndarray)}
        own["marks"] = np.array(list(marks.values.values()))
        if self._labels is not None:
            own |= {"labels": self._labels} | store.first_columns(self._columns(list(own)))
        content = {"identity": self._identity, "data_time": self._data_time, "scheme": snapshot, "notes": notes}
        content |= {"marks": {"kernel": self._kernel_marks()}, "mark_names": list(marks.values)}
        store.write(self._folder, self._comm, content | {"records": self._record_kinds()}, self._table.rows, own)
        self._saved_at = time.monotonic()

    def open(self, resume: bool, overwrite: bool) -> dict[str, Json] | None:
        """Load the saved run into the stepper and the table, and return its notes; None if the run starts afresh."""
        folder, comm = self._folder, self._comm
        if not on_root(comm, (folder / store.MANIFEST).exists):
            if resume and on_root(comm, self._has_progress):
                raise InputError(
                    f"the checkpoint in {folder} is damaged: {store.MANIFEST} is missing. Restore it, or start again."
                )
            if resume and comm.rank == 0:
                warnings.warn(f"there is no checkpoint in {folder}, so the run starts from t = 0", stacklevel=4)
            return None
        if resume:
            return self._resume()
        if overwrite:
            return None
        raise InputError(
            f"checkpoint folder {folder} holds an earlier run; go on with resume=True (--resume), "
            "replace it with overwrite=True (--overwrite), or choose another folder"
        )

    def _resume(self) -> dict[str, Json]:
        version, content = store.read_manifest(self._folder, self._comm)
        for name in content["identity"] | self._identity:
            saved, given = content["identity"].get(name), self._identity.get(name)
            if _unordered(name, saved) != _unordered(name, given):
                raise self._differs(name, f"{saved} there, {given} here")
        self._data_time = content["data_time"]
        self._require_close("kernel", content["marks"]["kernel"], self._kernel_marks())
        # Rounding moves a label far less than the size of the mesh, or its distance from 0.
        radius = 0.0 if self._labels is None else 1e-12 * self._largest(self._labels)
        with together(self._comm):
            rows = store.read_rows(self._folder, content)
            own = store.read_own(self._folder, content, self._labels, radius, self._columns)
            if own is None:
                raise self._differs("mesh", "it has as many cells, but they lie elsewhere, or in other regions")
        self._run.stepper.load(content["scheme"] | own, rows[:, 0])
        self._table.restore(rows, self._run.state)
        if version == 1:
            self._compare_format_1(content, own)
        else:
            self._compare(content, own)
        self._compare_functions(content.get("records", {}))
        return content["notes"]

    def _compare(self, content: dict[str, Json], own: dict[str, Array]) -> None:
        marks, saved = self._marks(), dict(zip(content["mark_names"], own["marks"], strict=True))
        for name, kind in self._record_kinds().items():
            if kind.split()[0] != content["records"][name].split()[0]:
                raise self._differs(f"record under the name {name!r}", f"a {content['records'][name].split()[0]} there")
        for name in saved | marks.values:
            agrees = marks.agrees(name, saved.get(name, 0.0)) or not (name in marks.values or saved[name].any())
            if not all(self._comm.allgather(agrees)):
                raise self._differs(name, _OTHER_VALUES)

    def _compare_format_1(self, content: dict[str, Json], own: dict[str, Array]) -> None:
        space, state = self._run.space, self._table.last
        for name, values in space.format_1_marks(self._data_time).items():
            self._require_close(name, content["marks"].get(name, []), values)
        if self._largest(own["initial"][0] - space.initial) > AGREEMENT * self._largest(space.initial):
            raise self._differs("initial data", "it has other values")
        for name, reader in self._table.readers.items():
            size = self._comm.allreduce(np.abs(reader.weights).sum()) * self._largest(state.array)
            if reader.linear and abs(reader.read(state.t, state.array) - state.records[name]) > AGREEMENT * size:
                raise self._differs(f"record under the name {name!r}", "it has another value at the checkpoint")

    def _compare_functions(self, saved_kinds: dict[str, str]) -> None:
        """A function may count its calls or read a clock, so another value alone does not prove that it is another."""
        state = self._table.last
        for name, kind in self._record_kinds().items():
            if name in self._table.readers or state.t == 0:
                continue
            then, now = state.records[name], self._table.call(name, state)
            if not np.isclose(now, then, rtol=1e-6, atol=1e-12 * max(state.norms.values()), equal_nan=True):
                detail = f"it gives {now:.10g} at the checkpoint, where it gave {then:.10g}"
                saved = saved_kinds.get(name, kind)
                if saved != kind and saved.split()[1] == kind.split()[1]:
                    raise self._differs(f"record under the name {name!r}", detail)
                self._run.space.notices.add(f"record {name!r} may not be the one that was saved: {detail}")

    def _require_close(self, name: str, saved: list[float], values: list[float]) -> None:
        slack = AGREEMENT * np.abs(saved).max(initial=0)
        if len(saved) != len(values) or not np.allclose(saved, values, rtol=0, atol=slack):
            raise self._differs(name, _OTHER_VALUES)

    def _has_progress(self) -> bool:
        """Whether a state after t = 0 is there. One at t = 0 is left by a run that was killed in its first save."""
        return any(path.name.split("-")[1].strip("0") for path in self._folder.glob(store.STATES))

    def _differs(self, name: str, detail: str) -> InputError:
        name = name.replace("kernel", "alpha or kernel", 1) if name.startswith("kernel") else name
        return InputError(
            f"the checkpoint in {self._folder} is from a run with another {name}: {detail}. "
            "Resume with the same problem, or start afresh in another folder."
        )


def _unordered(name: str, value: Json) -> Json:
    return sorted(value.split(" + ")) if name.startswith("operator") and isinstance(value, str) else value


def _kind(record: object) -> str:
    if not callable(record):
        return type(record).__name__
    code = getattr(record, "__code__", None)
    numbers = code and [constant for constant in code.co_consts if isinstance(constant, int | float | str)]
    digest = hashlib.sha256(repr(code and (code.co_code, code.co_names, numbers)).encode()).hexdigest()[:16]
    return f"function {sys.implementation.cache_tag} {digest}"
