"""Derivatives of the residuals by differences, with steps that stand clear of the solver's error.

That error is about rtol, and changes erratically with the parameters. It spoils a difference least if the step changes
the model by rtol^(1/2) in a formula of first order, and by rtol^(1/3) in one of second order.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import numpy.typing as npt
from scipy.optimize import lsq_linear

from ...checks import Array
from .inputs import Ranges
from .trials import Evaluation, Evaluations

_SAFETY = 10.0  # times the expected error of the derivatives: a smaller singular value may be 0
_INVOLVED = 0.05  # a parameter with this share in a direction of no effect is not determined
_BOLDEST = 0.25  # of a parameter's size: the longest step, for a loose rtol

type Flags = npt.NDArray[np.bool_]
type Attempt = Callable[[Array], Evaluation | None]


class Linearisation(NamedTuple):
    """The residuals to first order around a trial."""

    trial: Evaluation
    jacobian: Array
    felt: Flags  # whether each parameter changed the model by more than the solver's error
    rtol: float

    @property
    def _norms(self) -> Array:
        return np.where(self.felt, np.linalg.norm(self.jacobian, axis=0), np.inf)

    @property
    def _resolution(self) -> float:
        """The smallest singular value of the Jacobian, with columns of length 1, that can be told from 0."""
        return _SAFETY * self.rtol ** (2 / 3)

    def newton_step(self, ranges: Ranges) -> tuple[Array, Array]:
        """The Gauss-Newton step within the bounds, and −1 or 1 where it ends on a lower or an upper one."""
        norms, felt = self._norms[self.felt], self.felt
        step, sides = np.zeros(felt.size), np.zeros(felt.size)
        if felt.any() and (length := np.sqrt(self.trial.cost)):
            matrix = np.vstack((self.jacobian[:, felt] / norms, self._resolution * np.eye(norms.size)))
            right = np.append(-self.trial.residuals / length, np.zeros(norms.size))
            room = [(bound - self.trial.values)[felt] * norms / length for bound in (ranges.lower, ranges.upper)]
            found = lsq_linear(matrix, right, room, method="bvls")
            step[felt], sides[felt] = found.x * length / norms, found.active_mask
        return step, sides

    def inverse(self) -> tuple[Array, Flags]:
        """(JᵀJ)⁻¹ on the directions that have an effect, and whether each parameter lies within those."""
        _, singular, directions = np.linalg.svd(self.jacobian / self._norms, full_matrices=False)
        clear = singular > self._resolution
        root = directions[clear] / singular[clear, None] / self._norms
        return root.T @ root, self.felt & (np.linalg.norm(directions[~clear], axis=0) < _INVOLVED)

    def uncertainty(self, variance: float) -> tuple[Array, Array]:
        """The standard errors and the correlations, for residuals of this variance."""
        inverse, determined = self.inverse()
        spread = np.where(determined, np.sqrt(np.diag(inverse)), np.nan)
        return np.where(determined, np.sqrt(variance) * spread, np.inf), inverse / spread / spread[:, None]


def linearise(
    attempt: Attempt, trials: Evaluations, base: Evaluation, ranges: Ranges, order: int, earlier: Linearisation | None
) -> Linearisation:
    """An `earlier` one shows how far each parameter must move to change the model by as much as the data's size."""
    sizes = np.maximum(np.abs(base.values), ranges.scale)
    if earlier is not None:
        slopes = np.linalg.norm(earlier.jacobian, axis=0)
        sizes /= np.maximum(1, sizes * slopes / max(base.data_size, base.model_size))
    steps = np.minimum(min(trials.rtol ** (1 / (order + 1)), _BOLDEST) * sizes, (ranges.upper - ranges.lower) / 4)
    columns = [_derivative(attempt, base, ranges, index, step, order) for index, step in enumerate(steps)]
    jacobian = np.reshape(columns, (steps.size, base.residuals.size)).T
    felt = np.linalg.norm(jacobian, axis=0) * steps > trials.rtol * base.model_size
    return Linearisation(base, jacobian, felt, trials.rtol)


def _derivative(attempt: Attempt, base: Evaluation, ranges: Ranges, index: int, step: float, order: int) -> Array:
    """Central if it can be. Beside a bound, or where the solver fails, it is one-sided; with no side left, 0."""
    slopes: dict[int, Array] = {}
    for multiple in (1, -1, 2, -2):
        values = base.values.copy()
        values[index] += multiple * step
        inside = ranges.lower[index] <= values[index] <= ranges.upper[index]
        if inside and (abs(multiple) == 1 or multiple // 2 in slopes) and (trial := attempt(values)):
            slopes[multiple] = (trial.residuals - base.residuals) / (multiple * step)
        if len(slopes) == order:
            break
    if len(slopes) < 2:
        return next(iter(slopes.values()), np.zeros(base.residuals.size))
    (a, first), (b, second) = slopes.items()
    return (b * first - a * second) / (b - a)  # the slopes of the two chords, extrapolated to a step of 0
