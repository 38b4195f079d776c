"""The maximum principle bounds a field: it cannot pass a level beyond its data at which the equation pushes it back.

Such a level is called a barrier here. It is found from the residual at a constant state.
"""

import math
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager

import numpy as np

from ...backend.reductions import anywhere, bounds, largest
from ...checks import Array
from ...notices import UnresolvedFront, log
from ...timestepping.kernels import highest_order
from ...timestepping.protocols import Snapshot
from ..assembly.equation import Equation, operator_at
from ..assembly.field import Field
from ..assembly.system import System

_RIPPLE = 1e-13  # of a level: the response to a ripple this small is taken for rounding
_EPSILON, _EPSILON_RIPPLE = 1e-6, 3.0  # so is that to this factor on the regularisation, which is no part of the model
_NEGATIVE_SHARE = 0.5  # of those nearby: above degree 1, an integral of a positive function may be this negative
_EXCESS = 0.02  # of the range of u: an excursion beyond a barrier that is warned of
_FOLLOWED = _EXCESS / 2  # of that range: a move beyond it at which varying forces are looked at
_LEVELS = 6  # that are tried between the data and the solution's extreme
_LATE = 0.1  # of the run. Earlier excursions come from rough data in any finite element method, and fade.
_FIRST_STEPS = 2  # so do those of this many steps
_LEAST_EXCESS = 1e-6  # of the size of u
_DIFFERENCE = 1e-8  # of a level
_FLAT = 1e-12  # the least relative change in the right-hand side over that difference
_MOST_ITERATIONS, _DAMPINGS = 20, [1.05 / 2**k for k in range(16)]  # the first overshoots the equilibrium a little
_BISECTIONS = 55
_SIDES = (-1, 1)


