"""One field of a problem is discretised here, with its memory terms, its operator and its data."""

from collections.abc import Callable, Iterable, Sequence
from functools import cached_property
from operator import mul
from typing import NamedTuple

import numpy as np
import ufl
from dolfinx import fem, la

from ... import checks
from ...backend.reductions import bounds, largest, totals
from ...backend.symbolic import Watch, inputs
from ...backend.types import Expr, Mat
from ...checks import Array
from ...errors import InputError
from ...model.problem import Problem
from ...model.symmetry import WEIGHTS
from ...notices import Notices, log
from ...operators.base import Operator, terms_of
from ...timestepping.kernels import highest_order
from ...timestepping.protocols import Beta
from ..base.matrices import Layout, Resources
from ..base.measures import volume
from .flows import Flows
from .forcing import Forcing
from .forms import Setting, WeakForm
from .memory import MassTerm, MemoryTerm, mass_form, new_matrix
from .nodal import PowerMap, UserMap, Variable
from .stabiliser import Stabiliser, StabilisingTerm, stabiliser_for
from .step_forms import StepForms
from .terms import Term
from .transport import flows_of

_BALANCED = 1e-14  # of the sum of their sizes: loads that cancel to this are taken to cancel exactly
_MEAN_ROUND_OFF = 1e-15  # of the right-hand side: nothing damps it in the mean of a sealed domain


class KnownMass(NamedTuple):
    """In a sealed body, the `total` of a step's mass term is known before the step is solved."""

    total: float
    round_off: float  # of the mean of u


class PosedStep(NamedTuple):
    """One field's part of a step is Σ A[share (θ(u) − b)] + β N[u] / unit = load, with the Dirichlet `values`.

    The sum is over `memory`, which lists each term with the share and the b of each part. A steady equation has none.
    """

    t: float
    beta: float
    memory: Sequence[tuple[MemoryTerm, Sequence[Beta], Sequence[Array]]]
    load: Array
    target: Array  # the whole right-hand side: the load plus Σ A[share b]
    rhs_size: float  # its largest entry
    values: Array
    largest_value: float
    stabilising: StabilisingTerm | None = None  # a part of N, where the mesh is too coarse for a flow
    mass: KnownMass | None = None
    switch: Array | None = None  # how far each node is stabilised, if that was taken from the step's guess


def memory_terms(field: "Field") -> list[MemoryTerm]:
    """List the terms of a field that hold a time derivative. If the mass term is among them, it comes first."""
    return [field.mass]


