"""A damped Newton method for y − β rhs(t, y) = b, with a dense Jacobian."""

from collections.abc import Callable
from typing import Any

import numpy as np

from .. import checks
from ..checks import Array
from ..errors import InputError, StepFailure
from ..timestepping.kernels import Kernel
from ..timestepping.protocols import Trial
from .space import VectorSpace

_EPS = float(np.finfo(float).eps)
_TINY = 1e-290
_NOT_FINITE = "rhs returned NaN or an infinite value; the solution may blow up, or have left the domain of rhs"


class NewtonSpace(VectorSpace):
    """Keeps ∂rhs/∂y from step to step for as long as it converges quickly."""

    forced = True

    def __init__(
        self, rhs: Callable, jacobian: Callable | None, initial: Array, kernels: list[tuple[Kernel, Any]]
    ) -> None:
        super().__init__(initial, kernels)
        self._user_rhs, self._user_jacobian = rhs, jacobian
        self._identity = np.eye(self.initial.size)
        self._jacobian: Array | None = None
        self._beta: Any = None
        self._eigenvalues: Array | None = None  # of the Jacobian
        self._noise = np.zeros_like(self.initial)
        self._last = self.initial

    def _call(self, name: str, function: Callable, t: float, y: Array, shape: tuple[int, ...]) -> Array:
        try:
            value = function(t, self.present(y))
        except (OverflowError, ZeroDivisionError):  # what Python's own floats do in place of returning infinity
            return np.full(shape, np.inf)
        return self._checked(name, value, t, shape)

    def _checked(self, name: str, value: Any, t: float, shape: tuple[int, ...]) -> Array:
        if isinstance(value, np.ndarray) and value.shape == shape and value.dtype == float:
            return value
        result = checks.real_array(f"the value of {name} at t = {t:.10g}", value)
        if result.shape != shape and not result.size == self.initial.size == 1:
            raise InputError(f"{name} returned shape {result.shape} at t = {t:.10g}; it must return shape {shape}")
        return result.reshape(shape)

    def _rhs(self, t: float, y: Array) -> Array:
        return self._call("rhs", self._user_rhs, t, y, y.shape)

    def _residual(self, trial: Trial, y: Array) -> Array:
        return y - trial.b - trial.beta * self._rhs(trial.t, y)

    def _differentiate(self, trial: Trial, y: Array) -> None:
        if self._user_jacobian is not None:
            jacobian = self._call("jacobian", self._user_jacobian, trial.t, y, (y.size, y.size)).copy()
        else:
            f = self._rhs(trial.t, y).copy()
            reach = np.abs(trial.b + trial.beta * f)
            sizes = np.where(np.abs(y) > _TINY, np.abs(y), np.where(reach > _TINY, reach, np.abs(y).max() + _TINY))
            shifts = np.copysign(1.5e-8 * sizes, y)
            jacobian = (np.array([self._rhs(trial.t, y + shift) for shift in np.diag(shifts)]) - f).T / shifts
        if not np.isfinite(jacobian).all():
            raise StepFailure("the Jacobian of rhs holds NaN or an infinite value; the solution may blow up")
        self._jacobian, self._beta, self._eigenvalues = jacobian, None, None

    def _invert(self, trial: Trial, y: Array) -> None:
        """Invert I − β ∂rhs/∂y if it has changed, and find how far rounding moves each component of the root."""
        assert self._jacobian is not None
        if self._beta is None or np.count_nonzero(trial.beta != self._beta):
            coupling = (self._jacobian.T * trial.beta).T
            matrix = self._identity - coupling
            try:
                self._inverse = np.linalg.inv(matrix)
            except np.linalg.LinAlgError:
                raise StepFailure("the step's Jacobian is singular; the solution may blow up") from None
            self._beta, self._coupling, self._spread = trial.beta, np.abs(coupling), 4 * _EPS * np.abs(self._inverse)
            self._stable = self._connected_to_start(matrix)
        self._noise = self._spread @ (np.abs(trial.b) + self._coupling @ np.abs(y)) + _TINY

    def _connected_to_start(self, matrix: Array) -> bool:
        """Whether I − βJ stays regular as β shrinks to 0. A root where it does not is an artefact of a long step."""
        assert self._jacobian is not None
        if (2 * matrix.diagonal() > np.abs(matrix).sum(axis=1)).all():
            return True
        if len(self.kernels) > 1:
            eigenvalues = np.linalg.eigvals(matrix)
        else:  # one β for all components, so one decomposition serves every step
            if self._eigenvalues is None:
                self._eigenvalues = np.linalg.eigvals(self._jacobian)
            eigenvalues = 1 - self._beta * self._eigenvalues
        rounding = 100 * _EPS * np.abs(eigenvalues).max()
        return not ((eigenvalues.real < -rounding) & (eigenvalues.imag == 0)).any()

    def noise(self) -> Array:
        return self._noise

    def solve(self, trial: Trial) -> Array:
        with np.errstate(all="ignore"):
            y = self._reuse_scalar(trial) if self.scalar else self._reuse(trial)
            if y is None:
                try:
                    y = self._newton(trial, trial.guess)
                except StepFailure:
                    y = self._newton(trial, self._last)
        self._last = y
        return y

    def _measure(self, trial: Trial, change: Array, y: Array) -> float:
        """The size of a correction, where 1 is the tolerance."""
        return float((np.abs(change) / (trial.tolerance * np.abs(y) + self._noise)).max())

    def _reuse(self, trial: Trial) -> Array | None:
        """Iterate with the Jacobian of an earlier step. None if that is slow."""
        if self._jacobian is None:
            return None
        y, previous = trial.guess, 0.0
        self._invert(trial, y)
        for iteration in range(4 * self._stable):
            change = self._inverse @ self._residual(trial, y)
            y = y - change
            size = self._measure(trial, change, y)
            self.iterations += 1
            if size == 0 or (size < 0.2 * previous and size * size <= previous):
                return y
            if not np.isfinite(size) or (iteration and size > 0.2 * previous):
                break
            previous = size
        return None

    def _reuse_scalar(self, trial: Trial) -> Array | None:
        """`_reuse` in plain floats, which are several times quicker than arrays of one."""
        if self._jacobian is None or (coupling := trial.beta * self._jacobian.item()) >= 1:
            return None
        t, beta, b, y, previous = trial.t, trial.beta, trial.b.item(), trial.guess.item(), 0.0
        self._noise[0] = noise = 4 * _EPS * (abs(b) + abs(coupling * y)) / (1 - coupling) + _TINY
        for iteration in range(4):
            try:
                rhs = self._user_rhs(t, np.float64(y))
            except (OverflowError, ZeroDivisionError):
                return None
            rhs = float(rhs) if isinstance(rhs, float) else self._checked("rhs", rhs, t, (1,)).item()
            change = (y - b - beta * rhs) / (1 - coupling)
            y -= change
            size = abs(change) / (trial.tolerance * abs(y) + noise)
            self.iterations += 1
            if size == 0 or (size < 0.2 * previous and size * size <= previous):
                return np.array([y])
            if not size < np.inf or (iteration and size > 0.2 * previous):
                break
            previous = size
        return None

    def _newton(self, trial: Trial, y: Array) -> Array:
        residual = self._residual(trial, y)
        if not np.isfinite(residual).all():
            raise StepFailure(_NOT_FINITE)
        for _ in range(200):
            self._differentiate(trial, y)
            self._invert(trial, y)
            change = self._inverse @ residual
            self.iterations += 1
            if self._measure(trial, change, y - change) <= 1:
                if not self._stable:
                    raise StepFailure("the solution grows too fast for this step; it may blow up")
                return y - change
            y, residual = self._damp(trial, y, change)
        raise StepFailure("Newton's method did not converge; the solution may blow up")

    def _damp(self, trial: Trial, y: Array, change: Array) -> tuple[Array, Array]:
        """Halve the correction until the next one would be smaller."""
        scale = np.maximum(np.abs(y), np.abs(y - change))
        size = self._measure(trial, change, scale)
        for damping in 0.5 ** np.arange(50):
            new = y - damping * change
            residual = self._residual(trial, new)
            if self._measure(trial, self._inverse @ residual, scale) <= (1 - damping / 4) * size:
                return new, residual
        if not np.isfinite(residual).all():
            raise StepFailure(_NOT_FINITE)
        raise StepFailure("the step's equation has no solution nearby; the solution may blow up")

    def fingerprint(self, t: float) -> dict[str, list[float]]:
        orders = np.empty_like(self.initial)
        for kernel, index in self.kernels:
            orders[index] = kernel._order_at(1.0)
        with np.errstate(all="ignore"):
            slopes = np.nan_to_num(self._rhs(t, self.initial * 0.9 + 0.01)).tolist() if t else []
        return {"alpha": orders.tolist(), "rhs": slopes}
