"""The equation of each field in a case file, with its data and boundary conditions."""

from __future__ import annotations

from functools import reduce
from operator import add
from typing import TYPE_CHECKING, NamedTuple

import fracpde as fp

from .. import checks
from ..errors import InputError
from . import kernels, operators, values
from .sections import Planned, Section, plain
from .values import in_words

if TYPE_CHECKING:
    from ..backend.types import Mesh
    from ..model.boundary import Condition
    from ..model.sources import Source
    from ..model.symmetry import Symmetry

_DATA_KEYS = ("initial", "initial_rate", "source", "capacity", "storage")
_KEYS = (*operators.KEYS, "plus", "alpha", "kernel", *_DATA_KEYS, "degree")
_CONDITIONS = {  # the keys, and the condition in words
    "dirichlet": (("value",), "u = {}"),
    "neumann": (("flux",), "the flux in is {}"),
    "robin": (("coefficient", "ambient"), "the flux in is ({}) · ({} − u)"),
}
_BOUNDARY_KEYS = ("type", "field", "on", "where", "value", "flux", "coefficient", "ambient")


class Boundary(NamedTuple):
    fields: list[str]
    condition: Planned[Condition]


class CaseEquation:
    """`[equation]`, or one `[fields.NAME]` among `fields`. With `boundary` None, the library's default holds."""

    def __init__(
        self, section: Section, kernel: Section, fields: list[str], boundary: list[Planned[Condition]] | None
    ) -> None:
        self._section, self.boundary = section, boundary
        self.kernel = kernels.read(kernel, section)
        self.initial = values.steady_data(section, "initial")
        self.initial_rate = values.steady_data(section, "initial_rate", 0.0)
        self.capacity = values.steady_data(section, "capacity", 1.0)
        self.storage = operators.function_of_u(section, "storage") if "storage" in section else None
        self.degree = section.get("degree", int, 1)
        given = section.either("source", float, str, dict, list, default=[])
        self.sources = [_source(section, entry) for entry in (given if isinstance(given, list) else [given])]
        tables = [section, *section.tables("plus", operators.KEYS)]
        self.terms = [term for table in tables for term in operators.terms(table, fields)]

    def build(self, mesh: Mesh, symmetry: Symmetry) -> fp.Problem:
        operator = reduce(add, [term.build() for term in self.terms])
        sources = [source.build() for source in self.sources]
        boundary = None if self.boundary is None else [condition.build() for condition in self.boundary]

        def problem() -> fp.Problem:
            return fp.Problem(
                mesh,
                operator,
                kernel=self.kernel,
                initial=self.initial,
                initial_rate=self.initial_rate,
                source=sources[0] if len(sources) == 1 else sources or None,
                boundary=boundary,
                capacity=self.capacity,
                storage=self.storage,
                degree=self.degree,
                symmetry=symmetry,
            )

        return problem() if self._section.name == "equation" else self._section.blaming(problem)


def read(case: Section) -> dict[str, CaseEquation]:
    """By the name of the field. A single equation has the empty name."""
    if "fields" in case:
        case.refuse(["equation"], "[fields.NAME]")
        if "kernel" in case:
            raise InputError("[kernel] does not say which field it is for; write [fields.NAME.kernel]")
        tables = case.get("fields", dict)
        sections = {name: case.inner(f"fields.{name}", table, _KEYS) for name, table in tables.items()}
        _check_names(list(sections), case)
    else:
        sections = {"": case.table("equation", _KEYS, required=True)}
    fields = [name for name in sections if name]
    boundaries = [_boundary(section, fields) for section in case.tables("boundary", _BOUNDARY_KEYS)]
    equations = {}
    for name, section in sections.items():
        if "kernel" in section:
            case.refuse(["kernel"], section.path("kernel"))
        kernel = (section if "kernel" in section else case).table("kernel", kernels.KEYS)
        own = [one.condition for one in boundaries if name in one.fields] if "boundary" in case else None
        equations[name] = CaseEquation(section, kernel, fields, own)
    return equations


def chosen_fields(section: Section, fields: list[str], *kinds: type) -> list[str]:
    """Those that a boundary or a record is for: the empty name, if there is only [equation]."""
    if "field" not in section:
        if len(fields) > 1:
            raise InputError(f"{section.path('field')} is missing; give one of: {', '.join(fields)}")
        return fields or [""]
    if not fields:
        raise InputError(f"{section.path('field')} has no meaning without [fields.NAME]; remove it")
    given, chosen = section.either("field", *kinds), []
    for word in map(str, given if isinstance(given, list) and given else [given]):
        alike = [word] if word in fields else [name for name in fields if plain(name) == plain(word)]
        if len(alike) != 1:
            raise InputError(f"{section.path('field')} = {word!r} is unknown; {checks.suggestion(word, fields)}")
        chosen += alike
    return chosen


def _check_names(fields: list[str], case: Section) -> None:
    if not fields:
        raise InputError("[fields] is empty; give a table [fields.NAME] for each field")
    for name in fields:
        if name in ("x", "y", "z", "t", *case.parameters) or not name.strip():
            raise InputError(f"fields.{name}: formulas know {name!r} as a coordinate or a parameter; rename the field")


def _source(section: Section, given: object) -> Planned[Source]:
    keys = set(map(plain, given)) if isinstance(given, dict) else set()
    if "x" in keys or "rate" in keys or "type" in keys:
        point = section.inner("source", given, ("type", "x", "rate"))
        point.choice("type", ["point"], "point")
        x, rate = point.numbers("x"), values.datum(point, "rate", "t")
        return point.plan(f"{in_words(rate)} at the point {in_words(x)}", lambda: fp.PointSource(x, rate))  # type: ignore[arg-type]
    source = values.by_region("source", given, lambda key, value: values.field(section, key, value))
    return Planned(in_words(source), lambda: source)


def _boundary(section: Section, fields: list[str]) -> Boundary:
    kind, chosen = section.choice("type", _CONDITIONS), chosen_fields(section, fields, str, list)
    keys, words = _CONDITIONS[kind]
    data, on = [values.datum(section, key) for key in keys], values.place(section)
    section.finish(f'type = "{kind}"')
    text = f"{'everywhere' if on is None else in_words(on)}: {words.format(*map(in_words, data))}"
    return Boundary(chosen, section.plan(text, lambda: getattr(fp, kind.title())(*data, on=on)))
