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
from ..integrators import Integrator, NormReader, Recordable
from ..ode.discretisation import vector_norm
from ..parallel import together_or_abort
from ..timestepping.protocols import Solved
from .loop import Run
from .state import State

type Record = Recordable | Callable[[State], float]
type Stop = Callable[[State], object]
type _Readers = tuple[list[NormReader], dict[str, Callable[[float, Solved], float]]]  # of the norms and the records


def norm_name(s: float) -> str:
    return f"L{s:.15g}"


def exponents(norms: float | Sequence[float]) -> list[float]:
    listed = [norms] if isinstance(norms, numbers.Real | str) or norms is None else norms
    if not (found := list(dict.fromkeys(checks.exponent("norms", s) for s in listed))):  # type: ignore[union-attr]
        raise InputError("norms must list at least one exponent, such as (2,)")
    return found


class Columns[T](NamedTuple):
    """This is a row or a table, in its parts."""

    norms: dict[float, T]
    records: dict[str, T]
    components: Sequence[T]
    field_norms: dict[str, dict[float, T]]


def checked_records(record: Mapping[str, Record] | None) -> dict[str, Record]:
    if not isinstance(record, Mapping | None):
        raise InputError(f'record must be a dictionary, such as {{"mass": Mass()}}, not {record!r}')
    for name, what in (record or {}).items():
        if not (isinstance(name, str) and name.strip()):
            raise InputError(f"record needs a name for each column, not {name!r}")
        if isinstance(what, type) or not (callable(what) or isinstance(what, Recordable)):
            raise InputError(
                f"record[{name!r}] must be a Mass(), a PointValue(x), an Outflow() or a function of a state"
            )
    return dict(record or {})


class RunTable:
    """It measures each state. The columns are t, the norms, the records, and each component or each field's norms."""

    def __init__(self, run: Run, norms: list[float], record: dict[str, Record], stop: Stop | None) -> None:
        self._spatial = spatial = run.spatial
        self._exponents, self.record, self._stop, self._private = norms, record, stop, spatial.comm
        self.runs_user_code = stop is not None or any(map(callable, record.values()))
        if spatial.comm.size > 1 and self.runs_user_code:
            self._private = spatial.comm.Dup()
            run.callback(self._private.Free)
        self.readers = {name: spatial.record_reader(one) for name, one in record.items() if isinstance(one, Recordable)}
        self._norms = [spatial.norm_reader(s) for s in norms]
        self._adapted: dict[Integrator, _Readers] = {}
        by_field = [f"{name}.{norm_name(s)}" for name in spatial.field_names for s in norms]
        self.names = ["t", *map(norm_name, norms), *record, *spatial.components, *by_field]
        if len(set(self.names)) < len(self.names):
            raise InputError(f"record uses a name that another column has: {', '.join(self.names)}")
        self._flat, self.last = array("d"), run.first_state()
        self.wall_fluxes = tuple(name for name, reader in self.readers.items() if reader.is_singular)

    def _readers_for(self, integrator: Integrator) -> _Readers:
        if integrator not in self._adapted:
            records = {name: integrator.record_reader(reader) for name, reader in self.readers.items()}
            self._adapted[integrator] = list(map(integrator.norm_reader, self._exponents, self._norms)), records
        return self._adapted[integrator]

    def call(self, name: str, state: State) -> float:
        """Measure a record that is the user's own function."""
        state.shared()
        with together_or_abort(self._private):
            value = checks.real_array(f"record[{name!r}]", self.record[name](state))  # type: ignore[operator]
            if value.size != 1:
                raise InputError(f"record[{name!r}] must return one number, not an array of shape {value.shape}")
        return self._private.bcast(value.item())

    def add(self, state: State) -> list[float]:
        """Measure a state, and return its row."""
        spatial, u, (norms, records) = self._spatial, state.solved.state, self._readers_for(state.integrator)
        each = [norm(u) for norm in norms]
        for s, values in zip(self._exponents, each, strict=True):
            state.norms[s] = values[0] if len(values) == 1 else vector_norm(values, s)
        for name in self.record:
            state.records[name] = records[name](state.t, state.solved) if name in records else self.call(name, state)
        if state.solved.is_slight:
            state.records |= {name: self.last.records[name] for name in self.wall_fluxes}
        row = [state.t, *state.norms.values(), *state.records.values()]
        if spatial.components:
            row += u.tolist()
        elif spatial.field_names:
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
        """Say whether the user's condition holds for the last state, on any rank."""
        if self._stop is None:
            return False
        state = self.last.shared()
        with together_or_abort(self._private):
            verdict = bool(self._stop(state))
        return bool(self._private.allreduce(verdict))

    @property
    def rows(self) -> Array:
        """This view of the table must be dropped before the next row is added."""
        return np.frombuffer(self._flat).reshape(-1, len(self.names))

    def split[T](self, columns: Sequence[T]) -> Columns[T]:
        """Return the parts of something with an entry for each column."""
        each = iter(columns[1:])
        take = partial(next, each)
        norms, records = {s: take() for s in self._exponents}, {name: take() for name in self.record}
        components = [take() for _ in self._spatial.components]
        by_field = {name: {s: take() for s in self._exponents} for name in self._spatial.field_names}
        return Columns(norms, records, components, by_field)
