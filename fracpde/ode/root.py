"""The root of a step's equation tells the step control what the stiffness damps, and what the step passed over."""

import math
from dataclasses import dataclass

import numpy as np

from ..checks import EPS, Array
from ..timestepping.protocols import Solved, Trial
from .rightside import TINY, CheckedRightSide, states_along

TERM_ROUND_OFF = 4 * EPS  # of each term of rhs
_ZOOMS, _MAGNIFYING = 7, 4  # closer looks at a bump, and the factor on the points' spacing in each
_FADED, _GROWN = 0.02, 100.0  # of a bump at the first look: that of a smooth function, and that of a pole
_DIFFERENCE, _MIDDLE_WEIGHT = 6, 20  # the order of the differences inside a long step, and their largest coefficient


@dataclass(slots=True)
class StepEquation:
    """One step is y − β rhs(t, y) = b. The methods that work on it note here what they meet."""

    trial: Trial
    beta: float | Array
    rhs: CheckedRightSide
    iterations: int = 0
    is_ill_conditioned: bool = False  # whether the rounding in some Jacobian may have outweighed a slow mode
    has_left_domain: bool = False  # whether an iterate lay where rhs has no value

    def at_rest(self, y: Array, value: Array) -> list[int]:
        """Return the components that neither their past nor rhs moves at all. `value` is that of rhs at y."""
        if np.count_nonzero(value) == value.size:
            return []
        return np.flatnonzero((value == 0) & (y == self.trial.b)).tolist()


@dataclass(slots=True, kw_only=True)
class Root(Solved):
    step: StepEquation
    inverse: Array
    damps: bool = False  # whether the step control may count on the stiffness

    def damped(self, errors: Array) -> Array | None:
        return errors.dot(self.inverse.T) if self.damps else None

    @np.errstate(all="ignore")
    def hidden_since(self, old: Array) -> Array | None:
        """Sixth differences along the line are next to nothing, unless rhs has a narrow feature there."""
        try:
            states = states_along(old, self.state, _DIFFERENCE)
            bumps = _bumps(self.step.rhs.of_states(self.step.trial.t, states))
            if not np.count_nonzero(bumps):
                return None
            error = self._error_of(bumps)
            has_pole = (error > self.round_off).any() and self._has_pole(states, bumps)
        except Exception:  # no solution need lie on that line
            return None
        return np.full(old.size, np.inf) if has_pole else error

    def _has_pole(self, states: Array, bumps: Array) -> bool:
        """Look ever closer at the largest bump. Only at a pole does it keep growing, however faint it was at first."""
        if not (np.count_nonzero(bumps[1:] * bumps[:-1] < 0) or (len(bumps) == 1 and bumps.any())):
            return False  # those of a smooth function keep their sign
        column = int(np.abs(self.step.beta * bumps / (np.abs(self.state) + TINY)).max(axis=0).argmax())
        first = np.abs(bumps[:, column]).max()
        for zoom in range(_ZOOMS):
            start = int(np.abs(bumps[:, column]).argmax())
            states = np.linspace(states[start], states[start + _DIFFERENCE], _MAGNIFYING * _DIFFERENCE + 1)
            bumps = _bumps(self.step.rhs.of_states(self.step.trial.t, states))
            if not (size := np.abs(bumps[:, column]).max()) > first * _FADED:
                return False
            if zoom and size > first * _GROWN:
                return True
        return False

    @np.errstate(all="ignore")
    def hidden_during(self, start: float, spacing: float) -> Array | None:
        parts = max(math.ceil((self.step.trial.t - start) / spacing), _DIFFERENCE + 1)
        end = self.step.trial.t
        times = [end - (end - start) * k / parts for k in range(parts)]
        bumps = _bumps(self.step.rhs.at_times(times, self.state))
        return self._error_of(bumps) if np.count_nonzero(bumps) else None

    def _error_of(self, bumps: Array) -> Array:
        return np.abs((self.step.beta * bumps).dot(self.inverse.T)).max(axis=0)


def _bumps(values: Array) -> Array:
    """Return the sixth differences of some rows that stand out from their rounding."""
    bumps = np.diff(values, _DIFFERENCE, axis=0) / _MIDDLE_WEIGHT
    return bumps * (np.abs(bumps) > (_DIFFERENCE + 1) * TERM_ROUND_OFF * np.maximum.reduce(np.abs(values)))
