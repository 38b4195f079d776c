"""What the time half and the space half ask of each other."""

from __future__ import annotations

from abc import ABC, abstractmethod
from typing import TYPE_CHECKING, Any, NamedTuple, Protocol

from ..checks import Array

if TYPE_CHECKING:
    from .kernels import Kernel

type Snapshot = dict[str, Any]
"""Saved state. Its arrays have one column per unknown; every other value is plain JSON."""


class Trial(NamedTuple):
    """One step's equation, u + β (N[u] − f(t)) = b, to be solved to a relative `tolerance`."""

    t: float
    beta: Any  # a float, or one per unknown when the orders differ
    b: Array
    guess: Array
    tolerance: float


class Space(Protocol):
    """The space half of one run. A state is the array of the unknowns that this rank owns."""

    comm: Any
    initial: Array
    kernels: list[tuple[Kernel, Any]]  # each kernel, with the index of the unknowns it acts on
    components: list[str]  # an ODE's names for its unknowns; none for a field
    forced: bool  # whether the equation may depend on t

    @property
    def iterations(self) -> int:
        """Of the nonlinear solver, so far."""

    def solve(self, trial: Trial) -> Array:
        """The new state. Raises `StepFailure`."""

    def allocate(self, rows: int, columns: int) -> Array:
        """Zeroed storage for the history."""

    def magnitudes(self, states: Array) -> Array:
        """The size of each row of `states`, with a column for each quantity whose error is controlled."""

    def noise(self) -> Any:
        """How much rounding may have disturbed the last solve, in the units of `magnitudes`."""

    def prepare_norm(self, s: float) -> None:
        """Do whatever `norm` needs done before the first step."""

    def norm(self, u: Array, s: float) -> float:
        """The L^s norm of a state."""

    def present(self, u: Array) -> Any:
        """A copy of a state, as the user sees it."""

    def labels(self) -> Array | None:
        """A point for each unknown that identifies it on any number of ranks."""

    def fingerprint(self, t: float) -> dict[str, list[float]]:
        """Numbers that tell this equation from another, with its data at time t if t > 0."""

    def close(self, orderly: bool = True) -> None:
        """Free what the run holds. Unless the end is `orderly`, this rank may be the only one to call."""


class Stepper(ABC):
    """The time half of one run."""

    t: float
    u: Array
    finished: bool
    vectors: int  # the most state-sized vectors held at once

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
    def _start(self, space: Space, times: Array) -> Stepper:
        """A fresh stepper through `times`, which begin at 0."""


def nest(prefix: str, snapshot: Snapshot) -> Snapshot:
    """`snapshot` under a prefix, to be merged into a larger one."""
    return {f"{prefix}.{key}": value for key, value in snapshot.items()}


def part(prefix: str, snapshot: Snapshot) -> Snapshot:
    """The inverse of `nest`."""
    return {key.removeprefix(f"{prefix}."): value for key, value in snapshot.items() if key.startswith(f"{prefix}.")}
