"""The space half of an ODE run, apart from its nonlinear solve."""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable

import numpy as np

from ..checks import Array
from ..errors import InputError
from ..marks import Marks
from ..notices import Notices
from ..parallel import OneRank
from ..recordable import Reader, Recordable
from ..timestepping.protocols import Block, Trial, Variation


class VectorSpace(ABC):
    """States are short arrays, and the error of each component is controlled on its own."""

    variation: Variation | None = None
    initial_rate: Array | None = None
    growth = 0.0
    fills = False
    theory_holds = True
    advice = ""

    def __init__(self, initial: Array, blocks: list[Block]) -> None:
        self.comm, self.notices = OneRank(), Notices()
        self.scalar = initial.ndim == 0
        self.initial = np.array(initial, dtype=float, ndmin=1)
        self.components = ["y"] if self.scalar else [f"y{i}" for i in range(self.initial.size)]
        self.field_names: list[str] = []
        self.blocks = blocks
        self.iterations = 0

    @abstractmethod
    def solve(self, trial: Trial) -> Array:
        """The y with y − β rhs(t, y) = b."""

    def allocate(self, rows: int, columns: int) -> Array:
        return np.zeros((rows, columns))

    def magnitudes(self, states: Array) -> Array:
        return np.abs(states)

    def damped(self, errors: Array) -> Array | None:
        return None

    def hidden_between(self, old: Array, new: Array) -> Array | None:
        return None

    def noise(self) -> float | Array:
        return 0.0

    def seen_noise(self) -> float | Array:
        return 0.0

    def norm_reader(self, s: float) -> Callable[[Array], list[float]]:
        return lambda y: [vector_norm(y.tolist(), s)]

    def record_reader(self, record: Recordable) -> Reader:
        raise InputError(f"{record!r} needs a Problem on a mesh; for an ODE, record a function of the state")

    def inspect(self, t: float, u: Array, requested: bool) -> None:  # noqa: B027
        """An ODE has no mesh that could fail to resolve it."""

    def present(self, u: Array) -> Array | np.float64:
        return np.float64(u.item()) if self.scalar else u.copy()

    def versions(self) -> dict[str, str]:
        return {}

    def labels(self) -> None:
        return None

    def marks(self, t: float, u: Array) -> Marks:
        return Marks()

    def format_1_marks(self, t: float) -> dict[str, list[float]]:
        return {}

    def close(self, orderly: bool = True) -> None:  # noqa: B027
        """There is nothing to free."""


def vector_norm(values: list[float], s: float) -> float:
    """(Σ |value|^s)^(1/s), without overflow."""
    if s == 2 or len(values) == 1:
        return math.hypot(*values)
    largest = max(map(abs, values))
    return largest * float(np.linalg.norm(np.divide(values, largest), s)) if largest else 0.0
