"""A stabiliser keeps advection from oscillating where the mesh is too coarse for the flow.

Degree 1 gets the least diffusion along the edges that makes the matrix monotone (Kuzmin's discrete upwinding), switched
on only near local extrema, by a smooth detector in the manner of Badia and Bonilla. Higher degrees get a penalty on
jumps of the gradient (Burman and Hansbo). Both conserve mass, and vanish where diffusion is strong enough alone.
"""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from functools import cached_property

import numpy as np
import ufl
from dolfinx import fem
from dolfinx.fem.petsc import create_matrix
from petsc4py import PETSc

from ...backend import jit
from ...backend.cells import fill
from ...backend.reductions import bounds, largest
from ...backend.types import CompiledForm, Mat
from ...checks import Array
from ...notices import log
from ..base.matrices import Layout, Resources, assemble_into
from .terms import Term
from .transport import TermParts, diffusions_of, velocity_of

_ONSET = {1: 1.0, 2: 0.75, 3: 0.75}  # by dimension: the cell Péclet number up to which Galerkin's method is left alone
_ALONG = 0.6  # on the Péclet number along the flow, so that it decides only where cells or diffusion are not isotropic
_RIPPLE = 4e-4  # of the range of u: smaller differences are no extremum, so that a smooth peak is not clipped
_ONE_SIDED = (0.95, 1.0)  # the detector rises over this range of (S⁺ − S⁻) / (S⁺ + S⁻): from slopes in the ratio 6
_SMOOTH_BEND = 0.3  # a peak is smooth if each neighbour has this share of its curvature: a Gaussian with σ of two cells
_PENALTY = {2: 1e-2, 3: 3e-3}  # by degree, near 0.1 / degree^3.5 as Burman and Ern's analysis has it


class Stabiliser(ABC):
    """`flows` and `diffusions` hold the terms of a field that transport and diffuse u, with those parts as forms."""

    linear = False

    def __init__(self, flows: TermParts, diffusions: TermParts, layout: Layout, resources: Resources) -> None:
        self._terms, self._layout, self._resources = [*flows, *diffusions], layout, resources
        self._flows, self._diffusions = (list(map(jit.form, parts.values())) for parts in (flows, diffusions))
        setting = self._terms[0].weak.setting
        self._problem, self._pattern = setting.problem, setting.mass.plain
        self._starts, self._columns, _ = self._pattern.getValuesCSR()
        self._rows, self._first_row = np.arange(layout.size).repeat(np.diff(self._starts)), self._pattern.owner_range[0]
        self._on_diagonal = self._columns == self._rows + self._first_row
        columns = self._columns - self._first_row
        foreign = (columns < 0) | (columns >= layout.size)
        ghosts, places = np.unique(self._columns[foreign], return_inverse=True)
        columns[foreign] = layout.size + places
        self._shared = resources.own(PETSc.Vec().createGhost(ghosts, (layout.size, layout.total), comm=layout.comm))
        self._neighbours = columns.astype(np.intp)
        self._revisions: list[int] | None = None
        self.changing = any(term.watch for term in self._terms)
        self.active = False  # whether any cell needs it, with the present velocity

    @np.errstate(all="ignore")  # a velocity may be infinite at t = 0
    def refresh(self) -> None:
        """Follow a velocity or a diffusivity that has changed."""
        revisions = [term.watch.revision() for term in self._terms]
        if revisions == self._revisions:
            return
        self._revisions, layout = revisions, self._layout
        with Resources() as scratch:
            for term in self._terms:
                scratch.enter_context(term.weak.scaled_by(1.0))
            matrix = assemble_into(scratch.own(self._pattern.duplicate()), *self._flows)
            forward, backward = matrix.getValuesCSR()[2], scratch.own(matrix.transpose(PETSc.Mat())).getValuesCSR()[2]
            upwind = np.maximum(np.maximum(forward, backward), 0) * ~self._on_diagonal
            diffusion = assemble_into(matrix, *self._diffusions).getValuesCSR()[2]
            peclet = self._row_sums(upwind) / (np.abs(self._row_sums(diffusion * self._on_diagonal)) + 1e-300)
            if self._problem.mesh.topology.dim > 1:
                peclet = np.maximum(peclet, self._along_the_flow(forward - backward, upwind, diffusion))
            switch = np.clip(peclet / _ONSET[self._problem.mesh.topology.dim] - 1, 0, 1)
            self.active = largest(layout.comm, switch) > 1e-9
            if self.active:
                self._adapt(upwind, switch)

    def _along_the_flow(self, drift: Array, upwind: Array, diffusion: Array) -> Array:
        """Return the upwind diffusion over the true one, both in the direction of the flow at each node.

        Each is the second moment of its matrix in that direction, so diffusion across a thin cell does not count.
        """
        edges = [self._across(x) - x[self._rows] for x in self._problem.points[: self._layout.size].T]
        squares = np.sum([self._row_sums(drift * edge)[self._rows] * edge for edge in edges], axis=0) ** 2
        squares /= squares.max(initial=0) or 1.0
        moments = [self._row_sums(matrix * squares) for matrix in (upwind, diffusion)]
        if self._problem.degree > 1:  # a basis function may have the integral 0, so its neighbours are counted in
            moments = [self._row_sums(self._across(one)) for one in moments]
        return _ALONG * moments[0] / (np.abs(moments[1]) + 1e-300)

    def _across(self, values: Array) -> Array:
        """Return the value at the column of each matrix entry."""
        if self._layout.comm.size == 1:
            return values[self._neighbours]
        self._shared.array[:] = values
        self._shared.ghostUpdate()
        with self._shared.localForm() as local:
            return local.array_r[self._neighbours]

    def _row_sums(self, values: Array) -> Array:
        return np.bincount(self._rows, values, self._layout.size)

    @abstractmethod
    def _adapt(self, upwind: Array, switch: Array) -> None:
        """Take the upwind diffusion of each matrix entry, and how much of it each node needs."""

    @abstractmethod
    def residual(self, w: Array, smoothing: float) -> Array:
        """Its part of N[w]. A `smoothing` of 1 turns it on everywhere, which makes it linear."""

    @abstractmethod
    def jacobian(self, w: Array, smoothing: float, picard: bool) -> Mat:
        """Return a new matrix, which couples neighbours of neighbours."""


