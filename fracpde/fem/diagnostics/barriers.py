"""A barrier is a level beyond a field's data at which the equation pushes it back, so that it cannot pass.

It is found from the residual at a constant state.
"""

import math
from collections.abc import Callable

import numpy as np

from ...backend.reductions import anywhere, bounds, largest
from ...checks import Array
from ..assembly.equation import Equation, operator_at
from ..assembly.field import Field
from ..assembly.system import System

SIDES = (-1, 1)
_RIPPLE = 1e-13  # of a level: the response to a ripple this small is taken for rounding
_EPSILON, _EPSILON_RIPPLE = 1e-6, 3.0  # so is that to this factor on the regularisation, which is no part of the model
_NEGATIVE_SHARE = 0.5  # of those nearby: above degree 1, an integral of a positive function may be this negative
_NEAR_ZERO = 1e-3  # of the data: Arrhenius's rate has underflowed there, and has its pole at 0
_DIFFERENCE = 1e-8  # of a level
_FLAT = 1e-12  # the least relative change in the right-hand side over that difference
_MOST_ITERATIONS, _DAMPINGS = 20, [1.05 / 2**k for k in range(16)]  # the first overshoots the equilibrium a little
_BISECTIONS = 55
_FAR = 1e3  # times the data: up to here a pole is sought
_SHORT_OF_A_POLE = 1e-4  # of the way to it from the data


