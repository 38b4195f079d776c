"""Some equations are solved as they are stated, and yet are not what their author is likely to have meant."""

from contextlib import suppress

import numpy as np
from dolfinx import mesh as dmesh

from ...backend import symbolic
from ...backend.reductions import anywhere, bounds
from ...model.boundary import Dirichlet, Neumann
from ...model.data import evaluate, is_zero
from ...model.problem import Problem
from ...model.symmetry import off_the_axis
from ...notices import Notices
from ...timestepping.kernels import VariableOrder
from ..assembly.field import Field
from ..assembly.system import System

_MOMENTS = np.union1d(np.geomspace(1e-12, 1, 25), np.linspace(0.01, 1, 100))  # as shares of the run


def warn_of_unequal_orders(field: Field, notices: Notices, end: float) -> None:
    """With D^α(x) u = −div F, the flux that leaves one region enters the next under another derivative."""
    if any(term.weak.has_flux for term in field.terms) and _has_unequal_orders(field, end):
        notices.add(
            "the order differs between places that exchange mass, so mass is not conserved, even in a sealed body: "
            "the flux that leaves one place is stored under another derivative in the next. If that is the model "
            "that you mean, filter this warning"
        )


def _has_unequal_orders(field: Field, end: float) -> bool:
    mass, problem = field.mass, field.problem
    if len(mass.parts) > 1 and anywhere(
        field.comm, ((mass.spread([1.0 + 0 * s for s in mass.row_sums]) * field.free) > 1).any()
    ):
        return True
    for part, dofs in mass.each(mass.parts):
        if isinstance(part.kernel, VariableOrder) and not problem.has_dirichlet:  # there its user counts on the mass
            x = problem.points[: field.layout.size][dofs].T
            for t in (end * _MOMENTS).tolist():
                values = np.zeros(0)
                with suppress(Exception):  # if it fails, the run will say so
                    values = np.ravel(evaluate("order", part.kernel.order, x, t))
                low, high = bounds(field.comm, values)
                if high > low:
                    return True
    return False


def warn_of_leaking_drift(system: System, field: Field) -> None:
    """A sealed wall holds only weakly, so on a mesh a field's gradient crosses it, and a drift seems to leave there."""
    for term in field.terms:
        outer = term.weak.stated.integrals_by_type("exterior_facet")
        everywhere = [one.integrand() for one in outer if one.subdomain_id() == "everywhere"]
        for variable in term.weak.units:
            is_drift = variable.field != field.number or term.operator.solver_hints.is_flow
            reads_gradient = is_drift and symbolic.uses(everywhere, variable.function)[1]
            if reads_gradient and _share_a_wall(field.problem, system.fields[variable.field].problem):
                names = system.names or ["u"]
                carried, driver = names[field.number], names[variable.field]
                system.notices.add(
                    f"{term.operator!r} carries {carried} along the gradient of {driver}. On a mesh that is not 0 "
                    f"across the walls where {driver} is sealed, so {carried} leaks through them. State the drift as "
                    "an operator of your own, −u · dot(velocity, grad(v)) · dx, with a term over ds only at an outlet"
                )


def _share_a_wall(carried: Problem, driver: Problem) -> bool:
    """Say whether the driver is sealed on some facet where the carried field has no Dirichlet value."""
    mesh = carried.mesh
    mesh.topology.create_connectivity(mesh.topology.dim - 1, mesh.topology.dim)
    walls = dmesh.exterior_facet_indices(mesh.topology)
    for condition, facets in zip(carried.boundary, carried.facets, strict=True):
        if isinstance(condition, Dirichlet):
            walls = np.setdiff1d(walls, facets)
    for condition, facets in zip(driver.boundary, driver.facets, strict=True):
        if not (isinstance(condition, Neumann) and is_zero(condition.flux)):
            walls = np.setdiff1d(walls, facets)
    return anywhere(mesh.comm, (off_the_axis(mesh, walls) if carried.symmetry else walls).size > 0)
