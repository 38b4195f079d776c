"""A stabiliser keeps advection from oscillating where the mesh is too coarse for the flow.

Degree 1 gets the least diffusion along the edges that makes the matrix monotone (Kuzmin's discrete upwinding), under a
limiter. Higher degrees get a penalty on jumps of the gradient (Burman and Hansbo). Both conserve mass, and vanish where
diffusion is strong enough alone.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from contextlib import ExitStack
from functools import cache, cached_property
from typing import Protocol

import numpy as np
import ufl
from dolfinx import fem
from dolfinx.fem.petsc import create_matrix
from petsc4py import PETSc

from ...backend import jit
from ...backend.cells import fill
from ...backend.reductions import largest
from ...backend.types import CompiledForm, Mat
from ...checks import Array
from ...notices import log
from ...timestepping.kernels import VariableOrder, step_factor
from ..base.graph import Graph
from ..base.matrices import Layout, Resources, assemble_into
from ..base.measures import interfaces
from .limiter import Limiter, Upwind
from .nodal import Variable
from .oscillations import OscillationWatch, Spikes
from .ratchet import Ratchet
from .terms import Term
from .transport import TermParts, diffusions_of, follows_the_normal, velocity_of

_ONSET = {1: 1.0, 2: 0.75, 3: 0.75}  # by dimension: the cell Péclet number up to which Galerkin's method is left alone
_ALONG = 0.6  # on the Péclet number along the flow, so that it decides only where cells or diffusion are not isotropic
# The flow must pass about two cells while an oscillation lasts. In 2-D and 3-D, the edges count a cell more than once.
_CROSSINGS = {1: 2.0, 2: 3.0, 3: 3.0}
_HOPELESS_PECLET = 8.0  # above it, a front overshoots by more than 2% in that time, so there is no waiting
_CLEAR_RIPPLE, _FAINT_RIPPLE = 0.02, 0.004  # of the range of u. The second, with spikes, goes with overshoots of 2%.
_PENALTY = {2: 1e-2, 3: 3e-3}  # by degree, near 0.1 / degree^3.5 as Burman and Ern's analysis has it


class StabilisingTerm(Protocol):
    """This is what a stabiliser adds to N[w] in one step."""

    def residual(self, w: Array, smoothing: float) -> Array:
        """A `smoothing` of 1 turns it on everywhere, which makes it linear."""

    def jacobian(self, w: Array, smoothing: float, picard: bool) -> Mat:
        """Return a new matrix."""


class Stabiliser(ABC):
    """`flows` and `diffusions` hold the terms of a field that transport and diffuse u, with those parts as forms.

    With a consistent mass, Galerkin's method carries a smooth solution best. So unless the mass is lumped, or a
    flow asks for that, a stabiliser waits until its `watch` sees u oscillate.
    """

    linear = False

    def __init__(self, flows: TermParts, diffusions: TermParts, layout: Layout, resources: Resources) -> None:
        self._terms, self._layout, self._resources = [*flows, *diffusions], layout, resources
        self._flows, self._diffusions, self._compiled = flows, diffusions, cache(jit.form)
        setting = self._terms[0].weak.setting
        self._problem, self._graph = setting.problem, Graph(setting.mass.plain, layout, resources)
        self._mass, self._matrix = setting.mass, resources.own(setting.mass.plain.duplicate())
        self._revisions: list[int] | None = None
        self.reads_state = not all(term.weak.linear and term.variable.map.is_u for term in self._terms)
        self._has_shocks = not all(term.weak.linear and term.variable.map.is_u for term in flows)
        self.changing = self.reads_state or any(term.watch for term in self._terms)
        self.ratchet = Ratchet(layout.size)
        self.reach = 2  # its Jacobian couples nodes that are this many cells apart
        self.active = False  # whether the mesh is too coarse anywhere, for the present velocity
        self._crossing_rates = np.zeros(layout.size)  # the velocity over the length of a cell, if that is too long
        is_asked_for = self._mass.lumped or any(t.operator.lumped or t.operator.solver_hints.is_flow for t in flows)
        # Such a rate does not let an undershoot fade, but spreads it into a plateau, which no watch would see.
        self._keeps_undershoots = any(not term.weak.linear and follows_the_normal(term) for term in flows)
        self.watch = None if is_asked_for else OscillationWatch(self._graph, self._problem)

    @property
    def is_waiting(self) -> bool:
        return self.watch is not None and self.watch.is_waiting

    def for_step(self) -> StabilisingTerm | None:
        """Return the term for a step that is being posed, if it needs one."""
        return self._term() if self.active and not self.is_waiting else None

    def is_due(self, where: Array, duration: float) -> bool:
        """Say whether an oscillation that has lasted so long is the flow's. One from a consistent mass soon fades."""
        if not (duration and self.watch):
            return False
        kernels = [kernel for kernel, _ in self._problem.kernel_cells]
        rate = largest(self._layout.comm, self._crossing_rates[where > 0])
        has_no_pace = self._problem.storage is not None or any(isinstance(one, VariableOrder) for one in kernels)
        if self.watch.has_woken or has_no_pace or self._keeps_undershoots:
            return rate > 0
        return (
            rate * max(step_factor(kernel, duration) for kernel in kernels)
            > _CROSSINGS[self._problem.mesh.topology.dim]
        )

    def refresh(self) -> None:
        """Follow a velocity or a diffusivity that has changed, in terms that are linear in u."""
        revisions = [self.is_waiting, *(term.watch.revision() for term in self._terms)]
        if revisions != self._revisions and not self.reads_state:
            self._revisions = revisions
            with ExitStack() as unscaled:
                for term in self._terms:
                    unscaled.enter_context(term.weak.scaled_by(1.0))
                self.linearise(lambda variable: np.ones(self._layout.size), 1.0)

    @np.errstate(all="ignore")  # a velocity may be infinite at t = 0
    def linearise(self, slopes: Callable[[Variable], Array], size: float) -> Array:
        """Take the velocity and the diffusivity from the forms as they stand, with u in units of `size`.

        `slopes` gives the derivative of a variable by that u. Return how far each node is stabilised, from 0 to 1.
        """
        graph, dim = self._graph, self._problem.mesh.topology.dim
        forward, backward, diffusion = np.zeros((3, graph.rows.size))
        for term, form in self._flows.items():
            gains, matrix = slopes(term.variable) / size, assemble_into(self._matrix, self._compiled(form))
            forward += matrix.getValuesCSR()[2] * graph.across(gains)
            with Resources() as scratch:
                backward += scratch.own(matrix.transpose(PETSc.Mat())).getValuesCSR()[2] * gains[graph.rows]
        for term, form in self._diffusions.items():
            gains, matrix = slopes(term.variable) / size, assemble_into(self._matrix, self._compiled(form))
            diffusion += matrix.getValuesCSR()[2] * gains[graph.rows]
        upwind = np.maximum(np.maximum(forward, backward), 0)
        if self._has_shocks:
            upwind = np.maximum(np.abs(forward), np.abs(backward))  # a shock needs the larger speed of its two sides
        upwind = np.nan_to_num(upwind * ~graph.on_diagonal)
        peclet = graph.row_sums(upwind) / (np.abs(graph.row_sums(diffusion * graph.on_diagonal)) + 1e-300)
        if dim > 1:
            peclet = np.maximum(peclet, self._along_the_flow(forward - backward, upwind, diffusion))
        switch = self.ratchet.steadied(np.nan_to_num(np.clip(peclet / _ONSET[dim] - 1, 0, 1)))
        self.active = largest(self._layout.comm, switch) > 1e-9
        masses = self._mass.weights if self._problem.degree == 1 else self._mass.diagonal  # there, a weight may be 0
        self._crossing_rates = (switch > 0) * graph.row_sums(upwind) / (self._mass.unit * masses)
        if self._problem.degree == 1:  # a penalty would not keep a front within its bounds either
            self._crossing_rates[peclet > _HOPELESS_PECLET] = np.inf
        if self.active:
            self._adapt(upwind, switch, size)
        return switch

    def _along_the_flow(self, drift: Array, upwind: Array, diffusion: Array) -> Array:
        """Return the upwind diffusion over the true one, both in the direction of the flow at each node.

        Each is the second moment of its matrix in that direction, so diffusion across a thin cell does not count.
        """
        graph = self._graph
        edges = [graph.rise(x) for x in self._problem.points[: self._layout.size].T]
        squares = np.sum([graph.row_sums(drift * edge)[graph.rows] * edge for edge in edges], axis=0) ** 2
        squares /= squares.max(initial=0) or 1.0
        moments = [graph.row_sums(matrix * squares) for matrix in (upwind, diffusion)]
        if self._problem.degree > 1:  # a basis function may have the integral 0, so its neighbours are counted in
            moments = [graph.row_sums(graph.across(one)) for one in moments]
        return _ALONG * moments[0] / (np.abs(moments[1]) + 1e-300)

    @abstractmethod
    def _adapt(self, upwind: Array, switch: Array, size: float) -> None:
        """Take the upwind diffusion of each matrix entry, and how much of it each node needs."""

    @abstractmethod
    def _term(self) -> StabilisingTerm:
        """Return the term for the present velocity."""