class Barriers:
    """For each field it has the `ranges` of the data so far, and the `values` in the latest solution."""

    def __init__(
        self, system: System, waves: list[Field], ranges: list[tuple[float, float]], values: list[Array]
    ) -> None:
        self._system, self._waves, self.ranges, self.values = system, waves, ranges, values

    def nearest(self, field: Field, side: int, t: float) -> float:
        """Return the end of the data, a level near or at 0, an equilibrium or a pole: the first that is a barrier."""
        edge = self.ranges[field.number][side > 0]
        if field in self._waves:  # it can swing past any barrier, but is kept from a pole just beyond 0
            return 0.0 if side * edge <= 0 and self.holds(field, 0.0, side, t) else side * math.inf
        towards_zero = side * edge < 0
        for level in (edge, *[_NEAR_ZERO * edge, 0.0] * towards_zero):
            if self.holds(field, level, side, t):
                return level
        beyond = (self.beyond(field, level, side, t) for level in (edge, *[0.0] * towards_zero))
        found = next(filter(math.isfinite, beyond), None)
        return self._short_of_a_pole(field, edge, side, t) if found is None else found

    @np.errstate(all="ignore")
    def _short_of_a_pole(self, field: Field, edge: float, side: int, t: float) -> float:
        """Arrhenius's rate vanishes before its pole, wherever the scale of temperature puts that.

        Guarding it there changes nothing on the near side, so that is done even if a flux could drive u further.
        """
        if not (terms := [term for term in field.terms if term.weak.is_guarded]):
            return side * math.inf
        found, unbounded = field.bounds, (-math.inf, math.inf)

        def rates(level: float, within: tuple[float, float]) -> Array:
            field.set_bounds(*within)
            values = [np.full(u.size, level) if k == field.number else u for k, u in enumerate(self.values)]
            result = self.equation_at(t, values).parts[field.number].operator(terms).copy()
            field.set_bounds(*found)
            return result

        def is_clear(level: float) -> bool:
            pair = rates(level, self.ranges[field.number]), rates(level, unbounded)
            return not anywhere(field.comm, not np.array_equal(*pair, equal_nan=True))

        if is_clear(far := edge + side * _FAR * max(*map(abs, self.ranges[field.number]), 1.0)):
            return side * math.inf
        level = _end_of(is_clear, edge, far)
        level += _SHORT_OF_A_POLE * (edge - level)
        has_vanished = not anywhere(field.comm, rates(level, unbounded).any())
        return level if has_vanished or self.holds(field, level, side, t) else side * math.inf

    def beyond(self, field: Field, start: float, side: int, t: float) -> float:
        level = self._equilibrium(field, start, side, t)
        return level if level != start and self.holds(field, level, side, t) else side * math.inf

    @np.errstate(all="ignore")
    def _equilibrium(self, field: Field, level: float, side: int, t: float) -> float:
        """Seek a level just beyond the next at which a field rests, by a damped Newton method that skips no pole."""
        weights, counts = field.mass.plain_weights, _counted(field) > 0

        def push(level: float) -> float:
            right_side, round_off = self._right_side(field, level, t)
            pushes = ((side * right_side - round_off) / weights)[counts]
            return math.nan if anywhere(field.comm, np.isnan(pushes).any()) else bounds(field.comm, pushes)[1]

        here, shift = push(level), side * _DIFFERENCE * (abs(level) or 1.0)
        for _ in range(_MOST_ITERATIONS):
            if not 0 < _FLAT * here < (fall := here - push(level + shift)):
                break
            for share in _DAMPINGS:
                if math.isnan(there := push(trial := level + share * shift * here / fall)):
                    return _end_of(lambda level: push(level) > 0, level, trial)  # a root has no value beyond its zero
                if there < here:
                    level, here = trial, there
                    break
            else:
                break
        return level

    @np.errstate(all="ignore")
    def holds(self, field: Field, level: float, side: int, t: float) -> bool:
        """Say whether a field that is constant at this level is nowhere driven further to this side."""
        if self._pushes_back(field, level, side, t):
            return True
        # Above degree 1, another field that keeps its bounds at the nodes can still pass them in between.
        is_rough = self._system.coupled and any(one.problem.degree > 1 for one in self._system.fields)
        return is_rough and all(self._pushes_back(field, level, side, t, end) for end in (0, 1))

    def _pushes_back(self, field: Field, level: float, side: int, t: float, end: int | None = None) -> bool:
        right_side, round_off = self._right_side(field, level, t, end)
        excess = side * right_side - round_off
        if field.problem.degree > 1:
            excess -= _NEGATIVE_SHARE * _nearby(field, np.abs(right_side))
        return not anywhere(field.comm, not ((excess <= 0) & np.isfinite(excess)).all())

    def _right_side(self, field: Field, level: float, t: float, end: int | None = None) -> tuple[Array, Array]:
        """Return ∫ (f − N[u]) v with a field at one level, and a bound on its round-off."""
        right_sides, rippled = (self._by_term(field, level, ripple, t, end) for ripple in (0.0, _RIPPLE))
        round_offs = np.abs(rippled - right_sides)
        for k, term in enumerate(field.terms):  # a flux that vanishes must not hide a slow rate behind its rounding
            if (
                term.weak.conservative
                and largest(field.comm, right_sides[k]) <= largest(field.comm, round_offs[k]) < math.inf
            ):
                right_sides[k] = round_offs[k] = 0
        round_off = round_offs.sum(axis=0)
        return right_sides.sum(axis=0) + _telling_load(field), round_off + _nearby(field, round_off)

    def _by_term(self, field: Field, level: float, ripple: float, t: float, end: int | None = None) -> Array:
        """Return −∫ N[u] v for each term, with a field at one level, and a ripple on each.

        The others are as they are, or constant at the lower (0) or the upper (1) `end` of their range.
        """
        system, rng = self._system, np.random.default_rng(field.comm.rank)
        values = [np.clip(u, *one.bounds) for one, u in zip(system.fields, self.values, strict=True)]
        if end is not None:
            values = [np.full(u.size, bounds(field.comm, u)[end]) for u in values]
        values[field.number] = np.full(field.layout.size, level)
        rippled = [u * (1 + ripple * rng.random(u.size)) for u in values]
        equation, counted = self.equation_at(t, rippled, _EPSILON * (_EPSILON_RIPPLE if ripple else 1)), _counted(field)
        return np.array([-equation.parts[field.number].operator([term]) * counted for term in field.terms])

    def equation_at(self, t: float, values: list[Array], epsilon: float = _EPSILON) -> Equation:
        """Return the equation of the operators alone, with these values of each field in its forms."""
        system = self._system
        sizes = [largest(system.comm, np.append(u, seen)) or 1.0 for u, seen in zip(values, self.ranges, strict=True)]
        return operator_at(system, t, values, sizes, epsilon)


def _nearby(field: Field, values: Array) -> Array:
    """Return about the mean of some nodal values around each node."""
    return np.abs(field.layout.times(field.mass.plain, values)) / field.mass.diagonal


def _end_of(is_inside: Callable[[float], bool], inside: float, outside: float) -> float:
    """Return the first level on the way from `inside` to `outside` at which a condition fails, by bisection."""
    for _ in range(_BISECTIONS):
        middle = (inside + outside) / 2
        inside, outside = (middle, outside) if is_inside(middle) else (inside, middle)
    return outside


def _telling_load(field: Field) -> Array:
    """Return ∫ f v at the counted nodes, and at any other that has a load of its own, as from a point source."""
    if (load := field.forcing.load) is None:
        return 0 * field.free
    counted = _counted(field)
    stands_alone = np.abs(load) > _nearby(field, np.abs(load) * counted)
    return load * np.where(stands_alone, field.free, counted)


def _counted(field: Field) -> Array:
    """Return 1 at each free node whose basis function has a positive integral, and 0 at the others."""
    weights = field.mass.plain_weights
    return field.free * (weights > 1e-9 * largest(field.comm, weights))
