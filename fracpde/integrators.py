"""Behind this one interface a run finds its states and reads them, whether by ordinary steps or by a fast path."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator
from typing import NamedTuple

from .checks import Array
from .errors import StepFailure
from .notices import log
from .timestepping.protocols import Discretisation, Snapshot, Solved, Stepper, Trial

type NormReader = Callable[[Array], list[float]]  # it gives one L^s norm for each field of a state


class Recordable:
    """A discretisation can measure this quantity. In a `Coupled` problem, `field` says on which field."""

    field: str | None


class Reader(NamedTuple):
    """`read(t, solved)` measures a state, while the data of the problem is still at the time of that state."""

    read: Callable[[float, Solved], float]
    weights: Array  # where it measures: a number for each entry of the state
    linear: bool = True  # whether it is the product of the weights with the state
    proxy: Array | None = None  # if it is not: weights whose product with the state changes as it does
    is_singular: bool = False  # whether it is infinite where Dirichlet data jumps, as a flux through that wall is

    @property
    def watched(self) -> Array:
        """The step control follows the product of these weights with the state."""
        return self.weights if self.proxy is None else self.proxy


class Integrator(ABC):
    """An integrator produces states in order of time. One that holds them in its own coordinates overrides `lift`."""

    def __init__(self) -> None:
        self.solves = self.iterations = 0

    @property
    def vectors(self) -> int:
        """This many vectors of the solution's size have been held at once."""
        return 0

    @abstractmethod
    def states(self) -> Iterator[tuple[float, Solved]]:
        """Yield each time and its state. A fast path raises `Unsuitable` once it cannot vouch for the next one."""

    @abstractmethod
    def snapshot(self) -> Snapshot:
        """Return the scheme's memory at the last state, from which ordinary steps can go on."""

    def lift(self, state: Array) -> Array:
        """Return one of its states in the unknowns of the problem's own discretisation."""
        return state

    def norm_reader(self, s: float, ordinary: NormReader) -> NormReader:
        """Adapt a reader of the L^s norms of ordinary states to its own."""
        return ordinary

    def record_reader(self, ordinary: Reader) -> Callable[[float, Solved], float]:
        """Adapt the reader of a record likewise."""
        return ordinary.read

    def needs_inspection(self, requested: bool) -> bool:
        """Say whether a state, at a time that the user has `requested` or not, could show that the mesh fails."""
        return True


class Stepping(Integrator):
    """The time loop: a stepper poses equations, and a spatial discretisation solves them."""

    def __init__(self, spatial: Discretisation, stepper: Stepper) -> None:
        super().__init__()
        self._spatial, self.stepper = spatial, stepper

    @property
    def vectors(self) -> int:
        return self.stepper.vectors if self.stepper.t else 0

    def states(self) -> Iterator[tuple[float, Solved]]:
        while not self.stepper.finished:
            solved = self.stepper.step(self._solve)
            solved.accept()
            yield self.stepper.t, solved

    def _solve(self, trial: Trial) -> Solved:
        self.solves += 1
        try:
            solved = self._spatial.solve(trial)
        except StepFailure as failure:
            self.iterations += failure.iterations
            log.debug("t = %.9g: not solved: %s", trial.t, failure)
            raise
        self.iterations += solved.iterations
        log.debug("t = %.9g: solved by %s in %d iteration(s)", trial.t, solved.method, solved.iterations)
        return solved

    def snapshot(self) -> Snapshot:
        return self.stepper.save()
