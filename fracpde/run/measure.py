"""The table that a run fills, with a row for each step."""

import numbers
from array import array
from collections.abc import Callable, Mapping
from functools import partial
from typing import Any

import numpy as np

from .. import checks
from ..checks import Array
from ..errors import InputError
from ..parallel import together_or_abort
from .loop import Run, State


class Table:
    """Measures each state. The columns are t, the norms, the records, and for an ODE its components."""

    def __init__(self, norms: Any, record: Mapping[str, Any] | None, stop: Callable[[State], Any] | None) -> None:
        listed = [norms] if isinstance(norms, numbers.Real | str) or norms is None else norms
        self._exponents = list(dict.fromkeys(checks.exponent("norms", s) for s in listed))
        if not self._exponents:
            raise InputError("norms must list at least one exponent, such as (2,)")
        if not (stop is None or callable(stop)):
            raise InputError(f"stop must be a function of a state, not {stop!r}")
        if not isinstance(record, Mapping | None):
            raise InputError(f'record must be a dictionary, such as {{"mass": Mass()}}, not {record!r}')
        self._record, self._stop = dict(record or {}), stop
        for name, what in self._record.items():
            if not (isinstance(name, str) and name.strip()):
                raise InputError(f"record needs a name for each column, not {name!r}")
            if not (callable(what) or hasattr(what, "_bind")):
                raise InputError(f"record[{name!r}] must be a Mass, a PointValue, an Outflow or a function of a state")

    def attach(self, run: Run) -> None:
        """Compile what has to be measured."""
        space = self._space = run.space
        self._private = space.comm
        if space.comm.size > 1:
            self._private = space.comm.Dup()
            run.callback(self._private.Free)
        for s in self._exponents:
            space.prepare_norm(s)
        self._readers = {
            name: what._bind(space) if hasattr(what, "_bind") else partial(self._read, name, what)
            for name, what in self._record.items()
        }
        self.names = ["t", *(f"L{s:.15g}" for s in self._exponents), *self._record, *space.components]
        if len(set(self.names)) < len(self.names):
            raise InputError(f"record uses a name that another column has: {', '.join(self.names)}")
        self._flat = array("d")

    def _read(self, name: str, function: Callable[[State], Any], state: State) -> float:
        state._shared()
        with together_or_abort(self._private):
            value = checks.real_array(f"record[{name!r}]", function(state))
            if value.size != 1:
                raise InputError(f"record[{name!r}] must return one number, not an array of shape {value.shape}")
        return self._private.bcast(value.item())

    def add(self, state: State) -> list[float]:
        """Measure a state, and return its row."""
        space, u = self._space, state._array
        for s in self._exponents:
            state.norms[s] = space.norm(u, s)
        for name, reader in self._readers.items():
            state.records[name] = reader(state)
        row = [state.t, *state.norms.values(), *state.records.values()]
        if space.components:
            row += u.tolist()
        self._flat.fromlist(row)
        self.last = state
        return row

    def restore(self, rows: Array, state: State) -> None:
        """Take over the rows of an earlier run, which ended in `state`."""
        self._flat.frombytes(rows.tobytes())
        norms, records, _ = self.split(rows[-1].tolist())
        state.norms, state.records, self.last = norms, records, state

    def stops(self) -> bool:
        """Whether the user's condition holds for the last state, on any rank."""
        if self._stop is None:
            return False
        state = self.last._shared()
        with together_or_abort(self._private):
            verdict = bool(self._stop(state))
        return bool(self._private.allreduce(verdict))

    @property
    def rows(self) -> Array:
        """A view, which must be dropped before the next row is added."""
        return np.frombuffer(self._flat).reshape(-1, len(self.names))

    def split(self, columns: Any) -> tuple[dict[float, Any], dict[str, Any], Any]:
        """The norms, the records and the components, from something with an entry for each column."""
        first, last = 1 + len(self._exponents), 1 + len(self._exponents) + len(self._record)
        norms = dict(zip(self._exponents, columns[1:first], strict=True))
        return norms, dict(zip(self._record, columns[first:last], strict=True)), columns[last:]
