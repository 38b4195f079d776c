"""The flux out through a part of the boundary, as the discrete equation balances it."""

import numpy as np
from dolfinx import fem
from dolfinx import mesh as dmesh

from ..backend import jit
from ..backend.cells import spanned, summed
from ..backend.reductions import totals
from ..backend.types import Indices, Part
from ..checks import Array
from ..model import parts
from ..model.boundary import Dirichlet, Robin
from ..model.problem import Problem
from .equation import Equation
from .field import Field
from .forcing import Exchange
from .measures import boundary_integrals


class BoundaryFlux:
    """The sum of the operators' boundary terms, less the given inflow, plus the flux that holds Dirichlet values.

    The last is what the equation lacks at a held node. So it also cancels whatever else acts on a held facet.
    """

    def __init__(self, field: Field, on: Part) -> None:
        problem, self._field = field.problem, field
        held, exchanging = (_facets_of(problem, kind) for kind in (Dirichlet, Robin))
        chosen = (
            np.union1d(parts.facets(problem.mesh, None), held)
            if on is None
            else parts.outer_facets(problem.mesh, on, held)
        )
        self.where = _node_areas(problem, chosen)
        self._held_shares = _shares(problem, chosen, held)
        self._exchange_shares = _shares(problem, chosen, exchanging) * field.free
        # A node on the rim of a held part passes on all that it receives, so a flux beside it is counted where it acts.
        terms = [form for term in field.terms for form in boundary_integrals(term.weak.residual, problem.mesh, chosen)]
        loads = [
            form
            for load in field.forcing.loads
            if load.form
            for form in boundary_integrals(load.form, problem.mesh, chosen)
        ]
        self._terms, self._loads = list(map(jit.form, terms)), list(map(jit.form, loads))

    def __call__(self, equation: Equation, w: Array, conductance: Array | None) -> float:
        """`conductance` is the diagonal of β N in this field, if w solves the equation."""
        field, part = self._field, equation.parts[self._field.number]
        imbalance = equation.system.split(equation.imbalance(w))[field.number]
        terms, loads = (sum(map(self._integral, forms)) for forms in (self._terms, self._loads))
        sums = [terms - self._held_shares @ imbalance, loads, field.free @ imbalance, 0.0, 0.0, 1.0]
        if conductance is not None:
            # What the solver leaves in the free rows would go out where the way is easiest, or else stay in the mass.
            exchanges = [term for term in field.terms if isinstance(term.operator, Exchange) and term.compiled]
            exchange = sum(
                term.gains[term.variable] * field.layout.diagonal(term.matrix(term.variable)) for term in exchanges
            )
            held, inertia = np.abs(conductance) * (1 - field.free), part.ratio * field.masses.weights.sum()
            sums[3:] = (
                held @ self._held_shares + np.sum(exchange * self._exchange_shares),
                held.sum() + np.sum(exchange * field.free),
                inertia,
            )
        scaled, inflow, defect, here, anywhere, inertia = totals(field.comm, sums)
        scaled -= defect * here / (anywhere + inertia)
        return float(scaled * (part.scale / part.posed.beta * field.masses.cell) - inflow)

    def _integral(self, form: fem.Form) -> float:
        """A linear form's value for v = 1, on this rank's facets."""
        vector = self._field.sum.array
        vector[:] = 0
        return float(fem.assemble_vector(vector, form).sum())


def _facets_of(problem: Problem, kind: type) -> Indices:
    found = [facets for one, facets in zip(problem.boundary, problem.facets, strict=True) if isinstance(one, kind)]
    return np.unique(np.concatenate([np.zeros(0, np.int32), *found]))


def _shares(problem: Problem, chosen: Indices, every: Indices) -> Array:
    """A node on the edge of a part shares its flux with its neighbour, in proportion to their areas."""
    inside, anywhere = _node_areas(problem, np.intersect1d(chosen, every)), _node_areas(problem, every)
    return np.divide(inside, anywhere, out=np.zeros_like(inside), where=anywhere > 0)


def _node_areas(problem: Problem, facets: Indices) -> Array:
    """For each owned node, a multiple of the area of those of the facets that it lies on."""
    mesh, dofmap = problem.mesh, problem.function_space.dofmap
    topology, dim = mesh.topology, mesh.topology.dim
    for link in ((dim, dim - 1), (dim - 1, dim)):
        topology.create_connectivity(*link)
    facets = facets[facets < topology.index_map(dim - 1).size_local].astype(np.int32)
    to_cells, to_facets = topology.connectivity(dim - 1, dim), topology.connectivity(dim, dim - 1)
    count = mesh.ufl_cell().num_facets
    cells = to_cells.array[to_cells.offsets[facets]]
    sides = (to_facets.array.reshape(-1, count)[cells] == facets[:, None]).argmax(axis=1)
    closures = np.array([dofmap.dof_layout.entity_closure_dofs(dim - 1, side) for side in range(count)])
    corners = mesh.geometry.x[dmesh.entities_to_geometry(mesh, dim - 1, facets)[:, :dim]]
    areas = spanned(corners[:, 1:] - corners[:, :1])
    return summed(problem.initial, dofmap.list[cells[:, None], closures[sides]], areas[:, None])
