"""The maximum principle keeps a field between its barriers. Formulas are guarded beyond them, and u is watched."""

import math
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from itertools import batched

import numpy as np

from ...backend.reductions import anywhere, bounds, largest
from ...checks import Array
from ...notices import log
from ...timestepping.kernels import highest_order
from ...timestepping.protocols import Snapshot
from ..assembly.field import Field
from ..assembly.system import System
from .barriers import SIDES, Barriers
from .excursions import EXCESS, ExcursionWatch, SignWatch

_LATE = 0.1  # of the run. Earlier excursions come from rough data in any finite element method, and fade.
_FIRST_STEPS = 2  # so do those of this many steps


class MaximumPrinciple:
    """It keeps each field's `bounds` up to date, and warns if the solution lies far beyond them."""

    def __init__(self, system: System, initial: list[Array], end: float, is_timed: bool) -> None:
        self._system, self._late, first = system, _LATE * end, system.fields[0]
        self._waves = [one for one in system.fields if any(highest_order(k) > 1 for k, _ in one.problem.kernel_cells)]
        self._guards = any(field.is_guarded for field in system.fields)
        may_change = system.coupled or any(term.changing for term in system.terms)
        # With data that changes, a linear run may take a fast path, which does not show all its states.
        watched = [one for one in system.fields if _is_prone(one, linear_too=not (is_timed or may_change))]
        watched = [one for one in watched if one not in self._waves]
        self._may_lose_barriers = self._guards and (may_change or any(one.forcing.varies for one in system.fields))
        self._forces_vary = is_timed or may_change or first.forcing.varies
        self.needed = self._guards or bool(watched)
        ranges = [bounds(system.comm, u) for u in initial] if self.needed else []
        self._barriers = Barriers(system, self._waves, ranges, initial)
        kind = SignWatch if system.coupled else ExcursionWatch
        self._watches = [kind(field, self._barriers, system.notices) for field in watched]
        self._is_found, self._states = False, 0

    def save(self) -> Snapshot:
        reached = [edge for watch in self._watches for edge in watch.reached]
        return {"reached": reached} if reached and self._forces_vary else {}

    def load(self, snapshot: Snapshot) -> None:
        """A checkpoint that does not say how far varying forces have driven u leaves nothing to judge it by."""
        if self._forces_vary and len(reached := snapshot.get("reached", ())) == 2 * len(self._watches):
            for watch, driven in zip(self._watches, batched(reached, 2), strict=True):
                watch.driven = list(driven)
        elif self._forces_vary:
            self._watches = []

    def follow_data(self, t: float) -> None:
        """Take in the data of a step that has been posed."""
        fields = self._system.fields
        for field in (one for one in fields if one.storage and one.storage.parameters.revision()):
            # A storage that has been changed moves u by itself, and only 0 is taken to stay a barrier.
            field.set_bounds(0.0 if field.bounds[0] >= 0 else -math.inf, 0.0 if field.bounds[1] <= 0 else math.inf)
            self._watches = []
        if self._is_found and not any(field.forcing.varies for field in fields):
            return
        for field, known in zip(fields, self._barriers.ranges, strict=True):
            self._barriers.ranges[field.number] = low, high = bounds(field.comm, np.append(field.forcing.values, known))
            field.set_bounds(min(field.bounds[0], low), max(field.bounds[1], high))
        if not self._is_found and self._guards:
            for field in fields:
                field.set_bounds(*(self._barriers.nearest(field, side, t) for side in SIDES))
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

    def revise(self, t: float, values: list[Array]) -> bool:
        """If a solution lies beyond a bound, check that it is still a barrier. Say whether any was given up."""
        if not self._may_lose_barriers:
            return False
        system, before = self._system, [field.bounds for field in self._system.fields]
        self._barriers.values = values
        for field, u in zip(system.fields, values, strict=True):
            found = list(field.bounds)
            for k, (side, extreme) in enumerate(zip(SIDES, bounds(field.comm, u), strict=True)):
                if side * (extreme - found[k]) > 0 and not self._barriers.holds(field, found[k], side, t):
                    is_at_zero = side * found[k] < 0 and self._barriers.holds(field, 0.0, side, t)
                    # Coupled fields would push each other's barriers on for ever.
                    is_sunk = not system.coupled and all(side * edge <= 0 for edge in self._barriers.ranges[0])
                    if is_at_zero or not (is_sunk and any(self._barriers.ranges[0])):
                        found[k] = 0.0 if is_at_zero else side * math.inf
                    else:  # a sink that sets in moves the barrier at 0 towards a pole, but not past it
                        found[k] = self._barriers.beyond(field, side * max(side * found[k], 0.0), side, t)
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

    def inspect(self, t: float, values: list[Array], requested: bool, atol: float) -> None:
        """Look at an accepted state."""
        self._states += 1
        if self._system.coupled:
            self._barriers.values = values
        for watch in self._watches if self._forces_vary and t else ():
            watch.follow_forces(t, values[watch.field.number])
        if requested and t >= self._late:
            self.judge(t, values, atol)

    def judge(self, t: float, values: list[Array], atol: float) -> None:
        """Warn if the last accepted state, which the user will read, lies beyond its bounds."""
        names = self._system.names or ["u"]
        for watch in self._watches if self._states > _FIRST_STEPS else ():
            watch.judge(t, values[watch.field.number], names[watch.field.number], atol)
        if self._guards and self._waves:
            self._warn_of_guarded_swing(t, values)

    @np.errstate(all="ignore")
    def _warn_of_guarded_swing(self, t: float, values: list[Array]) -> None:
        """Above order 1 the true solution may pass a bound, and there the guard must not change a formula."""
        for field in self._waves:
            u = values[field.number]
            beyond = largest(field.comm, u - np.clip(u, *field.bounds))
            if beyond > EXCESS * np.ptp([*bounds(field.comm, u), *self._barriers.ranges[field.number]]):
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
        parts = zip(self._barriers.equation_at(t, values).parts, guarded, strict=True)
        return np.concatenate([part.operator(terms) for part, terms in parts])


def _is_prone(field: Field, linear_too: bool) -> bool:
    """Say whether a field has a term that can make an undershoot last or grow."""
    forms = [term.weak for term in field.terms]
    if any((weak.reads_value or not weak.conservative) and not weak.linear for weak in forms):
        return True
    return linear_too and any(weak.has_unlumped_rate for weak in forms)


def _reach(field: Field, u: Array) -> tuple[float, float]:
    """Return the range of a field within its bounds. Above degree 1, it may lie on a bound between the nodes."""
    low, high = bounds(field.comm, np.clip(u, *field.bounds))
    if field.problem.degree == 1:
        return low, high
    least, most = field.bounds
    return least if math.isfinite(least) else low, most if math.isfinite(most) else high
