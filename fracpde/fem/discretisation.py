"""This is the spatial discretisation of a PDE, as the time half and the run see it."""

import math
from collections.abc import Iterable
from functools import cached_property, partial

import numpy as np
from petsc4py import PETSc

from ..backend import library_versions
from ..backend.cells import fill
from ..backend.reductions import bounds, largest
from ..backend.types import Function
from ..checks import Array
from ..errors import InputError, StepFailure
from ..fingerprint import Fingerprint
from ..integrators import NormReader, Reader, Recordable
from ..model.coupled import Coupled, fields_of
from ..model.problem import Problem
from ..model.records import Mass, Outflow, PointValue
from ..notices import log
from ..timestepping.protocols import ROUGH_SOLVE, Snapshot, Solved, Trial
from .assembly import decisions
from .assembly.equation import Posed, Regularisation, sized_for, stabilised
from .assembly.field import Field
from .assembly.states import States
from .assembly.system import System
from .assembly.time_dependence import time_dependence_of
from .base import lifetime
from .base.matrices import Resources
from .diagnostics import fingerprint, properties
from .diagnostics.coverage import check_coverage
from .diagnostics.modelling import warn_of_lost_terms, warn_of_unequal_orders
from .diagnostics.watches import Watches
from .functionals import records
from .functionals.outflow import BoundaryFlux
from .solvers import options
from .solvers.options import Settings
from .solvers.step import Goal, MeshSolved, Pose, StepSolver

_STORAGE_TOLERANCE = 1e-11  # the solver's error in θ(u) is an error in the mass, and adds up over the steps
# With storage, u follows from θ(u) and its errors do not carry over. Where θ turns flat, u has kinks that would cost
# ten times the steps, so it is excused this many solver tolerances, which is about 30 times its usual error.
_FOLLOWER_SLACK = 100.0
_WORST_NODE_GAIN = 10.0  # rounding is measured at the worst node, and is this much larger than its mean square
_TIGHTEST = 1e-15
_EXACT = Regularisation(1e-11)  # for an equation that was not solved on the mesh


