"""A linear problem in matrices is M D u + K u = load(t), with given values at the Dirichlet unknowns."""

import numpy as np

from ...backend.reductions import anywhere, largest
from ...checks import Array
from ...errors import Unsuitable
from ..assembly.equation import operator_alone
from ..base.matrices import ROW_ROUND_OFF, SAME, SUBSET, assemble_into
from ..discretisation import ElementDiscretisation

_AGREEMENT = 1e-9  # of the terms of the residual
_ASYMMETRY = 1e-14  # the modes of a symmetric K are taken as orthogonal, so it must be symmetric to round-off


def require_linear(spatial: ElementDiscretisation) -> None:
    """Raise `Unsuitable` unless the problem is one linear field with one kernel, and coefficients fixed in time."""
    system, field = spatial.system, spatial.system.fields[0]
    if not (field.is_unmapped and all(term.weak.linear for term in system.terms)):
        raise Unsuitable("the equation is not linear")
    if not (spatial.states.is_single and field.memory == [field.mass] and field.has_constant_orders):
        raise Unsuitable("a reduced basis serves only one field with one derivative of constant order")
    timed = {system.time, *(datum.function for datum in field.forcing.data if datum.reads_time)}
    if any(term.weak.jacobian_inputs & timed for term in field.terms):
        raise Unsuitable("a coefficient depends on t")
    if field.stabiliser and not (field.stabiliser.linear or field.stabiliser.is_waiting):
        raise Unsuitable("the flow's limiter is not linear")


class LinearEquation:
    """K is in the units of M, and has the coefficients of time t."""

    def __init__(self, spatial: ElementDiscretisation, t: float) -> None:
        self._system, self.field = spatial.system, spatial.system.fields[0]
        field, mass = self.field, self.field.mass
        self._penalty = field.pose(t, [], []).stabilising
        self.comm, self.layout, self.free = field.comm, field.layout, field.free
        self.constrained, self.dim = field.forcing.constrained, field.problem.mesh.topology.dim
        self._affine = [term for term in field.terms if not term.weak.proportional]
        self._revisions = [term.watch.revision() for term in field.terms]
        self.waiting = field.stabiliser if field.stabiliser and field.stabiliser.is_waiting else None
        self.wide = wide = self._penalty is not None
        self.stiffness = spatial.resources.own(mass.plain.matMult(mass.plain)) if wide else field.block
        assemble_into(self.stiffness)
        self.growth_bound = 0.0  # no mode grows faster than this
        for term in (term for term in field.terms if term.compiled):
            matrix = term.matrix(term.variable)
            self.stiffness.axpy(1 / mass.unit, matrix, SUBSET if wide else SAME)
            if term.may_grow():
                excess = -self.layout.times(matrix, 1.0).copy() - ROW_ROUND_OFF * np.abs(self.layout.diagonal(matrix))
                self.growth_bound += largest(self.comm, np.maximum(excess, 0) / mass.diagonal) / mass.unit
        if self._penalty:
            penalty = self._penalty.jacobian(self.free, 0.0, False)
            self.stiffness.axpy(1 / mass.unit, penalty, SUBSET)
            penalty.destroy()
        self.diagonal = np.abs(self.layout.diagonal(self.stiffness))
        self.symmetric = self.layout.is_symmetric(self.stiffness, _ASYMMETRY)

    def mass_times(self, u: Array) -> Array:
        return self.field.mass.times([u])

    def stiffness_times(self, u: Array) -> Array:
        return self.layout.times(self.stiffness, u).copy()

    def transpose_times(self, u: Array) -> Array:
        return self.layout.transpose_times(self.stiffness, u).copy()

    def data(self, t: float) -> tuple[Array, Array]:
        """Return the load over the diagonal of M, and the Dirichlet values."""
        field = self.field
        field.forcing.update(t)
        if [term.watch.revision() for term in field.terms] != self._revisions or field.capacity.revision():
            raise Unsuitable("a coefficient has been changed")
        load = np.zeros(self.free.size) if field.forcing.load is None else field.forcing.load
        if self._affine:  # they may hold a part that does not depend on u
            equation = operator_alone(self._system, t, [1.0])
            equation.load(0 * self.free)
            load = load - equation.parts[0].operator(self._affine)
        return load * self.free / (field.mass.unit * field.mass.diagonal), field.forcing.values

    def require(self, t: float, u: Array, load: Array) -> None:
        """Raise `Unsuitable` unless the operator's own forms, with the data of time t, give K u − load at a state."""
        field, mass = self.field, self.field.mass
        field.forcing.update(t)
        equation = operator_alone(self._system, t, [1.0])
        equation.load(u)
        real = equation.parts[0].operator(field.terms) - (0.0 if field.forcing.load is None else field.forcing.load)
        real += self._penalty.residual(u, 0.0) if self._penalty else 0.0
        gap = (real / mass.unit - self.stiffness_times(u) + mass.diagonal * load) * self.free
        terms = self.diagonal * largest(self.comm, u) + mass.diagonal * largest(self.comm, load)
        strays = largest(self.comm, u[self.constrained] - field.forcing.values) > _AGREEMENT * largest(self.comm, u)
        if anywhere(self.comm, strays or (np.abs(gap) > _AGREEMENT * terms).any()):
            raise Unsuitable(f"the residual at t = {t:.6g} is not that of the equation which was solved")

    def require_smooth(self, t: float, u: Array, looks_ahead: bool = False) -> None:
        """Raise `Unsuitable` if a state would wake a stabiliser that is waiting."""
        if self.waiting and self.waiting.watch and self.waiting.is_due(*self.waiting.watch.look(t, u, looks_ahead)):
            raise Unsuitable("the solution oscillates, so the flow must be stabilised")
