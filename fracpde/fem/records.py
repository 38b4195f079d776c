"""Quantities to record during a run, as in `solve(..., record={"mass": Mass()})`."""

from __future__ import annotations

import math
from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np
import ufl
from dolfinx import fem, geometry
from dolfinx.fem.petsc import assemble_matrix

from .. import checks
from ..backend import jit
from ..backend.reductions import total
from ..checks import Array
from ..errors import InputError, StepFailure
from ..model import meshes, parts
from ..model.boundary import Dirichlet
from .forcing import surface
from .space import ElementSpace

if TYPE_CHECKING:
    from ..run.loop import State


class _Record(ABC):
    def _bind(self, space: Any) -> Callable[[State], float]:
        if not isinstance(space, ElementSpace):
            raise InputError(f"{self!r} needs a Problem on a mesh; for an ODE, record a function of the state")
        return self._reader(space)

    @abstractmethod
    def _reader(self, space: ElementSpace) -> Callable[[State], float]: ...


@dataclass(frozen=True)
class Mass(_Record):
    """∫ u dx."""

    def _reader(self, space: ElementSpace) -> Callable[[State], float]:
        system = space.system
        return lambda state: system.cell * float(total(space.comm, system.weights @ state._array))


@dataclass(frozen=True, eq=False)
class PointValue(_Record):
    """u at the point x."""

    x: Any

    def _reader(self, space: ElementSpace) -> Callable[[State], float]:
        mesh, given = space.problem.mesh, checks.array("PointValue x", self.x).ravel()
        if not mesh.geometry.dim <= given.size <= 3:
            raise InputError(f"PointValue x must have {mesh.geometry.dim} coordinates, not {given.size}")
        point = np.pad(given, (0, 3 - given.size))[None]
        low, high = meshes.extent(mesh)
        cell, distance = _nearest_cell(mesh, point, float(np.linalg.norm(high - low)))
        distances = space.comm.allgather(distance)
        if min(distances) > 1e-6:
            raise InputError(f"PointValue x = {given.tolist()} lies outside the mesh, which spans {low} to {high}")
        mine = int(np.argmin(distances)) == space.comm.rank

        def read(state: State) -> float:
            u = state.u
            return float(total(space.comm, u.eval(point, cell).item() if mine else 0.0))

        return read


def _nearest_cell(mesh: Any, point: Array, length: float) -> tuple[np.ndarray, float]:
    """This rank's cell that is nearest to a point, and how far outside it the point lies, in units of the cell."""
    dim, coordinates = mesh.topology.dim, mesh.geometry
    near = geometry.compute_collisions_points(geometry.bb_tree(mesh, dim, padding=1e-3 * length), point).links(0)
    best = near[:1], math.inf
    for cell in near:
        nodes = coordinates.x[coordinates.dofmaps[0][cell], : coordinates.dim]
        size = np.ptp(nodes, axis=0).max()
        target, nodes = (point[:, : coordinates.dim] - nodes[0]) / size, (nodes - nodes[0]) / size
        try:
            local = coordinates.cmaps[0].pull_back(target, nodes)
        except RuntimeError:  # far outside a curved cell
            continue
        missed = np.abs(coordinates.cmaps[0].push_forward(local, nodes) - target).max()  # off an embedded surface
        beyond = local.sum() if mesh.ufl_cell().is_simplex else local.max()
        distance = max(missed, -local.min(), beyond - 1)
        if distance < best[1]:
            best = np.array([cell], np.int32), distance
    return best


@dataclass(frozen=True, eq=False)
class Outflow(_Record):
    """The flux out through the part `on` of the boundary: a name, a tag, a predicate on x, or None for all of it.

    It is the flux that the discrete equation balances, so D^α ∫ u dx = ∫ f dx − Outflow() to the solver's accuracy.
    """

    on: Any = None

    def _reader(self, space: ElementSpace) -> Callable[[State], float]:
        problem, system = space.problem, space.system
        mesh, u = problem.mesh, fem.Function(problem.function_space)
        facets = parts.outer_facets(mesh, self.on)
        held = np.zeros(0, np.int32)
        for condition, where in zip(problem.boundary, problem._facets, strict=True):
            held = np.union1d(held, where) if isinstance(condition, Dirichlet) else held
        # A node on the edge of the part shares its flux with its neighbour in proportion to their areas.
        inside, anywhere = (_node_areas(problem, where) for where in (np.intersect1d(facets, held), held))
        shares = np.divide(inside, anywhere, out=np.zeros_like(inside), where=anywhere > 0)
        forms = []
        for inflow in system.forcing.inflows:
            measure = surface(mesh, np.setdiff1d(np.intersect1d(facets, inflow.facets), held), inflow.lumped)
            forms.append(jit.form((inflow.coefficient * u - inflow.given) * measure))

        def read(state: State) -> float:
            with np.errstate(all="ignore"):
                try:
                    if state.t == 0:  # no step has been posed, and a very long one has no inertia
                        system.pose(0.0, 1e100, state._array)
                except (InputError, StepFailure, ArithmeticError):  # data that is singular at t = 0
                    return math.nan
                flux = -shares @ system.imbalance(state._array) if problem._held else 0.0
            if forms:
                u.x.array[:] = state.u.x.array
            return float(total(space.comm, flux + sum(map(fem.assemble_scalar, forms))))

        return read


def _node_areas(problem: Any, facets: np.ndarray) -> Array:
    """∫ v² ds over the facets, for each basis function v."""
    space = problem.function_space
    matrix = assemble_matrix(jit.form(ufl.TrialFunction(space) * ufl.TestFunction(space) * surface(space.mesh, facets)))
    matrix.assemble()
    diagonal = matrix.getDiagonal()
    areas = diagonal.array_r.copy()
    diagonal.destroy()
    matrix.destroy()
    return areas
