"""The one time loop, between a scheme and a problem that know nothing of each other."""

import itertools
from collections import deque
from collections.abc import Iterator
from contextlib import ExitStack
from typing import TYPE_CHECKING, Self

import numpy as np
from numpy.typing import ArrayLike

from ..checks import Array, Json, shown
from ..errors import ConvergenceError, FracPDEError, InputError, StepFailure, Unsuitable
from ..ode.linear import ClosedForm, closed_form
from ..ode.problem import ODEProblem
from ..parallel import one_blas_thread, together
from ..timestepping.adaptive import Adaptive, AdaptiveStepper
from ..timestepping.grids import as_times, include, span_notice
from ..timestepping.protocols import Scheme, Snapshot, Space, Trial
from ..timestepping.schedule import Schedule
from ..timestepping.schemes import FixedGridScheme
from .spaces import AnyProblem, PetscOptions, open_space, require_problem
from .state import State

if TYPE_CHECKING:
    from ..fem.reduced.space import ReducedSpace


class Run(ExitStack):
    """Both halves of one run. Leaving its `with` block frees them."""

    def __init__(
        self,
        problem: AnyProblem,
        times: ArrayLike,
        scheme: Scheme | None,
        petsc_options: PetscOptions | None = None,
        shortcuts: bool = True,
    ) -> None:
        super().__init__()
        require_problem(problem)
        self.scheme = Adaptive() if scheme is None else scheme
        if not isinstance(self.scheme, Scheme):
            raise InputError(f"scheme must be Adaptive(), L1(), GrunwaldLetnikov() or Convolution(…), not {scheme!r}")
        self.problem, self.times, self._petsc_options, self._shortcuts = (
            problem,
            as_times(times),
            petsc_options,
            shortcuts,
        )
        self.fixed = isinstance(self.scheme, FixedGridScheme)
        if np.ndim(times) == 0 and self.fixed:
            raise InputError(f"times must be a grid for {scheme!r}, such as uniform({times!s}, step), not an end time")
        self._span_notice = span_notice(times, self.fixed)
        self.solves = 0
        self.trial: Trial | None = None  # the last equation solved
        self.reduced: ReducedSpace | None = None  # the space that the stepper works on, while there is a fast path
        self._spent = 0, 0  # the iterations and the vectors of a fast path

    def land_on(self, name: str, times: ArrayLike) -> Array:
        """Before the run starts: add the times of an argument, and return them as the run will have them."""
        self.times, found = include(self.times, times, not self.fixed, name)
        return found

    def __enter__(self) -> Self:
        self.space = open_space(self.problem, self.times, self._petsc_options, self._shortcuts)
        self.push(lambda kind, error, trace: self.space.close(orderly=isinstance(error, FracPDEError | None)))
        try:
            self.stepper = self.scheme.stepper(self.space, self.times)
        except BaseException:
            self.close()
            raise
        self.enter_context(one_blas_thread(self.space.comm))
        if self._span_notice:
            self.space.notices.add(self._span_notice)
        return self

    def expect_stop(self) -> None:
        """Before the first step: the run may end at any one of them."""
        if isinstance(self.stepper, AdaptiveStepper):
            self.stepper.schedule.expect_stop()

    @property
    def state(self) -> State:
        return State(self.stepper.t, self.stepper.u, self.space, self.reduced)

    @property
    def iterations(self) -> int:
        return self.space.iterations + self._spent[0]

    @property
    def vectors(self) -> int:
        """The most vectors of the solution's size that have been held at once."""
        return max(self._spent[1], 0 if self.reduced else self.stepper.vectors)

    @property
    def predicted_decay_rate(self) -> float | None:
        return self.problem.predicted_decay_rate if self.space.theory_holds else None

    def snapshot(self) -> Snapshot:
        """The scheme's memory, in nodal values."""
        return self.reduced.lift_snapshot(self.stepper.save()) if self.reduced else self.stepper.save()

    def describe(self) -> dict[str, Json]:
        """The inputs that are not the problem's."""
        return {
            "scheme": repr(self.scheme),
            "end_time": self.times.item(-1),
            "requested_times": self.times.size - 1,
            "petsc_options": shown(self._petsc_options),
            "shortcuts": self._shortcuts,
            "ranks": self.space.comm.size,
        }

    def advance(self, watched: bool = True, saved: bool = False) -> Iterator[State]:
        """The states after the present one. A run is `watched` if a user's code runs between its steps."""
        space, requested = self.space, set(self.times[-100_000:].tolist())
        self.give_notices()
        try:
            for state in self._start_fast_path(watched, saved) or self._step():
                if not state.reduced or (state.t in requested and state.reduced.needs_inspection):
                    space.inspect(state.t, state.full_array(), state.t in requested)
                if space.notices.pending:
                    self.give_notices()
                yield state
        except ConvergenceError as error:
            self.give_notices()
            raise ConvergenceError(error.time, error.reason + space.advice) from None

    def give_notices(self) -> None:
        with together(self.space.comm):  # a warning may have been turned into an error
            self.space.notices.release(self.space.comm.rank)

    def _step(self) -> Iterator[State]:
        while not self.stepper.finished:
            stepper, space = self.stepper, self.reduced or self.space
            trial = self.trial = stepper.propose()
            self.solves += 1
            try:
                u = space.solve(trial)
            except StepFailure as failure:
                stepper.fail(str(failure))
            except Unsuitable:
                self._change_space(None)
            else:
                if stepper.review(u):
                    yield State(stepper.t, u, self.space, self.reduced)

    def _start_fast_path(self, watched: bool, saved: bool) -> Iterator[State] | None:
        """Move a linear problem to a reduced basis. Returns all its states, if they are known without stepping."""
        if not isinstance(self.stepper, AdaptiveStepper) or self.stepper.t > 0:
            return None
        if self.space.components:
            return None if saved else self._start_linear_ode(self.stepper.schedule, watched)
        from ..fem.reduced.space import reduce

        reduced = reduce(self.space, self.stepper.schedule, self.scheme)  # type: ignore[arg-type]
        if reduced is None:
            return None
        self._spent = reduced.iterations, reduced.vectors
        # A checkpoint needs the scheme's memory, and a user's code may change any data that is not a number.
        known = None if saved or (watched and self.space.variation) else reduced.closed_form()
        if known is None:
            self._change_space(reduced)
            return None
        self.reduced = reduced
        return self._counted(known)

    def _start_linear_ode(self, schedule: Schedule, watched: bool) -> Iterator[State] | None:
        if not (self._shortcuts and isinstance(self.problem, ODEProblem) and isinstance(self.scheme, Adaptive)):
            return None
        known = closed_form(self.problem, schedule, self.scheme)
        return None if known is None else self._replay(known, watched)

    def _replay(self, known: ClosedForm, watched: bool) -> Iterator[State]:
        """If a user's code changes rhs on the way, steps catch up with the equation as it was, and then take over."""
        reached = 0.0
        for t, y in zip(known.times.tolist(), known.states, strict=True):
            if watched and not known.equation.holds(t, y[None]):
                if reached:
                    with Run(known.equation.problem(), reached, self.scheme) as earlier:
                        deque(earlier._step(), maxlen=0)
                        self.stepper.load(earlier.snapshot(), self.times)
                yield from self._step()
                return
            self.solves, reached = self.solves + 1, t
            yield State(t, y, self.space)

    def _counted(self, states: Iterator[tuple[float, Array]]) -> Iterator[State]:
        for t, array in states:
            self.solves += 1
            yield State(t, array, self.space, self.reduced)

    def _change_space(self, reduced: "ReducedSpace | None") -> None:
        """Carry on from the present state, on a reduced basis or on the mesh."""
        assert isinstance(self.stepper, AdaptiveStepper)
        assert isinstance(self.scheme, Adaptive)
        snapshot, self.reduced = self.snapshot(), reduced
        space: Space = reduced or self.space
        self.stepper = AdaptiveStepper(space, self.stepper.schedule, self.scheme)
        self.stepper.load(snapshot, self.times)


def steps(
    problem: AnyProblem,
    times: ArrayLike,
    scheme: Scheme | None = None,
    *,
    petsc_options: PetscOptions | None = None,
    shortcuts: bool = True,
) -> Iterator[State]:
    """The states of `solve`, from t = 0, for a loop of your own."""
    run = Run(problem, times, scheme, petsc_options, shortcuts)

    def states() -> Iterator[State]:
        with run:
            for state in itertools.chain([run.state], run.advance()):
                yield state.shared()

    return states()
