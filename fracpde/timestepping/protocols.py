"""What the time half and the space half ask of each other."""

import re
from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from typing import NamedTuple, Protocol

import numpy as np
import numpy.typing as npt

from ..checks import Array, Json
from ..notices import Notices
from ..parallel import Comm
from .kernels import Kernel

type Snapshot = dict[str, Json]
"""Saved state. Its arrays have one column per unknown; every other value is plain JSON."""
type Index = slice | npt.NDArray[np.intp]
type Beta = float | Array
"""β for one block: a number, or one for each unknown if the order varies in space."""


class Orders(NamedTuple):
    """A variable order at one time: its values on this rank, and the highest on any."""

    values: float | Array
    highest: float


class Block(NamedTuple):
    """The entries of a state that one kernel acts on. `orders(t)` evaluates a `VariableOrder` for them."""

    kernel: Kernel
    entries: Index = slice(None)
    orders: Callable[[float], Orders] | None = None


class Trial(NamedTuple):
    """One step's equation, u + β (N[u] − f(t)) = b, to be solved to a relative `tolerance`."""

    t: float
    betas: Sequence[Beta]  # one for each block
    b: Array
    guess: Array
    tolerance: float


class Variation(NamedTuple):
    """How an equation depends on t."""

    signal: Callable[[float], Array] | None = None
    """A few numbers that change whenever the data does. The ranks' values are added up."""
    jumps: Sequence[Callable[[float], Array]] = ()
    """Each gives the times, up to an end, at which some formula switches."""


class Space(Protocol):
    """The space half of one run. A state is an array of what this rank owns; entries in no block have no memory."""

    comm: Comm
    notices: Notices
    initial: Array
    initial_rate: Array | None  # read for the blocks of order above 1
    blocks: list[Block]
    variation: Variation | None  # None if the equation is the same at all times
    growth: float
    """βλ in the last solve, for the fastest mode that grows as D^α u = λ u; 0 if none grows."""
    fills: bool
    """Whether a steady inflow piles up in it. The polynomials then stay in t^α, in which that mass is exact."""

    def solve(self, trial: Trial) -> Array:
        """The new state. Raises `StepFailure`."""

    def allocate(self, rows: int, columns: int) -> Array:
        """Zeroed storage for the history."""

    def magnitudes(self, states: Array) -> Array:
        """The size of each row of `states`, with a column for each quantity whose error is controlled."""

    def damped(self, errors: Array) -> Array | None:
        """What the last step's stiffness leaves of errors in b, a row for each; None if that is not cheap to know."""

    def hidden_between(self, old: Array, new: Array) -> Array | None:
        """The error in the last solve's state, from what the equation does only between two states; None if unknown."""

    def noise(self) -> float | Array:
        """How much rounding may have disturbed the last solve, in the units of `magnitudes`."""

    def seen_noise(self) -> float | Array:
        """The part of `noise` that was measured in the user's own terms, and is not a mere bound."""


class Stepper(ABC):
    """The time half of one run."""

    t: float
    u: Array
    finished: bool

    @property
    @abstractmethod
    def vectors(self) -> int:
        """The most state-sized vectors held at once."""

    @abstractmethod
    def propose(self) -> Trial:
        """The next equation to solve."""

    @abstractmethod
    def review(self, u: Array) -> bool:
        """Take the solution of the last trial, and say whether it is a step to report."""

    @abstractmethod
    def fail(self, reason: str) -> None:
        """Arrange a retry of the last trial, or raise `ConvergenceError`."""

    @abstractmethod
    def save(self) -> Snapshot:
        """The whole memory of the run."""

    @abstractmethod
    def load(self, snapshot: Snapshot, taken: Array) -> None:
        """Continue from `snapshot`, which was saved after the steps at the times `taken`."""


class Scheme(ABC):
    """A discretisation of the fractional derivative. It holds settings, never the state of a run."""

    @abstractmethod
    def stepper(self, space: Space, times: Array) -> Stepper:
        """A fresh stepper through `times`, which begin at 0."""


def nest(prefix: str, snapshot: Snapshot) -> Snapshot:
    """`snapshot` under a prefix, to be merged into a larger one."""
    return {f"{prefix}.{key}": value for key, value in snapshot.items()}


def part(prefix: str, snapshot: Snapshot) -> Snapshot:
    """The inverse of `nest`."""
    return {key.removeprefix(f"{prefix}."): value for key, value in snapshot.items() if key.startswith(f"{prefix}.")}


def block_of(key: str) -> int | None:
    """The block whose entries are the columns of a snapshot's array; None if they are those of a whole state."""
    found = re.search(r"(?:modes|history)(\d+)\.", key)
    return int(found[1]) if found else None
