"""One field of a problem, discretised: its masses, its data and its terms."""

from collections.abc import Callable, Sequence
from functools import cached_property
from typing import NamedTuple

import numpy as np
import ufl
from dolfinx import fem, la
from dolfinx.fem.petsc import create_matrix

from .. import checks
from ..backend import jit
from ..backend.reductions import bounds, largest
from ..backend.symbolic import Watch, inputs
from ..backend.types import Mat
from ..checks import Array
from ..errors import InputError
from ..model.problem import Problem
from ..model.symmetry import WEIGHTS
from ..operators.advection import Advection
from ..operators.base import Operator, terms_of
from ..operators.diffusion import Filtration
from ..timestepping.kernels import VariableOrder
from ..timestepping.protocols import Beta
from .forcing import Forcing
from .forms import Setting, WeakForm
from .masses import Masses
from .matrices import Layout, Resources
from .measures import volume
from .nodal import NodalMap, PowerMap, UserMap, Variable
from .stabiliser import Limiter, Penalty, Stabiliser
from .terms import Term


class Posed(NamedTuple):
    """One field's part of a step: Σ M_k share_k θ(u) + β N[u] / cell = target, and u = values where it is held."""

    t: float
    beta: float
    shares: Sequence[Beta]  # β over the β of each block
    target: Array
    drive: float  # the largest entry of the target
    values: Array
    largest_value: float


