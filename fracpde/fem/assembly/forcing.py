"""The sources and the boundary data of one field are brought up to date at each time."""

from collections.abc import Callable, Mapping
from functools import partial
from typing import NamedTuple

import numpy as np
import ufl
from dolfinx import fem

from ... import checks
from ...backend import jit
from ...backend.cells import assembled, owned_unknowns
from ...backend.numbers import with_lifted_numbers
from ...backend.reductions import largest
from ...backend.symbolic import inputs
from ...backend.types import Datum, Expr, Form, Indices, Measure
from ...checks import Array
from ...errors import InputError
from ...model import data, parts
from ...model.boundary import Dirichlet, Neumann, Robin
from ...model.problem import Problem
from ...model.sources import PointSource, Source
from ...model.symmetry import weight
from ...operators.base import Context, Operator
from ...parallel import on_root
from ..base.measures import surface, volume
from ..base.points import point_weights
from .memory import MassTerm


class Exchange(Operator):
    """This is the part of a Robin condition that depends on u."""

    gamma, homogeneous, symmetric = 1.0, True, True

    def __init__(self, coefficient: Expr, measure: Measure) -> None:
        self.coefficient, self.measure = coefficient, measure

    def form(self, u: Expr, v: Expr, context: Context) -> Form:
        return self.coefficient * u * v * self.measure

    def __repr__(self) -> str:
        return "Robin coefficient"


class Load(NamedTuple):
    """`vector(t)` is ∫ f v for each owned basis function v, once the nodal data is at time t."""

    name: str
    vector: Callable[[float], Array]
    form: Form | None = None


class Forcing:
    """`update(t)` sets the Dirichlet `values` at the `constrained` unknowns, and the `load` of sources and fluxes."""

    def __init__(self, problem: Problem, mass: MassTerm) -> None:
        self._problem, self._mass, self._comm = problem, mass, problem.mesh.comm
        self._owned = owned_unknowns(problem.function_space)
        self.data: list[data.NodalData] = []
        self.loads: list[Load] = []
        self.exchanges: list[Exchange] = []
        self.coefficients: list[data.NodalData] = []
        self.rates: list[Callable[[float], float]] = []  # of point sources, where they are functions
        self.constant: set[Expr] = set()  # the functions that hold data which cannot change
        self.inputs: set[Expr] = set()  # the user's own functions and constants in the data
        self.varies, self._time = False, np.nan
        self._dirichlet: list[data.NodalData] = []
        for source in problem.sources:
            self._add_source(source)
        for condition, facets in zip(problem.boundary, problem.facets, strict=True):
            self._add_condition(condition, facets)
        self.constrained = np.unique(np.concatenate([np.zeros(0, np.intp), *(datum.dofs for datum in self._dirichlet)]))
        self.values, self.largest_value = np.zeros(self.constrained.size), 0.0
        self.load: Array | None = None

    def _add_source(self, source: Source) -> None:
        problem, mesh = self._problem, self._problem.mesh
        if isinstance(source, PointSource):
            weights = point_weights("PointSource x", source.x, problem)
            self.loads.append(Load("PointSource", lambda t: self._rate(source, t) * weights))
            if callable(source.rate):
                self.rates.append(source.rate)
                self.varies = True
        elif isinstance(source, Mapping):
            numbers = parts.region_numbers(mesh, source, None)
            for number, value in enumerate(source.values()):
                cells = np.flatnonzero(numbers == number)
                dofs = np.unique(problem.function_space.dofmap.list[cells])
                lumped = self._mass.lumped and not data.is_symbolic(value) and problem.symmetry is None
                self._integrate("source", self._symbol("source", value, dofs), volume(mesh, cells, lumped))
        elif data.is_symbolic(source):
            self._integrate("source", self._symbol("source", source), volume(mesh))
        else:
            datum = self._datum("source", source, slice(self._owned))
            self.loads.append(Load("source", lambda t: self._mass.integrals(datum.values)))

    def _rate(self, source: PointSource, t: float) -> float:
        def evaluate() -> float:
            rate = checks.real_array("PointSource rate", source.rate(t) if callable(source.rate) else source.rate)
            if rate.size != 1:
                raise InputError(f"PointSource rate must return one number, not an array of shape {rate.shape}")
            return rate.item()

        return on_root(self._comm, evaluate)

    def _add_condition(self, condition: Dirichlet | Neumann | Robin, facets: Indices) -> None:
        mesh = self._problem.mesh
        dofs = fem.locate_dofs_topological(self._problem.function_space, mesh.topology.dim - 1, facets)
        if isinstance(condition, Dirichlet):
            self._dirichlet.append(self._datum("Dirichlet value", condition.value, dofs[dofs < self._owned]))
        elif isinstance(condition, Neumann):
            if not data.is_zero(condition.flux):
                flux = self._symbol("Neumann flux", condition.flux, dofs)
                self._integrate("Neumann flux", flux, surface(mesh, facets))
        elif not data.is_zero(condition.coefficient):
            self.coefficients.append(self._datum("Robin coefficient", condition.coefficient, dofs))
            coefficient, measure = self.coefficients[-1].function, surface(mesh, facets, self._mass.lumped)
            self.exchanges.append(Exchange(coefficient, measure))
            if not data.is_zero(condition.ambient):
                ambient = self._symbol("Robin ambient", condition.ambient, dofs)
                self._integrate("Robin ambient", coefficient * ambient, measure)

    def _integrate(self, name: str, density: Expr, measure: Measure) -> None:
        space = self._problem.function_space
        form = with_lifted_numbers(density * weight(space) * ufl.TestFunction(space) * measure, space.mesh)
        integrals = partial(assembled, self._problem.initial, jit.form(form))
        self.loads.append(Load(name, lambda t: integrals(), form))

    def _datum(self, name: str, value: Datum, dofs: Indices | slice) -> data.NodalData:
        return self.follow(data.NodalData(name, value, self._problem.initial, self._problem.points, dofs))

    def follow(self, datum: data.NodalData) -> data.NodalData:
        """From now on, bring this datum up to date with the rest."""
        self.data.append(datum)
        self.varies |= datum.varies
        self.inputs |= inputs([datum.given] if data.is_symbolic(datum.given) else [])
        if not datum.varies:
            datum.update()
            self.constant.add(datum.function)
        return datum

    def _symbol(self, name: str, value: Datum, dofs: Indices | slice = slice(None)) -> Expr:
        """UFL data is integrated as it is; the rest is interpolated."""
        if not data.is_symbolic(value):
            return self._datum(name, value, dofs).function
        data.require_mesh(name, value, self._problem.mesh)
        self.varies, self.inputs = True, self.inputs | inputs([value])
        return value

    def update(self, t: float) -> None:
        first = np.isnan(self._time)
        if not (first or self.varies):
            return
        for datum in self.data:
            datum.update(t)
        for datum in self.coefficients:
            if largest(self._comm, np.minimum(datum.values, 0)):
                raise InputError(f"Robin coefficient must not be negative, but is at t = {t:g}")
        self.values = np.zeros(self.constrained.size)
        for datum in self._dirichlet:
            self.values[np.searchsorted(self.constrained, np.asarray(datum.dofs))] = datum.values
        self.load = None
        for name, vector, _ in self.loads:
            load = vector(t)
            data.require_finite(name, self._comm, load, bool(first))
            self.load = load if self.load is None else self.load + load
        self.largest_value, self._time = largest(self._comm, self.values), t
