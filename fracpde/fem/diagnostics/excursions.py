"""A solution that lies far beyond a barrier is wrong, since the true one cannot pass it. The run then warns."""

import math

import numpy as np

from ...backend.reductions import bounds, totals
from ...checks import Array
from ...notices import Notices, Runaway, UnresolvedFront
from ..assembly.field import Field
from .barriers import SIDES, Barriers

EXCESS = 0.02  # of the range of u: an excursion beyond a barrier that is warned of
_LEVELS = 6  # that are tried between the data and the solution's extreme
_LEAST_EXCESS = 1e-6  # of the size of u
_RUNAWAY = 0.02  # the L² norm of u beyond a barrier, over that of the rest


class ExcursionWatch:
    """It watches both sides of a field that is solved alone."""

    _excess = EXCESS

    def __init__(self, field: Field, barriers: Barriers, notices: Notices) -> None:
        self.field, self._barriers, self._notices = field, barriers, notices
        self.driven = [math.inf, -math.inf]  # the range to which varying forces have taken u
        self._cleared = [-math.inf, -math.inf]  # on each side, the extreme up to which u needs no second look

    @property
    def reached(self) -> tuple[float, float]:
        """This is the range of the field's data so far, and of the values to which forces have driven it."""
        low, high = self._barriers.ranges[self.field.number]
        return min(low, self.driven[0]), max(high, self.driven[1])

    def follow_forces(self, t: float, u: Array) -> None:
        """A level that is a barrier now need not always have been one. Widen the range by where u has been driven."""
        field, extremes, edges = self.field, bounds(self.field.comm, u), self.reached
        margin = self._excess / 2 * np.ptp([*extremes, *edges]).item()
        for k, (side, extreme) in enumerate(zip(SIDES, extremes, strict=True)):
            slack = 0.0 if edges[k] == self.driven[k] != 0 else margin  # a driven edge has been put ahead of u
            is_beyond = self._is_watched(edges[k]) and side * (extreme - edges[k]) > slack
            if is_beyond and not self._barriers.holds(field, edges[k], side, t):
                ahead = extreme + side * margin
                self.driven[k] = 0.0 if edges[k] * ahead < 0 and self._barriers.holds(field, 0.0, side, t) else ahead

    def judge(self, t: float, u: Array, name: str, atol: float) -> None:
        """Look at a state that the user will read. `name` is what the user calls the field."""
        extremes = bounds(self.field.comm, u)
        margin = self._excess * np.ptp([*extremes, *self.reached]) + _LEAST_EXCESS * np.abs(extremes).max() + atol
        for k, (side, extreme, edge) in enumerate(zip(SIDES, extremes, self.reached, strict=True)):
            if not (self._is_watched(edge) and side * extreme > max(side * edge, self._cleared[k]) + margin):
                continue
            levels = filter(self._is_watched, np.linspace(edge, extreme - side * margin, _LEVELS).tolist())
            barrier = next((level for level in levels if self._barriers.holds(self.field, level, side, t)), None)
            if barrier is not None:
                evidence = f"{name} reaches {extreme:.6g} at t = {t:.6g}"
                evidence += f", though the equation does not let it pass {barrier:.6g}"
                message = f"the mesh is too coarse for a front: {evidence}; {self._remedy()}"
                if not self._has_run_away(side * (u - barrier) / abs(extreme - barrier)):
                    self._notices.add(UnresolvedFront(message), "bounds")
                    continue  # it may yet spread
                self._notices.add(Runaway(message), "runaway")
            self._cleared[k] = side * extreme

    def _is_watched(self, level: float) -> bool:
        return True

    def _has_run_away(self, beyond: Array) -> bool:
        squares = np.abs(self.field.mass.plain_weights) * beyond**2
        outside, inside = totals(self.field.comm, [squares[beyond > 0].sum(), squares[beyond <= 0].sum()])
        return bool(outside > _RUNAWAY**2 * inside)

    def _remedy(self) -> str:
        if not self.field.mass.lumped:
            return "refine the mesh there, or lump the mass at degree 1, as Diffusion(…, lumped=True) does"
        if any(term.weak.has_unlumped_rate for term in self.field.terms):
            return (
                "refine the mesh there, or integrate your operator's rate over context.mass_measure, with a "
                "coefficient that varies in space written in context.x"
            )
        return "refine the mesh there"


class SignWatch(ExcursionWatch):
    """A coupled field is watched only at 0. At other levels, the rounding of a fast exchange can feign a barrier."""

    _excess = 0.1  # since the other fields are in error too

    @property
    def reached(self) -> tuple[float, float]:
        low, high = super().reached
        return min(low, 0.0), max(high, 0.0)

    def _is_watched(self, level: float) -> bool:
        return level == 0
