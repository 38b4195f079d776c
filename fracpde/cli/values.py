"""Values of a case file that may be functions of x and t, and the parts of a mesh that they apply to."""

from collections.abc import Callable, Mapping

import numpy as np

from .. import checks
from ..checks import Array
from ..errors import InputError
from .formulas import Formula
from .sections import Section

type CaseDatum = float | Callable[..., Array]
type Regional[T] = T | dict[str | int, T]
type Diffusivity = CaseDatum | list[list[CaseDatum]]
type Place = str | int | CaseCondition | list[str | int] | None


class _OfSpace:
    """A formula in x, y and z, as a function of x."""

    def __init__(self, formula: Formula) -> None:
        self._formula, self.__name__ = formula, formula.text

    def __call__(self, x: Array) -> Array:
        return self._formula({"x": x[0], "y": x[1], "z": x[2]})


class CaseCondition(_OfSpace):
    """A formula that selects points."""

    def __call__(self, x: Array) -> Array:
        return super().__call__(x) != 0

    def __repr__(self) -> str:
        return f'"{self.__name__}"'


def _of_space_and_time(formula: Formula) -> Callable[[Array, float], Array]:
    of_space = _OfSpace(formula)

    def steady(x: Array, t: float) -> Array:  # the solver sees that this never reads t, and does not scan it
        return of_space(x)

    def timed(x: Array, t: float) -> Array:
        return formula({"x": x[0], "y": x[1], "z": x[2], "t": t})

    return _labelled(timed if "t" in formula.used else steady, formula)


def _labelled[F: Callable[..., Array]](function: F, formula: Formula) -> F:
    function.__name__ = formula.text
    vars(function)["jump_times"] = formula.jump_times
    return function


def field(section: Section, key: str, value: object, variables: str = "xyzt") -> CaseDatum:
    """A number, or the function of x, of t or of (x, t) that a formula in these variables describes."""
    value = section.typed(key, value, float, str)
    if not isinstance(value, str):
        return checks.number(section.path(key), value)
    formula = section.formula(key, value, variables)
    if not formula.used:
        return checks.number(section.path(key), float(formula({})))
    if variables == "t":
        return _labelled(lambda t: formula({"t": t})[()], formula)
    return _of_space_and_time(formula) if "t" in variables else _OfSpace(formula)


def datum(section: Section, key: str, variables: str = "xyzt") -> CaseDatum:
    """The number or formula under `key`."""
    return field(section, key, section.either(key, float, str), variables)


def by_region[T](key: str, value: object, read: Callable[[str, object], T]) -> Regional[T]:
    """One value, or a table with one for each region."""
    if isinstance(value, dict):
        return {name: read(f"{key}.{name}", entry) for name, entry in value.items()}
    return read(key, value)


def steady_data(section: Section, key: str, default: float | None = None) -> Regional[CaseDatum]:
    given = section.either(key, float, str, dict, default=default)
    return by_region(key, given, lambda path, value: field(section, path, value, "xyz"))


def diffusivity(section: Section) -> Regional[Diffusivity]:
    """A number, a formula, a matrix of either, or a table of any of those by region."""

    def read(key: str, value: object) -> Diffusivity:
        if not isinstance(value, list):
            return field(section, key, value, "xyz")
        if not all(isinstance(row, list) for row in value):
            raise InputError(f"{section.path(key)} must be a list of rows, such as [[1, 0], [0, 2]]")
        matrix = [[field(section, key, entry, "xyz") for entry in row] for row in value]
        if not any(callable(entry) for row in matrix for entry in row):
            return matrix

        def tensor(x: Array) -> Array:
            rows = [[entry(x) if callable(entry) else np.full(x.shape[1], entry) for entry in row] for row in matrix]
            return checks.real_array(section.path(key), rows)

        tensor.__name__ = in_words(matrix)
        return tensor

    return by_region("diffusivity", section.either("diffusivity", float, str, list, dict, default=1.0), read)


def velocity(section: Section) -> Regional[list[CaseDatum]]:
    """A number or a formula for each axis, or a table of such lists by region."""

    def read(key: str, value: object) -> list[CaseDatum]:
        return [field(section, key, entry) for entry in (value if isinstance(value, list) else [value])]

    return by_region("velocity", section.either("velocity", float, str, list, dict), read)


def condition(section: Section, key: str, text: object) -> CaseCondition:
    return CaseCondition(section.formula(key, section.typed(key, text, str), "xyz", condition=True))


def place(section: Section) -> Place:
    """The part that `on` (names or tags) or `where` (a formula) selects."""
    if "on" in section and "where" in section:
        raise InputError(f"{section.name} has both on and where; keep one")
    if "where" in section:
        return condition(section, "where", section.get("where", str))
    if "on" not in section:
        return None
    on = section.either("on", str, int, list)
    listed = [section.typed("on", entry, str, int) for entry in (on if isinstance(on, list) else [on])]
    names = [entry for entry in listed if isinstance(entry, str | int)]
    return names if isinstance(on, list) else names[0]


def in_words(value: object) -> str:
    """Any of these values, much as a case file has it."""
    if isinstance(value, Mapping):
        return "{" + ", ".join(f"{name}: {in_words(entry)}" for name, entry in value.items()) + "}"
    if isinstance(value, list):
        return in_words(value[0]) if len(value) == 1 else f"[{', '.join(map(in_words, value))}]"
    return f"{value:.10g}" if isinstance(value, float) else getattr(value, "__name__", str(value))
