"""The chord method is Newton's with an earlier Jacobian. From a good guess it needs one residual and one solve.

A Jacobian that has become too stiff, even in a small region, gives small corrections that look like convergence. So a
step is accepted only on evidence that the Jacobian still fits: its local stiffness where the terms can tell it, and
otherwise a probe.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from ...backend.reductions import largest
from ...checks import Array
from ...notices import log
from ..assembly.equation import Equation, Regularisation, Step, measured_sizes, working_sizes
from ..assembly.field import PosedStep
from ..assembly.jacobian import Jacobian
from ..assembly.system import System
from .linear import LinearSolver
from .nonlinear_preconditioning import advance

_MOST_ITERATIONS = 15
_MOST_RENEWALS = 2  # in one step; after that Newton's method proper does better
_JACOBIAN_COST = 12  # of assembling and factoring, in iterations that reuse the factor
_MOST_SOFTENING = 2.0  # with no part softer than this, the error left is at most the last correction
_SIZE_RANGE = (0.3, 3.0)  # of a field's size over that for which the Jacobian was scaled
_CONTRACTION = 0.5  # each correction must be this much smaller than the last, and the first than u
_FIRST_RATE = 0.5  # assumed for a new Jacobian, until one is measured
_LEAST_RATE = 0.02  # assumed where a part that converges slowly may hide behind one that converges fast
_RATE_DRIFT = 0.1  # added to that assumption by each step in which the rate is not measured
_PATIENCE = 5  # a Jacobian is renewed if this many more iterations would not be enough
_LATELY = 8  # steps, over which the present cost of a step is averaged
_NEARBY = 1e3  # tolerances: within this distance of where it was assembled, a Jacobian counts as fresh
_PROBE_RANGE = (1e-10, 1e-7)  # of a probe's length: above rounding, and short enough to be straight
_FAINT = 0.05  # a rigid region of four nodes leaves less of a probe than this under once in 100 times
_LEAST_CHANGE = 1e-14  # a smaller correction is round-off, and says nothing of the rate


@dataclass
class _KeptJacobian:
    """This is a Jacobian, and how it has fared."""

    jacobian: Jacobian
    stiffness: list[Array | float] | None
    rate: float = _FIRST_RATE
    steps: int = 0
    work: int = _JACOBIAN_COST
    unmeasured: int = 0
    lately: float = 0.0  # iterations for each step


class Chord:
    """It keeps a Jacobian for as long as that pays."""

    def __init__(self, system: System, linear: LinearSolver) -> None:
        self._system, self._linear = system, linear
        self._kept: _KeptJacobian | None = None
        self._may_start_to_grow = any(term.changing and not term.weak.conservative for term in system.terms)
        self._pattern = np.random.default_rng(system.comm.rank).uniform(0.5, 1.5, system.free.size)

    def solve(self, step: Step, guess: Array) -> Array | None:
        """Return the solution, or None if the method does not find it quickly."""
        measured = measured_sizes(self._system, step.posed, guess)
        equation = self._equation(step.posed, working_sizes(step.posed, measured), step.regularisation)
        w = self._iterate(equation, equation.unknown(guess), step.tolerance)
        if w is not None:
            # A field that was guessed to be 0 has no known size, so its tolerance means nothing unless it stays there.
            blank = (own for size, own in zip(measured, self._system.split(w), strict=True) if not size)
            if not any(largest(self._system.comm, own) for own in blank):
                return equation.state(w)
        self._kept = None
        return None

    def _equation(self, posed: Sequence[PosedStep], sizes: list[float], regularisation: Regularisation) -> Equation:
        system, kept = self._system, self._kept
        if kept and kept.jacobian is self._linear.jacobian:
            old, (least, most) = kept.jacobian.equation, _SIZE_RANGE
            # The estimate of growth is made with each Jacobian, and must keep up with β.
            may_grow = kept.jacobian.row_sums is not None or self._may_start_to_grow
            outgrown = may_grow and any(a.beta > 2 * b.beta for a, b in zip(posed, old.posed, strict=True))
            if not outgrown and all(least < new / was < most for new, was in zip(sizes, old.sizes, strict=True)):
                # One field's Jacobian changes least in variables that follow its size. Several must keep their ratios.
                if system.coupled:
                    return Equation(system, posed, old.sizes, regularisation, old.scales)
                return Equation(system, posed, sizes, regularisation)
        self._kept = None
        return Equation(system, posed, sizes, regularisation)

    def _iterate(self, equation: Equation, w: Array, tolerance: float) -> Array | None:
        renewals, previous, travelled = 0, math.nan, math.inf
        for iteration in range(1, _MOST_ITERATIONS + 1):
            residual = equation.residual(w)
            softening = self._softening(equation, w)
            if self._kept is None or softening > _MOST_SOFTENING:
                if renewals == _MOST_RENEWALS:
                    return None
                self._kept = _KeptJacobian(self._linear.linearise(equation, w), equation.stiffness(w))
                renewals, previous, travelled, softening = renewals + 1, math.nan, 0.0, 1.0
            kept = self._kept
            correction = self._linear.solve(residual)
            self._linear.iterations += 1
            kept.work += 1
            change = kept.jacobian.change(correction)
            if not change < _CONTRACTION or change > max(_CONTRACTION * previous, _LEAST_CHANGE):
                if renewals:
                    return None
                self._kept = None
                continue
            following = advance(equation, kept.jacobian, w, correction)
            if equation.settled(following, change * self._error_left(kept, change, previous, softening), tolerance):
                vouched = travelled < _NEARBY * tolerance or not math.isnan(softening)
                if vouched or self._passes_probe(equation, w, residual, tolerance):
                    self._retire_if_slow(kept, iteration)
                    return following
                log.debug("t = %.9g: a probe shows that the kept Jacobian no longer fits", equation.posed[0].t)
                self._kept = None
            elif not renewals and previous > 0 and change * kept.rate**_PATIENCE > tolerance:
                self._kept = None
            w, previous, travelled = following, change, travelled + change
        return None

    def _softening(self, equation: Equation, w: Array) -> float:
        """Return the most by which the true Jacobian is softer than the kept one, as a factor, or NaN if unknown."""
        old = self._kept and self._kept.stiffness
        if not old or (new := equation.stiffness(w)) is None:
            return math.nan
        ratios = [np.divide(before, now) for before, now in zip(old, new, strict=True)]
        return largest(self._system.comm, [1.0, *(float(one.max(initial=1.0) if one.ndim else one) for one in ratios)])

    @staticmethod
    def _error_left(kept: _KeptJacobian, change: float, previous: float, softening: float) -> float:
        """Return the error after a correction, over that correction."""
        if previous > _LEAST_CHANGE:
            kept.rate, kept.unmeasured = change / previous, 0
            rate = max(kept.rate, softening - 1 if softening - 1 < _LEAST_RATE else _LEAST_RATE)
        else:
            rate = max(kept.rate, _LEAST_RATE) * (1 + _RATE_DRIFT * kept.unmeasured)
            kept.unmeasured += 1
        return rate / (1 - rate) if rate < 1 / 2 else 1.0

    def _passes_probe(self, equation: Equation, w: Array, residual: Array, tolerance: float) -> bool:
        """Say whether an iteration would remove most of a small error that is put into every unknown.

        A Jacobian that holds a region rigid still removes the mean of that error, so what is left is tried once more.
        """
        length = min(max(tolerance, _PROBE_RANGE[0]), _PROBE_RANGE[1])
        # Two neighbours may be alike in one probe, but not in all. np.roll takes ten times as long.
        self._pattern = np.concatenate([self._pattern[-1:], self._pattern[:-1]])
        error = self._pattern * self._system.free
        for _ in range(2):
            response = equation.residual(w + length * error) - residual
            left = error - self._linear.solve(response / length)
            if not _FAINT < (share := largest(self._system.comm, left)) < 1 / _MOST_SOFTENING:
                break
            error = left / share
        return share < 1 / _MOST_SOFTENING

    def _retire_if_slow(self, kept: _KeptJacobian, iterations: int) -> None:
        """Once steps cost more than the average since the last renewal, renewing lowers that average.

        One step of two iterations is no sign of that, since the rate must be measured now and then.
        """
        kept.steps += 1
        kept.lately += (iterations - kept.lately) / min(kept.steps, _LATELY)
        if (iterations if iterations > 2 else kept.lately) > kept.work / kept.steps:
            self._kept = None
