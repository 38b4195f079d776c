"""The discrete equation of one step, M (u − b) + β (N[u] − f) = 0, in variables of size 1.

The unknown is w, with u = size · |w|^(e−1) w. The exponent e is 1 unless an operator acts on u^m with m < 1: then
e = 1/m, so that both u and u^m are smooth in w. Each term sees its own power of w as a finite element field.
"""

from __future__ import annotations

import math
from typing import TYPE_CHECKING, Any

import numpy as np
import ufl
from dolfinx import fem, la
from dolfinx.fem.petsc import NonlinearProblem, assemble_matrix

from .. import checks
from ..backend import jit
from ..backend.reductions import largest, total
from ..checks import Array
from ..model import meshes
from . import terms
from .forcing import Forcing
from .matrices import SAME, Matrices
from .powers import power_slope, signed_power

if TYPE_CHECKING:
    from ..model.problem import Problem


class System(Matrices):
    """Residual and Jacobian on the owned unknowns. Dirichlet values are part of w, so their rows are trivial."""

    def __init__(self, problem: Problem, prefix: str) -> None:
        space, mesh = problem.function_space, problem.mesh
        self.owned = space.dofmap.index_map.size_local
        self.lumped = problem.operator.lumped and problem.degree == 1
        self.forcing = Forcing(problem, self.lumped)
        self.floating = problem.operator.conservative and not (problem._held or self.forcing.exchanges)
        self._held = problem._held
        operators = [*problem.operator._terms(), *self.forcing.exchanges]
        powers = [checks.number("power", operator.power, above=0) for operator in operators]
        self.exponent = 1 / min(1.0, *powers)
        self.transformed = set(powers) != {1}
        self.symmetric = not self.transformed and all(operator.symmetric for operator in operators)
        # For each power: its field, that field at the iteration before, and the terms that act on it.
        self._groups: dict[float, tuple[Any, Any, list[terms.Term]]] = {
            power: (fem.Function(space), fem.Function(space), []) for power in powers
        }
        for operator in operators:
            field, earlier, members = self._groups[operator.power]
            members.append(terms.Term(operator, field, earlier, problem._material, self.lumped))
        self._terms = [term for *_, members in self._groups.values() for term in members]
        self.exponents = [1.0 if power == min(powers) < 1 else power * self.exponent for power in self._groups]

        mass_form = jit.form(ufl.TrialFunction(space) * ufl.TestFunction(space) * ufl.dx)
        first = self._terms[0]
        pattern = first.jacobian if fem.IntegralType.cell in first.jacobian.integral_types else mass_form
        self.nonlinear = NonlinearProblem(first.residual, first.field, J=pattern, petsc_options_prefix=prefix)
        super().__init__(self.nonlinear.A, mass_form, self.lumped, mesh.comm)
        self._owned_objects += [self.nonlinear.solver, self.matrix, self.nonlinear.x, self.nonlinear.b]
        self._part = self.assembled(mass_form) if self.transformed else None
        # A term that is linear in its field is assembled once, and then applied as a matrix.
        self._linear = {term: self.assembled(term.jacobian) for term in self._terms if term.operator._linear}
        self._sum = la.vector(space.dofmap.index_map)
        self._free = np.ones(self.owned)
        self._free[self.forcing.fixed] = 0
        self._length = float(np.linalg.norm(np.subtract(*meshes.extent(mesh))))
        self.size = self.scale = 1.0
        self.rests = all(o.homogeneous or o.conservative for o in operators)  # whether N[0] is known to be 0
        self.smoothing = 0.0
        self.diagonals: list[tuple[float, Array]] = []

    def pose(self, t: float, beta: float, b: Array) -> None:
        """Set the step. `target` becomes all that does not depend on u: M b + β f."""
        forcing = self.forcing
        forcing.update(t)
        self.beta = beta
        self.target = self.mass_times(b if forcing.nodal is None else b + beta * forcing.nodal).copy()
        if forcing.load is not None:
            self.target += beta / self.cell * forcing.load
        self.drive = largest(self.comm, self.target)
        self.noise = 1e-15 * self.drive if self.floating else 0.0  # nothing damps the rounding in the mean
        for term in self._terms:
            term.numbers[terms.TIME] = t

    def size_of(self, u: Array) -> float:
        """The largest value of u once it has its Dirichlet values; that of the data if u is 0."""
        return max(largest(self.comm, u * self._free), self.forcing.largest_value) or self.drive or 1.0

    def settled(self, w: Array, error: float, tolerance: float) -> bool:
        """Whether w is accurate enough. With a lumped mass, the iteration's own error must not make it negative."""
        if error > tolerance + self.noise / self.size:
            return False
        if not self.lumped or error < 1e-14:
            return True
        return not 1e-13 < largest(self.comm, np.minimum(w, 0)) ** self.exponent < 10 * tolerance

    def rescale(self, size: float) -> None:
        """Let w = 1 stand for u = size."""
        self.size, self.scale = size, max(size, self.drive)
        self._scaled_target = self.target / self.scale
        common = math.log(self.beta / self.cell) - math.log(self.scale)
        for term in self._terms:
            operator = term.operator
            gamma = (operator.gamma or 0) * operator.homogeneous
            term.numbers[terms.FACTOR] = math.exp(min(common + gamma * math.log(size), 709))
            term.numbers[terms.SIZE] = math.exp(min(operator.power * math.log(size), 709))

    def regularise(self, epsilon: float, smoothing: float = 0.0, picard: bool = False) -> None:
        """Set the negligible value, relative to `size`, and how the Jacobian treats lagged coefficients."""
        self.smoothing = smoothing
        for term in self._terms:
            term.numbers[[terms.EPSILON, terms.SLOPE, terms.NEWTON]] = epsilon, epsilon / self._length, not picard

    def unknown(self, u: Array) -> Array:
        """w for the state u, with the Dirichlet values put in."""
        scaled = u / self.size
        scaled[self.forcing.fixed] = self.forcing.values / self.size
        return signed_power(scaled, 1 / self.exponent)

    def state(self, w: Array) -> Array:
        u = self.size * signed_power(w, self.exponent)
        u[self.forcing.fixed] = self.forcing.values
        return u

    def _load(self, w: Array) -> None:
        for (field, _, _), exponent in zip(self._groups.values(), self.exponents, strict=True):
            field.x.array[: self.owned] = signed_power(w, exponent, self.smoothing)
            field.x.scatter_forward()

    def operator(self, w: Array) -> Array:
        """β N[u], scaled, in a buffer that the next call overwrites."""
        self._load(w)
        vector = self._sum.array
        vector[:] = 0
        for term in self._terms:
            if term in self._linear:
                product = self.times(self._linear[term], term.field.x.array[: self.owned])
                vector[: self.owned] += term.numbers[terms.FACTOR] * product
            else:
                term.add_to(vector)
        self._sum.scatter_reverse(la.InsertMode.add)
        return vector[: self.owned]

    def left_side(self, w: Array) -> Array:
        """M u + β N[u], scaled."""
        result = self.size / self.scale * self.mass_times(signed_power(w, self.exponent, self.smoothing))
        result += self.operator(w)
        return result

    def residual(self, w: Array) -> Array:
        result = self.left_side(w)
        result -= self._scaled_target
        result[self.forcing.fixed] = 0
        return result

    def imbalance(self, u: Array) -> Array:
        """∫ (D^α u + N[u] − f) v for the step that has been posed: the flux that holds each Dirichlet value."""
        self.rescale(self.size_of(u))
        self.regularise(1e-11)
        return (self.left_side(self.unknown(u)) - self._scaled_target) * (self.scale / self.beta * self.cell)

    def linearise(self, w: Array, earlier: Array | None = None) -> None:
        """Assemble the Jacobian at w into `matrix`. `earlier` is the iterate before w."""
        self._load(w)
        matrix, ratio = self.matrix, self.size / self.scale
        matrix.zeroEntries()
        self.diagonals = [(self.exponent, ratio * self.mass_diagonal)]
        for (_, before, members), exponent in zip(self._groups.values(), self.exponents, strict=True):
            before.x.array[: self.owned] = signed_power(w if earlier is None else earlier, exponent, self.smoothing)
            before.x.scatter_forward()
            part = matrix if self._part is None else self._part
            part.zeroEntries()
            for term in members:
                if term not in self._linear:
                    assemble_matrix(part, term.jacobian)
            part.assemble()
            for term in members:
                if term in self._linear:
                    part.axpy(term.numbers[terms.FACTOR], self._linear[term], SAME)
            self.diagonals.append((exponent, self.diagonal(part)))
            if part is not matrix:
                self.add_scaled(part, power_slope(w, exponent, self.smoothing))
        inertia = ratio * power_slope(w, self.exponent, self.smoothing)
        extra = np.zeros(self.owned)
        if self.lumped:
            extra += self.weights * inertia
        elif self._part is None:
            matrix.axpy(ratio, self.consistent_mass, SAME)
        else:
            self.consistent_mass.copy(self._part, SAME)
            self.add_scaled(self._part, inertia)
        diagonal = self.diagonal(matrix)
        # With no Dirichlet part, a long step can round the mass away and leave the matrix singular.
        extra += (0 if self._held else 1e-14) * np.abs(diagonal)
        extra[self.forcing.fixed] = 1
        extra[(extra == 0) & (diagonal == 0)] = 1e-100
        self.constrain(self._free, extra)

    def conserve(self, u: Array) -> Array:
        """u with the exact mass of this step, if no mass can leave. The shift is in proportion to |u|."""
        if not self.floating:
            return u
        wanted, mass, spread = total(self.comm, [self.target.sum(), self.weights @ u, self.weights @ np.abs(u)])
        if spread > abs(wanted - mass):
            return u + (wanted - mass) / spread * np.abs(u)
        return u + (wanted - mass) * self.cell / self.volume

    def probe(self, u: Array, tests: Array) -> Array:
        """∫ N[u] v for each row v of `tests`, at t = 0 and with no boundary terms, for a u of size 1."""
        self.beta, self.drive, self.target = self.cell, 1.0, u
        self.rescale(1.0)
        self.regularise(1e-6)
        for term in self._terms:
            term.numbers[terms.TIME] = 0
            term.numbers[terms.FACTOR] = term.operator not in self.forcing.exchanges
        return np.nan_to_num(total(self.comm, tests @ self.operator(signed_power(u, 1 / self.exponent))))
