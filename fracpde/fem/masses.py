"""The mass matrices of one field."""

import numbers
from collections.abc import Sequence
from functools import cached_property
from typing import NamedTuple

import numpy as np
import ufl
from dolfinx.fem.petsc import create_matrix

from ..backend import jit
from ..backend.cells import assembled, fill
from ..backend.reductions import total
from ..backend.types import CompiledForm, Expr, Indices, Mat
from ..checks import Array
from ..model.problem import Problem
from ..model.symmetry import weight
from ..timestepping.protocols import Beta, Index
from .matrices import SAME, SUBSET, Layout, Resources, assemble_into
from .measures import volume


def mass_form(problem: Problem, density: Expr = 1, cells: Indices | None = None) -> CompiledForm:
    space = problem.function_space
    product = ufl.TrialFunction(space) * ufl.TestFunction(space)
    return jit.form(density * weight(space) * product * volume(problem.mesh, cells))


class MassBlock(NamedTuple):
    """∫ c u v over the cells of one kernel. It involves only the unknowns `dofs`, whose lumped `weights` it holds."""

    matrix: Mat | None  # None if it is lumped
    dofs: Index
    weights: Array


class Masses:
    """`plain` is the matrix of ∫ u v, in units of the volume per unknown, so the size of the domain does not matter.

    The `blocks` are in units of `cell`, the capacity per unknown.
    """

    def __init__(self, problem: Problem, plain: Mat, lumped: bool, layout: Layout, resources: Resources) -> None:
        self._problem, self._layout, self.plain, self.lumped = problem, layout, plain, lumped
        self.plain_weights = layout.times(plain, 1.0).copy()
        self.volume = total(layout.comm, self.plain_weights.sum())
        self.unit = self.volume / layout.total
        plain.scale(1 / self.unit)
        self.plain_weights /= self.unit
        if isinstance(problem.capacity, numbers.Real) and len(problem.kernel_cells) == 1:
            self.cell, self.uniform = float(problem.capacity) * self.unit, True
            self.blocks = [MassBlock(None if lumped else plain, slice(None), self.plain_weights)]
        else:
            self.uniform = False
            self.blocks = self._blocks(resources)
        self.weights = self.spread([block.weights for block in self.blocks])
        self._diagonals = [
            block.weights if lumped else layout.diagonal(block.matrix)[block.dofs] for block in self.blocks
        ]
        self.diagonal = self.spread(self._diagonals)

    def _blocks(self, resources: Resources) -> list[MassBlock]:
        problem, layout, blocks = self._problem, self._layout, []
        for _, cells in problem.kernel_cells:
            form = mass_form(problem, problem.materials(problem.capacity), cells)
            matrix = assemble_into(resources.own(create_matrix(form)), form)
            dofs = slice(None) if cells is None else np.flatnonzero(layout.diagonal(matrix))
            blocks.append(MassBlock(None if self.lumped else matrix, dofs, layout.times(matrix, 1.0)[dofs].copy()))
            if self.lumped:
                matrix.destroy()
        self.cell = total(layout.comm, sum(block.weights.sum() for block in blocks)) / layout.total
        for block in blocks:
            block.weights[:] /= self.cell
            if block.matrix is not None:
                block.matrix.scale(1 / self.cell)
        return blocks

    def spread(self, pieces: Sequence[Array]) -> Array:
        """The sum of arrays that each hold the unknowns of one block."""
        whole = np.zeros(self._layout.size)
        for block, piece in zip(self.blocks, pieces, strict=True):
            whole[block.dofs] += piece
        return whole

    def diagonal_for(self, shares: Sequence[Beta]) -> Array:
        """That of Σ M_k diag(share_k)."""
        return self.spread([share * diagonal for share, diagonal in zip(shares, self._diagonals, strict=True)])

    def _widened(self, block: MassBlock, values: Array) -> Array:
        if isinstance(block.dofs, slice):
            return values
        whole = np.zeros(self._layout.size)
        whole[block.dofs] = values
        return whole

    def times(self, pieces: Sequence[Array]) -> Array:
        """Σ M_k piece_k, as a new array."""
        result = None
        for block, piece in zip(self.blocks, pieces, strict=True):
            if block.matrix is None:
                product = self._widened(block, block.weights * piece)
            else:
                product = self._layout.times(block.matrix, self._widened(block, piece)).copy()
            result = product if result is None else result + product
        assert result is not None
        return result

    def weighed(self, shares: Sequence[Beta], values: Array | float) -> list[Array]:
        """The pieces for `times`, where each block sees the same values but has its own share."""
        values = np.broadcast_to(values, self._layout.size) if isinstance(values, float) else values
        return [share * values[block.dofs] for block, share in zip(self.blocks, shares, strict=True)]

    def add_to(self, matrix: Mat, shares: Sequence[Beta], slopes: Array | float, wide: bool = False) -> Array:
        """Add Σ M_k diag(share_k · slopes) to a matrix. The lumped part is returned, to be added to its diagonal."""
        if self.lumped:
            return self.times(self.weighed(shares, slopes))
        pattern = SAME if len(self.blocks) == 1 and not wide else SUBSET
        for block, share, columns in zip(self.blocks, shares, self.weighed(shares, slopes), strict=True):
            assert block.matrix is not None
            if np.ndim(share) == np.ndim(slopes) == 0:
                matrix.axpy(share * slopes, block.matrix, pattern)
            else:
                scaled = block.matrix.copy()
                scaled.diagonalScale(None, self._layout.loaded(self._widened(block, columns)))
                matrix.axpy(1.0, scaled, pattern)
                scaled.destroy()
        return np.zeros(self._layout.size)

    def integrals(self, values: Array) -> Array:
        """∫ f v for each basis function v, where f has these nodal values."""
        return self.unit * (self.plain_weights * values if self.lumped else self._layout.times(self.plain, values))

    @cached_property
    def vertex_weight(self) -> Expr:
        """What stands for 2πr or 4πr² at the vertices, so that their quadrature agrees with the lumped mass."""
        problem = self._problem
        if problem.symmetry is None:
            return ufl.as_ufl(1)
        unweighted = assembled(problem.initial, jit.form(ufl.TestFunction(problem.function_space) * ufl.dx))
        return fill(problem.initial.copy(), self.unit * self.plain_weights / unweighted)
