"""What keeps advection from oscillating where the mesh is too coarse for the flow.

Degree 1 gets the least diffusion along the edges that makes the matrix monotone (Kuzmin's discrete upwinding), switched
on only near local extrema, by a smooth detector in the manner of Badia and Bonilla. Higher degrees get a penalty on
jumps of the gradient (Burman and Hansbo). Both conserve mass, and vanish where diffusion is strong enough alone.
"""

from abc import ABC, abstractmethod
from collections.abc import Sequence

import numpy as np
import ufl
from dolfinx import fem
from dolfinx.fem.petsc import create_matrix
from petsc4py import PETSc

from ..backend import jit
from ..backend.cells import fill
from ..backend.reductions import bounds, largest
from ..backend.types import Expr, Mat
from ..checks import Array
from ..model.problem import Problem
from ..model.symmetry import weight
from .matrices import SAME, Layout, Resources, assemble_into
from .terms import Term

_ONSET = {1: 1.0, 2: 0.75, 3: 0.75}  # by dimension: the cell Péclet number up to which Galerkin's method is left alone
_RIPPLE = 4e-4  # of the range of u: smaller differences are no extremum, so that a smooth peak is not clipped
_ONE_SIDED = (0.95, 1.0)  # the detector rises over this range of (S⁺ − S⁻) / (S⁺ + S⁻): from slopes in the ratio 6
_PENALTY = {2: 1e-2, 3: 3e-3}  # by degree, near 0.1 / degree^3.5 as Burman and Ern's analysis has it


class Stabiliser(ABC):
    """`flows` are the advection terms of a field, and `diffusions` its other linear terms that hold a flux."""

    linear = False

    def __init__(self, problem: Problem, flows: Sequence[Term], diffusions: Sequence[Term], layout: Layout) -> None:
        self._problem, self._flows, self._diffusions, self._layout = problem, flows, diffusions, layout
        self._revisions: list[int] | None = None
        self.active = False
        """Whether any cell needs it, with the present velocity."""

    @property
    def changing(self) -> bool:
        return any(term.watch for term in (*self._flows, *self._diffusions))

    def refresh(self) -> None:
        """Follow a velocity or a diffusivity that has changed."""
        revisions = [term.watch.revision() for term in (*self._flows, *self._diffusions)]
        if revisions == self._revisions:
            return
        self._revisions, layout = revisions, self._layout
        flow = self._flows[0].matrix(self._flows[0].variable).copy()
        for term in self._flows[1:]:
            flow.axpy(1.0, term.matrix(term.variable), SAME)
        self._starts, self._columns, forward = flow.getValuesCSR()
        transposed = flow.transpose(PETSc.Mat())
        self._rows, first = np.arange(layout.size).repeat(np.diff(self._starts)), flow.getOwnershipRange()[0]
        self._on_diagonal = self._columns == self._rows + first
        upwind = np.maximum(np.maximum(forward, transposed.getValuesCSR()[2]), 0) * ~self._on_diagonal
        flow.destroy()
        transposed.destroy()
        diffusion = sum((np.abs(layout.diagonal(term.matrix(term.variable))) for term in self._diffusions), 1e-300)
        with np.errstate(over="ignore"):
            peclet = self._row_sums(upwind) / diffusion
        switch = np.clip(peclet / _ONSET[self._problem.mesh.topology.dim] - 1, 0, 1)
        self.active = largest(layout.comm, switch) > 1e-9
        if self.active:
            self._adapt(upwind, switch, first)

    def _row_sums(self, values: Array) -> Array:
        return np.bincount(self._rows, values, self._layout.size)

    @abstractmethod
    def _adapt(self, upwind: Array, switch: Array, first_row: int) -> None:
        """Take the upwind diffusion of each matrix entry, and how much of it each node needs."""

    @abstractmethod
    def residual(self, w: Array, blur: float) -> Array:
        """Its part of N[w]. A `blur` of 1 turns it on everywhere, which makes it linear."""

    @abstractmethod
    def jacobian(self, w: Array, blur: float, picard: bool) -> Mat:
        """A new matrix, which couples neighbours of neighbours."""


