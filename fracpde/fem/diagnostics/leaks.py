"""A sealed wall holds only weakly, so on a mesh a field's gradient crosses it, and a drift along that leaves there."""

from typing import NamedTuple

import numpy as np
from dolfinx import fem
from dolfinx import mesh as dmesh

from ...backend import jit, symbolic
from ...backend.reductions import anywhere, largest, totals
from ...backend.types import Indices
from ...checks import Array
from ...model.boundary import Condition, Dirichlet, Neumann
from ...model.problem import Problem
from ..assembly.equation import operator_alone
from ..assembly.field import Field
from ..assembly.nodal import signed_power
from ..assembly.system import System
from ..assembly.terms import Term
from ..base.measures import boundary_integrals

_NEGLIGIBLE = 1e-6  # of all that the term moves


class _Drift(NamedTuple):
    """A term of the `carried` field reads the gradient of the field `driver` on the boundary."""

    carried: Field
    driver: int
    term: Term
    through_walls: list[fem.Form]


class LeakWatch:
    """It measures what each such drift carries through the walls, until it has warned of that."""

    def __init__(self, system: System) -> None:
        self._system = system
        self._drifts = [drift for field in system.fields for term in field.terms for drift in self._of(field, term)]

    def _of(self, field: Field, term: Term) -> list[_Drift]:
        outer = [one.integrand() for one in term.weak.stated.integrals_by_type("exterior_facet")]
        drifts = []
        for variable in term.weak.units:
            is_drift = variable.field != field.number or term.operator.solver_hints.is_flow  # unlike Nitsche's terms
            if is_drift and symbolic.uses(outer, variable.function)[1]:
                walls = _walls(field.problem, self._system.fields[variable.field].problem)
                if anywhere(field.comm, walls.size > 0):
                    forms = boundary_integrals(term.weak.residual, field.problem.mesh, walls)
                    drifts.append(_Drift(field, variable.field, term, list(map(jit.form, forms))))
        return drifts

    def inspect(self, t: float, values: list[Array]) -> None:
        """Look at an accepted state."""
        if not self._drifts:
            return
        system = self._system
        sizes = [largest(system.comm, u) or 1.0 for u in values]
        equation, each = operator_alone(system, t, sizes), zip(system.fields, values, sizes, strict=True)
        equation.load(system.join([signed_power(u / size, 1 / field.exponent) for field, u, size in each]))
        for drift in list(self._drifts):
            moved = np.abs(equation.parts[drift.carried.number].operator([drift.term])).sum()
            lost = sum(fem.assemble_vector(form).array.sum() for form in drift.through_walls)
            moved, lost = totals(system.comm, [moved, lost])
            if abs(lost) > _NEGLIGIBLE * moved:
                self._warn(drift)
                self._drifts = [one for one in self._drifts if one is not drift]

    def _warn(self, drift: _Drift) -> None:
        names = self._system.names or ["u"]
        carried, driver = names[drift.carried.number], names[drift.driver]
        self._system.notices.add(
            f"{drift.term.operator!r} carries {carried} out along the gradient of {driver}, which on a mesh is not 0 "
            f"across a wall where {driver} is sealed, so {carried} leaks through any such wall. State the drift as an "
            "operator of your own, −u · dot(velocity, grad(v)) · dx, with a term over ds only at an outlet"
        )


def _walls(carried: Problem, driver: Problem) -> Indices:
    """Return the facets where the driver may be sealed, and the carried field has no Dirichlet value."""
    topology = carried.mesh.topology
    topology.create_connectivity(topology.dim - 1, topology.dim)
    held = [facets for one, facets in zip(carried.boundary, carried.facets, strict=True) if isinstance(one, Dirichlet)]
    openings = [facets for one, facets in zip(driver.boundary, driver.facets, strict=True) if _is_open(one)]
    outer = dmesh.exterior_facet_indices(topology)
    return np.setdiff1d(outer, np.concatenate([outer[:0], *held, *openings]))


def _is_open(condition: Condition) -> bool:
    """A flux that is not given as a number may be 0 in some place, or at some time."""
    if isinstance(condition, Dirichlet):
        return True
    datum = condition.flux if isinstance(condition, Neumann) else condition.coefficient
    return isinstance(datum, float) and datum != 0
