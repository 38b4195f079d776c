"""Boundary conditions. `on` is a name, a tag, a predicate on x, a list of those, or None for the whole boundary."""

from collections.abc import Sequence
from dataclasses import dataclass, fields

from ..backend.types import Datum, Part
from ..errors import InputError
from . import data


@dataclass(frozen=True, eq=False)
class _CheckedData:
    def __post_init__(self) -> None:
        for field in fields(self)[:-1]:
            name = f"{type(self).__name__} {field.name}"
            object.__setattr__(self, field.name, data.check(name, getattr(self, field.name)))


@dataclass(frozen=True, eq=False)
class Dirichlet(_CheckedData):
    """u = value."""

    value: Datum
    on: Part = None


@dataclass(frozen=True, eq=False)
class Neumann(_CheckedData):
    """The flux into the domain is `flux`."""

    flux: Datum
    on: Part = None


@dataclass(frozen=True, eq=False)
class Robin(_CheckedData):
    """The flux into the domain is coefficient · (ambient − u)."""

    coefficient: Datum
    ambient: Datum
    on: Part = None

    def __post_init__(self) -> None:
        super().__post_init__()
        if isinstance(self.coefficient, float) and self.coefficient < 0:
            raise InputError(f"Robin coefficient must not be negative, not {self.coefficient}")


type Condition = Dirichlet | Neumann | Robin


def as_conditions(boundary: Condition | Sequence[Condition] | None) -> tuple[Condition, ...]:
    """A problem's `boundary=` as a tuple."""
    if boundary is None:
        return (Dirichlet(0.0),)
    conditions = tuple(boundary) if isinstance(boundary, list | tuple) else (boundary,)
    if not all(isinstance(condition, _CheckedData) for condition in conditions):
        raise InputError(f"boundary must be a list of Dirichlet, Neumann and Robin conditions, not {boundary!r}")
    return conditions
