"""Boundary conditions. `on` is a name, a tag, a predicate on x, or None for the whole boundary."""

from dataclasses import dataclass, fields
from typing import Any

from ..errors import InputError
from . import data


@dataclass(frozen=True, eq=False)
class _Condition:
    def __post_init__(self) -> None:
        for field in fields(self)[:-1]:
            name = f"{type(self).__name__} {field.name}"
            object.__setattr__(self, field.name, data.check(name, getattr(self, field.name)))


@dataclass(frozen=True, eq=False)
class Dirichlet(_Condition):
    """u = value."""

    value: Any
    on: Any = None


@dataclass(frozen=True, eq=False)
class Neumann(_Condition):
    """The flux into the domain is `flux`."""

    flux: Any
    on: Any = None


@dataclass(frozen=True, eq=False)
class Robin(_Condition):
    """The flux into the domain is coefficient · (ambient − u)."""

    coefficient: Any
    ambient: Any
    on: Any = None

    def __post_init__(self) -> None:
        super().__post_init__()
        if isinstance(self.coefficient, float) and self.coefficient < 0:
            raise InputError(f"Robin coefficient must not be negative, not {self.coefficient}")


type Condition = Dirichlet | Neumann | Robin


def as_conditions(boundary: Any) -> tuple[Condition, ...]:
    """A problem's `boundary=` as a tuple."""
    if boundary is None:
        return (Dirichlet(0.0),)
    conditions = tuple(boundary) if isinstance(boundary, list | tuple) else (boundary,)
    if not all(isinstance(condition, _Condition) for condition in conditions):
        raise InputError(f"boundary must be a list of Dirichlet, Neumann and Robin conditions, not {boundary!r}")
    return conditions
