"""The adaptive scheme tries a step, judges it, and accepts or shortens it. docs/methods.md gives the reasons."""

from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass

import numpy as np

from ... import checks
from ...checks import Array
from ...errors import ConvergenceError, InputError, RoundingFailure, StepFailure, SwitchFailure
from ...notices import log
from ..initial_layers import InitialLayers
from ..kernels import highest_order
from ..protocols import ROUGH_SOLVE, Discretisation, Scheme, Snapshot, Solve, Solved, Stepper, Trial, nest, part
from ..schedule import JUST_BEFORE, SAME_TIME, SHORTEST, Schedule
from ..short_steps import SlightSteps
from . import pace
from .control import Controller, Errors, GrowthLimit
from .error_weights import MOST_REMEMBERED, Allowance, ErrorWeights, best_accuracy, local_tolerance
from .estimator import ErrorEstimator, StepAttempt
from .lag import Lag
from .look_ahead import LookAhead
from .persistence import Persistence
from .product import ProductRule
from .reach import Reach
from .rest import Rest
from .stall import StallWatch

PROMISE = 10.0  # the error that a run should stay within, over rtol
_FIRST_STEP = 1e-6  # of the first requested time; the first refusal corrects it at once
_INSTANT = 1e-30  # of β for the first requested time: nothing moves in such a step
_LEAST_JUMP = 1e-9  # of u: smooth data changes by less between two times that count as one
_LEAST_CREEP = 2e-15  # of u: more than the rounding of an instant's solve
_UNEVENTFUL = 0.5  # the largest error of a slight step that is joined to the one before
_LAGGING_ERROR = 0.2  # the most that a step is charged whose error would be that of lagging data
_SOLVER_SHARE = 0.01  # of the local tolerance, left to the nonlinear solver
_TIGHTEST_SOLVE = 1e-14
_TRANSFORM_INTERVAL = 4  # steps between two looks at the other time transformation
_TRANSFORM_GAIN = 0.4  # the most that its misfit may be, over that of the present one, for a change
_LONG = 0.1  # of t
_BETWEEN_SWITCHES = 5.0  # steps whose errors add up once a switch refuses one, since those of switches differ in sign
_MOST_FORCED = 50  # steps in a row that are too inaccurate, but too short to shorten
_MOST_FAILURES = 200  # failed solves; each accepted step forgives half of one


@dataclass(frozen=True, repr=False)
class Adaptive(Scheme):
    """This is product integration of degree 1 to 5, with steps that keep the relative error near `rtol`.

    Errors below `atol` do not count.
    """

    rtol: float = 1e-6
    atol: float = 0.0

    def __post_init__(self) -> None:
        object.__setattr__(self, "rtol", checks.number("rtol", self.rtol))
        object.__setattr__(self, "atol", checks.number("atol", self.atol, at_least=0))
        if not 1e-12 <= self.rtol <= 0.1:
            raise InputError(f"rtol must lie between 1e-12 and 0.1, not {self.rtol:g}")

    def __repr__(self) -> str:
        return f"Adaptive(rtol={self.rtol}{f', atol={self.atol}' if self.atol else ''})"

    def stepper(self, spatial: Discretisation, times: Array) -> Stepper:
        return AdaptiveStepper(spatial, Schedule(spatial, times, self.rtol), self)


