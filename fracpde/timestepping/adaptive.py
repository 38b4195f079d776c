"""The adaptive scheme: try a step, judge it, and accept or shorten it. docs/methods.md gives the reasoning."""

from dataclasses import dataclass
from typing import NamedTuple

from .. import checks
from ..checks import Array
from ..errors import ConvergenceError, InputError
from .accuracy import MOST_REMEMBERED, Yardstick, best_accuracy, local_tolerance
from .control import Controller, Errors, GrowthLimit
from .kernels import highest_order
from .layers import Layers
from .product import HIGHEST_DEGREE, SHORTEST, ProductRule
from .protocols import Scheme, Snapshot, Space, Stepper, Trial, nest, part
from .schedule import Schedule
from .stall import StallWatch

JUST_BEFORE = 1 - SHORTEST / 4
"""Data is taken at this multiple of a time that is landed on, so that a jump there belongs to the next step."""
PROMISE = 10.0
"""The error that a run should stay within, over rtol."""
_FIRST_STEP = 1e-6  # of the first requested time; the first refusal corrects it at once
_STILL = 1e-30  # of β for the first requested time: nothing moves in such a step
_SOLVER_SHARE = 0.01  # of the local tolerance, left to the nonlinear solver
_TIGHTEST_SOLVE = 1e-14
_ROUGH_SOLVE = 1e-2  # for a probe
_EVEN_PROBES = 8
_FLOOR, _DISTANT_FLOOR = 1e-3, 1e-12  # of the size reached by the next target, and at the peak of a later pulse
_CLOCK_INTERVAL = 4  # steps between two looks at the other clock
_CLOCK_GAIN = 0.4  # the most that its misfit may be, over that of the present one, for a change
_LONG = 0.1  # of t
_MOST_FORCED = 50  # steps in a row that are too inaccurate, but too short to shorten
_MOST_FAILURES = 200  # failed solves; each accepted step forgives half of one