class Field:
    """`block` is the matrix for its own Jacobian, and holds its mass matrix at first."""

    def __init__(self, number: int, problem: Problem, block: Mat, lumped: bool, resources: Resources) -> None:
        self.number, self.problem, self.block, self._resources = number, problem, block, resources
        self.comm = problem.mesh.comm
        self.layout = Layout(self.comm, block.getLocalSize()[0], resources)
        self.masses = Masses(problem, resources.own(block.copy()), lumped, self.layout, resources)
        self.forcing = Forcing(problem, self.masses)
        self.free = np.ones(self.layout.size)
        self.free[self.forcing.fixed] = 0
        self._operators = [*terms_of(problem.operator), *self.forcing.exchanges]
        self._least_power = min(1.0, *(checks.number("power", one.power, above=0) for one in self._operators))
        self.exponent = 1 / self._least_power
        self.variables: dict[object, Variable] = {}
        self.storage = problem.storage and UserMap("storage", problem.storage, problem, self.exponent)
        self.inertia: NodalMap = self.storage or PowerMap(1.0, self.exponent)
        self.capacity = Watch(inputs([problem.materials(problem.capacity)]) - problem.materials.fixed, self.comm)
        self._softness = fem.Constant(problem.mesh, np.ones(3))
        self.softness = self._softness.value
        self.sum = problem.initial.copy().x
        """Room for a residual, with its ghosts."""
        self.has_constant_orders = not any(isinstance(kernel, VariableOrder) for kernel, _ in problem.kernel_cells)
        self.terms: list[Term] = []
        self.stabiliser: Stabiliser | None = None

    def variable(self, power: float = 1.0) -> Variable:
        if power not in self.variables:
            exponent = 1.0 if power == self._least_power else power * self.exponent
            self.variables[power] = Variable(self.number, PowerMap(power, exponent), self.problem.initial)
        return self.variables[power]

    def _variable_of(self, operator: Operator) -> Variable:
        if not isinstance(operator, Filtration):
            return self.variable(float(operator.power))
        nodal = UserMap("potential", operator.potential, self.problem, self.exponent)
        return self.variables.setdefault(id(operator), Variable(self.number, nodal, self.problem.initial))

    def build_terms(self, fields: Sequence["Field"], names: list[str], clock: fem.Constant, shortcuts: bool) -> None:
        """Once all the fields exist, since a term may read any of them."""
        problem = self.problem
        # One quadrature for the reactions of all fields, so that what one loses another gains exactly.
        degree = 2 * max(field.problem.degree for field in fields) + WEIGHTS[problem.symmetry][1]
        lumped = all(field.masses.lumped for field in fields)
        measure = volume(problem.mesh, lumped=True) if lumped else ufl.dx(domain=problem.mesh, degree=degree)
        setting = Setting(
            problem,
            self.masses,
            clock,
            self._softness,
            measure,
            self.forcing.velocity,
            names,
            lambda k: fields[k].variable(),
        )
        forms = [WeakForm(operator, self._variable_of(operator), setting) for operator in self._operators]
        fixed = problem.materials.fixed | self.forcing.constant
        self.terms = [
            Term(form, setting, fixed, self.layout, lambda k: self.new_matrix(fields[k]), shortcuts) for form in forms
        ]
        self._resources.callback(self._forget)
        conserves = all(form.conservative for form in forms) and not problem.held
        self.floating = (
            conserves and shortcuts and not self.storage and self.has_constant_orders and len(self.masses.blocks) == 1
        )
        """Whether its mass is known beforehand, because none can leave."""
        flows = [term for term in self.terms if isinstance(term.operator, Advection) and term.weak.linear]
        self.stabiliser = self._stabiliser(flows) if flows else None
        self.keeps_sign = self.masses.lumped and not flows

    def _forget(self) -> None:
        """Drop what refers back to the field, so that its communicators need not wait for a garbage collection."""
        self.terms, self.stabiliser, self.forcing.loads = [], None, []

    def _stabiliser(self, flows: list[Term]) -> Stabiliser | None:
        problem, plain = self.problem, self.variable()
        others = [
            term for term in self.terms if term not in flows and term.variable is plain and plain in term.compiled
        ]
        diffusions = [term for term in others if term.weak.linear and term.weak.has_flux]
        if problem.degree == 1:
            stabiliser: Stabiliser = Limiter(problem, flows, diffusions, self.layout, self.free, self._resources)
        else:
            velocity = sum(self.forcing.velocity(term.operator.velocity) for term in flows)  # type: ignore[attr-defined]
            stabiliser = Penalty(problem, flows, diffusions, self.layout, velocity, self._resources)
        if stabiliser.changing:
            return stabiliser
        stabiliser.refresh()
        return stabiliser if stabiliser.active else None

    def new_matrix(self, columns: "Field") -> Mat:
        """A zeroed matrix with this field's rows, which lasts as long as the run."""
        if columns is self:
            return self._resources.own(self.masses.plain.duplicate())
        trial, test = ufl.TrialFunction(columns.problem.function_space), ufl.TestFunction(self.problem.function_space)
        form = jit.form(trial * test * ufl.dx)
        matrix = self._resources.own(create_matrix(form))
        fem.petsc.assemble_matrix(matrix, form).assemble()  # an entry that is never set drops out of the pattern
        return self._resources.own(matrix.duplicate())

    @property
    def maps(self) -> list[NodalMap]:
        return [self.inertia, *(variable.map for variable in self.variables.values())]

    @cached_property
    def user_maps(self) -> list[UserMap]:
        return [nodal for nodal in self.maps if isinstance(nodal, UserMap)]

    def pose(self, t: float, betas: Sequence[Beta], pieces: Sequence[Array]) -> Posed:
        """The step with these β and b for its blocks. The data stays at time t until the next step is posed."""
        forcing, masses = self.forcing, self.masses
        forcing.update(t)
        for nodal in self.user_maps:
            nodal.update()
        if self.capacity.revision():
            raise InputError("capacity must not change during a run; use storage for a capacity that depends on u")
        if self.stabiliser:
            self.stabiliser.refresh()
        if len(betas) == 1 and np.ndim(betas[0]) == 0:
            beta = float(betas[0])
            shares: list[Beta] = [1.0]
        else:
            beta = bounds(self.comm, np.concatenate([np.ravel(one) for one in betas]))[0]
            shares = [beta / one for one in betas]
            pieces = [share * piece for share, piece in zip(shares, pieces, strict=True)]
        target = masses.times(pieces)
        if forcing.load is not None:
            target += beta / masses.cell * forcing.load
        return Posed(t, beta, shares, target, largest(self.comm, target), forcing.values, forcing.largest_value)

    def summed(self, add: Callable[[Array], None]) -> Array:
        """The owned entries of what `add` puts into a zeroed vector, in a buffer that the next call overwrites."""
        array = self.sum.array
        array[:] = 0
        add(array)
        if self.comm.size > 1:
            self.sum.scatter_reverse(la.InsertMode.add)
        return array[: self.layout.size]
