"""The error of a solve, from another one of a lower degree and a looser time tolerance on the same mesh."""

from functools import reduce
from typing import NamedTuple

import numpy as np

from ...backend.cells import cell_nodes, owned_cells
from ...backend.reductions import bounds, largest, total
from ...backend.types import Function
from ...callables import may_read
from ...checks import Array
from ...fem.base.points import point_weights
from ...fem.functionals.distance import carrier
from ...model import data
from ...model.coupled import Coupled, fields_of
from ...model.problem import Problem
from ...model.records import Mass, Outflow, PointValue
from ...model.sources import PointSource
from ...run.result import Result
from . import columns
from .forms import OperatorForms
from .indicators import MOST_SHARE, Comparer, Indicators, Roughness, predicted, worst
from .jumps import jump_errors
from .selections import LocalSizes, selection_errors
from .study import Study

_LEAST_SHARE = {2: 1 / 4, 3: 1 / 8}  # by degree; a weak singularity can hide under a smooth background
_COLUMN_SHARE = 1 / 3  # at least, since one number can come out nearly right by chance at the lower degree
_NORM_BY_CHANCE, _RECORD_BY_CHANCE = 1 / 3, 1 / 300  # of the field's error: the least claimed, for the same reason
_EARLIER = 0.1  # the weight of a state between the requested times, whose error has time to fade
_RISING = 1e-3  # of the largest norm still to come
_MOMENTS, _SMOOTH_STRIDE = 12, 4  # of each kind; a source's smooth part is judged at every fourth
_KINK_SHARE, _ON_A_NODE = 0.5, 1e-9  # of the range of u in a cell, and of the cell's length
_LEVELS = 1e-2, 0.1  # a field's range over its size: below the first it is on a high level, above the second on none
_STILL = 1e-6  # of a field's size: the least that a record of it is relative to
_AT_REST = 1e-8  # of that size: a smaller range is the rounding of the solves, and no change to be resolved
_NEGLIGIBLE = 1e-10  # of a field's largest value


class Estimate(NamedTuple):
    errors: dict[str, float]  # of the higher degree
    lower_error: float
    share: float
    cells: Indicators
    scales: dict[str, Array]
    jump_gain: float  # the most that a column magnifies the error of the jumps


class Assessment:
    """What a result shows of its own error. `lower` is its problem at one degree less.

    The result holds the states at the requested times, and at others, which only help to find where the error arises.
    """

    def __init__(self, result: Result, lower: Problem | Coupled, study: Study) -> None:
        self._record, self._times, self._smallest = study.record, study.times, study.smallest
        self.result, self.lower, self._comm = result, lower, lower.mesh.comm
        fields = fields_of(lower).items()
        self._fields = {name: _FieldEstimate(name, result, problem, study) for name, problem in fields}
        self.cells = reduce(worst, [field.cells for field in self._fields.values()])
        self.forecast = max(field.forecast for field in self._fields.values())
        """Of the error in the field: good to a factor of a few, which is enough to refine on."""
        self.levelled = [name for name, field in self._fields.items() if field.unlevelled < 1]
        self.jump_error = sum(field.jump_error for field in self._fields.values())
        self.jumps = np.sum([field.jump_cells.spreading for field in self._fields.values()], axis=0)  # by cell

    def against(self, lower: Result, least_share: float, time_error: float, responses: dict[str, Array]) -> Estimate:
        """The errors, from the difference to a result of the lower degree, or on a mesh twice as coarse.

        The error of the jumps is a share of each column, or of its response to the data if that is larger.
        """
        fields, times, cells, record = self._fields, self._times, self.cells, self._record
        least_share = max(least_share, _LEAST_SHARE[next(iter(fields.values())).problem.degree])
        compared = {name: field.compare(lower[name] if name else lower, least_share) for name, field in fields.items()}
        errors = {f"{name}.u" if name else "u": error for name, (_, error) in compared.items()}
        share = max(least_share, *(error / (difference or 1.0) for difference, error in compared.values()))
        points = {name: what for name, what in record.items() if isinstance(what, PointValue)}
        owners = {name: fields[what.field or next(iter(fields))] for name, what in points.items()}
        floors = {name: _NEGLIGIBLE * field.largest for name, field in owners.items()}
        highest = max(field.largest for field in fields.values())
        scales = columns.scales(self.result, times, floors, self._smallest, highest)
        for name, what in record.items():
            if isinstance(what, Mass | PointValue):
                field = fields[what.field or next(iter(fields))]
                scales[name] *= field.unlevelled if name in points or field.problem.storage is None else 1.0
        differences, errors["u"] = columns.differences(lower, self.result, times, scales), max(errors.values())
        for name, difference in differences.items():
            by_chance = errors["u"] * (_RECORD_BY_CHANCE if name in record else _NORM_BY_CHANCE)
            errors[name] = max(max(share, _COLUMN_SHARE) * difference, by_chance)
            if name in points:
                near = owners[name].near(points[name], scales[name], least_share)
                errors[name], cells = max(errors[name], largest(self._comm, near.local)), worst(cells, near)
        lower_error = max(*differences.values(), *(difference for difference, _ in compared.values()))
        gains = {name: max((amount / scales[name]).max(), 1.0) for name, amount in responses.items()}
        gains["u"] = max((gain for name, gain in gains.items() if name not in record), default=1.0)
        errors = {name: error + time_error + gains.get(name, 1.0) * self.jump_error for name, error in errors.items()}
        # A forecast that has proved too high must not draw the refinement away from the jumps, whose error is known.
        jump_gain = max(gains.values())
        weight = jump_gain * max(self.forecast / max(errors.values()), 1.0)
        for field in fields.values():
            cells = worst(cells, field.jump_cells, weight) if field.jump_error and weight > 1 else cells
        return Estimate(errors, lower_error, share, cells, scales, jump_gain)


