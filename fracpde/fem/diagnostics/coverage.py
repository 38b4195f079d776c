"""A run warns of a source, initial data or a material that the mesh's nodes miss."""

import math
from collections.abc import Callable, Sequence
from contextlib import suppress
from functools import cached_property

import basix
import numpy as np
import ufl
from numpy.typing import ArrayLike

from ...backend.cells import cell_nodes, owned_cells
from ...backend.pointwise import as_formula
from ...backend.reductions import total, totals
from ...backend.types import Datum, Indices, Material
from ...callables import may_read
from ...checks import Array
from ...model import data, parts
from ...model.sources import ByRegion, PointSource
from ...notices import Notices, UnresolvedData
from ...timestepping.protocols import TimeDependence
from ..assembly.field import Field
from ..assembly.system import System
from ..base.quadrature import QuadraturePoints, gauss_points

_POINTS = 30_000  # in all, unless the mesh has more cells than that
_LEAST_ON_A_LINE = 4000
_UNSEEN = 1.5  # a material is misjudged if its integral, or its inverse's, is off by this factor
_NOISY = 0.2  # of the points where data is not 0: if more of them change from call to call, it is random
_FAINT = 1e-9  # of its largest amount: what is left of a source that has faded or moved away
_MOST_PER_AXIS = 12  # in one cell
# Data is misjudged if the nodes get this much of its shape wrong and this much of its amount, or most of its shape.
_SHAPE, _AMOUNT, _MOST = 0.2, 0.04, 0.6
_TIMES = np.array([1e-3, 1e-2, 0.1, 0.3, 0.6, 1.0])  # as shares of the run
_FIRST_INTERVALS = 8


def check_coverage(system: System, times: Array, dependence: TimeDependence | None) -> None:
    """Try the sources at some fixed shares of the run, and between the first few jumps and requested times."""
    end, jumps = times.item(-1), dependence.jumps if dependence else ()
    stated = np.unique(np.concatenate([[0.0], *(times_of(end) for times_of in jumps)]))
    moments = (end * _TIMES).tolist()
    for edges in (stated, times) if dependence else ():
        moments += np.convolve(edges[: _FIRST_INTERVALS + 1], [0.5, 0.5])[1:-1].tolist()
    for field in system.fields:
        Coverage(field, system.notices).check(moments)


