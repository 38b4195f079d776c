"""What the time half and the spatial discretisation ask of each other.

The equation is Σ_k A_k[D_k θ_k(u)] + N[u] = f. In one step the time half replaces each derivative D_k θ_k by
(θ_k − b_k) / β_k, so 1 / β_k is its weight and b_k / β_k its history. It knows nothing of A_k, N or f.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import NamedTuple, Protocol

import numpy as np
import numpy.typing as npt

from ..checks import Array, Json
from ..notices import Notices
from ..parallel import Comm
from .kernels import Kernel
from .records import Records

type Snapshot = dict[str, Json]  # saved state: arrays with a column for each unknown, and plain JSON
type Index = slice | npt.NDArray[np.intp]
type Beta = float | Array  # of one derivative: a number, or one for each unknown if the order varies in space
ROUGH_SOLVE = 1e-2  # the tolerance of a step of which only the size matters


class Orders(NamedTuple):
    """A variable order has these values on this rank at one time, and this highest value on any rank."""

    values: float | Array
    highest: float


class Derivative(NamedTuple):
    """One D_k is a kernel that acts on some entries of the state. `orders(t)` evaluates a `VariableOrder` there.

    If some of those entries are prescribed, `lift(values, wanted)` gives them the wanted values, and moves the others
    so that no equation of the step changes.
    """

    kernel: Kernel
    entries: Index = slice(None)
    orders: Callable[[float], Orders] | None = None
    lift: Callable[[Array, Array], Array] | None = None


class Trial(NamedTuple):
    """The equation of one step has its data at time t, and is to be solved to a relative `tolerance`."""

    t: float
    betas: Sequence[Beta]  # one for each derivative
    b: Array  # laid out like a state
    guess: Array
    tolerance: float
    may_fail: bool = False  # whether a shorter step can be tried instead
    looks_ahead: bool = False  # whether it is a rough step to a later time, of which only the size is used
    is_negligible: bool = False  # whether u lies below atol, so that 0 will do where it solves the equation at rest


@dataclass(slots=True)
class Solved:
    """A solve returns all that it found. A solver overrides those of the methods that it can afford to answer."""

    state: Array
    trial: Trial | None = None  # None for a state that no step gave
    method: str = ""
    iterations: int = 0
    growth: float = 0.0  # βλ of the fastest mode that grows as D^α u = λ u, or 0 if none does
    round_off: float | Array = 0.0  # how far rounding may have moved the state, in the units of `magnitudes`
    measured_round_off: float | Array = 0.0  # the part of that bound which was measured in the user's own terms
    jitter: float = 0.0  # the slight relative error at which rounding stopped the solve, short of its tolerance
    has_switches: bool = False  # whether the equation switches as u moves, as under a limiter
    is_slight: bool = False  # whether the stepper has found the step too short to show a derivative

    def accept(self) -> None:
        """The time loop calls this on the solution of a step that stands."""

    def damped(self, errors: Array) -> Array | None:
        """Return what the step's stiffness leaves of errors in b, a row for each, or None if that is unknown."""
        return None

    def hidden_since(self, old: Array) -> Array | None:
        """Return the error from what the equation does only between an old state and this one, or None if unknown."""
        return None

    def hidden_during(self, start: float, spacing: float) -> Array | None:
        """Return the error from what the equation does at this state only between `start` and now, or None."""
        return None


type Solve = Callable[[Trial], Solved]


class TimeDependence(NamedTuple):
    """This describes how the data of an equation depends on t."""

    signal: Callable[[float], Array] | None = None  # a few numbers, summed over ranks, that change with the data
    jumps: Sequence[Callable[[float], Array]] = ()  # each gives the times, up to an end, at which some formula switches
    revision: Callable[[], int] = int  # it counts the changes that a user's code has made to the data between steps
    elsewhere: Callable[[float], Array] | None = None  # a signal from far states, in case the first never changes


class Discretisation(Protocol):
    """The spatial discretisation solves each step. A state is an array of what this rank owns."""

    comm: Comm
    notices: Notices
    advice: str  # what to add to the message of a run that fails, or cannot get on
    initial: Array
    initial_rate: Array | None  # read for the derivatives of order above 1
    derivatives: list[Derivative]
    time_dependence: TimeDependence | None  # None if the equation is the same at all times
    records: Records | None  # the numbers that the user reads, if there are any
    measures_flux: bool  # whether one of those numbers is a flux, which depends on the derivative
    accumulates: bool  # if a steady inflow piles up, the polynomials stay in t^α, in which that mass is exact

    def solve(self, trial: Trial) -> Solved:
        """Solve the equation of one step, or raise `StepFailure`."""

    def allocate(self, rows: int, columns: int) -> Array:
        """Return zeroed storage for the history."""

    def magnitudes(self, states: Array) -> Array:
        """Return the size of each row of `states`, with a column for each quantity whose error is controlled."""

    def peaks(self, state: Array) -> Array:
        """Return the largest absolute value of each of those quantities."""

    def sizes(self, state: Array) -> Array:
        """Return for each entry the size of the numbers whose rounding a solve may leave in it."""


class Stepper(ABC):
    """A stepper is the time half of one run. It has reached the state `u` at time `t`."""

    t: float
    u: Array
    finished: bool
    derivative_parts: list[str]  # for each derivative, the part of a snapshot with columns for only its entries

    @property
    @abstractmethod
    def vectors(self) -> int:
        """This many state-sized vectors have been held at once."""

    @abstractmethod
    def step(self, solve: Solve) -> Solved:
        """Call `solve` until there is a step to report, and return its solution. Raise `ConvergenceError` if not."""

    @abstractmethod
    def save(self) -> Snapshot:
        """Return the whole memory of the run."""

    @abstractmethod
    def load(self, snapshot: Snapshot, taken: Array) -> None:
        """Continue from `snapshot`, which was saved after the steps at the times `taken`."""


class Scheme(ABC):
    """A scheme discretises the fractional derivative. It holds settings, never the state of a run."""

    @abstractmethod
    def stepper(self, spatial: Discretisation, times: Array) -> Stepper:
        """Return a fresh stepper through `times`, which begin at 0."""


def nest(prefix: str, snapshot: Snapshot) -> Snapshot:
    """Put a snapshot under a prefix, so that it can be merged into a larger one."""
    return {f"{prefix}.{key}": value for key, value in snapshot.items()}


def part(prefix: str, snapshot: Snapshot) -> Snapshot:
    """Take out what `nest` has put under a prefix."""
    return {key.removeprefix(f"{prefix}."): value for key, value in snapshot.items() if key.startswith(f"{prefix}.")}
