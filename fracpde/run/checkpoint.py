"""When a run is saved, and whether a saved run is the one that is asked for."""

from __future__ import annotations

import signal
import threading
import time
import warnings
from typing import TYPE_CHECKING, Any

import numpy as np

from .. import checks
from ..checks import Array
from ..errors import InputError
from ..io import store
from ..io.files import prepare_folder
from ..parallel import on_root, together

if TYPE_CHECKING:
    from .loop import Run


class Checkpoint:
    """The checkpoint folder of one run."""

    def __init__(self, path: Any, run: Run, columns: list[str], interval: float) -> None:
        self._interval = checks.number("checkpoint_interval", interval, at_least=0)
        self._run, self._comm = run, run.space.comm
        self._folder = prepare_folder("checkpoint", path, self._comm)
        self._labels = run.space.labels()
        self._identity = run.problem._describe() | {"scheme": repr(run.scheme), "norms and records": columns}
        self._saved_at, self._terminated, self._data_time = time.monotonic(), False, 0.0
        if threading.current_thread() is threading.main_thread():
            previous = signal.signal(signal.SIGTERM, self._on_sigterm)
            run.callback(signal.signal, signal.SIGTERM, signal.SIG_DFL if previous is None else previous)

    def _on_sigterm(self, *details: object) -> None:
        self._terminated = True

    def poll(self) -> tuple[bool, bool]:
        """Whether any rank has had SIGTERM, and whether the interval is up."""
        votes = self._comm.allreduce(complex(self._terminated, time.monotonic() >= self._saved_at + self._interval))
        return votes.real > 0, votes.imag > 0

    def _marks(self) -> dict[str, list[float]]:
        space, z = self._run.space, np.array([1e-3, 1.0, 1e3]) + 0j
        kernel = [value for k, _ in space.kernels for value in np.log(k.laplace(z + k.tempering).real).tolist()]
        return {"kernel": kernel} | space.fingerprint(self._data_time)

    def save(self, rows: Array, notes: dict[str, Any]) -> None:
        """Store the scheme's memory, the rows of the table so far, and `notes`."""
        run = self._run
        self._data_time = self._data_time if run.trial is None else run.trial.t
        snapshot = run.stepper.save()
        own = {key: snapshot.pop(key) for key, value in list(snapshot.items()) if isinstance(value, np.ndarray)}
        own["initial"] = run.space.initial[None]
        if self._labels is not None:
            own["labels"] = self._labels
        content = {"identity": self._identity, "data_time": self._data_time, "marks": self._marks()}
        store.write(self._folder, self._comm, content | {"scheme": snapshot, "notes": notes}, rows, own)
        self._saved_at = time.monotonic()

    def open(self, resume: bool, overwrite: bool) -> tuple[Array, dict[str, Any]] | None:
        """Load the saved run into the stepper, and return its rows and notes; None if the run starts afresh."""
        folder, comm, space = self._folder, self._comm, self._run.space
        if not on_root(comm, (folder / store.MANIFEST).exists):
            if resume and on_root(comm, self._has_progress):
                raise InputError(
                    f"the checkpoint in {folder} is damaged: {store.MANIFEST} is missing. Restore it, or start again."
                )
            if resume and comm.rank == 0:
                warnings.warn(f"there is no checkpoint in {folder}, so the run starts from t = 0", stacklevel=4)
            return None
        if not resume:
            if overwrite:
                return None
            raise InputError(
                f"checkpoint folder {folder} holds an earlier run; go on with resume=True (--resume), "
                "replace it with overwrite=True (--overwrite), or choose another folder"
            )
        content = store.read_manifest(folder, comm)
        for name, saved in content["identity"].items():
            if saved != self._identity.get(name):
                raise self._differs(name, f"{saved} there, {self._identity.get(name)} here")
        radius = 0.0 if self._labels is None else self._radius(self._labels)
        with together(comm):
            rows = store.read_rows(folder, content)
            own = store.read_own(folder, content, self._labels, radius)
            if own is None:
                raise self._differs("mesh", "it has as many cells, but they lie elsewhere")
        self._data_time = content["data_time"]
        for name, values in self._marks().items():
            saved = content["marks"].get(name, [])
            if len(saved) != len(values) or not _close(saved, values, np.abs(saved).max(initial=0)):
                raise self._differs(name, "a coefficient or a function has other values")
        scale = max(comm.allgather(np.abs(space.initial).max(initial=0)))
        with together(comm):
            if not _close(own.pop("initial")[0], space.initial, scale):
                raise self._differs("initial data", "it has other values")
        self._run.stepper.load(content["scheme"] | own, rows[:, 0])
        return rows, content["notes"]

    def _has_progress(self) -> bool:
        """Whether a state after t = 0 is there. One at t = 0 is left by a run that was killed in its first save."""
        return any(path.name.split("-")[1].strip("0") for path in self._folder.glob(store.STATES))

    def _radius(self, labels: Array) -> float:
        """How far rounding may have moved a label: far less than the size of the mesh, or its distance from 0."""
        return 1e-12 * max(self._comm.allgather(np.abs(labels).max(initial=0)))

    def _differs(self, name: str, detail: str) -> InputError:
        name = "alpha or kernel" if name == "kernel" else name
        return InputError(
            f"the checkpoint in {self._folder} is from a run with another {name}: {detail}. "
            "Resume with the same problem, or start afresh in another folder."
        )


def _close(saved: Any, values: Any, scale: float) -> bool:
    return bool(np.allclose(saved, values, rtol=0, atol=1e-9 * scale))
