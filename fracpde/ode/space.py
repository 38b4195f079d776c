"""The space half of an ODE run, apart from its nonlinear solve."""

import math
from abc import ABC, abstractmethod
from typing import Any

import numpy as np

from ..checks import Array
from ..parallel import OneRank
from ..timestepping.kernels import Kernel
from ..timestepping.protocols import Trial


class VectorSpace(ABC):
    """States are short arrays, and the error of each component is controlled on its own."""

    forced = False

    def __init__(self, initial: Any, kernels: list[tuple[Kernel, Any]]) -> None:
        self.comm = OneRank()
        self.scalar = np.ndim(initial) == 0
        self.initial = np.array(initial, dtype=float, ndmin=1)
        self.components = ["y"] if self.scalar else [f"y{i}" for i in range(self.initial.size)]
        self.kernels = kernels
        self.iterations = 0

    @abstractmethod
    def solve(self, trial: Trial) -> Array:
        """The y with y − β rhs(t, y) = b."""

    def allocate(self, rows: int, columns: int) -> Array:
        return np.zeros((rows, columns))

    def magnitudes(self, states: Array) -> Array:
        return np.abs(states)

    def noise(self) -> Any:
        return 0.0

    def prepare_norm(self, s: float) -> None:  # noqa: B027
        """Nothing needs compiling."""

    def norm(self, u: Array, s: float) -> float:
        if u.size == 1:
            return abs(u.item())
        if s == 2:
            return math.hypot(*u.tolist())
        largest = float(np.abs(u).max())
        return largest * float(np.linalg.norm(u / largest, s)) if largest else 0.0

    def present(self, u: Array) -> Any:
        return np.float64(u.item()) if self.scalar else u.copy()

    def labels(self) -> None:
        return None

    def fingerprint(self, t: float) -> dict[str, list[float]]:
        return {}

    def close(self, orderly: bool = True) -> None:  # noqa: B027
        """There is nothing to free."""
