"""A case file, read and checked. docs/case-files.md lists the keys."""

from __future__ import annotations

import hashlib
import json
import math
import re
from collections.abc import Mapping
from pathlib import Path
from types import MappingProxyType
from typing import TYPE_CHECKING, NamedTuple, cast

from numpy.typing import ArrayLike

import fracpde as fp

from .. import checks
from ..errors import InputError
from ..integrators import Recordable
from ..run.discretisations import AnyProblem
from ..run.measure import Stop
from ..timestepping.protocols import Scheme
from . import equation, mesh, schedule, values
from .parameters import Parameters
from .sections import Planned, Section, plain
from .values import in_words

if TYPE_CHECKING:
    from ..backend.types import Mesh
    from ..model.symmetry import Symmetry

FORMAT = 1
_SECTIONS = (
    *("version", "parameters", "mesh", "equation", "fields", "kernel", "boundary"),
    *("time", "output", "record", "petsc", "fit"),
)
_FIT_KEYS = ("data", "time", "columns", "sigma", "vary", "decimal", "encoding", "sheet", "header", "missing")
_CHECKPOINT_INTERVAL = 60.0  # seconds, as in `solve`


class Task(NamedTuple):
    """What a run solves: the case as it is written, or as its mesh study has refined it."""

    problem: AnyProblem
    times: ArrayLike
    scheme: Scheme
    fields: list[float] | None


class Case:
    """The tables of a file, with `changes` to its parameters. All of it is checked before anything is built."""

    def __init__(
        self, tables: dict[str, object], folder: Path, changes: Mapping[str, float] = MappingProxyType({})
    ) -> None:
        self._tables, self._folder = tables, folder
        case = Section("", tables, _SECTIONS, folder, Parameters({}, {}))
        if (version := case.get("version", int, FORMAT)) != FORMAT:
            raise InputError(f"version = {version} is not a case format that this fracpde knows ({FORMAT}); upgrade it")
        self.parameters = case.parameters = Parameters(case.get("parameters", dict, {}), changes)
        section, symmetries = case.table("mesh", mesh.KEYS, required=True), ("cylindrical", "spherical")
        self.symmetry = cast("Symmetry", section.choice("symmetry", symmetries) if "symmetry" in section else None)
        self.mesh_rtol = checks.number("mesh.rtol", section.get("rtol", float), above=0) if "rtol" in section else None
        self.mesh, self.mesh_parameters = mesh.plan(section), set(self.parameters.used)
        self.equations = equation.read(case)
        self.records = _records(case, [name for name in self.equations if name])
        self.model_parameters = set(self.parameters.used)  # those that the problem and the records depend on
        output = case.table("output", ("norms", "fields", "checkpoint_interval", "labels"))
        norms = output.either("norms", list, float, str, default=2)
        self.norms = [_exponent(output, s) for s in (norms if isinstance(norms, list) else [norms])]
        self.fields = output.numbers("fields") if "fields" in output else None
        self.checkpoint_interval = output.get("checkpoint_interval", float, _CHECKPOINT_INTERVAL)
        self.labels = _labels(
            output, ["t", "x", "y", "z", "norm", *(name or "u" for name in self.equations), *self.records]
        )
        self.petsc_options = {key.lower(): value for key, value in case.get("petsc", dict, {}).items()}
        self.fit = case.table("fit", _FIT_KEYS) if "fit" in case else None
        self.time = time = case.table("time", schedule.KEYS, required=self.fit is None)
        self.scheme = schedule.scheme(time)
        if self.mesh_rtol is not None:
            self.require_own_steps("mesh.rtol, which chooses the time steps too", "rtol")
        timeless = self.fit is not None and "end" not in time and "times" not in time  # it is only there to be fitted
        self.times = None if timeless else schedule.times(time, isinstance(self.scheme, fp.Adaptive))
        self.stop = _stop(time, self.norms, list(self.records)) if "stop" in time else None
        time.finish(f"{type(self.scheme).__name__} with these other keys")

    def require_own_steps(self, reason: str, *more: str) -> None:
        """Refuse a fixed grid, a condition to stop at, and more keys of `[time]`."""
        fixed = [] if isinstance(self.scheme, fp.Adaptive) else ["scheme"]
        self.time.refuse([*fixed, *schedule.GRID_KEYS, "stop", *more], reason)

    @property
    def atol(self) -> float:
        return self.scheme.atol if isinstance(self.scheme, fp.Adaptive) else 0.0

    def model_digest(self) -> str:
        """Return a digest of all that bears on the error of a solution, except the times."""
        apart = ("parameters", "time", "output", "fit", "petsc")
        tables = {key: table for key, table in self._tables.items() if plain(key) not in apart}
        used = {name: value for name, value in self.parameters.snapshot().items() if name in self.model_parameters}
        text = json.dumps(
            [tables, used, self.norms, *filter(None, [self.atol])], sort_keys=True, default=str, ensure_ascii=False
        )
        own_code = [self._folder / json.loads(f'{file}"') for file in re.findall(r'(?i)("[^"]+\.py):', text)]
        return hashlib.sha256(b"".join([text.encode(), *(f.read_bytes() for f in own_code if f.is_file())])).hexdigest()

    def changed(self, changes: Mapping[str, float]) -> Case:
        return Case(self._tables, self._folder, changes)

    def build(self, built: Mesh | None = None) -> tuple[fp.Problem | fp.Coupled, dict[str, Recordable]]:
        """The problem and its records, on the case's mesh, which may have been `built` before."""
        built = self.mesh.build() if built is None else built
        problems = {name: one.build(built, self.symmetry) for name, one in self.equations.items()}
        records = {name: record.build() for name, record in self.records.items()}
        return problems[""] if "" in problems else fp.Coupled(**problems), records


