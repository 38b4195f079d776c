"""The one time loop, between a scheme and a problem that know nothing of each other."""

import itertools
from collections.abc import Iterator, Mapping
from contextlib import ExitStack
from typing import Any, Protocol, Self

import numpy as np

from ..checks import Array, shown
from ..errors import FracPDEError, InputError, StepFailure
from ..parallel import one_blas_thread
from ..timestepping.adaptive import Adaptive
from ..timestepping.grids import as_times, include
from ..timestepping.protocols import Scheme, Space, Trial
from ..timestepping.schemes import FixedGridScheme


class AnyProblem(Protocol):
    """A `Problem`, an `ODEProblem` or a `PowerDecay`."""

    @property
    def predicted_decay_rate(self) -> float | None: ...

    def _describe(self) -> dict[str, Any]:
        """What a checkpoint must agree with."""

    def _describe_data(self) -> dict[str, Any]:
        """The other inputs, for a reader."""

    def _space(self, petsc_options: Any = None) -> Space: ...


class State:
    """The solution `u` at time `t`. Under `solve`, `norms` and `records` hold what has been measured at this time."""

    def __init__(self, t: float, array: Array, space: Space) -> None:
        self.t = t
        self.norms: dict[float, float] = {}
        self.records: dict[str, float] = {}
        self._array, self._space = array, space
        self._u: Any = None

    @property
    def u(self) -> Any:
        """A DOLFINx `Function`, an array or a number. It is a copy, which later steps leave alone."""
        if self._u is None:
            self._u = self._space.present(self._array)
        return self._u

    def _shared(self) -> Self:
        """Making `u` is collective, so make it now for code that may read it on some ranks only."""
        if self._space.comm.size > 1:
            _ = self.u
        return self


class Run(ExitStack):
    """Both halves of one run. Leaving its `with` block frees them. The times in `also` are landed on too."""

    def __init__(
        self, problem: AnyProblem, times: Any, scheme: Scheme | None, petsc_options: Any = None, also: Any = None
    ) -> None:
        super().__init__()
        self.scheme = Adaptive() if scheme is None else scheme
        if not hasattr(problem, "_space"):
            raise InputError(f"problem must be a Problem, an ODEProblem or a PowerDecay, not {problem!r}")
        if not isinstance(self.scheme, Scheme):
            raise InputError(f"scheme must be Adaptive(), L1(), GrunwaldLetnikov() or Convolution(…), not {scheme!r}")
        self.problem, self.times, self._petsc_options = problem, as_times(times), petsc_options
        self.fixed = isinstance(self.scheme, FixedGridScheme)
        if np.ndim(times) == 0 and self.fixed:
            raise InputError(f"times must be a grid for {scheme!r}, such as uniform({times}, step), not an end time")
        self.marked = None
        if also is not None:
            self.times, self.marked = include(self.times, also, extend=not self.fixed)
        self.solves = 0
        self.trial: Trial | None = None  # the last equation solved

    def __enter__(self) -> Self:
        self.space = self.problem._space(self._petsc_options)
        self.push(lambda kind, error, trace: self.space.close(orderly=isinstance(error, FracPDEError | None)))
        try:
            self.stepper = self.scheme._start(self.space, self.times)
        except BaseException:
            self.close()
            raise
        self.enter_context(one_blas_thread(self.space.comm))
        return self

    @property
    def state(self) -> State:
        return State(self.stepper.t, self.stepper.u, self.space)

    def describe(self) -> dict[str, Any]:
        """The inputs that are not the problem's."""
        return {
            "scheme": repr(self.scheme),
            "end_time": self.times.item(-1),
            "requested_times": self.times.size - 1,
            "petsc_options": shown(self._petsc_options),
            "ranks": self.space.comm.size,
        }

    def advance(self) -> Iterator[State]:
        """The states after the present one."""
        space, stepper = self.space, self.stepper
        while not stepper.finished:
            trial = self.trial = stepper.propose()
            self.solves += 1
            try:
                u = space.solve(trial)
            except StepFailure as failure:
                reason = str(failure)
            else:
                if stepper.review(u):
                    yield State(stepper.t, u, space)
                continue
            stepper.fail(reason)


def steps(
    problem: AnyProblem, times: Any, scheme: Scheme | None = None, *, petsc_options: Mapping[str, Any] | None = None
) -> Iterator[State]:
    """The states of `solve`, from t = 0, for a loop of your own."""
    run = Run(problem, times, scheme, petsc_options)

    def states() -> Iterator[State]:
        with run:
            for state in itertools.chain([run.state], run.advance()):
                yield state._shared()

    return states()
