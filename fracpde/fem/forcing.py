"""The source and the boundary data of a run, brought up to date at each time."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
import ufl
from dolfinx import fem, la
from dolfinx import mesh as dmesh

from ..backend import jit
from ..backend.reductions import largest
from ..checks import Array
from ..errors import InputError
from ..model import data
from ..model.boundary import Dirichlet, Neumann
from ..operators.base import Context, Operator
from .terms import lumping

if TYPE_CHECKING:
    from ..model.problem import Problem


def surface(mesh: Any, facets: np.ndarray, lumped: bool = False) -> Any:
    """The measure ds on those of `facets` that lie on the boundary."""
    outer = np.intersect1d(facets, dmesh.exterior_facet_indices(mesh.topology)).astype(np.int32)
    mesh.topology.create_connectivity(mesh.topology.dim, mesh.topology.dim - 1)
    pairs = fem.compute_integration_domains(fem.IntegralType.exterior_facet, mesh.topology, outer)
    return lumping("ds", mesh, lumped, subdomain_data=[(1, pairs)], subdomain_id=1)


def assembled(form: Any) -> Array:
    """The owned entries of a compiled linear form."""
    vector = fem.assemble_vector(form)
    vector.scatter_reverse(la.InsertMode.add)
    return vector.array[: vector.index_map.size_local].copy()


class Inflow(NamedTuple):
    """The flux into the domain through `facets` is given − coefficient · u."""

    given: Any
    coefficient: Any
    facets: np.ndarray
    lumped: bool


class _Exchange(Operator):
    """The part of a Robin condition that depends on u."""

    gamma, homogeneous, symmetric = 1.0, True, True

    def __init__(self, coefficient: Any, measure: Any) -> None:
        self.coefficient, self.measure = coefficient, measure

    def form(self, u: Any, v: Any, context: Context) -> Any:
        return self.coefficient * u * v * self.measure


class Forcing:
    """After `update(t)`: the Dirichlet `values` at the unknowns `fixed`, the `nodal` source, and the `load` vector."""

    def __init__(self, problem: Problem, lumped: bool) -> None:
        self._problem = problem
        space, mesh = problem.function_space, problem.mesh
        v = ufl.TestFunction(space)
        self._owned = space.dofmap.index_map.size_local
        self._data: list[data.Datum] = []
        self._dirichlet: list[tuple[data.Datum, np.ndarray]] = []
        self._loads: list[tuple[str, Any]] = []
        self._source: data.Datum | None = None
        self.coefficients: list[data.Datum] = []
        self.exchanges: list[Operator] = []
        self.inflows: list[Inflow] = []
        self.varies = False
        self._fresh = True

        if isinstance(problem.source, ufl.core.expr.Expr):
            self._loads.append(("source", jit.form(self._symbol("source", problem.source) * v * ufl.dx)))
        elif not data.is_zero(problem.source):
            self._source = self._datum("source", problem.source, slice(self._owned))
        for condition, facets in zip(problem.boundary, problem._facets, strict=True):
            dofs = fem.locate_dofs_topological(space, mesh.topology.dim - 1, facets)
            if isinstance(condition, Dirichlet):
                dofs = dofs[dofs < self._owned]
                self._dirichlet.append((self._datum("Dirichlet value", condition.value, dofs), dofs))
                continue
            if isinstance(condition, Neumann):
                if data.is_zero(condition.flux):
                    continue
                name, coefficient, inflow = "Neumann flux", 0, self._symbol("Neumann flux", condition.flux, dofs)
                measure = surface(mesh, facets)
            elif not data.is_zero(condition.coefficient):
                self.coefficients.append(self._datum("Robin coefficient", condition.coefficient, dofs))
                name, coefficient = "Robin ambient", self.coefficients[-1].function
                inflow = coefficient * self._symbol(name, condition.ambient, dofs)
                measure = surface(mesh, facets, lumped)
                self.exchanges.append(_Exchange(coefficient, measure))
            else:
                continue
            self._loads.append((name, jit.form(inflow * v * measure)))
            self.inflows.append(Inflow(inflow, coefficient, facets, lumped and not isinstance(condition, Neumann)))
        self.fixed = np.unique(np.concatenate([np.zeros(0, np.intp), *(dofs for _, dofs in self._dirichlet)]))
        self.values = np.zeros(self.fixed.size)
        self.nodal: Any = None
        self.load: Any = None

    def _datum(self, name: str, value: Any, dofs: Any) -> data.Datum:
        datum = data.Datum(name, value, self._problem.function_space, self._problem._points, dofs)
        self._data.append(datum)
        self.varies |= datum.varies
        return datum

    def _symbol(self, name: str, value: Any, dofs: Any = None) -> Any:
        """UFL data is integrated as it is; the rest is interpolated."""
        if not isinstance(value, ufl.core.expr.Expr):
            return self._datum(name, value, dofs).function
        data.require_mesh(name, value, self._problem.mesh)
        self.varies = True
        return value

    def update(self, t: float) -> None:
        first, comm = self._fresh, self._problem.mesh.comm
        if not (first or self.varies):
            return
        for datum in self._data:
            datum.update(t)
        for datum in self.coefficients:
            if largest(comm, np.minimum(datum.values, 0)):
                raise InputError(f"Robin coefficient must not be negative, but is at t = {t:g}")
        for datum, dofs in self._dirichlet:
            self.values[np.searchsorted(self.fixed, dofs)] = datum.values
        self.nodal = None if self._source is None else self._source.values
        self.load = None
        for name, form in self._loads:
            load = assembled(form)
            data.require_finite(name, comm, load, first)
            self.load = load if self.load is None else self.load + load
        self.largest_value = largest(comm, self.values)
        self._fresh = False
