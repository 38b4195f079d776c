"""The dense Jacobian of a step is inverted here, along with a bound on how far rounding moves the root."""

from typing import NamedTuple

import numpy as np
from scipy.linalg.lapack import dgesv

from ..checks import EPS, Array
from ..errors import StepFailure
from ..timestepping.stability import Growth, growth_of
from .rightside import TINY
from .root import TERM_ROUND_OFF, StepEquation

_LEAST_UNIT = 1e-60  # of the largest component
_PROBE = 1e-7  # relative to y: far above rounding, and short enough to be straight
_UNCURVED = 1e-4  # of a probe: its square is far below rounding
_ILL_CONDITIONED = 0.02 / EPS  # the rounding in such a Jacobian may outweigh its slow modes
_STIFF = 1e6  # below this β ∂rhs/∂y, that cannot be so
_FIRST_LOOKS = 8  # at the round-off, before there are earlier steps to go by
_FORGETTING = 0.7  # each step keeps this share of the round-off measured before, since one look may miss it by chance


class DenseJacobian(NamedTuple):
    """This holds ∂rhs/∂y at one state, and the same in each component's own units."""

    matrix: Array
    sizes: Array  # the absolute values
    ratios: Array  # of the units
    balanced: Array
    stiffness: float  # the largest entry of that
    growth: Growth | None  # for β = 1, if all components share their β
    absent: list[int]  # the components that rest, and that no other can stir; their modes cannot grow


class Inverse(NamedTuple):
    """This holds the inverse of I − β ∂rhs/∂y, and how far rounding moves each component of the root."""

    matrix: Array
    growth: float
    genuine: bool  # past βλ = 1 a root is an artefact of the long step, and does not tend to the last state
    round_off: Array
    rhs_round_off: Array  # the part of that bound which comes from the terms of rhs


class JacobianInverter:
    """It differentiates and inverts, and over the steps it learns how much of the round-off of rhs is real."""

    def __init__(self, size: int, alpha: float, is_system: bool) -> None:
        """`alpha` is the order by which growth is judged."""
        self._identity, self._alpha, self._is_system = np.eye(size), alpha, is_system
        self.direction = _PROBE * np.random.default_rng(0).uniform(0.5, 1.5, size)  # a small relative error in y
        self._felt: Array | None = None  # the share of the bound on the round-off of rhs that has been seen

    def differentiate(self, step: StepEquation, y: Array, value: Array) -> DenseJacobian:
        reach = np.abs(step.trial.b + step.beta * value)
        matrix = step.rhs.jacobian(step.trial.t, y, value, reach)
        # In each component's own units, a pivot cannot spread a large one's rounding over the small ones.
        units = np.where(y, np.abs(y), reach)
        units = np.maximum(units / (largest(units) or 1.0), _LEAST_UNIT)
        ratios = units[:, None] / units
        balanced = matrix / ratios
        absent = _absent(step.at_rest(y, value), matrix)
        growth = self._growth(balanced, absent) if isinstance(step.beta, float) else None
        return DenseJacobian(matrix, np.abs(matrix), ratios, balanced, largest(balanced.ravel()), growth, absent)

    def _growth(self, matrix: Array, absent: list[int]) -> Growth:
        present = np.delete(np.delete(matrix, absent, 0), absent, 1) if absent else matrix
        return growth_of(present, self._alpha) if present.size else Growth()

    def invert(self, step: StepEquation, jacobian: DenseJacobian, y: Array) -> Inverse:
        beta, unit = step.beta, jacobian.growth
        coupling = beta * jacobian.balanced if unit else np.asarray(beta)[:, None] * jacobian.balanced
        _, _, matrix, singular = dgesv(self._identity - coupling, self._identity)
        if singular or (beta * jacobian.stiffness if unit else largest(coupling.ravel())) > _STIFF:
            amplified = np.abs(matrix * coupling.T).sum(axis=1)  # how far rounding in the Jacobian moves its inverse
            step.is_ill_conditioned |= bool(largest(coupling.ravel() if singular else amplified) > _ILL_CONDITIONED)
        if singular:
            raise StepFailure("the step's Jacobian is singular; the solution may blow up")
        fastest, real = (
            (float(beta) * unit.fastest, float(beta) * unit.real) if unit else self._growth(coupling, jacobian.absent)
        )
        matrix = matrix * jacobian.ratios
        spread = np.abs(matrix)
        from_rhs = spread.dot(jacobian.sizes.dot(np.abs(y)) * (beta * TERM_ROUND_OFF))
        if self._felt is None and self._is_system and _rounding_matters(step, y, from_rhs):
            directions = _PROBE * np.random.default_rng(1).uniform(0.5, 1.5, (_FIRST_LOOKS, y.size))
            self._felt = np.max([_real_share(step, y, matrix, from_rhs, one) for one in directions], axis=0)
        felt = from_rhs if self._felt is None else self._felt * from_rhs
        round_off = (spread.dot(np.abs(step.trial.b)) + np.abs(y)) * TERM_ROUND_OFF + felt + TINY
        return Inverse(matrix, fastest, real < 1, round_off, from_rhs)

    def measured_round_off(self, step: StepEquation, root: Array, inverse: Inverse) -> float | Array:
        """Look once more at the round-off of rhs, and return how far it has been seen to move a root."""
        if self._felt is None:
            return 0.0
        if _rounding_matters(step, root, inverse.rhs_round_off):
            found = _real_share(step, root, inverse.matrix, inverse.rhs_round_off, self.direction)
            self._felt = np.maximum(found, _FORGETTING * self._felt)
        return self._felt * inverse.rhs_round_off

    def forget_round_off(self) -> None:
        self._felt = None


def _absent(at_rest: list[int], jacobian: Array) -> list[int]:
    """Return the components at rest that feel no moving one, as a species does that is not there."""
    while at_rest and (is_stirred := np.delete(jacobian[at_rest], at_rest, 1).any(axis=1)).any():
        at_rest = np.compress(~is_stirred, at_rest).tolist()
    return at_rest


def _rounding_matters(step: StepEquation, y: Array, bound: Array) -> bool:
    return bool(np.count_nonzero(bound > step.trial.tolerance * np.abs(y)))


def _real_share(step: StepEquation, y: Array, inverse: Array, bound: Array, direction: Array) -> Array:
    """Measure what share of the bound on the round-off of rhs is real.

    Terms that cancel often share their rounding, as a rate does that leaves one species and enters another. The
    bound is then far too large, and would excuse real errors. A second difference too short to curve shows it.
    """
    ahead, here, behind = (step.rhs(step.trial.t, y + side * _UNCURVED * direction * y) for side in (1, 0, -1))
    return np.fmin(np.abs(inverse.dot(step.beta * ((ahead - here) + (behind - here)))) / bound, 1.0)


def largest(values: Array) -> float:
    """Return the largest absolute value, or NaN. For a short array, this takes a third of the time of `max`."""
    values = np.abs(values)
    return values.item(values.argmax())