class MaximumPrinciple:
    """It keeps each field's `bounds` up to date, and warns if the solution of a single field lies far beyond them."""

    def __init__(self, system: System, initial: list[Array], end: float, is_timed: bool) -> None:
        self._system, self._late, first = system, _LATE * end, system.fields[0]
        self._waves = [one for one in system.fields if any(highest_order(k) > 1 for k, _ in one.problem.kernel_cells)]
        self._guards = any(field.is_guarded for field in system.fields)
        forms = [term.weak for term in system.terms]
        is_prone = any((weak.reads_value or not weak.conservative) and not weak.linear for weak in forms)
        may_change = system.coupled or any(term.changing for term in system.terms)
        if not (is_timed or may_change):  # else a linear run may take a fast path, which does not show all its states
            is_prone = is_prone or any(weak.has_unlumped_rate for weak in forms)
        self._may_lose_barriers = self._guards and (may_change or any(one.forcing.varies for one in system.fields))
        self._watches = is_prone and not (self._waves or system.coupled)
        self._forces_vary = is_timed or may_change or first.forcing.varies
        self.needed = self._guards or self._watches
        self._ranges = [bounds(system.comm, u) for u in initial] if self.needed else []  # of the data so far
        self._values = initial  # of each field, in the latest solution
        self._driven = [math.inf, -math.inf]
        self._cleared = [-math.inf, -math.inf]  # on each side, the extreme up to which u has been found sound
        self._is_found, self._states = False, 0

    def save(self) -> Snapshot:
        return {"reached": list(self._reached)} if self._watches and self._forces_vary else {}

    def load(self, snapshot: Snapshot) -> None:
        """A checkpoint that does not say how far varying forces have driven u leaves nothing to judge it by."""
        self._driven = snapshot.get("reached", self._driven)
        self._watches &= "reached" in snapshot or not self._forces_vary

    def follow_data(self, t: float) -> None:
        """Take in the data of a step that has been posed."""
        fields = self._system.fields
        if self._is_found and not any(field.forcing.varies for field in fields):
            return
        for field, known in zip(fields, self._ranges, strict=True):
            self._ranges[field.number] = low, high = bounds(field.comm, np.append(field.forcing.values, known))
            field.set_bounds(min(field.bounds[0], low), max(field.bounds[1], high))
        if not self._is_found and self._guards:
            for field in fields:
                field.set_bounds(*(self._bound(field, side, t) for side in _SIDES))
                log.info("the formulas are guarded outside %.6g ≤ u ≤ %.6g", *field.bounds)
        self._is_found = True

    @contextmanager
    def with_bounds(self, pairs: Sequence[tuple[float, float]] = ()) -> Iterator[None]:
        """Within the block, the formulas are guarded outside these bounds of each field, or not at all."""
        found = [field.bounds for field in self._system.fields]
        for field in self._system.fields:
            field.set_bounds(*(pairs[field.number] if pairs else (-math.inf, math.inf)))
        yield
        for field, pair in zip(self._system.fields, found, strict=True):
            field.set_bounds(*pair)

    def _bound(self, field: Field, side: int, t: float) -> float:
        """Return the end of the data, 0, or an equilibrium, if that is a barrier. Formulas are singular near those."""
        edge = self._ranges[field.number][side > 0]
        if field in self._waves:  # it can swing past any barrier, but is kept from a pole just beyond 0
            return 0.0 if side * edge <= 0 and self._is_barrier(field, 0.0, side, t) else side * math.inf
        for level in (edge, *[0.0] * (side * edge < 0)):
            if self._is_barrier(field, level, side, t):
                return level
        beyond = (self._barrier_beyond(field, level, side, t) for level in (edge, *[0.0] * (side * edge < 0)))
        return next(filter(math.isfinite, beyond), side * math.inf)

    def _barrier_beyond(self, field: Field, start: float, side: int, t: float) -> float:
        level = self._equilibrium(field, start, side, t)
        return level if level != start and self._is_barrier(field, level, side, t) else side * math.inf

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
                    return _end_of(push, level, trial)  # a root has no value beyond its zero
                if there < here:
                    level, here = trial, there
                    break
            else:
                break
        return level

    def revise(self, t: float, values: list[Array]) -> bool:
        """If a solution lies beyond a bound, check that it is still a barrier. Say whether any was given up."""
        if not self._may_lose_barriers:
            return False
        system, before = self._system, [field.bounds for field in self._system.fields]
        self._values = values
        for field, u in zip(system.fields, values, strict=True):
            found = list(field.bounds)
            for k, (side, extreme) in enumerate(zip(_SIDES, bounds(field.comm, u), strict=True)):
                if side * (extreme - found[k]) > 0 and not self._is_barrier(field, found[k], side, t):
                    is_at_zero = side * found[k] < 0 and self._is_barrier(field, 0.0, side, t)
                    # Coupled fields would push each other's barriers on for ever.
                    is_sunk = not system.coupled and all(side * edge <= 0 for edge in self._ranges[0])
                    if is_at_zero or not (is_sunk and any(self._ranges[0])):
                        found[k] = 0.0 if is_at_zero else side * math.inf
                    else:  # a sink that sets in moves the barrier at 0 towards a pole, but not past it
                        found[k] = self._barrier_beyond(field, side * max(side * found[k], 0.0), side, t)
            field.set_bounds(found[0], found[1])
        return before != [field.bounds for field in system.fields]

    @np.errstate(all="ignore")
    def nears_a_pole(self, t: float, values_of: Callable[[Array], list[Array]], *states: Array) -> bool:
        """Say whether a denominator has all but vanished between two states, with the first one's range as a bound."""
        system, comm = self._system, self._system.comm
        if not self._guards:
            return False
        old, new = map(values_of, states)
        ranges = [_reach(field, u) for field, u in zip(system.fields, old, strict=True)]
        if not anywhere(comm, any((u != np.clip(u, *pair)).any() for u, pair in zip(new, ranges, strict=True))):
            return False

        with self.with_bounds(ranges):
            held_back = self._guarded_response(t, new)
        return anywhere(comm, (held_back != self._guarded_response(t, new)).any())

    def inspect(self, t: float, values: list[Array], requested: bool) -> None:
        """Look at an accepted state."""
        self._states += 1
        if self._watches and self._forces_vary and t:
            self._follow_forces(t, values[0])
        if self._watches and requested and t >= self._late and self._states > _FIRST_STEPS:
            self._warn_of_excursion(t, values[0])
        if self._guards and self._waves and requested and t >= self._late:
            self._warn_of_guarded_swing(t, values)

    @property
    def _reached(self) -> tuple[float, float]:
        """This is the range of a single field's data so far, and of the values to which forces have driven it."""
        return min(self._ranges[0][0], self._driven[0]), max(self._ranges[0][1], self._driven[1])

    def _follow_forces(self, t: float, u: Array) -> None:
        """A level that is a barrier now need not always have been one. Widen the range by where u has been driven."""
        field, extremes = self._system.fields[0], bounds(self._system.comm, u)
        margin, edges = _FOLLOWED * np.ptp([*extremes, *self._reached]), self._reached
        for k, (side, extreme) in enumerate(zip(_SIDES, extremes, strict=True)):
            slack = 0.0 if edges[k] == self._driven[k] != 0 else margin  # a driven edge has been put ahead of u
            if side * (extreme - edges[k]) > slack and not self._is_barrier(field, edges[k], side, t):
                ahead = extreme + side * margin
                self._driven[k] = 0.0 if edges[k] * ahead < 0 and self._is_barrier(field, 0.0, side, t) else ahead

    @np.errstate(all="ignore")
    def _warn_of_guarded_swing(self, t: float, values: list[Array]) -> None:
        """Above order 1 the true solution may pass a bound, and there the guard must not change a formula."""
        for field in self._waves:
            u = values[field.number]
            beyond = largest(field.comm, u - np.clip(u, *field.bounds))
            if beyond > _EXCESS * np.ptp([*bounds(field.comm, u), *self._ranges[field.number]]):
                guarded = self._guarded_response(t, values)
                with self.with_bounds():
                    is_changed = anywhere(field.comm, (guarded != self._guarded_response(t, values)).any())
                if is_changed:
                    self._system.notices.add(
                        f"at t = {t:.6g}, u has swung {beyond:.3g} past 0, to where a formula has a pole or no value, "
                        "as it can above order 1; state what the formula means there, as by ufl.max_value(u, 0)",
                        "swing",
                    )

    def _guarded_response(self, t: float, values: list[Array]) -> Array:
        """Return the residual of the terms that have a pole or a root."""
        guarded = [[term for term in field.terms if term.weak.is_guarded] for field in self._system.fields]
        parts = zip(self._loaded(t, values).parts, guarded, strict=True)
        return np.concatenate([part.operator(terms) for part, terms in parts])

    def _warn_of_excursion(self, t: float, u: Array) -> None:
        field, extremes = self._system.fields[0], bounds(self._system.comm, u)
        margin = _EXCESS * np.ptp([*extremes, *self._reached]) + _LEAST_EXCESS * np.abs(extremes).max()
        for k, (side, extreme, edge) in enumerate(zip(_SIDES, extremes, self._reached, strict=True)):
            if not side * extreme > max(side * edge, self._cleared[k]) + margin:
                continue
            self._cleared[k] = side * extreme
            for level in np.linspace(edge, extreme - side * margin, _LEVELS).tolist():
                if self._is_barrier(field, level, side, t):
                    remedy = "refine the mesh there"
                    if not field.mass.lumped:
                        remedy += ", or lump the mass at degree 1, as Diffusion(…, lumped=True) does"
                    elif any(term.weak.has_unlumped_rate for term in field.terms):
                        remedy += (
                            ", or integrate your operator's rate over context.mass_measure, with a coefficient that "
                            "varies in space written in context.x"
                        )
                    evidence = (
                        f"u reaches {extreme:.6g} at t = {t:.6g}, though the equation does not let it pass {level:.6g}"
                    )
                    self._system.notices.add(
                        UnresolvedFront(f"the mesh is too coarse for a front: {evidence}; {remedy}"), "bounds"
                    )
                    return

    @np.errstate(all="ignore")
    def _is_barrier(self, field: Field, level: float, side: int, t: float) -> bool:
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
        right_sides, rippled = (
            self._by_term(field, level, ripple, t, end) * _counted(field) for ripple in (0.0, _RIPPLE)
        )
        round_offs = np.abs(rippled - right_sides)
        for k, term in enumerate(field.terms):  # a flux that vanishes must not hide a slow rate behind its rounding
            if (
                term.weak.conservative
                and largest(field.comm, right_sides[k]) <= largest(field.comm, round_offs[k]) < math.inf
            ):
                right_sides[k] = round_offs[k] = 0
        round_off = round_offs.sum(axis=0)
        return right_sides.sum(axis=0), round_off + _nearby(field, round_off)

    def _by_term(self, field: Field, level: float, ripple: float, t: float, end: int | None = None) -> Array:
        """Return −∫ N[u] v for each term and then ∫ f v, with a field at one level, and a ripple on each.

        The others are as they are, or constant at the lower (0) or the upper (1) `end` of their range.
        """
        system, rng = self._system, np.random.default_rng(field.comm.rank)
        values = [np.clip(u, *one.bounds) for one, u in zip(system.fields, self._values, strict=True)]
        if end is not None:
            values = [np.full(u.size, bounds(field.comm, u)[end]) for u in values]
        values[field.number] = np.full(field.layout.size, level)
        rippled = [u * (1 + ripple * rng.random(u.size)) for u in values]
        equation, load = self._loaded(t, rippled, _EPSILON * (_EPSILON_RIPPLE if ripple else 1)), field.forcing.load
        each_term = [-equation.parts[field.number].operator([term]) for term in field.terms]
        return np.array([*each_term, 0 * field.free if load is None else load])

    def _loaded(self, t: float, values: list[Array], epsilon: float = _EPSILON) -> Equation:
        """Return the equation of the operators alone, with these values of each field in its forms."""
        system = self._system
        sizes = [largest(system.comm, np.append(u, seen)) or 1.0 for u, seen in zip(values, self._ranges, strict=True)]
        return operator_at(system, t, values, sizes, epsilon)


def _reach(field: Field, u: Array) -> tuple[float, float]:
    """Return the range of a field within its bounds. Above degree 1, it may lie on a bound between the nodes."""
    low, high = bounds(field.comm, np.clip(u, *field.bounds))
    if field.problem.degree == 1:
        return low, high
    least, most = field.bounds
    return least if math.isfinite(least) else low, most if math.isfinite(most) else high


def _nearby(field: Field, values: Array) -> Array:
    """Return about the mean of some nodal values around each node."""
    return np.abs(field.layout.times(field.mass.plain, values)) / field.mass.diagonal


def _end_of(push: Callable[[float], float], inside: float, outside: float) -> float:
    """Return the first level on the way from `inside` to `outside` at which the push is not positive, by bisection."""
    for _ in range(_BISECTIONS):
        middle = (inside + outside) / 2
        inside, outside = (middle, outside) if push(middle) > 0 else (inside, middle)
    return outside


def _counted(field: Field) -> Array:
    """Return 1 at each free node whose basis function has a positive integral, and 0 at the others."""
    weights = field.mass.plain_weights
    return field.free * (weights > 1e-9 * largest(field.comm, weights))
