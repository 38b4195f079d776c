"""The space half of a finite element run."""

import math
from collections.abc import Callable, Mapping, Sequence
from functools import cached_property

import numpy as np
from petsc4py import PETSc

from ..backend import library_versions
from ..backend.cells import fill
from ..backend.reductions import bounds, largest
from ..backend.symbolic import with_stack_room
from ..backend.types import Function
from ..checks import Array
from ..errors import InputError, StepFailure
from ..marks import Marks
from ..model.coupled import Coupled, fields_of
from ..model.problem import Problem
from ..model.records import Mass, Outflow, PointValue
from ..notices import Notices
from ..recordable import Reader, Recordable
from ..timestepping.protocols import Trial
from . import claims, fingerprint, lifetime, options, records
from .coverage import Coverage
from .equation import Softness, sized_for
from .field import Field, Posed
from .inspection import Inspector
from .matrices import Resources
from .outflow import BoundaryFlux
from .states import States
from .step import Step, StepSolver
from .system import System
from .variation import variation_of

_COVERAGE_TIMES = np.array([1e-3, 1e-2, 0.1, 0.3, 0.6, 1.0])  # as shares of the run
_STORAGE_TOLERANCE = 1e-11  # the solver's error in θ(u) is an error in the mass, and adds up over the steps
# With storage, u follows from θ(u) and its errors do not carry over. Where θ turns flat, u has kinks that would cost
# ten times the steps, so it is held to a tolerance about 30 times looser. This is that, in the solver's tolerances.
_FOLLOWER_SLACK = 100.0
_TIGHTEST = 1e-15
_ENDLESS = 1e100  # a β so large that the time derivative has no part in the equation


