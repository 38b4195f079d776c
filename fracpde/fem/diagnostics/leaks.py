"""A flux condition holds only weakly, so a field's gradient crosses a wall, and a drift along it leaves there."""

from typing import NamedTuple

import numpy as np
from dolfinx import fem
from dolfinx import mesh as dmesh

from ...backend import jit, symbolic
from ...backend.reductions import anywhere, largest, totals
from ...backend.types import Indices
from ...checks import Array
from ...model.boundary import Dirichlet
from ...model.problem import Problem
from ..assembly.equation import operator_at
from ..assembly.field import Field
from ..assembly.system import System
from ..assembly.terms import Term
from ..base.measures import boundary_integrals

_NEGLIGIBLE = 1e-6  # of all that the term moves
_RIPPLE = 1e-9  # of the size of the driver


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
        integrals = term.weak.stated.integrals_by_type("exterior_facet")
        outer = [one.integrand() for one in integrals if one.subdomain_id() == "everywhere"]  # a tag marks an outlet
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
        for drift in list(self._drifts):
            moved, lost = self._amounts(drift, t, values)
            is_refilled = drift.carried.problem.has_dirichlet  # in any other body, the slowest leak adds up
            if lost > _NEGLIGIBLE * moved * is_refilled and lost > self._noise(drift, t, values, lost):
                self._warn(drift)
                self._drifts = [one for one in self._drifts if one is not drift]

    def _amounts(self, drift: _Drift, t: float, values: list[Array], ripple: Array | float = 0.0) -> Array:
        """Return what a drift moves in all, and what it carries through the walls, with a ripple on its driver."""
        system = self._system
        sizes = [largest(system.comm, u) or 1.0 for u in values]
        rippled = list(values)
        rippled[drift.driver] = values[drift.driver] + ripple * sizes[drift.driver]
        equation = operator_at(system, t, rippled, sizes)
        moved = np.abs(equation.parts[drift.carried.number].operator([drift.term])).sum()
        lost = sum(np.abs(fem.assemble_vector(form).array).sum() for form in drift.through_walls)
        return totals(system.comm, [moved, lost])

    def _noise(self, drift: _Drift, t: float, values: list[Array], lost: float) -> float:
        """Return how much more would be lost through an error in the driver as small as the solver's own."""
        ripple = _RIPPLE * np.random.default_rng(self._system.comm.rank).uniform(-1, 1, values[drift.driver].size)
        return max(self._amounts(drift, t, values, sign * ripple)[1] for sign in (-1, 1)) - lost

    def _warn(self, drift: _Drift) -> None:
        names = self._system.names or ["u"]
        carried, driver = names[drift.carried.number], names[drift.driver]
        self._system.notices.add(
            f"{drift.term.operator!r} carries {carried} out along the gradient of {driver}, through a side where "
            f"{driver} has no Dirichlet value. A mesh gets that gradient only roughly, so {carried} leaks through the "
            "side even if it is a wall. Say where the outlets are: state the drift as a lumped operator of your own, "
            "−u · dot(velocity, grad(v)) · dx, with a term over ds(tag) for each outlet"
        )


def _walls(*problems: Problem) -> Indices:
    """Return the outer facets on which none of the fields has a Dirichlet value."""
    topology = problems[0].mesh.topology
    topology.create_connectivity(topology.dim - 1, topology.dim)
    walls = dmesh.exterior_facet_indices(topology)
    for problem in problems:
        for condition, facets in zip(problem.boundary, problem.facets, strict=True):
            walls = np.setdiff1d(walls, facets) if isinstance(condition, Dirichlet) else walls
    return walls
