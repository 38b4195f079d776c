"""The adaptive scheme: the choice of each step's length and degree. docs/methods.md gives the reasoning."""

import math
from dataclasses import dataclass

import numpy as np

from .. import checks
from ..checks import Array
from ..errors import ConvergenceError, InputError
from .product import HIGHEST_DEGREE, SHORTEST, ProductRule
from .protocols import Scheme, Snapshot, Space, Stepper, Trial, nest, part

_GROWTH = (0.0, 10.0, 2.5, 1.7, 1.4, 1.25)  # the most that a step of each degree may grow, for stability
_UNDERFLOW = 1e-270
_PROBES = 8
_MOST_FAILURES = 200


@dataclass(frozen=True)
class Adaptive(Scheme):
    """Product integration of degree 1 to 5, with steps chosen to keep the relative error near `rtol`."""

    rtol: float = 1e-6

    def __post_init__(self) -> None:
        object.__setattr__(self, "rtol", checks.number("rtol", self.rtol))
        if not 1e-12 <= self.rtol <= 0.1:
            raise InputError(f"rtol must lie between 1e-12 and 0.1, not {self.rtol:g}")

    def _start(self, space: Space, times: Array) -> Stepper:
        return AdaptiveStepper(space, times, self.rtol)


class AdaptiveStepper(Stepper):
    """Judges each step by how far the new state lies from the extrapolation of the last ones."""

    def __init__(self, space: Space, times: Array, rtol: float) -> None:
        self._space, self._times, self._rtol = space, times, rtol
        self._rule = ProductRule(space)
        self.t, self.u, self.finished = 0.0, space.initial, False
        self._next = 1  # the requested time ahead
        self._step, self._degree = 1e-6 * times.item(1), 1
        self._span = 0.0  # over which local errors have been adding up
        self._finest = 1e-20 * times.item(1)
        self._sizes = space.magnitudes(space.initial[None]).repeat(3, axis=0)  # of the last states, newest first
        self._floor = np.zeros_like(self._sizes[0])
        self._probes = _PROBES if (self._sizes[0] == 0).any() else 0
        self._rejections = self._forced = 0
        self._failures = 0.0

    @property
    def vectors(self) -> int:  # type: ignore[override]
        return self._rule.vectors

    def propose(self) -> Trial:
        target = self._times.item(self._next)
        left = target - self.t
        if self._probes:  # a single rough step shows how large a solution that starts from zero will get
            step = left * self._probes / _PROBES
            return Trial((self.t + step) * (1 - SHORTEST / 4), self._rule.euler(step), self.u, self.u, 1e-4)
        step = max(self._step, self._shortest())
        if self._space.forced:  # data that changes between two steps goes unseen
            step = min(step, self._times.item(-1) / 50)
        if left < 4 * step:
            step = left / math.ceil(left / step - 0.01) if left > step else left
        self._lands = step == left
        self._t_new = target if self._lands else self.t + step
        step = self._step = self._t_new - self.t
        self._alpha = max(kernel._order_at(step) for kernel, _ in self._space.kernels)
        # Errors add up over the steps that the kernel remembers: all of them for α = 1, hardly any for small α.
        remembered = min(1 + self._span / step, 1e3) ** self._alpha
        self._allowed = max(min(self._rtol, 2e-3) * (6 - 4.7 * self._alpha) / remembered, 3e-14)
        # A step shorter than the resolution lies in a layer after a jump. It harms later times in proportion.
        self._weight = min(step / min(max(self._finest, 1e-9 * self.t), left), 1.0)
        tolerance = max(0.01 * self._allowed, 1e-14)
        # The data is taken just before a requested time, so that a jump listed there belongs to the next step.
        t_data = self._t_new * (1 - SHORTEST / 4) if self._lands else self._t_new
        return Trial(t_data, *self._rule.equation(step, self._degree), tolerance)

    def _shortest(self) -> float:
        return max(SHORTEST * self.t, 1e-16 * self._finest)

    def review(self, u: Array) -> bool:
        if self._probes:
            self._probes -= 1
            size = self._space.magnitudes(u[None])[0]
            self._floor = np.maximum(self._floor, 1e-3 * size * (self._sizes[0] == 0))
            return False
        size, errors = self._errors(u)
        error = errors[self._degree]
        if error > 1 and self._step > 1.5 * self._shortest():
            self._shorten(errors)
            return False
        self._forced = self._forced + 1 if error > 1 else 0
        if self._forced > 50:
            raise ConvergenceError(self.t, "the solution changes faster than time can be resolved; it may blow up.")
        self._accept(u, size)
        self._lengthen(errors)
        return self._weight == 1

    def _errors(self, u: Array) -> tuple[Array, dict[int, float]]:
        """The size of u, and for each degree near the present one its error over the error allowed."""
        known = len(self._rule.steps)
        lowest, highest = min(1, known), min(self._degree + 1, known, HIGHEST_DEGREE)
        sizes = self._space.magnitudes(self._rule.misfits(u, lowest, highest))
        # The older state keeps the scale from collapsing where the solution crosses zero.
        scale = np.maximum(np.maximum(sizes[0], self._sizes[0]), np.maximum(0.3 * self._sizes[2], self._floor))
        allowed = self._allowed * scale + (30 * self._space.noise() + _UNDERFLOW)
        misfits = (np.minimum(sizes[1:] * 1e-30, allowed) / allowed).max(axis=1).tolist()
        nodes = self._rule.nodes.tolist()
        # The usual factor 1 / node is right for a smooth solution, but would hide a kink behind a short step.
        return sizes[0], {
            max(degree, 1): 1e30 * misfit * self._weight * max(1 / nodes[degree + 1], 1 / (degree + 1))
            for degree, misfit in enumerate(misfits, lowest)
        }

    def _shorten(self, errors: dict[int, float]) -> None:
        self._rejections += 1
        error = errors[self._degree]
        if not self._rule.steps:  # u − u_0 grows as t^α
            layer = min(self._finest / self._step, 1.0) / error
            self._step *= max((0.7 / error) ** (1 / self._alpha), 0.5 * layer)
        elif self._rejections > 1:  # no smooth solution is misjudged twice
            self._step *= min(max(0.7 / error, 0.1), 0.5)
            self._degree = min(errors, key=lambda degree: errors[degree] if degree <= self._degree else math.inf)
        else:
            self._step *= max((0.4 / error) ** (1 / (self._degree + 1)), 0.2)

    def _lengthen(self, errors: dict[int, float]) -> None:
        factors = {
            degree: min((0.4 / (error + 1e-30)) ** (1 / (degree + 1)), _GROWTH[degree])
            for degree, error in errors.items()
        }
        self._degree = max(factors, key=lambda degree: factors[degree] * (1.03 if degree == self._degree else 1))
        self._step *= min(max(factors[self._degree], 0.2), 1.0 if self._rejections and self._span else math.inf)
        self._rejections = 0

    def _accept(self, u: Array, size: Array) -> None:
        self._rule.accept(self._t_new, u)
        self.t, self.u = self._t_new, u
        self._span = min(self._span + self._step, 1e3 * self._step)
        self._sizes[1:] = self._sizes[:-1]
        self._sizes[0] = size
        self._floor[size > self._floor] = 0  # for good, so that it cannot blur a later decay
        self._failures = max(self._failures - 0.5, 0)
        if self._lands:
            self._next += 1
            self.finished = self._next == self._times.size
            self._floor[:] = 0
            self._probes = 0 if size.any() else _PROBES

    def fail(self, reason: str) -> None:
        if self._probes:
            self._probes -= 1
            return
        self._failures += 1
        self._rejections += 1
        if self._step <= 1.5 * self._shortest() or self._failures > _MOST_FAILURES:
            raise ConvergenceError(self.t, f"{reason}, even with a step of {self._step:.3g}.")
        self._step *= 0.25**self._rejections

    def save(self) -> Snapshot:
        numbers = [self._step, self._degree, self._span, self._finest, self._probes]
        return {"control": numbers, "sizes": self._sizes.tolist(), "floor": self._floor.tolist()} | nest(
            "rule", self._rule.save()
        )

    def load(self, snapshot: Snapshot, taken: Array) -> None:
        self._rule.load(part("rule", snapshot))
        self.t, self.u = self._rule.t, self._rule.u
        if self._times[-1] < self.t:
            raise InputError(f"times end at {self._times[-1]:g}, but the checkpoint is at t = {self.t:g}; end later")
        self._next = int(np.searchsorted(self._times, self.t, side="right"))
        self.finished = self._next == self._times.size
        if self.t > 0:
            self._step, self._degree, self._span, self._finest, self._probes = snapshot["control"]
            self._sizes, self._floor = np.array(snapshot["sizes"]), np.array(snapshot["floor"])