@dataclass(frozen=True, repr=False)
class Adaptive(Scheme):
    """Product integration of degree 1 to 5, with steps chosen to keep the relative error near `rtol`.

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

    def stepper(self, space: Space, times: Array) -> Stepper:
        return AdaptiveStepper(space, Schedule(space, times, self.rtol), self)


class _Probe(NamedTuple):
    """A rough step to time t, which shows how large a solution that starts from zero will get."""

    t: float
    step: float
    share: float  # of that size, which becomes the floor


class AdaptiveStepper(Stepper):
    """Judges each step by how far the new state lies from the extrapolation of the last ones."""

    def __init__(self, space: Space, schedule: Schedule, scheme: Adaptive) -> None:
        self._space, self.schedule, self._rtol = space, schedule, scheme.rtol
        self._rule = ProductRule(space, space.initial)
        self._yardstick = Yardstick(space, scheme.atol / scheme.rtol)
        self._control = Controller(_FIRST_STEP * schedule.times.item(1))
        self._growth, self._stall = GrowthLimit(scheme.rtol), StallWatch(space, schedule)
        self.t, self.u, self.finished = 0.0, space.initial, False
        self._target: float | None = None
        self._probes: list[_Probe] = []
        self._span = 0.0  # over which local errors have been adding up
        self._forced, self._failures, self._taken = 0, 0.0, 0
        # A jump onto the boundary values would put a spike into u′, so an order above 1 makes it before it starts.
        self._settling = self._rule.has_rate
        alpha = max(highest_order(block.kernel) for block in space.blocks)
        self._layers = Layers(schedule.times, scheme.rtol, alpha if alpha > 1 and len(space.blocks) > 1 else 0.0)
        self._harmful_step = self._layers.shortest_step(PROMISE * scheme.rtol)
        if (best := best_accuracy(alpha)) > PROMISE * scheme.rtol:
            space.notices.add(
                f"at the order {alpha:g}, rounding can limit the accuracy to {best:.0e}, whatever the rtol"
            )

    @property
    def vectors(self) -> int:
        return self._rule.vectors

    def propose(self) -> Trial:
        rule, control = self._rule, self._control
        if self._settling:
            rule.move_to(self._layers.finest)
            betas = [_STILL * beta for beta in rule.euler(self.schedule.times.item(1))[0]]
            return Trial(self._layers.finest, betas, self.u, self.u, _TIGHTEST_SOLVE)
        if self._target is None:
            self._target = self.schedule.target_after(self.t)
            self._probes, self._probed = self._plan_probes(self._target), self.u
        if self._probes:
            t, step, _ = self._probes[-1]
            rule.move_to(t * JUST_BEFORE)
            return Trial(t * JUST_BEFORE, *rule.euler(step), self._probed, _ROUGH_SOLVE)
        left = self._target - self.t
        step = self.schedule.fit(self.t, max(control.step, self._shortest()), self._target)
        self._t_new = self._target if step == left else self.t + step
        step = control.step = self._t_new - self.t
        t_data = self._t_new * JUST_BEFORE if step == left else self._t_new
        rule.move_to(t_data)
        self._alpha = rule.order_at(step)
        self._tolerance = local_tolerance(self._rtol, self._alpha, self._span / step) * rule.clock.share_of_tolerance
        self._weight, self._rate_weight = self._layers.weights(self.t, step, left)
        solve_to = _SOLVER_SHARE * self._tolerance * (step / self._reach() if rule.has_rate else 1)
        return Trial(
            t_data, *rule.equation(step, control.degree), max(0.0 if self._growth.unseen else solve_to, _TIGHTEST_SOLVE)
        )

    def _plan_probes(self, target: float) -> list[_Probe]:
        yardstick, survey, left = self._yardstick, self.schedule.survey, target - self.t
        worthwhile = self.t == 0 or yardstick.at_zero or survey is not None
        yardstick.reset_floor()
        if not (yardstick.rising and worthwhile):
            return []
        count = _EVEN_PROBES if self.t == 0 or _EVEN_PROBES * left > self.schedule.end else 1
        probes = [_Probe(self.t + left * k / count, left * k / count, _FLOOR) for k in range(1, count + 1)]
        if survey is not None and target >= survey.spacing:
            probes += [_Probe(*peak, _FLOOR) for peak in survey.peaks(self.t, target)[:_EVEN_PROBES]]
            probes += [_Probe(*peak, _DISTANT_FLOOR) for peak in survey.peaks(target, self.schedule.end)[:_EVEN_PROBES]]
        return probes

    def _shortest(self) -> float:
        return max(SHORTEST * self.t, 1e-16 * self._layers.finest)

    def _reach(self) -> float:
        """The error in u at the end of the run, over an error in u′ during this step."""
        step = self._control.step
        return step * (self.schedule.end / step) ** (self._alpha - 1)

    def review(self, u: Array) -> bool:
        if self._settling:
            self._rule, self.u, self._settling = ProductRule(self._space, u), u, False
            return False
        if self._probes:
            self._yardstick.raise_floor(u, self._probes.pop().share)
            self._probed = u
            return False
        control, errors = self._control, self._errors(u)
        error = errors[control.degree]
        most = self._growth.factor(self._space.growth, self._alpha)
        can_shorten = control.step > 1.5 * self._shortest()
        if can_shorten and most < 1 / 2:
            control.step *= max(most, 1 / 10)
            self._growth.note(True, 0.0)  # so that an estimate which comes and goes cannot hold the run for ever
            return False
        if can_shorten and error > 1:
            self._stall.note_setback(self.t, self.u, self._taken, self._layers.start)
            if self._rule.steps:
                control.after_refusal(errors)
            else:
                control.after_first_refusal(error, min(self._alpha, 1), self._layers.first)
            return False
        if can_shorten and self._overlooks(u):
            control.after_failure()
            return False
        self._forced = self._forced + 1 if error > 1 else 0
        if self._forced > _MOST_FORCED:
            raise ConvergenceError(self.t, "the solution changes faster than time can be resolved; it may blow up.")
        first = not self._rule.steps
        self._choose_clock()
        self._accept(u)
        self._growth.note(most < 2, error)
        step, clock = control.step, self._rule.clock
        stretched = clock.scaled_step(self.t, step, control.after_success(errors, first, most))
        control.step = min(stretched, clock.longest_step(self.t, step, self._change), step * most)
        if clock.exponent < 1 and self.t >= self._layers.finest:
            control.step = min(control.step, self.schedule.longest_share * self.t)
        return self._weight == 1

    def _errors(self, u: Array) -> Errors:
        rule, known = self._rule, len(self._rule.steps)
        lowest = max(min(1, known), min(self._control.degree - 2, known))
        highest = min(self._control.degree + 1, known, HIGHEST_DEGREE)
        rows = rule.misfits(u, lowest, highest)
        misfits = self._yardstick.errors(rows[:, : u.size], self._tolerance)
        if rule.has_rate:
            rates = self._yardstick.rate_errors(rows[:, u.size :], self._tolerance, self._control.step, self._reach())
            # The first step is wrong in proportion to 2 − α, and a needlessly short one leaves rounding in u′.
            trust = (1.0 if known else max(2 - self._alpha, 1e-3)) * self._rate_weight / self._weight
            misfits = [max(misfit, trust * rate) for misfit, rate in zip(misfits, rates, strict=True)]
        self._change, *misfits = misfits
        # The usual factor 1 / node is right for a smooth solution, but would hide a kink behind a short step.
        return {
            max(degree, 1): misfit * self._weight / min(rule.nodes[degree + 1], degree + 1)
            for degree, misfit in enumerate(misfits, lowest)
        }

    def _overlooks(self, u: Array) -> bool:
        """Whether the step is long, and has passed over something that the equation does between its two states."""
        if self._control.step < _LONG * self.t or self._weight < 1 or not self._rule.steps:
            return False
        hidden = self._space.hidden_between(self.u, u)
        return hidden is not None and self._yardstick.undamped_errors(hidden[None])[0] > 1

    def _choose_clock(self) -> None:
        """Go on in the variable in which this step was foreseen better."""
        self._taken += 1
        if self._taken % _CLOCK_INTERVAL == 0 and (other := self._rule.other_clock):
            own, rival = self._yardstick.undamped_errors(self._rule.rival_misfits(other, self._control.degree))
            if rival < _CLOCK_GAIN * own:
                self._rule.clock = other

    def _accept(self, u: Array) -> None:
        step = self._control.step
        if step < self._harmful_step:
            self._space.notices.add(
                "a low order needs steps so short that an order above 1 feels their rounding, so the error may be "
                "above rtol; loosen rtol, or ask for no very early time"
            )
        self._rule.accept(self._t_new, u)
        self._yardstick.accept(self._rule.has_rate)
        self.t, self.u = self._t_new, u
        self._span = min(self._span + step, MOST_REMEMBERED * step)
        self._failures = max(self._failures - 0.5, 0)
        if self.t == self._target:
            if self._yardstick.blur() > PROMISE * self._rtol:
                self._space.notices.add(
                    "terms of the equation cancel, and their rounding may leave an error above rtol; loosen rtol, "
                    "give atol, or form each rate once and use it on both sides"
                )
            self._target, self._layers.start, self.finished = None, self.t, self.t == self.schedule.end

    def fail(self, reason: str) -> None:
        if self._settling:
            self._settling = False
        elif self._probes:
            self._probes.pop()
        else:
            self._failures += 1
            if self._control.step <= 1.5 * self._shortest() or self._failures > _MOST_FAILURES:
                raise ConvergenceError(self.t, f"{reason}, even with a step of {self._control.step:.3g}.")
            self._stall.note_setback(self.t, self.u, self._taken, self._layers.start)
            self._control.after_failure()

    def save(self) -> Snapshot:
        control = [self._control.step, self._control.degree, self._span, self._layers.finest]
        return {"control": control, "taken": self._taken} | self._yardstick.save() | nest("rule", self._rule.save())

    def load(self, snapshot: Snapshot, taken: Array) -> None:
        t, end = snapshot["rule.t"], self.schedule.end
        if end < t:
            raise InputError(f"times end at {end:g}, but the checkpoint is at t = {t:g}; end later")
        if t > 0:
            self._rule.load(part("rule", snapshot))
            self.t, self.u, self.finished, self._settling = t, self._rule.u, t == end, False
            self._control.step, self._control.degree, self._span, self._layers.finest = snapshot["control"][:4]
            self._layers.start, self._taken = t, snapshot.get("taken", 0)
            self._yardstick.load(snapshot)
