"""A memory term A[D θ(u)] applies a linear operator A to a fractional derivative. The mass term is the usual one.

In a step D θ = (θ − b) / β. A field's rows are multiplied by its smallest β, so each derivative enters with a share,
which is that smallest β over its own.
"""

import numbers
from collections.abc import Sequence
from functools import cached_property
from itertools import starmap
from typing import NamedTuple

import numpy as np
import ufl
from dolfinx import fem
from dolfinx.fem.petsc import create_matrix

from ...backend import jit, symbolic
from ...backend.cells import assembled, fill
from ...backend.numbers import lift_numbers
from ...backend.reductions import total
from ...backend.types import Expr, Form, Indices, Mat
from ...checks import Array
from ...model.problem import Problem
from ...model.symmetry import weight
from ...timestepping.kernels import Kernel, VariableOrder
from ...timestepping.protocols import Beta, Index
from ..base.matrices import SAME, SUBSET, Layout, Resources, assemble_into
from ..base.measures import volume
from .nodal import Variable


def mass_form(problem: Problem, density: Expr = 1, cells: Indices | None = None) -> Form:
    space = problem.function_space
    return density * weight(space) * (ufl.TrialFunction(space) * ufl.TestFunction(space)) * volume(problem.mesh, cells)


def new_matrix(form: Form, resources: Resources) -> Mat:
    """Assemble a bilinear form into a matrix that lasts as long as the run."""
    compiled = jit.form(form)
    return assemble_into(resources.own(create_matrix(compiled)), compiled)


class MemoryPart(NamedTuple):
    """This is A on the cells of one kernel. `matrix` is `form` divided by the unit of the field's mass."""

    kernel: Kernel
    form: Form
    matrix: Mat


class MemoryTerm:
    """θ is the `variable`. A has one part for each kernel, which involves only the unknowns in that part's `dofs`."""

    def __init__(self, parts: list[MemoryPart], variable: Variable, layout: Layout, lumped: bool = False) -> None:
        assert variable.map.power == 1, "θ is u itself or a `user_variable`, since the rows are scaled as u is"
        self.parts, self.variable, self.lumped, self._layout = parts, variable, lumped, layout
        diagonals = [layout.diagonal(part.matrix) for part in parts]
        self.dofs: list[Index] = [np.flatnonzero(one) if len(parts) > 1 else slice(None) for one in diagonals]
        self.row_sums = [layout.times(part.matrix, 1.0)[dofs].copy() for part, dofs in self.each(parts)]
        self._diagonals = self.row_sums if lumped else [one[dofs] for one, dofs in self.each(diagonals)]
        self.has_constant_orders = not any(isinstance(part.kernel, VariableOrder) for part in parts)
        self.is_form = self.has_constant_orders and not lumped  # else it acts node by node, and its form is kept at 0
        self.factors = fem.Constant(variable.function.function_space.mesh, np.zeros(len(parts)))
        self._histories = [variable.function.copy() for _ in parts]

    def each[T](self, items: Sequence[T]) -> list[tuple[T, Index]]:
        return list(zip(items, self.dofs, strict=True))

    def forms(self) -> tuple[Form, Form]:
        """Return the term's residual and Jacobian. θ − b comes first, so that a very short step keeps its digits."""
        matrices = [self.factors[number] * part.form for number, part in enumerate(self.parts)]
        trial = ufl.TrialFunction(self.variable.function.function_space)
        changes = [{trial: self.variable.function - history} for history in self._histories]
        return sum(map(symbolic.substituted, matrices, changes)), sum(matrices)

    def load(self, histories: Sequence[Array]) -> None:
        """Put each part's b into the residual's form."""
        for function, (values, dofs) in zip(self._histories, self.each(histories), strict=True):
            fill(function, self._widened(values, dofs))

    def spread(self, pieces: Sequence[Array]) -> Array:
        """Add up arrays that each hold the unknowns of one part."""
        if len(pieces) == 1:
            return pieces[0]
        whole = np.zeros(self._layout.size)
        for piece, dofs in self.each(pieces):
            whole[dofs] += piece
        return whole

    def diagonal_for(self, shares: Sequence[Beta]) -> Array:
        """Return the diagonal of A, with each part multiplied by its share."""
        return self.spread([share * diagonal for share, diagonal in zip(shares, self._diagonals, strict=True)])

    def _widened(self, values: Array, dofs: Index) -> Array:
        return values if isinstance(dofs, slice) else np.bincount(dofs, values, self._layout.size)

    def times(self, pieces: Sequence[Array]) -> Array:
        """Apply each part to its own piece, and return the sum as a new array."""
        if self.lumped:
            return self.spread([sums * piece for sums, piece in zip(self.row_sums, pieces, strict=True)])
        if len(pieces) == 1:
            return self._layout.times(self.parts[0].matrix, pieces[0]).copy()
        pairs = zip(self.parts, starmap(self._widened, self.each(pieces)), strict=True)
        return np.sum([self._layout.times(part.matrix, values).copy() for part, values in pairs], axis=0)

    def weighed(self, shares: Sequence[Beta], values: Array | float) -> list[Array]:
        """Return the pieces for `times` where each part sees the same values, multiplied by its own share."""
        values = np.broadcast_to(values, self._layout.size) if isinstance(values, float) else values
        return [share * values[dofs] for share, dofs in self.each(shares)]

    def add_to(self, matrix: Mat, shares: Sequence[Beta], slopes: Array | float, wide: bool = False) -> Array | float:
        """Add each part times diag(share · slopes) to a matrix. If A is lumped, return that diagonal instead."""
        pieces = self.weighed(shares, slopes)
        if self.lumped:
            return self.times(pieces)
        pattern = SAME if isinstance(self, MassTerm) and len(self.parts) == 1 and not wide else SUBSET
        for part, share, (columns, dofs) in zip(self.parts, shares, self.each(pieces), strict=True):
            if np.ndim(share) == np.ndim(slopes) == 0:
                matrix.axpy(share * slopes, part.matrix, pattern)
            else:
                scaled = part.matrix.copy()
                scaled.diagonalScale(None, self._layout.loaded(self._widened(columns, dofs)))
                matrix.axpy(1.0, scaled, pattern)
                scaled.destroy()
        return 0.0