class Coverage:
    """It compares data at many points inside the cells with what the nodes make of it."""

    def __init__(self, field: Field, notices: Notices) -> None:
        self._field, self._problem, self._notices = field, field.problem, notices

    @cached_property
    def _samples(self) -> QuadraturePoints:
        mesh = self._problem.mesh
        per_cell = _POINTS / mesh.topology.index_map(mesh.topology.dim).size_global
        per_axis = min(max(int(per_cell ** (1 / mesh.topology.dim)), 1), _MOST_PER_AXIS)
        points, weights = gauss_points(mesh, 2 * per_axis - 1)
        if mesh.topology.dim == 1:  # the rule is repeated in equal pieces of each cell
            pieces = math.ceil(_LEAST_ON_A_LINE / _POINTS * per_cell / per_axis)
            points = (np.arange(pieces)[:, None, None] + points).reshape(-1, 1) / pieces
            weights = np.tile(weights, pieces) / pieces
        return QuadraturePoints(mesh, self._problem.symmetry, points, weights)

    def _coarser(self, degree: int) -> QuadraturePoints | None:
        """Return the points at which a form of this degree reads its data. None if they are as many as our own."""
        mesh = self._problem.mesh
        used = QuadraturePoints(mesh, self._problem.symmetry, *basix.make_quadrature(mesh.basix_cell(), degree))
        return used if len(used.reference) < len(self._samples.reference) else None

    def check(self, times: Sequence[float]) -> None:
        """A source is tried at these times."""
        with np.errstate(all="ignore"):
            self._check("initial data", self._problem.initial_data.given, [()])
            for source in self._problem.sources:
                if not isinstance(source, PointSource):
                    self._check("source", source, [(t,) for t in times])
            for name, given, expression in self._problem.materials.known.values():
                if not (isinstance(expression, ufl.Constant) or expression.ufl_shape):
                    self._check_material(name, given)

    def _check_material(self, name: str, material: Material) -> None:
        """A thin barrier or channel, in a scalar function of x, may lie between the points where it is read."""
        degrees = {usual := 2 * self._problem.degree}
        if data.is_symbolic(material) and name != "capacity":  # in a linear flux, its degree adds to two gradients'
            degrees.add(min(ufl.algorithms.estimate_total_polynomial_degree(material) + usual - 2, usual + 2))
        if given := as_function(material):
            rules, powers = map(self._coarser, sorted(degrees)), (1,) if name == "capacity" else (1, -1)
            if any(used is not None and self._misjudges(used, given, powers) for used in rules):
                self._warn(name, "it has a thin layer that the mesh does not resolve")

    def _misjudges(self, used: QuadraturePoints, given: Callable[..., Array], powers: Sequence[int]) -> bool:
        """Say whether the points that are `used` get the integral of some power of a material far wrong."""
        fine, coarse = (one.shaped(self._evaluate(given, one.x)) for one in (self._samples, used))
        # A function that falls to 0 at a corner, or rises without bound, has no layer there for a finer mesh to find.
        corners = cell_nodes(self._problem.mesh)
        ends = np.broadcast_to(self._evaluate(given, corners.reshape(-1, 3).T), corners.size // 3)
        seen = np.hstack((coarse, ends.reshape(corners.shape[:2])))
        low, high = np.fmin.reduce(seen, axis=1, keepdims=True), np.fmax.reduce(seen, axis=1, keepdims=True)
        is_graded = ((fine >= low) & (fine <= high)).all(axis=1) & ~((low > 0) & (high < np.inf))[:, 0]
        values = [(self._samples.weights * ~is_graded[:, None], fine), (used.weights * ~is_graded[:, None], coarse)]
        sums = [np.vdot(weights, value**power) for weights, value in values for power in powers]
        whole, found = totals(self._field.comm, sums).reshape(2, -1)
        return bool(((whole > _UNSEEN * found) | (found > _UNSEEN * whole)).any())

    def _check(self, name: str, given: Datum | ByRegion, moments: list[tuple[float, ...]]) -> None:
        mesh = self._problem.mesh
        numbers = parts.region_numbers(mesh, given, None) if isinstance(given, dict) else None
        for number, datum in enumerate(given.values() if isinstance(given, dict) else [given]):
            if (function := as_function(datum)) is None:
                continue
            cells = slice(None) if numbers is None else np.flatnonzero(numbers[: owned_cells(mesh)] == number)
            timed = not data.is_symbolic(datum) and may_read(function, 1)
            if name == "source" and data.is_symbolic(datum):  # it is integrated, not interpolated
                self._compare_amounts(datum, function, cells)
            else:
                self._compare(name, function, moments if timed else moments[:1], cells)

    def _evaluate(self, function: Callable[..., ArrayLike], x: Array, *t: float) -> Array:
        """Return a function's values, or NaN where it fails. If that matters, the run will say so."""
        with suppress(Exception):
            return data.evaluate("data", function, x, *t)
        return np.array(np.nan)

    def _compare(
        self, name: str, function: Callable[..., Array], moments: list[tuple[float, ...]], cells: slice | Indices
    ) -> None:
        integrals = np.array([self._integrals(function, t, cells) for t in moments])
        faint = _FAINT * np.nan_to_num(integrals[:, 0], posinf=0).max()
        for t, (size, misfit, amount, nodal_amount) in zip(moments, integrals, strict=True):
            wrong = misfit > _MOST * size or (misfit > _SHAPE * size and abs(amount - nodal_amount) > _AMOUNT * size)
            if wrong and size > faint and not self._is_random(function, t):
                self._warn_of_amount(name, "the nodes", amount, nodal_amount)
                return

    def _integrals(self, function: Callable[..., Array], t: tuple[float, ...], cells: slice | Indices) -> Array:
        """Return the integrals of |f|, of its distance from its interpolant, of f, and of that interpolant."""
        samples, nodal = self._samples, self._problem.initial.copy()
        nodal.x.array[:] = self._evaluate(function, self._problem.points.T, *t)
        true, seen = samples.shaped(self._evaluate(function, samples.x, *t))[cells], samples.of(nodal)[cells]
        weights = samples.weights[cells]
        integrals = [np.vdot(weights, one) for one in (np.abs(true), np.abs(true - seen), true, seen)]
        return totals(self._field.comm, integrals)

    def _is_random(self, function: Callable[..., Array], t: tuple[float, ...]) -> bool:
        """Noise has no shape for a mesh to miss. Its values change from call to call, or with the order of points."""
        x = self._samples.x
        values, backwards = (self._evaluate(function, points, *t) for points in (x, x[:, ::-1]))
        values, again = np.ravel(values), np.ravel(backwards)[::-1]
        differs = ~np.isclose(values, again, rtol=1e-6, atol=0, equal_nan=True)
        return total(self._field.comm, differs.sum() - _NOISY * np.count_nonzero(values)) > 0

    def _compare_amounts(self, datum: Datum, function: Callable[..., Array], cells: slice | Indices) -> None:
        mesh, samples = self._problem.mesh, self._samples
        degree = ufl.algorithms.estimate_total_polynomial_degree(datum) + self._problem.degree
        if degree > 2 * _MOST_PER_AXIS or (used := self._coarser(degree)) is None:
            return
        both = samples, used
        true, seen = (one.shaped(self._evaluate(function, one.x))[cells] * one.weights[cells] for one in both)
        size, amount, found = (total(mesh.comm, one.sum()) for one in (np.abs(true), true, seen))
        if abs(amount - found) > _AMOUNT * size > 0:
            self._warn_of_amount("source", "the quadrature points", amount, found)

    def _warn_of_amount(self, name: str, points: str, amount: float, seen: float) -> None:
        self._warn(name, f"its integral is about {amount:.3g}, but {points} see {seen:.3g} and miss much of its shape")

    def _warn(self, name: str, evidence: str) -> None:
        remedy = "refine the mesh there, or give it by region" + (", or as a PointSource" if name == "source" else "")
        message = UnresolvedData(f"the mesh is too coarse to hold the {name}: {evidence}; {remedy}")
        self._notices.add(message, topic=f"coverage of the {name} of field {self._field.number}")


def as_function(datum: Datum) -> Callable[..., Array] | None:
    """Return a callable, or a UFL formula in x, as a function of x and perhaps t."""
    return as_formula(datum) if data.is_symbolic(datum) else datum if callable(datum) else None  # type: ignore[return-value]
