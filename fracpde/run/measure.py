"""The table that a run fills, with a row for each step."""

import numbers
from array import array
from collections.abc import Callable, Mapping, Sequence
from functools import partial
from typing import NamedTuple

import numpy as np

from .. import checks
from ..checks import Array
from ..errors import InputError
from ..ode.space import vector_norm
from ..parallel import together_or_abort
from ..recordable import Recordable
from .loop import Run
from .state import State

type Record = Recordable | Callable[[State], float]
type Stop = Callable[[State], object]


def norm_name(s: float) -> str:
    return f"L{s:.15g}"


def exponents(norms: float | Sequence[float]) -> list[float]:
    listed = [norms] if isinstance(norms, numbers.Real | str) or norms is None else norms
    if not (found := list(dict.fromkeys(checks.exponent("norms", s) for s in listed))):  # type: ignore[union-attr]
        raise InputError("norms must list at least one exponent, such as (2,)")
    return found


class Columns[T](NamedTuple):
    """A row or a table, in its parts."""

    norms: dict[float, T]
    records: dict[str, T]
    components: Sequence[T]
    field_norms: dict[str, dict[float, T]]


class _Readers(NamedTuple):
    norms: list[Callable[[Array], list[float]]]
    records: dict[str, Callable[[float, Array], float]]


class Table:
    """Measures each state. The columns are t, the norms, the records, and an ODE's components or each field's norms."""

    def __init__(self, norms: float | Sequence[float], record: Mapping[str, Record] | None, stop: Stop | None) -> None:
        self._exponents = exponents(norms)
        if not (stop is None or callable(stop)):
            raise InputError(f"stop must be a function of a state, not {stop!r}")
        if not isinstance(record, Mapping | None):
            raise InputError(f'record must be a dictionary, such as {{"mass": Mass()}}, not {record!r}')
        self.record, self._stop = dict(record or {}), stop
        for name, what in self.record.items():
            if not (isinstance(name, str) and name.strip()):
                raise InputError(f"record needs a name for each column, not {name!r}")
            if isinstance(what, type) or not (callable(what) or isinstance(what, Recordable)):
                raise InputError(
                    f"record[{name!r}] must be a Mass(), a PointValue(x), an Outflow() or a function of a state"
                )
        self.runs_user_code = stop is not None or any(map(callable, self.record.values()))

    def attach(self, run: Run) -> None:
        """Compile what has to be measured."""
        space = self._space = run.space
        self._private = space.comm
        if space.comm.size > 1 and self.runs_user_code:
            self._private = space.comm.Dup()
            run.callback(self._private.Free)
        self.readers = {
            name: space.record_reader(what) for name, what in self.record.items() if isinstance(what, Recordable)
        }
        reads = {name: reader.read for name, reader in self.readers.items()}
        self._full = _Readers([space.norm_reader(s) for s in self._exponents], reads)
        self._reduced: _Readers | None = None
        by_field = [f"{name}.{norm_name(s)}" for name in space.field_names for s in self._exponents]
        self.names = ["t", *map(norm_name, self._exponents), *self.record, *space.components, *by_field]
        if len(set(self.names)) < len(self.names):
            raise InputError(f"record uses a name that another column has: {', '.join(self.names)}")
        self._flat = array("d")

    def _readers_for(self, state: State) -> _Readers:
        if state.reduced is None:
            return self._full
        if self._reduced is None:
            self._reduced = _Readers(
                list(map(state.reduced.norm_reader, self._exponents, self._full.norms)),
                {name: state.reduced.record_reader(reader) for name, reader in self.readers.items()},
            )
        return self._reduced

    def call(self, name: str, state: State) -> float:
        """A record that is the user's own function."""
        state.shared()
        with together_or_abort(self._private):
            value = checks.real_array(f"record[{name!r}]", self.record[name](state))  # type: ignore[operator]
            if value.size != 1:
                raise InputError(f"record[{name!r}] must return one number, not an array of shape {value.shape}")
        return self._private.bcast(value.item())

    def add(self, state: State) -> list[float]:
        """Measure a state, and return its row."""
        space, u, (norms, records) = self._space, state.array, self._readers_for(state)
        each = [norm(u) for norm in norms]
        for s, values in zip(self._exponents, each, strict=True):
            state.norms[s] = values[0] if len(values) == 1 else vector_norm(values, s)
        for name in self.record:
            state.records[name] = records[name](state.t, u) if name in records else self.call(name, state)
        row = [state.t, *state.norms.values(), *state.records.values()]
        if space.components:
            row += u.tolist()
        elif space.field_names:
            row += np.ravel(each, "F").tolist()
        self._flat.fromlist(row)
        self.last = state
        return row

    def restore(self, rows: Array, state: State) -> None:
        """Take over the rows of an earlier run, which ended in `state`."""
        self._flat.frombytes(rows.tobytes())
        last = self.split(rows[-1].tolist())
        state.norms, state.records, self.last = last.norms, last.records, state

    def stops(self) -> bool:
        """Whether the user's condition holds for the last state, on any rank."""
        if self._stop is None:
            return False
        state = self.last.shared()
        with together_or_abort(self._private):
            verdict = bool(self._stop(state))
        return bool(self._private.allreduce(verdict))

    @property
    def rows(self) -> Array:
        """A view, which must be dropped before the next row is added."""
        return np.frombuffer(self._flat).reshape(-1, len(self.names))

    def split[T](self, columns: Sequence[T]) -> Columns[T]:
        """The parts of something with an entry for each column."""
        each = iter(columns[1:])
        take = partial(next, each)
        return Columns(
            {s: take() for s in self._exponents},
            {name: take() for name in self.record},
            [take() for _ in self._space.components],
            {name: {s: take() for s in self._exponents} for name in self._space.field_names},
        )