class _FieldEstimate:
    """One field, over all times."""

    def __init__(self, name: str, result: Result, lower: Problem, study: Study) -> None:
        times, record = study.times, study.record
        self._result, self._rough, self._times = result[name] if name else result, lower, times.tolist()
        self.problem: Problem = self._result.problem  # type: ignore[assignment]
        self._comm, self._comparer = lower.mesh.comm, Comparer(lower.function_space, self.problem.function_space)
        kept = np.array(sorted(t for t in result.kept.states if t > 0))
        states: list[Function] = [self._result.at(t) for t in kept]
        peaks, wanted = np.array([largest(self._comm, u.x.array) for u in states]), np.isin(kept, times)
        self.largest, root = peaks.max(), np.sqrt(total(self._comm, self._comparer.volumes.sum()))
        to_come = root * np.maximum.accumulate((peaks * wanted)[::-1])[::-1]
        self._requested: list[Roughness] = []
        self._gaps: tuple[Array, ...] = ()  # to the lower degree in each cell, once `compare` has been given it
        moments, forms = _moments(result.times), OperatorForms(self.problem, list(result.fields))
        span = np.ptp([bounds(self._comm, u.x.array) for u in (self.problem.initial, *states)])
        share = span / (self.largest or 1.0)
        ramp = np.interp(share, (_STILL, *_LEVELS), (_STILL, _LEVELS[0], 1.0))
        self.unlevelled = 1.0 if share < _AT_REST else float(ramp)
        """On a high level, this share of a value is what its error is relative to."""
        sizes = self._comparer.volumes, self._comparer.widths
        fluxes = any(isinstance(one, Outflow) for one in record.values())
        jumps = jump_errors(self.problem, forms, moments, *sizes, fluxes or (bool(record) and self.unlevelled < 1))
        jumps += selection_errors(self.problem, record.values(), *sizes, self._local_sizes())
        self.jump_error = total(self._comm, jumps.sum())
        self.jump_cells = Indicators(0 * jumps, jumps, np.full(jumps.size, MOST_SHARE))
        self.cells = worst(self._data(moments), self.jump_cells)
        for t, u, size, is_wanted in zip(kept.tolist(), states, to_come, wanted, strict=True):
            least_size = size * (_RISING if is_wanted else _EARLIER)
            roughness = self._comparer.roughness(u, least_size, study.smallest, forms.has_gradient)
            weight = 1.0 if is_wanted else _EARLIER * t / times[times.searchsorted(t)]
            self.cells = worst(self.cells, roughness.cells, weight)
            if is_wanted:
                self._requested.append(roughness)
        self.forecast = predicted(self._comm, self.cells.local, self.cells.spreading)

    def _local_sizes(self) -> LocalSizes:
        dofs = self.problem.function_space.dofmap.list[: owned_cells(self.problem.mesh)]
        states: list[Function] = [self._result.at(t) for t in self._times]
        values = np.array([u.x.array[dofs] for u in states])
        size = np.maximum(np.abs(values).max(axis=2), _RISING * self.largest)
        return LocalSizes(size * self.unlevelled, np.ptp(values, axis=2))

    def compare(self, lower: Result, least_share: float) -> tuple[float, float]:
        """The largest difference at the requested times, and the largest error."""
        pairs, at = zip(self._times, self._requested, strict=True), lower.at
        if (space := lower.problem.function_space).mesh is not self.problem.mesh:  # type: ignore[union-attr]
            carry = carrier(space, self.problem.initial.copy())
            at = lambda t: carry(lower.at(t))  # noqa: E731
        compared = [self._comparer.difference(at(t), self._result.at(t), one.size) for t, one in pairs]
        differences, self._gaps = zip(*compared, strict=True)
        # An error that arose earlier or in the data has spread, and looks smooth, but one more degree does not cure it.
        inherited = min(total(self._comm, self.cells.spreading.sum()) / (max(differences) or 1.0), MOST_SHARE)
        shares = [max(one.share, least_share, inherited) for one in self._requested]
        return max(differences), float(np.multiply(differences, shares).max())

    def _data(self, moments: list[float]) -> Indicators:
        pair = self._rough, self.problem
        cells = self._comparer.data(*(problem.initial for problem in pair))
        for source in self.problem.sources:
            if callable(source) and not data.is_symbolic(source):
                for t in moments[::_SMOOTH_STRIDE] if may_read(source, 1) else moments[:1]:
                    cells = worst(cells, self._comparer.data(*(_interpolant(problem, source, t) for problem in pair)))
        return cells

    def near(self, point: PointValue, scales: Array, least_share: float) -> Indicators:
        """The error in the cells that hold a point, beside the size of the value there."""
        problem = self.problem
        touched = problem.initial.copy()
        weights = point_weights("PointValue x", point.x, problem)
        touched.x.array[: weights.size] = np.abs(weights) > 1e-9
        touched.x.scatter_forward()
        counts = touched.x.array[problem.function_space.dofmap.list[: owned_cells(problem.mesh)]].sum(axis=1)
        holds = counts == largest(self._comm, counts)
        rows = zip(self._requested, self._gaps, scales, strict=True)
        each = [holds * gaps * np.maximum(one.cells.share, least_share) / scale for one, gaps, scale in rows]
        local = np.maximum(np.max(each, axis=0) / 2, holds * self._kinks(scales))
        return Indicators(local, 0 * local, self._requested[-1].cells.share)

    def _kinks(self, scales: Array) -> Array:
        """Return the error in each interval with a point source inside it, whose kink all degrees round off alike."""
        mesh = self.problem.mesh
        ends, errors = cell_nodes(mesh)[:, :, 0], np.zeros(owned_cells(mesh))
        for source in (one for one in self.problem.sources if isinstance(one, PointSource) and mesh.topology.dim == 1):
            offsets = (ends - np.ravel(source.x)[0]) / np.ptp(ends, axis=1, keepdims=True)
            is_inside = (offsets.min(axis=1) < -_ON_A_NODE) & (offsets.max(axis=1) > _ON_A_NODE)
            dofs = self.problem.function_space.dofmap.list[: errors.size]
            for t, scale in zip(self._times, scales, strict=True):
                u: Function = self._result.at(t)
                errors = np.maximum(errors, _KINK_SHARE * is_inside * np.ptp(u.x.array[dofs], axis=1) / scale)
        return errors


def _moments(steps: Array) -> list[float]:
    """When to look at the data: evenly through the run, and evenly through its steps, which crowd at a pulse."""
    shares = (np.arange(_MOMENTS) + 1 / 2) / _MOMENTS
    return np.union1d(steps[-1] * shares, np.interp(shares, np.linspace(0, 1, steps.size), steps)).tolist()


def _interpolant(problem: Problem, source: object, t: float) -> Function:
    datum = data.NodalData("source", source, problem.initial, problem.points)
    datum.update(t)
    return datum.function
