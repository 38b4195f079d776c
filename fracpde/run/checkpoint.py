"""When a run is saved, and whether a saved run is the one that is asked for."""

import hashlib
import sys
import time
import warnings
from pathlib import Path

import numpy as np

from .. import checks
from ..checks import Array, Json
from ..errors import InputError
from ..fingerprint import AGREEMENT, Fingerprint
from ..io import store
from ..parallel import on_root, together
from ..timestepping.kernels import VariableOrder
from ..timestepping.protocols import Index, Snapshot, nest, part
from .loop import Run
from .measure import RunTable

_OTHER_VALUES = "a coefficient or a function has other values"


class Checkpoint:
    """This is the checkpoint folder of one run."""

    def __init__(self, folder: Path, run: Run, table: RunTable, interval: float) -> None:
        self._interval = checks.number("checkpoint_interval", interval, at_least=0)
        self._folder, self._run, self._table, self._comm = folder, run, table, run.spatial.comm
        self._labels = run.spatial.labels()
        self._identity = run.problem.identity() | {"scheme": repr(run.scheme), "norms and records": table.names}
        self._saved_at, self._data_time = time.monotonic(), 0.0

    @property
    def is_due(self) -> bool:
        """Say whether the interval is up, by this rank's clock."""
        return time.monotonic() >= self._saved_at + self._interval

    def _kernel_fingerprint(self) -> list[float]:
        z = np.array([1e-3, 1.0, 1e3]) + 0j
        kernels = [one.kernel for one in self._run.spatial.derivatives if not isinstance(one.kernel, VariableOrder)]
        return [value for kernel in kernels for value in np.log(kernel.laplace(z + kernel.tempering).real).tolist()]

    def _fingerprint(self) -> Fingerprint:
        spatial = self._run.spatial
        fingerprint = spatial.fingerprint(self._data_time, self._table.last.full_array())
        for name, reader in self._table.readers.items():
            fingerprint.add(f"record under the name {name!r}", reader.weights, 1e3 * self._largest(reader.weights))
        fingerprint.add("initial data", spatial.initial, self._largest(spatial.initial))
        return fingerprint

    def _largest(self, values: Array) -> float:
        return max(self._comm.allgather(np.abs(values).max(initial=0)))

    def _record_kinds(self) -> dict[str, str]:
        """Return the class of each built-in record, and a digest of each function's code."""
        return {name: _kind(what) for name, what in self._table.record.items()}

    def _columns(self, keys: list[str]) -> dict[str, slice]:
        """Return the entries of a state that each array has columns for."""
        spans: dict[str, Index] = dict.fromkeys(keys, slice(None))
        for name, derivative in zip(self._run.stepper.derivative_parts, self._run.spatial.derivatives, strict=True):
            spans |= nest(name, dict.fromkeys(part(name, spans), derivative.entries))
        return {key: span for key, span in spans.items() if isinstance(span, slice)}

    def save(self, notes: dict[str, Json]) -> None:
        """Store the scheme's memory, the rows of the table so far, and `notes`."""
        state = self._table.last
        self._data_time = state.solved.trial.t if state.solved.trial else self._data_time
        snapshot, fingerprint = state.integrator.snapshot(), self._fingerprint()
        decisions = dict(self._run.spatial.decisions)
        own = _take_arrays(snapshot) | nest("decisions", _take_arrays(decisions))
        own["marks"] = np.array(list(fingerprint.values.values()))
        if self._labels is not None:
            own |= {"labels": self._labels} | store.first_columns(self._columns(list(own)))
        content = {"identity": self._identity, "data_time": self._data_time, "scheme": snapshot, "notes": notes}
        content |= {"marks": {"kernel": self._kernel_fingerprint()}, "mark_names": list(fingerprint.values)}
        content["decisions"] = decisions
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
                warnings.warn(f"there is no checkpoint in {folder}, so the run starts from t = 0", stacklevel=5)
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
        self._require_close("kernel", content["marks"]["kernel"], self._kernel_fingerprint())
        # Rounding moves a label far less than the size of the mesh, or its distance from 0.
        radius = 0.0 if self._labels is None else 1e-12 * self._largest(self._labels)
        with together(self._comm):
            rows = store.read_rows(self._folder, content)
            own = store.read_own(self._folder, content, self._labels, radius, self._columns)
            if own is None:
                raise self._differs("mesh", "it has as many cells, but they lie elsewhere, or in other regions")
        self._run.spatial.decisions = content.get("decisions", {}) | part("decisions", own)
        self._run.stepper.load(content["scheme"] | own, rows[:, 0])
        self._table.restore(rows, self._run.first_state())
        if version == 1:
            self._compare_format_1(content, own)
        else:
            self._compare(content, own)
        self._compare_functions(content.get("records", {}))
        return content["notes"]

    def _compare(self, content: dict[str, Json], own: dict[str, Array]) -> None:
        fingerprint, saved = self._fingerprint(), dict(zip(content["mark_names"], own["marks"], strict=True))
        for name, kind in self._record_kinds().items():
            if kind.split()[0] != content["records"][name].split()[0]:
                raise self._differs(f"record under the name {name!r}", f"a {content['records'][name].split()[0]} there")
        for name in [*saved, *(name for name in fingerprint.values if name not in {*saved, *fingerprint.optional})]:
            is_idle = not (name in fingerprint.values or saved[name].any())  # it was 0 then, and is gone now
            if not all(self._comm.allgather(is_idle or fingerprint.agrees(name, saved.get(name, 0.0)))):
                raise self._differs(name, _OTHER_VALUES)

    def _compare_format_1(self, content: dict[str, Json], own: dict[str, Array]) -> None:
        spatial, state = self._run.spatial, self._table.last
        for name, values in spatial.format_1_fingerprint(self._data_time).items():
            self._require_close(name, content["marks"].get(name, []), values)
        if self._largest(own["initial"][0] - spatial.initial) > AGREEMENT * self._largest(spatial.initial):
            raise self._differs("initial data", "it has other values")
        for name, reader in self._table.readers.items():
            size = self._comm.allreduce(np.abs(reader.weights).sum()) * self._largest(state.solved.state)
            if reader.linear and abs(reader.read(state.t, state.solved) - state.records[name]) > AGREEMENT * size:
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
                self._run.spatial.notices.add(f"record {name!r} may not be the one that was saved: {detail}")

    def _require_close(self, name: str, saved: list[float], values: list[float]) -> None:
        slack = AGREEMENT * np.abs(saved).max(initial=0)
        if len(saved) != len(values) or not np.allclose(saved, values, rtol=0, atol=slack):
            raise self._differs(name, _OTHER_VALUES)

    def _has_progress(self) -> bool:
        """Say whether a state after t = 0 is there. One at t = 0 is left by a run that was killed in its first save."""
        return any(path.name.split("-")[1].strip("0") for path in self._folder.glob(store.STATES))

    def _differs(self, name: str, detail: str) -> InputError:
        name = name.replace("kernel", "alpha or kernel", 1) if name.startswith("kernel") else name
        return InputError(
            f"the checkpoint in {self._folder} is from a run with another {name}: {detail}. "
            "Resume with the same problem, or start afresh in another folder."
        )


def _take_arrays(snapshot: Snapshot) -> dict[str, Array]:
    """Take out the arrays, which each rank stores for itself, and leave the plain JSON."""
    return {key: snapshot.pop(key) for key, value in list(snapshot.items()) if isinstance(value, np.ndarray)}


def _unordered(name: str, value: Json) -> Json:
    return sorted(value.split(" + ")) if name.startswith("operator") and isinstance(value, str) else value


def _kind(record: object) -> str:
    if not callable(record):
        return type(record).__name__
    code = getattr(record, "__code__", None)
    numbers = code and [constant for constant in code.co_consts if isinstance(constant, int | float | str)]
    digest = hashlib.sha256(repr(code and (code.co_code, code.co_names, numbers)).encode()).hexdigest()[:16]
    return f"function {sys.implementation.cache_tag} {digest}"