class MassTerm(MemoryTerm):
    """This is c D θ(u). Its `unit` is the capacity per unknown, so that the size of the domain does not matter.

    `plain` is the matrix of ∫ u v, which is divided by `plain_unit`, the volume per unknown.
    """

    def __init__(
        self, problem: Problem, plain: Mat, variable: Variable, layout: Layout, lumped: bool, resources: Resources
    ) -> None:
        self._problem, self.plain = problem, plain
        self.plain_weights = layout.times(plain, 1.0).copy()
        self.plain_unit = total(layout.comm, self.plain_weights.sum()) / layout.total
        plain.scale(1 / self.plain_unit)
        self.plain_weights /= self.plain_unit
        capacity = problem.materials(problem.capacity)
        density = lift_numbers([capacity], problem.mesh, keeps_degree=True)[0]
        forms = [(kernel, mass_form(problem, density, cells)) for kernel, cells in problem.kernel_cells]
        self.uniform = isinstance(problem.capacity, numbers.Real) and len(forms) == 1
        parts = [MemoryPart(k, form, plain if self.uniform else new_matrix(form, resources)) for k, form in forms]
        if self.uniform:
            self.unit = float(capacity) * self.plain_unit
        else:
            self.unit = total(layout.comm, sum(layout.times(part.matrix, 1.0).sum() for part in parts)) / layout.total
            for part in parts:
                part.matrix.scale(1 / self.unit)
        super().__init__(parts, variable, layout, lumped)
        self.weights, self.diagonal = self.spread(self.row_sums), self.spread(self._diagonals)

    def integrals(self, values: Array) -> Array:
        """Return ∫ f v for each basis function v, where f has these nodal values."""
        product = self.plain_weights * values if self.lumped else self._layout.times(self.plain, values)
        return self.plain_unit * product

    @cached_property
    def vertex_weight(self) -> Expr:
        """This stands for 2πr or 4πr² at the vertices, so that their quadrature agrees with the lumped mass."""
        problem = self._problem
        if problem.symmetry is None:
            return ufl.as_ufl(1)
        unweighted = assembled(problem.initial, jit.form(ufl.TestFunction(problem.function_space) * ufl.dx))
        return fill(problem.initial.copy(), self.plain_unit * self.plain_weights / unweighted)