class ElementSpace:
    """Owns everything that one run through `times` needs from DOLFINx and PETSc."""

    @with_stack_room
    def __init__(
        self, problem: Problem | Coupled, times: Array, petsc_options: Mapping[str, object] | None, shortcuts: bool
    ) -> None:
        self.comm, self.notices, self._mesh = problem.mesh.comm, Notices(), problem.mesh
        self._prefix, self.user_options = options.new_prefix(), options.user_options(petsc_options)
        lifetime.tidy(next(iter(fields_of(problem).values())).function_space)
        with Resources() as resources:
            self.resources = Resources()
            resources.push(self.resources)
            self.system = system = System(problem, shortcuts, self.resources)
            self.states = States(system)
            self.blocks, self.variation = self.states.blocks, variation_of(system)
            self._start(times)
            resources.pop_all()
        self.components: list[str] = []
        self.field_names = system.names
        self.growth = 0.0
        self.fills = any(field.storage or (field.floating and field.forcing.loads) for field in system.fields)
        self.measures_flux = False
        self._solved: tuple[Sequence[Posed], Softness, Sequence[Array] | None] | None = None

    def _start(self, times: Array) -> None:
        system, states, end = self.system, self.states, times.item(-1)
        values = [field.problem.initial_data.current() for field in system.fields]
        rates = [field.problem.rate_data.current() for field in system.fields]
        self._inspectors = [Inspector(system, field, self.notices) for field in system.fields]
        self.advice = max(inspector.advice for inspector in self._inspectors)
        self._inspectors = [one for one in self._inspectors if one.needed]
        self.initial, self._started = states.of(values), False
        self.inspect(0.0, self.initial, False)
        slopes = [
            field.storage.slope_of(u, 1.0) if field.storage else 1
            for field, u in zip(system.fields, values, strict=True)
        ]
        self.initial_rate: Array | None = states.compose(
            rates, [slope * rate for slope, rate in zip(slopes, rates, strict=True)]
        )
        self.theory_holds = claims.verify(system, end, self.notices)
        stated = np.concatenate([[0.0], *(jumps(end) for jumps in (self.variation.jumps if self.variation else ()))])
        moments = [*(end * _COVERAGE_TIMES).tolist(), *np.convolve(np.unique(stated), [0.5, 0.5])[1:-1][:8].tolist()]
        for field in system.fields:
            Coverage(field, self.notices).check(moments)
        if self.user_options:  # so that a wrong one is refused at once
            _ = self._solver

    @cached_property
    def _solver(self) -> StepSolver:
        return StepSolver(self.system, self._prefix, self.user_options, self.notices)

    @property
    def iterations(self) -> int:
        return self._solver.linear.iterations if "_solver" in vars(self) else 0

    def pose(self, trial: Trial, fraction: float = 1.0) -> list[Posed]:
        """The trial's equation for each field, with β multiplied by a fraction."""
        each = zip(self.system.fields, self.states.by_field(trial.betas, trial.b), strict=True)
        posed = [field.pose(trial.t, [fraction * beta for beta in betas], pieces) for field, (betas, pieces) in each]
        if not self._started:  # only now are the boundary values known
            self._started = True
            self.inspect(trial.t, self.initial, False)
        return posed

    def solve(self, trial: Trial) -> Array:
        system, solver = self.system, self._solver
        guess = system.join(self.states.values(trial.guess))
        try:
            u = solver.solve(Step(lambda fraction: self.pose(trial, fraction), guess, self._tolerance(trial)))
            self.growth, jacobian = solver.growth(), solver.linear.jacobian
        except PETSc.Error as error:  # it wraps a Ctrl-C that arrives in a preconditioner written in Python
            raise error.__cause__ or error from None
        self._values, self._asked = system.split(u), trial.tolerance
        self._solved = solver.posed, solver.softness, jacobian.conductances if jacobian else None
        return self.states.of(self._values)

    def _tolerance(self, trial: Trial) -> float:
        tolerance = trial.tolerance
        if any(field.storage for field in self.system.fields):
            tolerance = min(tolerance, _STORAGE_TOLERANCE)
        if self.measures_flux:  # a flux depends on the differences in u, however large its level
            ranges = [bounds(self.comm, u) for u in self.states.values(trial.guess)]
            tolerance *= min(
                min((high - low) / (max(-low, high) or 1.0), 1.0) if high or low else 1.0 for low, high in ranges
            )
        return max(tolerance, _TIGHTEST)

    def take_as_solved(self, trial: Trial) -> None:
        """Let records treat the next state as the solution of this trial."""
        self._solved = self.pose(trial), Softness(1e-11), None

    def allocate(self, rows: int, columns: int) -> Array:
        """A view of a dense PETSc matrix that is distributed like the solution, with a column for each vector."""
        storage = np.zeros((rows, columns))  # its pages take up no memory until they are used
        sizes = ((columns, PETSc.DECIDE), (PETSc.DECIDE, rows))
        self.resources.own(PETSc.Mat().createDense(sizes, array=storage.T, comm=self.comm))
        return storage

    def magnitudes(self, states: Array) -> Array:
        return self.states.magnitudes(states)

    def damped(self, errors: Array) -> Array | None:
        return None

    def hidden_between(self, old: Array, new: Array) -> Array | None:
        return None

    def noise(self) -> Array:
        solver, noise = self._solver, np.zeros(self.states.quantities)
        for field, posed, column in zip(self.system.fields, solver.posed, self.states.columns, strict=True):
            if field.floating:
                noise[column] += _TIGHTEST * posed.drive  # nothing damps the rounding in the mean
            # The terms of other fields, or of a user's function of u, may cancel.
            may_cancel = self.system.coupled or (field.user_maps and not field.floating)
            if may_cancel and (jacobian := solver.linear.jacobian):
                noise += self._size_on(field, jacobian.noise(field.number) * field.free)
            if field.storage:
                u = self._values[field.number]
                size = largest(self.comm, u)
                noise[column] += _FOLLOWER_SLACK * self._asked * size
                rounding = _TIGHTEST * np.abs(u * field.storage.slope_of(u, size))  # θ(u) may be 0 where u is not
                noise += self._size_on(field, rounding, stored=True)
        return noise

    def _size_on(self, field: Field, values: Array, stored: bool = False) -> Array:
        return self.magnitudes(self.states.on_field(field.number, values, stored)[None])[0]

    def seen_noise(self) -> float:
        return 0.0

    def inspect(self, t: float, u: Array, requested: bool) -> None:
        for inspector in self._inspectors:
            inspector.inspect(t, u[self.states.nodal[inspector.field.number]], requested)

    def norm_reader(self, s: float) -> Callable[[Array], list[float]]:
        norms = list(
            zip((records.field_norm(field, s) for field in self.system.fields), self.states.nodal, strict=True)
        )
        return lambda state: [norm(state[own]) for norm, own in norms]

    def record_reader(self, record: Recordable) -> Reader:
        field = records.field_of(self.system, record)
        if isinstance(record, Mass | PointValue):
            return records.linear_reader(self.states, field, record)
        assert isinstance(record, Outflow)
        flux, self.measures_flux = BoundaryFlux(field, record.on), True
        weights = self.states.on_field(field.number, flux.where)
        return Reader(lambda t, state: self._outflow(flux, field, t, state), weights, linear=False)

    def _outflow(self, flux: BoundaryFlux, field: Field, t: float, state: Array) -> float:
        with np.errstate(all="ignore"):
            if t == 0:
                try:
                    self.take_as_solved(Trial(0.0, [_ENDLESS] * len(self.blocks), state, state, 0.0))
                except (InputError, StepFailure, ArithmeticError):  # data that is singular at t = 0
                    return math.nan
            assert self._solved is not None
            (posed, softness, conductances), u = self._solved, self.system.join(self.states.values(state))
            equation = sized_for(self.system, posed, u, softness)
            return flux(equation, equation.unknown(u), conductances[field.number] if conductances else None)

    def present(self, u: Array) -> Function | dict[str, Function]:
        functions = [
            fill(field.problem.initial.copy(), own)
            for field, own in zip(self.system.fields, self.states.values(u), strict=True)
        ]
        for function, name in zip(functions, self.field_names or ["u"], strict=True):
            function.name = name
        return dict(zip(self.field_names, functions, strict=True)) if self.field_names else functions[0]

    def labels(self) -> Array:
        return self.states.labels()

    def marks(self, t: float, u: Array) -> Marks:
        return fingerprint.marks_of(self.system, self.states, t, u)

    def format_1_marks(self, t: float) -> dict[str, list[float]]:
        return fingerprint.format_1_marks(self.system, t)

    def versions(self) -> dict[str, str]:
        return library_versions()

    def close(self, orderly: bool = True) -> None:
        if solver := vars(self).pop("_solver", None):  # it refers back to this space
            solver.linear.close()
        lifetime.release(self._mesh, self.resources, orderly)
