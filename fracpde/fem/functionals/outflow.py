"""The flux out through a part of the boundary is the one that the discrete equation balances."""

import numpy as np
from dolfinx import fem
from dolfinx import mesh as dmesh

from ...backend import jit
from ...backend.cells import spanned, summed
from ...backend.reductions import total, totals
from ...backend.types import Indices, Part
from ...checks import EPS, Array
from ...model import parts
from ...model.boundary import Dirichlet, Robin
from ...model.problem import Problem
from ..assembly.equation import Equation
from ..assembly.field import Field
from ..assembly.jacobian import Jacobian
from ..assembly.terms import Term
from ..base.measures import boundary_integrals

_AS_DIRICHLET = 1e6  # times the conductance of the cells: an exchange this strong holds u at the ambient value
_MOST_ROUND_OFF = 1e-4  # of a flux: more round-off than this is warned of
_MOST_RATE_ROUND_OFF = 1e-3  # the same for a rate, whose bound is less sharp
_FAST = 1e8  # times the conductance of the cells
_NUDGE = 0.1  # of the Dirichlet values, by which that is measured


class BoundaryFlux:
    """It adds the operators' boundary terms, less the given inflow, to the flux that keeps the Dirichlet values.

    The last is what the equation lacks at a Dirichlet node. So it also cancels whatever else acts on such a facet.
    """

    def __init__(self, field: Field, on: Part) -> None:
        problem, mesh, self._field = field.problem, field.problem.mesh, field
        given, exchanging = (_facets_of(problem, kind) for kind in (Dirichlet, Robin))
        chosen = np.union1d(parts.facets(mesh, None), given) if on is None else parts.outer_facets(mesh, on, given)
        self.where = _node_areas(problem, chosen)
        self._dirichlet_shares = _shares(problem, chosen, given)
        self._exchange_shares = _shares(problem, chosen, exchanging) * field.free
        # A node on the rim of a Dirichlet part passes on all that it gets, so a flux beside it counts where it acts.
        terms = [form for term in field.terms for form in boundary_integrals(term.weak.residual, mesh, chosen)]
        sources = [load.form for load in field.forcing.loads if load.form]
        loads = [form for source in sources for form in boundary_integrals(source, mesh, chosen)]
        self._terms, self._loads = list(map(jit.form, terms)), list(map(jit.form, loads))

    def __call__(self, equation: Equation, w: Array, jacobian: Jacobian | None) -> float:
        """The `jacobian` is one with which w was found, if w solves the equation."""
        field, part = self._field, equation.parts[self._field.number]
        imbalances = equation.system.split(equation.imbalance(w))
        imbalance = imbalances[field.number]
        for other, ratio in jacobian.exchange_ratios(field.number) if jacobian else ():
            # A fast reaction magnifies the solver's error, but alike in both fields' rows, so it can be taken out.
            units = equation.parts[other].row_unit / part.row_unit
            imbalance = imbalance - ratio * units * imbalances[other]
        terms, loads = (sum(map(self._integral, forms)) for forms in (self._terms, self._loads))
        sums = [terms - self._dirichlet_shares @ imbalance, loads, field.free @ imbalance, 0.0, 0.0, 1.0, 0.0]
        if jacobian:
            # What the solver leaves in the free rows would go out where the way is easiest, or else stay in the mass.
            exchange, conductances = self._conductances(field.exchanges), jacobian.conductances[field.number]
            dirichlet, in_mass = np.abs(conductances) * (1 - field.free), part.ratio * field.mass.weights.sum()
            here = dirichlet @ self._dirichlet_shares + np.sum(exchange * self._exchange_shares)
            acts_as_dirichlet = exchange > _AS_DIRICHLET * np.abs(conductances - exchange)
            level = np.abs(equation.system.split(w)[field.number])
            round_off = EPS * np.sum(exchange * level * self._exchange_shares * acts_as_dirichlet)
            sums[3:] = here, dirichlet.sum() + np.sum(exchange * field.free), in_mass, round_off
        scaled, inflow, defect, here, anywhere, in_mass, round_off = totals(field.comm, sums)
        scaled -= defect * here / (anywhere + in_mass)
        flux = float(scaled * part.row_unit - inflow)
        if round_off * part.row_unit > _MOST_ROUND_OFF * abs(flux) and inflow:
            equation.system.notices.add(
                "a Robin coefficient is so large that the Outflow there is lost in rounding; "
                "give the ambient value as a Dirichlet condition, which is what such a coefficient comes to"
            )
        if part.posed.memory and self._is_lost_in_rates(equation, w, jacobian, flux):
            equation.system.notices.add(
                "a rate is so fast that the Outflow through a Dirichlet wall is lost in its rounding; lower the rate, "
                "which is at equilibrium anyway, or give wall values to only one of the fields that it joins"
            )
        return flux

    def _is_lost_in_rates(self, equation: Equation, w: Array, jacobian: Jacobian | None, flux: float) -> bool:
        """Say whether the rounding of a rate at the wall matters. That of a diffusion does once a flux has died out."""
        field, part, own = self._field, equation.parts[self._field.number], equation.system.slices[self._field.number]
        fluxes = [term for term in field.terms if term.weak.has_flux]
        if not (rates := [term for term in field.terms if term not in (*fluxes, *field.exchanges)]):
            return False
        shares = self._dirichlet_shares
        for _, ratio in jacobian.exchange_ratios(field.number) if jacobian else ():
            shares = shares * (ratio == 0)  # a free partner takes the rounding up
        conductances = jacobian.conductances[field.number] if jacobian else self._conductances(field.terms)
        unit = (jacobian.equation if jacobian else equation).parts[field.number].row_unit  # a Jacobian may be older
        if EPS * unit * total(field.comm, shares @ np.abs(conductances * w[own])) <= _MOST_RATE_ROUND_OFF * abs(flux):
            return False
        nudged, responses = w.copy(), []
        nudged[own] *= 1 + _NUDGE * (1 - field.free)
        for values in nudged, w:
            equation.load(values)
            responses.append([shares @ part.operator(terms) for terms in (rates, fluxes)])
        of_rates, of_fluxes = np.abs(totals(field.comm, np.subtract(responses[0], responses[1])))
        return bool(0 < _FAST * of_fluxes < of_rates)

    def _conductances(self, terms: list[Term]) -> Array:
        """Return the diagonal of those of some terms that are linear."""
        linear = (term for term in terms if term.weak.linear and term.variable in term.compiled)
        each = (term.gains[term.variable] * self._field.layout.diagonal(term.matrix(term.variable)) for term in linear)
        return sum(each, np.zeros(self._field.layout.size))

    def _integral(self, form: fem.Form) -> float:
        """Return a linear form's value for v = 1, on this rank's facets."""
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
    """Return for each owned node a multiple of the area of those of the facets that it lies on."""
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
