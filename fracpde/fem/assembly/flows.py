"""The velocities of one field are interpolated, and kept up to date with its other data."""

from functools import cached_property

import numpy as np
import ufl
from dolfinx import fem

from ...backend.cells import owned_cells
from ...backend.types import Expr, Function, Indices
from ...checks import Array
from ...model import data
from ...model.problem import Problem, points_of
from ...notices import Notices, log
from .divergence import false_divergence
from .forcing import Forcing
from .velocity import Component, as_velocity

_MORE_DEGREES = 2  # for a flow whose nodal values have a false divergence
_MOMENTS = np.append(np.geomspace(1e-6, 1e-2, 20), np.arange(0.5, 200) / 200)  # of the run, for a flow that reads t


class Flows:
    """They belong to a run that lasts until `end`."""

    def __init__(self, problem: Problem, forcing: Forcing, end: float, notices: Notices) -> None:
        self._problem, self._forcing, self._end, self._notices = problem, forcing, end, notices
        self._known: dict[int, tuple[object, Expr]] = {}  # by id, which holding the value keeps from reuse
        self.nodal: dict[Expr, Expr] = {}
        """For each component of a higher degree than u, its nodal values, by which a checkpoint knows it."""

    def velocity(self, value: object) -> Expr:
        if id(value) not in self._known:
            self._known[id(value)] = value, as_velocity(value, self._problem, self._bind)
        return self._known[id(value)][1]

    @cached_property
    def _finer(self) -> tuple[Function, Array]:
        space = fem.functionspace(self._problem.mesh, ("Lagrange", self._problem.degree + _MORE_DEGREES))
        return fem.Function(space), points_of(space)

    def _bind(self, entries: list[Component | Expr], cells: Indices | None) -> list[Expr]:
        problem, places = self._problem, [k for k, one in enumerate(entries) if isinstance(one, Component)]
        bound = list(entries)
        for k in places:
            bound[k] = self._interpolant(entries[k], problem.initial, problem.points, cells)
        if places and self._needs_more_degrees(entries, cells):
            log.info("the velocity is interpolated at a higher degree, since its nodal values have a false divergence")
            for k in places:
                finer = self._interpolant(entries[k], *self._finer, cells)
                self.nodal[finer], bound[k] = bound[k], finer
        return bound

    def _needs_more_degrees(self, entries: list[Component | Expr], cells: Indices | None) -> bool:
        numbers = [float(one) if isinstance(one, ufl.classes.RealValue) else 0.0 for one in entries]
        each = zip(entries, numbers, strict=True)
        components = [one if isinstance(one, Component) else lambda x, t, v=number: v for one, number in each]
        is_timed = any(one.reads_time for one in entries if isinstance(one, Component))
        cells = np.arange(owned_cells(self._problem.mesh)) if cells is None else cells
        times = (self._end * _MOMENTS).tolist() if is_timed else [0.0]
        found = false_divergence(components, self._problem, cells, times, self._problem.degree + _MORE_DEGREES)
        if found.is_from_a_jump and len(entries) > 1:
            self._notices.add(
                "the velocity jumps within a cell, or nearly, so the mesh gives it a false divergence that can pile u "
                "up; give a jump by region, on a mesh that follows it, and else refine the mesh there"
            )
        return found.is_curable

    def _interpolant(self, component: Component, template: Function, points: Array, cells: Indices | None) -> Function:
        dofs = slice(None) if cells is None else np.unique(template.function_space.dofmap.list[cells])
        datum = data.NodalData("velocity", component, template, points, dofs)
        if component.reads_time:
            self._forcing.follow(datum)
        else:
            datum.update()
            self._forcing.constant.add(datum.function)
        return datum.function
