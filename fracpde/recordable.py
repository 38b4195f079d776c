"""What the run knows of `Mass`, `PointValue` and `Outflow`, without loading DOLFINx."""

from collections.abc import Callable
from typing import NamedTuple

from .checks import Array


class Recordable:
    """A quantity that the space half can measure. In a `Coupled` problem, `field` says on which field."""

    field: str | None


class Reader(NamedTuple):
    """`read(t, state)` measures the state that was solved for last."""

    read: Callable[[float, Array], float]
    weights: Array
    """Where it measures: a number for each entry of the state."""
    linear: bool = True
    """Whether it is the product of the weights with the state."""
