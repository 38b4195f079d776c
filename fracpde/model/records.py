"""Quantities to record during a run, as in `solve(..., record={"mass": Mass()})`."""

from dataclasses import dataclass
from dataclasses import field as attribute

from numpy.typing import ArrayLike

from ..backend.types import Part
from ..integrators import Recordable


@dataclass(frozen=True)
class Mass(Recordable):
    """∫ c θ(u) dx over the region `on`: a name, a tag, a predicate on x, a list of those, or None for all."""

    on: Part = None
    field: str | None = attribute(default=None, kw_only=True)


@dataclass(frozen=True, eq=False)
class PointValue(Recordable):
    """u at the point x."""

    x: ArrayLike
    field: str | None = attribute(default=None, kw_only=True)


@dataclass(frozen=True, eq=False)
class Outflow(Recordable):
    """The flux out through the part `on` of the boundary, or through all of it.

    It is the flux that the discrete equation balances, so D^α Mass() = ∫ f dx − Outflow() to the solver's accuracy.
    Here f includes reactions and absorption.
    """

    on: Part = None
    field: str | None = attribute(default=None, kw_only=True)