class Limiter(Stabiliser):
    """Σ_j d_ij (α_i + α_j − α_i α_j) (w_i − w_j), where α is 1 at a local extremum and 0 where w is smooth."""

    def __init__(
        self,
        problem: Problem,
        flows: Sequence[Term],
        diffusions: Sequence[Term],
        layout: Layout,
        free: Array,
        resources: Resources,
    ) -> None:
        super().__init__(problem, flows, diffusions, layout)
        self._free, self._resources, self._shared = free, resources, None

    def _adapt(self, upwind: Array, switch: Array, first_row: int) -> None:
        if self._shared is None:
            size, columns = self._layout.size, self._columns - first_row
            foreign = (columns < 0) | (columns >= size)
            ghosts, places = np.unique(self._columns[foreign], return_inverse=True)
            columns[foreign] = size + places
            shared = PETSc.Vec().createGhost(ghosts, (size, self._layout.total), comm=self._layout.comm)
            self._neighbours, self._shared = columns.astype(np.intp), self._resources.own(shared)
        self._diffusion = upwind * np.maximum(switch[self._rows], self._across(switch))

    def _across(self, values: Array) -> Array:
        """The value at the column of each matrix entry."""
        assert self._shared is not None
        if self._layout.comm.size == 1:
            return values[self._neighbours]
        self._shared.array[:] = values
        self._shared.ghostUpdate()
        with self._shared.localForm() as local:
            return local.array_r[self._neighbours]

    def _detect(self, w: Array, blur: float) -> tuple[Array, Array, Array]:
        """The rise to each neighbour, α at each node, and the derivative of α by each neighbour."""
        rise = self._across(w) - w[self._rows]
        low, high = bounds(self._layout.comm, w)
        height = np.abs(rise)
        squares = self._row_sums(rise * rise) + (_RIPPLE * (high - low)) ** 2 + 1e-24
        lean = self._row_sums(rise * height) / squares
        start, end = _ONE_SIDED
        x = np.clip((np.abs(lean) - start) / (end - start), 0, 1) * self._free
        by_lean = (1 - blur) * 6 * x * (1 - x) / (end - start) * np.sign(lean) / squares
        slopes = 2 * by_lean[self._rows] * (height - lean[self._rows] * rise)
        return rise, blur + (1 - blur) * x * x * (3 - 2 * x), slopes

    def residual(self, w: Array, blur: float) -> Array:
        rise, alpha, _ = self._detect(w, blur)
        return -self._row_sums(self._diffusion * (1 - (1 - alpha[self._rows]) * (1 - self._across(alpha))) * rise)

    def _matrix(self, values: Array, diagonal: Array) -> Mat:
        sizes = (self._layout.size, self._layout.total)
        values = np.where(self._on_diagonal, diagonal[self._rows], values)
        return PETSc.Mat().createAIJ((sizes, sizes), csr=(self._starts, self._columns, values), comm=self._layout.comm)

    def jacobian(self, w: Array, blur: float, picard: bool) -> Mat:
        rise, alpha, slopes = self._detect(w, blur)
        here, there, flux = 1 - alpha[self._rows], 1 - self._across(alpha), -self._diffusion * rise * (not picard)
        conductance = self._diffusion * (1 - here * there)
        frozen = self._matrix(-conductance, self._row_sums(conductance))
        by_alpha = self._matrix(flux * here, self._row_sums(flux * there))
        alpha_by_w = self._matrix(slopes, -self._row_sums(slopes))
        result = by_alpha.matMult(alpha_by_w)
        result.axpy(1.0, frozen, PETSc.Mat.Structure.SUBSET_NONZERO_PATTERN)
        for matrix in (frozen, by_alpha, alpha_by_w):
            matrix.destroy()
        return result


class Penalty(Stabiliser):
    """γ h² |v·n| [∂u/∂n] [∂v/∂n] on the inner facets."""

    linear = True

    def __init__(
        self,
        problem: Problem,
        flows: Sequence[Term],
        diffusions: Sequence[Term],
        layout: Layout,
        velocity: Expr,
        resources: Resources,
    ) -> None:
        super().__init__(problem, flows, diffusions, layout)
        self._velocity, self._resources, self._matrix = velocity, resources, None

    def _adapt(self, upwind: Array, switch: Array, first_row: int) -> None:
        problem, mesh, space = self._problem, self._problem.mesh, self._problem.function_space
        if self._matrix is None:
            self._switch = fem.Function(fem.functionspace(mesh, ("DG", 0)))
            normal, u, v = ufl.FacetNormal(mesh), ufl.TrialFunction(space), ufl.TestFunction(space)
            size = self._switch * weight(space) * ufl.CellDiameter(mesh) ** 2 * abs(ufl.dot(self._velocity, normal))
            jumps = ufl.jump(ufl.grad(u), normal) * ufl.jump(ufl.grad(v), normal)
            self._form = jit.form(_PENALTY[problem.degree] * ufl.avg(size) * jumps * ufl.dS(degree=2 * problem.degree))
            self._matrix = self._resources.own(create_matrix(self._form))
        by_cell = fill(problem.initial.copy(), switch).x.array[space.dofmap.list].max(axis=1, initial=0)
        self._switch.x.array[self._switch.function_space.dofmap.list[:, 0]] = by_cell
        assemble_into(self._matrix, self._form)

    def residual(self, w: Array, blur: float) -> Array:
        return self._layout.times(self._matrix, w)

    def jacobian(self, w: Array, blur: float, picard: bool) -> Mat:
        assert self._matrix is not None
        return self._matrix.copy()

    def ripple(self, u: Array) -> float:
        """By how much the worst node lies off the smooth curve through its neighbours."""
        if not self.active:
            return 0.0
        diagonal = self._layout.diagonal(self._matrix)
        floor = 1e-3 * largest(self._layout.comm, diagonal) + 1e-300
        return largest(self._layout.comm, self._layout.times(self._matrix, u) / np.maximum(diagonal, floor))
