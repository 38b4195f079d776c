"""A linear problem as matrices: M D u + K u = load(t), with u = walls(t) where it is held."""

from typing import NamedTuple

import numpy as np

from ...backend.reductions import largest, totals
from ...checks import Array
from ...errors import Unsuitable
from ...parallel import Comm
from ..equation import operator_alone
from ..matrices import SAME, SUBSET, assemble_into
from ..space import ElementSpace

_NEW_SHAPE = 1e-11  # of a sample of the data: a remainder this large is no rounding
_ROUNDING = 1e-13


class Data(NamedTuple):
    """At one time: the load over the diagonal of M, and the values at the held unknowns."""

    load: Array
    walls: Array


def is_linear(space: ElementSpace) -> bool:
    """Whether the problem is one field with one kernel, and linear with coefficients that do not depend on t."""
    system, field = space.system, space.system.fields[0]
    if not (space.states.is_plain and field.has_constant_orders and all(nodal.is_identity for nodal in field.maps)):
        return False
    timed = {system.clock, *(datum.function for datum in field.forcing.data if datum.reads_time)}
    steady = all(term.weak.linear and not term.weak.jacobian_inputs & timed for term in field.terms)
    return steady and (field.stabiliser is None or field.stabiliser.linear)


class LinearEquation:
    """K is in the units of M. The data must have been brought to some time before it is made."""

    def __init__(self, space: ElementSpace) -> None:
        self._space, self.field = space, space.system.fields[0]
        field, masses = self.field, self.field.masses
        self.comm, self.layout, self.free, self.fixed = field.comm, field.layout, field.free, field.forcing.fixed
        self.dim = field.problem.mesh.topology.dim
        self._untrusted = [term for term in field.terms if not term.trusted]
        self._revisions = [term.watch.revision() for term in field.terms]
        self.wide = wide = field.stabiliser is not None and field.stabiliser.active
        self.stiffness = space.resources.own(masses.plain.matMult(masses.plain)) if wide else field.block
        assemble_into(self.stiffness)
        self.growth_bound = 0.0
        """No mode grows faster than this."""
        for term in field.terms:
            if term.compiled:
                matrix = term.matrix(term.variable)
                self.stiffness.axpy(1 / masses.cell, matrix, SUBSET if wide else SAME)
                if not (term.trusted or term.weak.conservative):
                    excess = -self.layout.times(matrix, 1.0).copy() - _ROUNDING * np.abs(self.layout.diagonal(matrix))
                    self.growth_bound += largest(self.comm, np.maximum(excess, 0) / masses.diagonal) / masses.cell
        if field.stabiliser and wide:
            penalty = field.stabiliser.jacobian(self.free, 0.0, False)
            self.stiffness.axpy(1 / masses.cell, penalty, SUBSET)
            penalty.destroy()
        self.diagonal = np.abs(self.layout.diagonal(self.stiffness))
        x, y = np.random.default_rng(self.comm.rank).normal(size=(2, self.free.size))
        kx, ky = self.stiffness_times(x), self.stiffness_times(y)
        difference, size = totals(self.comm, [y @ kx - x @ ky, np.abs(y) @ np.abs(kx)])
        self.symmetric = abs(difference) <= 1e-14 * size

    def mass_times(self, u: Array) -> Array:
        return self.field.masses.times([u])

    def stiffness_times(self, u: Array) -> Array:
        return self.layout.times(self.stiffness, u).copy()

    def transpose_times(self, u: Array) -> Array:
        return self.layout.transpose_times(self.stiffness, u).copy()

    def data(self, t: float) -> Data:
        field = self.field
        field.forcing.update(t)
        if [term.watch.revision() for term in field.terms] != self._revisions or field.capacity.revision():
            raise Unsuitable
        load = np.zeros(self.free.size) if field.forcing.load is None else field.forcing.load
        if self._untrusted:  # they may hold a part that does not depend on u
            equation = operator_alone(self._space.system, t, [1.0])
            equation.load(0 * self.free)
            load = load - equation.parts[0].operator(self._untrusted)
        return Data(load * self.free / (field.masses.cell * field.masses.diagonal), field.forcing.values)


class Shapes:
    """An orthonormal basis for some vectors, which grows as more are met."""

    def __init__(self, comm: Comm, size: int) -> None:
        self._comm, self.rows = comm, np.zeros((0, size))

    def _split(self, vector: Array) -> tuple[Array, Array | None]:
        coordinates = totals(self._comm, self.rows @ vector)
        rest = vector - coordinates @ self.rows
        return coordinates, None if largest(self._comm, rest) <= _NEW_SHAPE * largest(self._comm, vector) else rest

    def add(self, vector: Array) -> None:
        if (rest := self._split(vector)[1]) is not None:
            rest = rest / largest(self._comm, rest)
            rest -= totals(self._comm, self.rows @ rest) @ self.rows
            self.rows = np.vstack((self.rows, rest / np.sqrt(totals(self._comm, rest @ rest))))

    def coordinates(self, vector: Array) -> Array:
        coordinates, rest = self._split(vector)
        if rest is not None:
            raise Unsuitable
        return coordinates