class AdaptiveStepper(Stepper):
    """It lands on each requested time and each jump, by steps that the estimator accepts."""

    def __init__(self, spatial: Discretisation, schedule: Schedule, scheme: Adaptive) -> None:
        self._spatial, self.schedule, self.scheme = spatial, schedule, scheme
        rtol, times, derivatives = scheme.rtol, schedule.times, spatial.derivatives
        self._rule, self._weights = ProductRule(spatial, schedule.end), ErrorWeights(spatial, scheme.atol / rtol)
        self._control = Controller(_FIRST_STEP * times.item(1))
        self._growth, self._stall = GrowthLimit(rtol), StallWatch(spatial, schedule)
        self._pace, self._lag = (
            pace.Pace(spatial, schedule.end, scheme.atol),
            Lag(spatial.time_dependence, schedule.end),
        )
        alpha = max(highest_order(one.kernel) for one in derivatives)
        self._reach = Reach(spatial, self._rule, alpha, schedule.end)
        self._estimator = ErrorEstimator(spatial, self._rule, self._weights, self._reach)
        self._look, self._rest = LookAhead(schedule, self._rule, self._weights), Rest(spatial, self._rule, schedule.end)
        self._slight_steps = SlightSteps(spatial, self._rule.has_rate)
        self._persistence = Persistence(spatial, self._rule)
        self._cause = pace.ACCURACY  # what limits the present step
        self.t, self.u, self.finished = 0.0, spatial.initial, False
        self.derivative_parts = [f"rule.{name}" for name in self._rule.derivative_parts]
        self._target = 0.0  # the next time to land on, once it lies ahead
        self._solved: Solved | None = None  # the last step that was reported
        self._span = 0.0  # over which local errors have been adding up
        self._has_narrow_feature = False  # whether a step has passed over one
        self._forced, self._failures, self._taken = 0, 0.0, 0
        is_mixed = alpha > 1 and len(derivatives) > 1
        self._layers = InitialLayers(times, rtol, alpha if is_mixed else 0.0)
        if (best := best_accuracy(alpha, self._rule.has_low_order)) > PROMISE * rtol:
            message = f"at the order {alpha:g}, rounding can limit the accuracy to {best:.0e}, whatever the rtol"
            spatial.notices.add(message)

    @property
    def vectors(self) -> int:
        return self._rule.vectors

    def step(self, solve: Solve) -> Solved:
        was_set = self._lag.note(self._spatial.notices)
        if was_set and self._rule.has_rate:
            self._impose_boundary_values(solve)
        if self._target <= self.t:
            self._target = self.schedule.target_after(self.t)
            if self._solved and self._target - self.t <= SAME_TIME * self.t:  # no step could tell the two apart
                self.t = self._rule.t = self._target
                self.finished = self.t == self.schedule.end
                return self._solved
            if self._rule.has_rate and (self.t == 0 or self.schedule.breakpoints is not None):
                self._impose_boundary_values(solve)
            self._look.ahead(solve, self.t, self._target)
        if self._rule.has_rate:
            self._reach.review(solve)
        elif self.schedule.has_many_events:
            self._persistence.review(solve, self._taken)
        while True:
            attempt = self._attempt()
            if self._rule.has_rate and attempt.t == self._target:
                error, span = PROMISE * self.scheme.rtol, (self._layers.start, self._target)
                self._reach.warn_of_rounding(error, self._estimator.record_range, solve, *span)
            try:
                solved = self._solve(attempt, solve)
            except StepFailure as failure:
                self._shorten_after(failure)
            else:
                if self._rest.is_stirred(solved.state) and self._impose_boundary_values(solve, _LEAST_CREEP):
                    log.debug("t = %.9g: the step is taken again, from the values that the walls have now", attempt.t)
                elif not self._look.fits(attempt.stencil, solved):
                    reason = "it shows growth for which the rough solves looked too far ahead"
                    log.debug("t = %.9g: step of %.3g refused, since %s", attempt.t, attempt.stencil.step, reason)
                    self._look.ahead(solve, self.t, self._target)
                elif self._review(attempt, solved) and attempt.weight == 1:  # else it lies in an initial layer
                    self._solved = solved
                    return solved

    def _solve(self, attempt: StepAttempt, solve: Solve) -> Solved:
        """A rough solve will do for a solution that lies below atol, if it stays there and has no momentum."""
        if self._weights.is_below(self.u, self.scheme.atol) and not (self._growth.unseen or self._rule.has_rate):
            solved = solve(attempt.trial._replace(tolerance=ROUGH_SOLVE, is_negligible=True))
            if (self._spatial.peaks(solved.state) < self.scheme.atol).all():
                return solved
        return self._rest.solve(solve, attempt.trial, attempt.stencil.step)

    def _impose_boundary_values(self, solve: Solve, least: float = _LEAST_JUMP) -> bool:
        """Jump onto the boundary values that hold from now on, since in a step that would put a spike into u′.

        Say whether they differed by the `least` share of u.
        """
        t = max(self._layers.finest, self.t * (1 + 2 * SAME_TIME))
        betas = [_INSTANT * beta for beta in self._rule.rough_trial(t, self.schedule.times.item(1)).betas]
        with suppress(StepFailure):
            u = solve(Trial(t, betas, self.u, self.u, _TIGHTEST_SOLVE)).state
            size, jump = self._spatial.magnitudes(np.array([u, u - self.u]))
            if (jump > least * size).any():
                self.u = u
                self._rule.jump_to(u)
                return True
        return False

    def _attempt(self) -> StepAttempt:
        rule, control, left = self._rule, self._control, self._target - self.t
        wanted = min(max(control.step, self._shortest()), self._lag.longest_step)
        step = self.schedule.fit(self.t, wanted, self._target)
        self._cause = pace.DATA if step < wanted / 2 else self._cause
        t = self._target if step == left else self.t + step
        step = control.step = t - self.t
        t_data = t * JUST_BEFORE if step == left else t
        stencil, betas, b, guess = rule.equation(t_data, step, control.degree)
        share = rule.transform.share_of_tolerance
        summed = max(self._span / step, self._persistence.summed(self._taken))
        tolerance = local_tolerance(self.scheme.rtol, stencil.order, summed) * share
        tolerance = max(tolerance, self._lag.tolerance)
        solve_to = 0.0 if self._growth.unseen else _SOLVER_SHARE * tolerance * self._estimator.solver_share(stencil)
        trial = Trial(t_data, betas, b, guess, max(solve_to, _TIGHTEST_SOLVE), self._can_shorten())
        return StepAttempt(t, stencil, tolerance, *self._layers.weights(self.t, step, left), trial)

    def _shortest(self) -> float:
        return max(SHORTEST * self.t, 1e-16 * self._layers.finest)

    def _can_shorten(self) -> bool:
        return self._control.step > 1.5 * self._shortest()

    def _review(self, attempt: StepAttempt, solved: Solved) -> bool:
        """Accept or refuse a solved step, say which, and choose the next one."""
        control, step = self._control, attempt.stencil.step
        verdict = self._estimator.verdict(attempt, solved, control.degree, self._target)
        errors, allowance = verdict.errors, verdict.allowance
        if step <= self._lag.unjudged_step(self.t):
            errors = {degree: min(error, _LAGGING_ERROR) for degree, error in errors.items()}
        error, most = errors[control.degree], self._growth.factor(solved.growth, attempt.stencil.order)
        if self._can_shorten() and (reason := self._refuse(attempt, solved, errors, allowance, most)):
            log.debug("t = %.9g: step of %.3g refused, since %s; error %.2g", attempt.t, step, reason, error)
            return False
        self._forced = self._forced + 1 if error > 1 else 0
        if self._forced > _MOST_FORCED:
            raise ConvergenceError(self.t, "the solution changes faster than time can be resolved; it may blow up.")
        log.debug("t = %.9g: step of %.3g accepted at degree %d; error %.2g", attempt.t, step, control.degree, error)
        first = not self._rule.steps
        solved.is_slight = self._slight_steps.note(attempt.t, solved.state)
        is_joined = solved.is_slight and self._rule.has_rate and attempt.t == self._target and error < _UNEVENTFUL
        self._estimator.accept(verdict)
        self._accept(attempt, solved, allowance, is_joined)
        if is_joined:
            control.step = self._rule.steps[0]
            return True
        self._growth.note(most, verdict.field_error)
        self._pace.note(
            self.t, pace.FAILURES if self._failures else pace.GROWTH if most < 2 else self._cause, allowance.size
        )
        self._cause = pace.SET_DATA if self._lag.has_been_set else pace.ACCURACY
        transform, is_rough = self._rule.transform, solved.has_switches or self._rule.has_rate
        stretched = transform.scaled_step(self.t, step, control.after_success(errors, first, most, is_rough))
        control.step = min(stretched, transform.longest_step(self.t, step, verdict.change), step * most)
        if transform.exponent < 1 and self.t >= self._layers.finest:
            control.step = min(control.step, self.schedule.longest_share * self.t)
        return True

    def _refuse(self, attempt: StepAttempt, solved: Solved, errors: Errors, allowance: Allowance, most: float) -> str:
        """If there is a reason to refuse the step, shorten it and return that reason. `most` is the growth limit."""
        control, steps = self._control, self._rule.steps
        if most < 1 / 2:
            control.step *= max(most, 1 / 10)
            self._growth.note(most, 0.0)  # so that an estimate which comes and goes cannot hold the run for ever
            return "a mode grows too fast for it"
        if (error := errors[control.degree]) > 1:
            self._stall.note_setback(self.t, self.u, self._taken, self._layers.start)
            if solved.has_switches:
                self._span = min(self._span, _BETWEEN_SWITCHES * control.step)
            if steps:
                control.after_refusal(errors)
            else:
                control.after_first_refusal(error, min(attempt.stencil.order, 1), self._layers.first)
            return "its error is above 1"
        for hidden in self._hidden_errors(attempt, solved) if steps and attempt.weight == 1 else ():
            if hidden is not None and self._weights.undamped_errors(hidden[None], allowance)[0] > 1:
                self._stall.note_setback(self.t, self.u, self._taken, self._layers.start)
                self._has_narrow_feature = True
                control.after_failure()
                return "it passes over a narrow feature of the equation"
        return ""

    def _hidden_errors(self, attempt: StepAttempt, solved: Solved) -> Iterator[Array | None]:
        """Look between the two states and the two times of a long step, or of any once one has hidden something."""
        step, data = attempt.stencil.step, self.schedule.breakpoints
        if step >= _LONG * self.t or self._has_narrow_feature:
            yield solved.hidden_since(self.u)
        if data is not None and step > data.spacing:
            yield solved.hidden_during(self.t, data.spacing)

    def _accept(self, attempt: StepAttempt, solved: Solved, allowance: Allowance, is_joined: bool) -> None:
        rule, stencil, notices = self._rule, attempt.stencil, self._spatial.notices
        self._taken += 1
        if self._taken % _TRANSFORM_INTERVAL == 0 and (other := rule.other_transform):
            rows = rule.rival_misfits(stencil, solved.state, other, self._control.degree)
            own, rival = self._weights.undamped_errors(rows, allowance)
            if rival < _TRANSFORM_GAIN * own:  # the run goes on in the variable in which this step was foreseen better
                rule.transform = other
        self._rest.note(solved.state)
        rule.accept(stencil, attempt.t, solved.state, is_joined)
        self.t, self.u = attempt.t, solved.state
        if rule.has_rate:
            self._reach.note_step(stencil.step, allowance)
        self._span = min(self._span + stencil.step, MOST_REMEMBERED * stencil.step)
        self._failures = max(self._failures - 0.5, 0)
        if self.t == self._target:
            if self._weights.excused(allowance, solved) > PROMISE * self.scheme.rtol:
                notices.add(
                    "terms of the equation cancel, and their rounding may leave an error above rtol; loosen rtol, "
                    "give atol, or form each rate once and use it on both sides"
                )
            self._layers.start, self.finished = self.t, self.t == self.schedule.end

    def _shorten_after(self, failure: StepFailure) -> None:
        self._failures += 1
        if not self._can_shorten() or self._failures > _MOST_FAILURES:
            raise ConvergenceError(self.t, f"{failure}, even with a step of {self._control.step:.3g}.")
        if isinstance(failure, SwitchFailure | RoundingFailure):
            self._stall.note_lasting_failure(self.t, failure)
        self._stall.note_setback(self.t, self.u, self._taken, self._layers.start)
        self._control.after_failure()

    def save(self) -> Snapshot:
        control = [self._control.step, self._control.degree, self._span, self._layers.finest]
        parts = self._weights.save() | nest("rule", self._rule.save()) | nest("reach", self._reach.save())
        return {"control": control, "taken": self._taken} | self._persistence.save() | parts

    def load(self, snapshot: Snapshot, taken: Array) -> None:
        t, end = snapshot["rule.t"], self.schedule.end
        if end < t:
            raise InputError(f"times end at {end:g}, but the checkpoint is at t = {t:g}; end later")
        if t > 0:
            self._rule.load(part("rule", snapshot))
            self.t, self.u, self.finished = t, self._rule.u, t == end
            self._control.step, self._control.degree, self._span, self._layers.finest = snapshot["control"][:4]
            self._layers.start, self._taken = t, snapshot.get("taken", 0)
            self._slight_steps.restore(t - self._rule.steps[0], t, self.u)
            self._weights.load(snapshot)
            self._persistence.load(snapshot)
            self._reach.load(part("reach", snapshot))