class Field:
    """A field holds its `memory` terms, the `terms` of its operator, its data, and `block` for its own Jacobian."""

    def __init__(self, number: int, problem: Problem, lumped: bool, shortcuts: bool, resources: Resources) -> None:
        self.number, self.problem, self.shortcuts, self.resources = number, problem, shortcuts, resources
        self.comm, self.block = problem.mesh.comm, new_matrix(mass_form(problem), resources)
        self.layout = Layout(self.comm, self.block.getLocalSize()[0], resources)
        powers = [checks.number("power", one.power, above=0) for one in terms_of(problem.operator)]
        self._least_power = min(1.0, *powers)
        self.exponent = 1 / self._least_power
        self.bounds = -np.inf, np.inf  # of u, as far as the equation is known to imply them
        self.variables: dict[object, Variable] = {}
        stored = self.user_variable("storage", problem.storage) if problem.storage else self.variable()
        self.storage = stored.map if isinstance(stored.map, UserMap) else None
        plain, lumped = resources.own(self.block.copy()), lumped and problem.degree == 1
        self.mass = MassTerm(problem, plain, stored, self.layout, lumped, resources)
        self.memory = memory_terms(self)
        self.has_constant_orders = all(term.has_constant_orders for term in self.memory)
        self.forcing = Forcing(problem, self.mass)
        self.free = np.ones(self.layout.size)
        self.free[self.forcing.constrained] = 0
        self.capacity = Watch(inputs([problem.materials(problem.capacity)]) - problem.materials.fixed, self.comm)
        self.regularisation = fem.Constant(problem.mesh, np.ones(3))
        self.sum = problem.initial.copy().x  # room for a residual, with its ghosts
        # `build_terms` fills in the rest, once all the fields exist that a term may read.
        self.terms: list[Term] = []
        self.exchanges: list[Term] = []  # those of the terms that come from Robin conditions
        self.stabiliser: Stabiliser | None = None
        self.pure_neumann = False  # whether the mass is known beforehand, because none can leave
        self.keeps_sign = False  # whether the discrete equation keeps a solution non-negative

    def variable(self, power: float = 1.0) -> Variable:
        if power not in self.variables:
            exponent = 1.0 if power == self._least_power else power * self.exponent
            self.variables[power] = Variable(self.number, PowerMap(power, exponent), self.problem.initial)
        return self.variables[power]

    def user_variable(self, name: str, function: Callable[[Expr], Expr], key: object = None) -> Variable:
        nodal = UserMap(name, function, self.problem, self.exponent)
        return self.variables.setdefault((name, key), Variable(self.number, nodal, self.problem.initial))

    def _variable_of(self, operator: Operator) -> Variable:
        potential, power = operator.solver_hints.potential, float(operator.power)
        return self.user_variable("potential", potential, id(operator)) if potential else self.variable(power)

    def build_terms(
        self, fields: Sequence["Field"], names: list[str], time: fem.Constant, end: float, notices: Notices
    ) -> None:
        problem, forcing = self.problem, self.forcing
        # The reactions of all fields share one quadrature, so that what one loses another gains exactly.
        degree = 2 * max(field.problem.degree for field in fields) + WEIGHTS[problem.symmetry][1]
        lumped = all(field.mass.lumped for field in fields)
        measure = volume(problem.mesh, lumped=True) if lumped else ufl.dx(domain=problem.mesh, degree=degree)
        variables = {name: field.variable for name, field in zip(names, fields, strict=False)}
        lent = time, self.regularisation, measure, Flows(problem, forcing, end, notices), variables
        setting = Setting(problem, self.mass, *lent, lambda k: self.new_block(fields[k]), self.shortcuts)
        own = terms_of(problem.operator)
        forms = [WeakForm(operator, self._variable_of(operator), setting) for operator in (*own, *forcing.exchanges)]
        self.pure_neumann = self._has_known_mass(forms, names[self.number] if names else "u")
        fixed, anchored = problem.materials.fixed | forcing.constant, problem.has_dirichlet or self.pure_neumann
        self.terms = [Term(form, fixed, self.layout, anchored) for form in forms]
        self.exchanges = self.terms[len(own) :]
        self.resources.callback(self._forget)
        flows = flows_of(self.terms)
        self.stabiliser = stabiliser_for(flows, self.terms, self.layout, self.free, self.resources) if flows else None
        self.keeps_sign = self.mass.lumped and not flows

    def _has_known_mass(self, forms: Sequence[WeakForm], name: str) -> bool:
        obstacles = {
            "shortcuts=False": not self.shortcuts,
            "it has Dirichlet values": self.problem.has_dirichlet,
            "a term may make or remove mass": not all(form.conservative for form in forms),
            "it has a storage function": self.storage is not None,
            "its mass term is not its only memory term": self.memory != [self.mass],
            "its order varies": len(self.mass.parts) > 1 or not self.has_constant_orders,
        }
        if reason := next((reason for reason, holds in obstacles.items() if holds), None):
            log.info("the steps of field %s are not given their exact mass: %s", name, reason)
        else:
            log.info("field %s is sealed, so each step is given its exact mass", name)
        return not reason

    def _forget(self) -> None:
        """Drop what refers back to the field, so that its communicators need not wait for a garbage collection."""
        self.terms, self.exchanges, self.stabiliser, self.forcing.loads = [], [], None, []
        vars(self).pop("forms", None)

    @cached_property
    def forms(self) -> StepForms:
        return StepForms(self.memory, [term.weak for term in self.terms])

    def new_block(self, columns: "Field") -> Mat:
        """Return a zeroed matrix with this field's rows and another's columns, which lasts as long as the run."""
        if columns is self:
            return self.resources.own(self.mass.plain.duplicate())
        trial, test = ufl.TrialFunction(columns.problem.function_space), ufl.TestFunction(self.problem.function_space)
        return self.resources.own(new_matrix(trial * test * ufl.dx, self.resources).duplicate())

    @property
    def is_unmapped(self) -> bool:
        """This is true if every term acts on u itself, and none on a power or a user's function of it."""
        return all(variable.map.is_identity for variable in self.variables.values())

    @property
    def is_guarded(self) -> bool:
        """This is true if some formula has a pole or a root, and so needs the bounds of the fields."""
        has_guarded_map = self._mirrors_storage or any(one.is_guarded for one in self.user_maps)
        return has_guarded_map or any(term.weak.is_guarded for term in self.terms)

    def set_bounds(self, low: float, high: float) -> None:
        self.bounds = low, high
        for nodal in self.user_maps:  # no sink can carry u through a pole of its storage, such as Langmuir's below 0
            stops_at_pole = low == -np.inf and nodal.is_rational and self._starts_non_negative
            nodal.bounds.value[:] = 0.0 if stops_at_pole else low, high
        if self.storage and self._mirrors_storage:
            self.storage.is_mirrored = low >= 0

    @cached_property
    def _mirrors_storage(self) -> bool:
        """Above degree 1, u ripples around 0 ahead of a front. Newton's method would cycle on a one-sided root."""
        is_wave = any(highest_order(kernel) > 1 for kernel, _ in self.problem.kernel_cells)
        return self.problem.degree > 1 and not is_wave and bool(self.storage and self.storage.has_one_sided_root())

    @cached_property
    def _starts_non_negative(self) -> bool:
        return bounds(self.comm, self.problem.initial.x.array)[0] >= 0

    @cached_property
    def user_maps(self) -> list[UserMap]:
        return [variable.map for variable in self.variables.values() if isinstance(variable.map, UserMap)]

    def pose(self, t: float, betas: Sequence[Beta], pieces: Sequence[Array]) -> PosedStep:
        """Pose a step, with β and b for each part of each memory term, or the steady equation if there are none.

        The data stays at time t until the next step is posed.
        """
        forcing = self.forcing
        forcing.update(t)
        for nodal in self.user_maps:
            nodal.update()
        if self.capacity.revision():
            raise InputError("capacity must not change during a run; use storage for a capacity that depends on u")
        if self.stabiliser:
            self.stabiliser.refresh()
        stabilising = self.stabiliser.for_step() if self.stabiliser else None
        if len(betas) == 1 and isinstance(betas[0], float):
            beta = float(betas[0])
        else:
            beta = bounds(self.comm, np.concatenate([np.ravel(one) for one in betas]))[0] if betas else 1.0
        target = load = np.zeros(self.layout.size) if forcing.load is None else beta / self.mass.unit * forcing.load
        memory, end = [], 0
        for term in self.memory if betas else ():
            own = slice(end, end := end + len(term.parts))
            memory.append((term, shares := [beta / one for one in betas[own]], pieces[own]))
            target = target + term.times(list(map(mul, shares, pieces[own])))
        size, values = largest(self.comm, target), (forcing.values, forcing.largest_value)
        mass = self._known_mass(pieces[0], load, size) if self.pure_neumann and betas else None
        return PosedStep(t, beta, memory, load, target, size, *values, stabilising, mass)

    def _known_mass(self, history: Array, load: Array, rhs_size: float) -> KnownMass:
        """The load is summed apart, since in a long step its entries can dwarf the history, and yet cancel."""
        before, net, gross = totals(self.comm, [self.mass.weights @ history, load.sum(), np.abs(load).sum()])
        if abs(net) < _BALANCED * gross:
            return KnownMass(before, _MEAN_ROUND_OFF * largest(self.comm, history))
        return KnownMass(before + net, _MEAN_ROUND_OFF * rhs_size)

    def summed(self, adders: Iterable[Callable[[Array], object]]) -> Array:
        """Return the owned entries of what some functions add to a zeroed vector. The next call overwrites them."""
        array = self.sum.array
        array[:] = 0
        for add in adders:
            add(array)
        if self.comm.size > 1:
            self.sum.scatter_reverse(la.InsertMode.add)
        return array[: self.layout.size]
