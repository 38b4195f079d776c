"""A run joins a scheme and a problem, which know nothing of each other, and hands out their states."""

import itertools
from collections.abc import Iterable, Iterator
from contextlib import ExitStack

import numpy as np
from numpy.typing import ArrayLike

from ..checks import Array, Json, shown
from ..errors import ConvergenceError, FracPDEError, InputError, Unsuitable
from ..integrators import Integrator, Stepping
from ..notices import log
from ..parallel import note_ranks, one_blas_thread, together
from ..timestepping.adaptive.stepper import Adaptive, AdaptiveStepper
from ..timestepping.fixed.schemes import FixedGridScheme
from ..timestepping.grids import as_times, include, span_notice
from ..timestepping.protocols import Scheme, Solved
from .discretisations import AnyProblem, PetscOptions, discretise, fast_path, require_problem
from .state import State


class Plan:
    """A plan holds the checked arguments of a run. Making it costs nothing, so bad input is refused at once."""

    def __init__(
        self,
        problem: AnyProblem,
        times: ArrayLike,
        scheme: Scheme | None,
        options: PetscOptions | None,
        shortcuts: bool,
    ) -> None:
        require_problem(problem)
        self.scheme = Adaptive() if scheme is None else scheme
        if not isinstance(self.scheme, Scheme):
            raise InputError(f"scheme must be Adaptive(), L1(), GrunwaldLetnikov() or Convolution(…), not {scheme!r}")
        self.problem, self.times, self.petsc_options = problem, as_times(times), options
        self.shortcuts, self.fixed = shortcuts, isinstance(self.scheme, FixedGridScheme)
        if np.ndim(times) == 0 and self.fixed:
            raise InputError(f"times must be a grid for {scheme!r}, such as uniform({times!s}, step), not an end time")
        self.notice = span_notice(times, self.fixed)

    def land_on(self, name: str, times: ArrayLike) -> Array:
        """Add the times of an argument, and return them as the run will have them."""
        self.times, found = include(self.times, times, not self.fixed, name)
        return found

    def describe(self) -> dict[str, Json]:
        """Return the inputs that are not the problem's."""
        times = {"end_time": self.times.item(-1), "requested_times": self.times.size - 1}
        options = {"petsc_options": shown(self.petsc_options), "shortcuts": self.shortcuts}
        return {"scheme": repr(self.scheme)} | times | options


class Run(ExitStack):
    """A run holds the spatial discretisation and the stepper of a plan. Leaving its `with` block frees them."""

    def __init__(self, plan: Plan, recorded: Iterable = (), may_stop: bool = False) -> None:
        super().__init__()
        self.plan, self.problem, self.times, self.scheme = plan, plan.problem, plan.times, plan.scheme
        with ExitStack() as opened:
            self.spatial = spatial = discretise(plan.problem, plan.times, plan.petsc_options, plan.shortcuts, recorded)
            opened.push(lambda kind, error, trace: spatial.close(orderly=isinstance(error, FracPDEError | None)))
            note_ranks(spatial.comm)
            self.stepper = plan.scheme.stepper(spatial, plan.times)
            opened.enter_context(one_blas_thread(spatial.comm))
            self.push(opened.pop_all())
        if may_stop and isinstance(self.stepper, AdaptiveStepper):
            self.stepper.schedule.expect_stop()
        if plan.notice:
            spatial.notices.add(plan.notice)
        self._atol = plan.scheme.atol if isinstance(plan.scheme, Adaptive) else 0.0
        self._ordinary = Stepping(spatial, self.stepper)
        self.integrators: list[Integrator] = [self._ordinary]  # those that have been started, ordinary steps first

    def first_state(self) -> State:
        """Return the state that the run starts from, which is that of the checkpoint if one has been loaded."""
        return State(self.stepper.t, Solved(self.stepper.u), self.spatial, self._ordinary)

    @property
    def predicted_decay_rate(self) -> float | None:
        return self.problem.predicted_decay_rate if self.spatial.theory_holds else None

    def advance(self, watched: bool = True, saved: bool = False) -> Iterator[State]:
        """Yield the states after the first. A run is `watched` if a user's code runs between its steps."""
        self.give_notices()
        try:
            if not self.plan.shortcuts:
                log.info("shortcuts are off: DOLFINx or rhs gives every residual, and Newton's method takes every step")
            elif fast := fast_path(self.problem, self.spatial, self.stepper, watched, saved):
                self.integrators.append(fast)
                try:
                    yield from self._states_of(fast)
                    return
                except Unsuitable as reason:
                    self.stepper.load(fast.snapshot(), self.times)
                    log.info("t = %.9g: ordinary steps take over from the fast path: %s", self.stepper.t, reason)
            yield from self._states_of(self._ordinary)
        except ConvergenceError as error:
            self.give_notices()
            raise ConvergenceError(error.time, error.reason + self.spatial.advice) from None

    def _states_of(self, integrator: Integrator) -> Iterator[State]:
        spatial, requested = self.spatial, set(self.times[-100_000:].tolist())
        for t, solved in integrator.states():
            if integrator.needs_inspection(t in requested):
                spatial.inspect(t, integrator.lift(solved.state), t in requested, self._atol)
            if spatial.notices.pending:
                self.give_notices()
            yield State(t, solved, spatial, integrator)

    def stop_at(self, state: State) -> None:
        if state.integrator.needs_inspection(requested=True):
            self.spatial.inspect_stop(state.t, state.full_array(), self._atol)

    def give_notices(self) -> None:
        with together(self.spatial.comm):  # a warning may have been turned into an error
            self.spatial.notices.release(self.spatial.comm.rank)


def steps(
    problem: AnyProblem,
    times: ArrayLike,
    scheme: Scheme | None = None,
    *,
    petsc_options: PetscOptions | None = None,
    shortcuts: bool = True,
) -> Iterator[State]:
    """Yield the states of `solve`, from t = 0, for a loop of your own."""
    plan = Plan(problem, times, scheme, petsc_options, shortcuts)

    def states() -> Iterator[State]:
        with Run(plan) as run:
            for state in itertools.chain([run.first_state()], run.advance()):
                state.solved = Solved(state.solved.state)  # the user may keep the state, but needs no more of it
                yield state.shared()

    return states()