class Upwinding(Stabiliser):
    """It gives each step a `Limiter` of the upwind diffusion."""

    def __init__(
        self, flows: TermParts, diffusions: TermParts, layout: Layout, resources: Resources, free: Array
    ) -> None:
        super().__init__(flows, diffusions, layout, resources)
        self._free, self._upwind = free, Upwind(*np.zeros((2, self._graph.rows.size)))
        self._spares_peaks = self.watch is not None and self._problem.mesh.topology.dim == 1
        self.reach += self._spares_peaks

    def _adapt(self, upwind: Array, switch: Array, size: float) -> None:
        self._upwind = Upwind(upwind * np.maximum(switch[self._graph.rows], self._graph.across(switch)), upwind)

    def _term(self) -> Limiter:
        return Limiter(self._graph, self._upwind, self._free, self._spares_peaks, self._has_shocks)


class Penalty(Stabiliser):
    """It adds γ h² |b·n| [∂u/∂n] [∂v/∂n] on the inner facets, where b is the velocity."""

    linear = True

    def __init__(self, flows: TermParts, diffusions: TermParts, layout: Layout, resources: Resources) -> None:
        super().__init__(flows, diffusions, layout, resources)
        mesh, dim = self._problem.mesh, self._problem.mesh.topology.dim
        self._velocity = sum(velocity_of(flow, mesh) for flow in flows.values())
        self._weight = fem.Function(fem.functionspace(mesh, ("DG", 0)))  # γ h², where the mesh is too coarse
        self._cells = self._weight.function_space.dofmap.list[:, 0]
        self._strength = _PENALTY[self._problem.degree] * mesh.h(dim, np.arange(self._cells.size, dtype=np.int32)) ** 2

    @cached_property
    def _form(self) -> CompiledForm:
        mesh, space, degree = self._problem.mesh, self._problem.function_space, self._problem.degree
        normal, u, v = ufl.FacetNormal(mesh), ufl.TrialFunction(space), ufl.TestFunction(space)
        size = self._weight * abs(ufl.dot(self._velocity, normal))
        jumps = ufl.jump(ufl.grad(u), normal) * ufl.jump(ufl.grad(v), normal)
        return jit.form(ufl.avg(size) * jumps * interfaces(mesh, 2 * degree))

    @cached_property
    def _penalty(self) -> Mat:
        return self._resources.own(create_matrix(self._form))

    def _adapt(self, upwind: Array, switch: Array, size: float) -> None:
        if not self.is_waiting:
            nodal = fill(self._problem.initial.copy(), switch)
            by_cell = nodal.x.array[nodal.function_space.dofmap.list].max(axis=1, initial=0)
            self._weight.x.array[self._cells] = self._strength * by_cell / size
            assemble_into(self._penalty, self._form)

    def _term(self) -> StabilisingTerm:
        return self

    def residual(self, w: Array, smoothing: float) -> Array:
        return self._layout.times(self._penalty, w)

    def jacobian(self, w: Array, smoothing: float, picard: bool) -> Mat:
        return self._penalty.copy()

    def leaves_ripples(self, u: Array, span: float) -> bool:
        """Say whether a node lies far off the smooth curve through its neighbours. `span` is the range of u."""
        if not self.for_step():
            return False
        diagonal = self._layout.diagonal(self._penalty)
        floor = 1e-3 * largest(self._layout.comm, diagonal) + 1e-300
        ripple = largest(self._layout.comm, self._layout.times(self._penalty, u) / np.maximum(diagonal, floor)) / span
        if not _FAINT_RIPPLE < ripple <= _CLEAR_RIPPLE:
            return ripple > _CLEAR_RIPPLE
        return largest(self._layout.comm, Spikes(self._graph, self._problem).beside(u, span / 2)) > 0


def stabiliser_for(
    flows: TermParts, terms: Sequence[Term], layout: Layout, free: Array, resources: Resources
) -> Stabiliser | None:
    """Return the stabiliser for a field with these flows among its terms, unless it can never be needed."""
    arguments = flows, diffusions_of(terms), layout, resources
    stabiliser = Upwinding(*arguments, free) if terms[0].weak.setting.problem.degree == 1 else Penalty(*arguments)
    if not stabiliser.changing:
        stabiliser.refresh()
    is_needed = stabiliser.changing or stabiliser.active
    when = "once the solution oscillates" if stabiliser.watch else "where the mesh needs it"
    log.info("the flow %s", f"is stabilised {when}" if is_needed else "needs no stabilising")
    return stabiliser if is_needed else None