def _exponent(output: Section, s: object) -> float:
    if isinstance(s, str) and s.casefold() in ("inf", "infinity", "max"):
        return math.inf
    return checks.exponent("output.norms", output.number("norms", s))


def _labels(output: Section, axes: list[str]) -> dict[str, str]:
    labels = {}
    for written, text in output.get("labels", dict, {}).items():
        if not (alike := [written] if written in axes else [name for name in axes if plain(name) == plain(written)]):
            raise InputError(f"output.labels.{written} is on no axis; {checks.suggestion(written, axes)}")
        labels[alike[0]] = str(output.typed(f"labels.{written}", text, str))
    return labels


def _records(case: Section, fields: list[str]) -> dict[str, Planned[Recordable]]:
    records: dict[str, Planned[Recordable]] = {}
    for section in case.tables("record", ("name", "type", "field", "x", "on", "where")):
        kind = section.choice("type", ("mass", "point", "outflow"))
        name, number = section.get("name", str, kind), 1
        while name.casefold() in map(str.casefold, records):
            if "name" in section:
                raise InputError(f"{section.path('name')} = {name!r} is taken; give each record its own name")
            number += 1
            name = f"{kind}{number}"
        records[name] = _record(section, kind, equation.chosen_fields(section, fields, str)[0] or None)
        section.finish(f'type = "{kind}"')
    return records


def _record(section: Section, kind: str, field: str | None) -> Planned[Recordable]:
    of = field or "u"
    if kind == "point":
        x = section.numbers("x")
        return section.plan(f"{of} at {in_words(x)}", lambda: fp.PointValue(x, field=field))
    on = values.place(section)
    if kind == "mass":
        text = f"the mass of {of} in {'the whole mesh' if on is None else in_words(on)}"
        return section.plan(text, lambda: fp.Mass(on, field=field))
    text = f"the outflow of {of} through {'the whole boundary' if on is None else in_words(on)}"
    return section.plan(text, lambda: fp.Outflow(on, field=field))


def _stop(time: Section, norms: list[float], records: list[str]) -> Stop:
    names = {f"L{s:g}".replace(".", "_"): s for s in norms}
    formula = time.formula("stop", time.get("stop", str), dict.fromkeys(["t", *names, *records]))
    return lambda state: (
        formula({"t": state.t} | {name: state.norms[s] for name, s in names.items()} | state.records) != 0
    )