class ElementDiscretisation:
    """It owns everything that one run through `times` needs from DOLFINx and PETSc."""

    def __init__(
        self, problem: Problem | Coupled, times: Array, petsc: Settings | None, shortcuts: bool, recorded: Iterable = ()
    ) -> None:
        self.comm, self.user_options, end = problem.mesh.comm, options.user_options(petsc), times.item(-1)
        lifetime.tidy(next(iter(fields_of(problem).values())).function_space)
        with Resources() as on_failure:
            self.resources = on_failure.enter_context(Resources())
            self.system = system = System(problem, end, shortcuts, self.resources)
            self.states, self.notices = States(system), system.notices
            self.derivatives, self.time_dependence = self.states.derivatives, time_dependence_of(system)
            values = [field.problem.initial_data.current() for field in system.fields]
            rates = [field.problem.rate_data.current() for field in system.fields]
            self.initial, self._has_posed = self.states.of(values), False
            is_timed = bool(self.time_dependence and self.time_dependence.signal)
            self._watches = Watches(system, values, end, is_timed)
            self._principle, self.advice = self._watches.principle, self._watches.advice
            self._watches.inspect_fields(0.0, values)
            self.initial_rate: Array | None = self.states.of(rates, rates_at=values)
            self.theory_holds = properties.verify(system, end)
            check_coverage(system, times, self.time_dependence)
            for field in system.fields:
                warn_of_unequal_orders(field, self.notices, end)
                warn_of_lost_terms(field, self.notices)
            self._readers: dict[int, Reader] = {}
            self._readers |= {id(one): self.record_reader(one) for one in recorded if isinstance(one, Recordable)}
            weights = np.reshape(
                [one.watched for one in self._readers.values()], (len(self._readers), self.states.size)
            )
            describe = partial(records.for_step_control, self.states, system, weights, self.initial)
            self.records = describe(any(map(callable, recorded))) if any(recorded) else None
            if self.user_options:  # so that a wrong one is refused at once
                _ = self._solver
            on_failure.pop_all()
        self.components: list[str] = []
        self._growth_rate = 0.0  # λ of the fastest mode, in the last solve
        self.field_names = system.names
        for field in system.fields:
            if field.stabiliser and field.stabiliser.watch:
                field.stabiliser.watch.requested = times
        self.accumulates = any(field.storage or (field.pure_neumann and field.forcing.loads) for field in system.fields)
        self.measures_flux = any(isinstance(one, Outflow) for one in recorded)  # a record reads the step's equation

    @cached_property
    def _solver(self) -> StepSolver:
        return StepSolver(self.system, self.user_options)

    def pose(self, trial: Trial, fraction: float = 1.0) -> Posed:
        """Return the trial's equation for each field, with β multiplied by a fraction."""
        each = zip(self.system.fields, self.states.by_field(trial.betas, trial.b), strict=True)
        posed = [field.pose(trial.t, [fraction * beta for beta in betas], pieces) for field, (betas, pieces) in each]
        if not self._has_posed:  # only now are the boundary values known
            self._has_posed = True
            self._watches.inspect_fields(trial.t, self.states.values(self.initial))
        if self._principle.needed:
            self._principle.follow_data(trial.t)
        return stabilised(self.system, posed, self.system.join(self.states.values(trial.guess)))

    def solve(self, trial: Trial) -> Solved:
        goal = Goal(self._tolerance(trial), trial.may_fail, trial.is_negligible)
        solve = partial(self._solve, partial(self.pose, trial), trial.guess, goal)
        solved = solve()
        while self._wakes_a_stabiliser(trial, solved) or self._principle.revise(
            trial.t, self.states.values(solved.state)
        ):
            solved = solve()  # a flow needs stabilising, or a formula was guarded where the true solution may go
        if self._principle.needed:
            solved.nears_a_pole = partial(self._principle.nears_a_pole, trial.t, self.states.values)
        self._growth_rate = solved.growth / max(one.beta for one in solved.posed)
        solved.trial, solved.round_off = trial, self._round_off(solved, trial.tolerance)
        if solved.stalled_at:
            measured = solved.stalled_at * self.magnitudes(solved.state[None])[0]
            solved.round_off, solved.measured_round_off = solved.round_off + measured, measured / _WORST_NODE_GAIN
        return solved

    def _wakes_a_stabiliser(self, trial: Trial, solved: MeshSolved) -> bool:
        values, is_woken = self.states.values(solved.state), False
        for field, u in zip(self.system.fields, values, strict=True):
            if (stabiliser := field.stabiliser) and stabiliser.watch:
                where, duration = stabiliser.watch.look(trial.t, u, trial.looks_ahead)
                if duration:
                    stabilised(self.system, solved.posed, self.system.join(values), waiting_too=True)
                    if stabiliser.is_due(where, duration):
                        log.info("t = %.9g: u oscillates, so from now on the flow is stabilised", trial.t)
                        stabiliser.watch.wake()
                        is_woken = True
        return is_woken

    @property
    def decisions(self) -> Snapshot:
        return decisions.saved(self.system, self.states) | self._principle.save()

    @decisions.setter
    def decisions(self, snapshot: Snapshot) -> None:
        decisions.restore(self.system, self.states, snapshot)
        self._principle.load(snapshot)

    def steady(self, t: float, density: Array, guess: Array, tolerance: float) -> Solved:
        """Solve N[u] = f(t) + c · density, the equation with no memory terms. `density` is laid out like a state."""
        posed = []
        for field, values in zip(self.system.fields, self.states.values(density), strict=True):
            step, mass = field.pose(t, [], []), field.mass
            target = step.target + mass.times(mass.weighed([1.0] * len(mass.parts), values))
            posed.append(step._replace(load=target, target=target, rhs_size=largest(self.comm, target)))
        return self._solve(lambda fraction: posed, guess, Goal(tolerance))

    def _solve(self, pose: Pose, guess: Array, goal: Goal) -> MeshSolved:
        try:
            solved = self._solver.solve(pose, self.system.join(self.states.values(guess)), goal)
        except PETSc.Error as error:  # it wraps a Ctrl-C that arrives in a preconditioner written in Python
            raise error.__cause__ or error from None
        solved.state = self.states.of(self.system.split(solved.state))
        return solved

    def _tolerance(self, trial: Trial) -> float:
        if (tolerance := trial.tolerance) >= ROUGH_SOLVE:
            return tolerance
        if any(field.storage for field in self.system.fields):
            tolerance = min(tolerance, _STORAGE_TOLERANCE)
        if self.measures_flux:  # a flux depends on the differences in u, however large its level
            ranges = [bounds(self.comm, u) for u in self.states.values(trial.guess)]
            tolerance *= min(min((high - low) / max(-low, high), 1.0) if high or low else 1.0 for low, high in ranges)
        return max(tolerance, _TIGHTEST)

    def as_solved(self, trial: Trial) -> Solved:
        """Present the trial's guess as its solution, so that a flux can be read from it."""
        return MeshSolved(trial.guess, trial, posed=self.pose(trial), regularisation=_EXACT)

    def allocate(self, rows: int, columns: int) -> Array:
        """Return a view of a dense PETSc matrix, distributed like the solution, with a column for each vector."""
        storage = np.zeros((rows, columns))  # its pages take up no memory until they are used
        sizes = ((columns, PETSc.DECIDE), (PETSc.DECIDE, rows))
        self.resources.own(PETSc.Mat().createDense(sizes, array=storage.T, comm=self.comm))
        return storage

    def magnitudes(self, states: Array) -> Array:
        return self.states.magnitudes(states)

    def peaks(self, state: Array) -> Array:
        return self.states.peaks(state[None])[0]

    def sizes(self, state: Array) -> Array:
        return self.states.sizes(state)

    def _round_off(self, solved: MeshSolved, tolerance: float) -> Array:
        system, bound = self.system, np.zeros(self.states.quantities)
        for field, posed, column in zip(system.fields, solved.posed, self.states.columns, strict=True):
            if posed.mass:
                bound[column] += posed.mass.round_off
            # The terms of other fields, or of a user's function of u, may cancel.
            if solved.jacobian and (system.coupled or (field.user_maps and not field.pure_neumann)):
                bound += self._size_on(field, solved.jacobian.round_off(field.number) * field.free)
            if field.storage:
                u = solved.state[self.states.nodal[field.number]]
                size = largest(self.comm, u)
                bound[column] += _FOLLOWER_SLACK * tolerance * size
                reach = np.abs(u * field.storage.slope_of(u, size))  # θ(u) may be 0 where u is not
                bound += self._size_on(field, max(_TIGHTEST, solved.stalled_at) * reach, stored=True)
        return bound

    def _size_on(self, field: Field, values: Array, stored: bool = False) -> Array:
        return self.magnitudes(self.states.on_field(field.number, values, stored)[None])[0]

    def inspect(self, t: float, u: Array, requested: bool, atol: float) -> None:
        self._watches.inspect(t, self.states.values(u), requested, atol, self._growth_rate)

    def inspect_stop(self, t: float, u: Array, atol: float) -> None:
        self._watches.inspect_stop(t, self.states.values(u), atol)

    def norm_reader(self, s: float) -> NormReader:
        norms = [(records.field_norm(field, s), self.states.nodal[field.number]) for field in self.system.fields]
        return lambda state: [norm(state[own]) for norm, own in norms]

    def record_reader(self, record: Recordable) -> Reader:
        if id(record) in self._readers:
            return self._readers[id(record)]
        field = records.field_of(self.system, record)
        if isinstance(record, Mass | PointValue):
            return records.linear_reader(self.states, field, record)
        assert isinstance(record, Outflow), f"{record!r} has no reader"
        flux = BoundaryFlux(field, record.on)
        weights = self.states.on_field(field.number, flux.where)
        beside = np.abs(field.layout.times(field.mass.plain, flux.where)) * field.free
        is_dirichlet = any(field.comm.allgather(bool(flux.where[field.free == 0].any())))
        proxy = self.states.on_field(field.number, beside)
        return Reader(partial(self._outflow, flux, field), weights, False, proxy, is_dirichlet)

    @np.errstate(all="ignore")
    def _outflow(self, flux: BoundaryFlux, field: Field, t: float, solved: Solved) -> float:
        system, u = self.system, self.system.join(self.states.values(solved.state))
        if not isinstance(solved, MeshSolved):  # the initial state has no derivative, so its equation is a steady one
            try:
                posed = [one.pose(t, [], []) for one in system.fields]
            except (InputError, StepFailure, ArithmeticError):  # data that is singular at t = 0
                return math.nan
            solved = MeshSolved(solved.state, posed=stabilised(system, posed, u), regularisation=_EXACT)
        equation, jacobian = sized_for(system, solved.posed, u, solved.regularisation), solved.jacobian
        return flux(equation, equation.unknown(u), jacobian)

    def present(self, u: Array) -> Function | dict[str, Function]:
        each = zip(self.system.fields, self.states.values(u), strict=True)
        functions = [fill(field.problem.initial.copy(), own) for field, own in each]
        for function, name in zip(functions, self.field_names or ["u"], strict=True):
            function.name = name
        return dict(zip(self.field_names, functions, strict=True)) if self.field_names else functions[0]

    def labels(self) -> Array:
        return self.states.labels()

    def fingerprint(self, t: float, u: Array) -> Fingerprint:
        with self._principle.with_bounds():  # a run that is resumed has not yet found its bounds
            return fingerprint.fingerprint_of(self.system, self.states, t, u)

    def format_1_fingerprint(self, t: float) -> dict[str, list[float]]:
        return fingerprint.format_1_fingerprint(self.system, t)

    def versions(self) -> dict[str, str]:
        return library_versions()

    def close(self, orderly: bool = True) -> None:
        self._readers.clear()  # they refer back to this discretisation
        if solver := vars(self).pop("_solver", None):  # it refers back to this discretisation
            solver.linear.close()
        lifetime.release(self.system.mesh, self.resources, orderly)
