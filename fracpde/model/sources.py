"""What `source=` may be: a datum, one for each region, a point source, or a list of those."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass

from numpy.typing import ArrayLike

from .. import checks
from ..backend.types import Datum
from ..callables import by_name
from ..errors import InputError
from . import data


@dataclass(frozen=True, eq=False)
class PointSource:
    """An amount `rate` in unit time, let in at the point x. The rate is a number or a function of t."""

    x: ArrayLike
    rate: float | Callable[[float], float]

    def __post_init__(self) -> None:
        checks.array("PointSource x", self.x)
        if not callable(self.rate) or data.is_symbolic(self.rate):
            object.__setattr__(self, "rate", checks.number("PointSource rate", self.rate))
        else:  # a lone x is the usual name of a function's variable
            object.__setattr__(
                self, "rate", by_name("PointSource rate", self.rate, ("t",), reserved=("u", "grad_u", "t"))
            )


type ByRegion = Mapping[str | int, Datum]
type Source = Datum | ByRegion | PointSource


def check_by_region(name: str, value: Datum | ByRegion, arguments: tuple[str, ...]) -> Datum | ByRegion:
    if not isinstance(value, Mapping):
        return data.check(name, value, arguments)
    if not value:
        raise InputError(f"{name} is an empty dictionary; give a value for each region")
    return {region: data.check(f"{name}[{region!r}]", entry, arguments) for region, entry in value.items()}


def as_sources(source: Source | Sequence[Source] | None) -> tuple[Source, ...]:
    """The summands of a problem's `source=`, without those that are 0."""
    listed = source if isinstance(source, list | tuple) else [] if source is None else [source]
    checked = [one if isinstance(one, PointSource) else check_by_region("source", one, ("x", "t")) for one in listed]
    return tuple(one for one in checked if not data.is_zero(one))