class Limiter(Stabiliser):
    """It adds Σ_j d_ij (α_i + α_j − α_i α_j) (w_i − w_j), where α is 1 at an extremum and 0 where w is smooth.

    A consistent mass carries a smooth peak well, so there α also needs the node to be `_rough`. Within a step that
    only rises, or Newton's method would not settle.
    """

    def __init__(
        self, flows: TermParts, diffusions: TermParts, layout: Layout, resources: Resources, free: Array
    ) -> None:
        super().__init__(flows, diffusions, layout, resources)
        self._free, self._diffusion = free, np.zeros(self._columns.size)
        self._rough, self._is_lumped = np.zeros(layout.size), self._terms[0].weak.setting.mass.lumped

    def refresh(self) -> None:
        self._rough[:] = self._is_lumped
        super().refresh()

    def _adapt(self, upwind: Array, switch: Array) -> None:
        self._diffusion = upwind * np.maximum(switch[self._rows], self._across(switch))

    def _detect(self, w: Array, smoothing: float) -> tuple[Array, Array, Array]:
        """Return the rise to each neighbour, α at each node, and the derivative of α by each neighbour."""
        rise = self._across(w) - w[self._rows]
        low, high = bounds(self._layout.comm, w)
        height = np.abs(rise)
        squares = self._row_sums(rise * rise) + (_RIPPLE * (high - low)) ** 2 + 1e-24
        lean = self._row_sums(rise * height) / squares
        if not self._is_lumped:
            bend = self._row_sums(rise)
            alike = np.minimum.reduceat(self._across(bend) * bend[self._rows], self._starts[:-1]) / (bend**2 + 1e-300)
            self._rough = np.clip(1 - alike / _SMOOTH_BEND, self._rough, 1)
        (start, end), share = _ONE_SIDED, (1 - smoothing) * self._rough
        x = np.clip((np.abs(lean) - start) / (end - start), 0, 1) * self._free
        by_lean = share * 6 * x * (1 - x) / (end - start) * np.sign(lean) / squares
        slopes = 2 * by_lean[self._rows] * (height - lean[self._rows] * rise)
        return rise, smoothing + share * x * x * (3 - 2 * x), slopes

    def residual(self, w: Array, smoothing: float) -> Array:
        rise, alpha, _ = self._detect(w, smoothing)
        return -self._row_sums(self._diffusion * (1 - (1 - alpha[self._rows]) * (1 - self._across(alpha))) * rise)

    def _matrix(self, values: Array, diagonal: Array) -> Mat:
        sizes = (self._layout.size, self._layout.total)
        values = np.where(self._on_diagonal, diagonal[self._rows], values)
        return PETSc.Mat().createAIJ((sizes, sizes), csr=(self._starts, self._columns, values), comm=self._layout.comm)

    def jacobian(self, w: Array, smoothing: float, picard: bool) -> Mat:
        rise, alpha, slopes = self._detect(w, smoothing)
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
    """It adds γ h² |b·n| [∂u/∂n] [∂v/∂n] on the inner facets, where b is the velocity."""

    linear = True

    def __init__(self, flows: TermParts, diffusions: TermParts, layout: Layout, resources: Resources) -> None:
        super().__init__(flows, diffusions, layout, resources)
        self._velocity = sum(map(velocity_of, flows.values()))
        self._switch = fem.Function(fem.functionspace(self._problem.mesh, ("DG", 0)))

    @cached_property
    def _form(self) -> CompiledForm:
        mesh, space, degree = self._problem.mesh, self._problem.function_space, self._problem.degree
        normal, u, v = ufl.FacetNormal(mesh), ufl.TrialFunction(space), ufl.TestFunction(space)
        size = self._switch * ufl.CellDiameter(mesh) ** 2 * abs(ufl.dot(self._velocity, normal))
        jumps = ufl.jump(ufl.grad(u), normal) * ufl.jump(ufl.grad(v), normal)
        return jit.form(_PENALTY[degree] * ufl.avg(size) * jumps * ufl.dS(degree=2 * degree))

    @cached_property
    def _matrix(self) -> Mat:
        return self._resources.own(create_matrix(self._form))

    def _adapt(self, upwind: Array, switch: Array) -> None:
        nodal = fill(self._problem.initial.copy(), switch)
        by_cell = nodal.x.array[nodal.function_space.dofmap.list].max(axis=1, initial=0)
        self._switch.x.array[self._switch.function_space.dofmap.list[:, 0]] = by_cell
        assemble_into(self._matrix, self._form)

    def residual(self, w: Array, smoothing: float) -> Array:
        return self._layout.times(self._matrix, w)

    def jacobian(self, w: Array, smoothing: float, picard: bool) -> Mat:
        return self._matrix.copy()

    def ripple(self, u: Array) -> float:
        """Return by how much the worst node lies off the smooth curve through its neighbours."""
        if not self.active:
            return 0.0
        diagonal = self._layout.diagonal(self._matrix)
        floor = 1e-3 * largest(self._layout.comm, diagonal) + 1e-300
        return largest(self._layout.comm, self._layout.times(self._matrix, u) / np.maximum(diagonal, floor))


def stabiliser_for(
    flows: TermParts, terms: Sequence[Term], layout: Layout, free: Array, resources: Resources
) -> Stabiliser | None:
    """Return the stabiliser for a field with these flows among its terms, unless it can never be needed."""
    arguments = flows, diffusions_of(terms), layout, resources
    stabiliser = Limiter(*arguments, free) if terms[0].weak.setting.problem.degree == 1 else Penalty(*arguments)
    if not stabiliser.changing:
        stabiliser.refresh()
    is_needed = stabiliser.changing or stabiliser.active
    log.info("the flow %s", "is stabilised where the mesh needs it" if is_needed else "needs no stabilising")
    return stabiliser if is_needed else None
