"""The solution of a reduced model in closed form, for data that is constant between jumps."""

import math
from typing import NamedTuple

import numpy as np

from ...checks import Array
from ...errors import Unsuitable
from ...timestepping.adaptive import FINEST_AFTER_JUMP, FINEST_AT_START, Adaptive
from ...timestepping.clock import Clock
from ...timestepping.inversion import Inversion, can_invert
from ...timestepping.kernels import Kernel
from .model import Model

_FIRST_RATIO = 3.0  # of the times since a jump, before they are refined
_DEGREE = 5  # of the polynomials by which the rows will be interpolated
_MISFIT = 10.0  # times rtol: how well a row must follow from its neighbours, which is ten times worse than between rows
_REFINEMENTS = 12
_MOST_ROWS = 50_000
_FLOOR = 1e-3  # of the size to come, for a solution that starts from zero
_UNDERFLOW = 1e-270


class Piece(NamedTuple):
    """The coordinates of the data, from `start` until the next piece."""

    start: float
    loads: Array
    walls: Array


class Solution:
    """A sum of responses to the jumps in the data. Each mode's response is a Laplace inversion with so many `nodes`."""

    def __init__(self, model: Model, kernel: Kernel, pieces: list[Piece], nodes: int) -> None:
        self._model, self.clock = model, Clock([kernel])
        self._rates, self._vectors, inverse = model.modes
        if not can_invert(kernel, self._rates):
            raise Unsuitable
        self._inversion = Inversion(kernel, self._rates, nodes)
        self._starts = np.array([piece.start for piece in pieces])
        forcings, walls = zip(*(model.forcing(piece.loads, piece.walls) for piece in pieces), strict=True)
        self._forcings, self._walls = np.array(forcings) @ inverse.T, np.array(walls)
        self._initial = inverse @ model.initial[: model.size]

    def at(self, times: Array) -> tuple[Array, Array]:
        """The states and their fractional derivatives, a row for each time."""
        rates, piece = self._rates, self._starts.searchsorted(times) - 1
        changes = np.diff(self._forcings, axis=0, prepend=0)
        wall_changes = np.diff(self._walls, axis=0, prepend=self._model.initial[None, self._model.size :])
        risen, lacking, latest = (np.zeros((times.size, rates.size), rates.dtype) for _ in range(3))
        wall_derivative = np.zeros((times.size, self._walls.shape[1]))
        for number, start in enumerate(self._starts):
            later = slice(int(piece.searchsorted(number)), None)
            relaxation, rise, kernel = self._inversion(times[later] - start)
            if number == 0:
                free = self._initial * relaxation
            if not (self._forcings.any() or wall_changes.any()):
                return self._join(free, self._walls[piece]), self._join(-rates * free, wall_derivative)
            risen[later] += changes[number] * rise
            lacking[later] += changes[number] * relaxation
            wall_derivative[later] += wall_changes[number] * kernel
            latest[later] = relaxation
        # Once a mode has mostly relaxed, what it lacks of its steady value is known to more digits than what it has.
        forced = np.where(
            np.abs(latest) < 1 / 2, (self._forcings[piece] - lacking) / np.where(rates == 0, 1, rates), risen
        )
        return self._join(free + forced, self._walls[piece]), self._join(lacking - rates * free, wall_derivative)

    def _join(self, modal: Array, walls: Array) -> Array:
        return np.hstack(((modal @ self._vectors.T).real, walls))


def sizes(states: Array) -> Array:
    """The length of each row, without overflow."""
    scale = np.abs(states).max(axis=1, keepdims=True, initial=0) + _UNDERFLOW**1.1
    return scale[:, 0] * np.linalg.norm(states / scale, axis=1)


def scales(states: Array, times: Array, targets: Array, initial: Array, smallest: float) -> Array:
    """What errors are measured against: the size of the state, but no less than a floor while it rises from zero."""
    size = sizes(states)
    floor = np.zeros_like(size)
    if not initial.any():
        floor = _FLOOR * np.interp(targets[targets.searchsorted(times)], times, size)
        floor *= ~np.logical_or.accumulate(size > floor)
    return np.maximum(np.maximum(size, np.append(size[:1], size[:-1])), floor) + smallest + _UNDERFLOW


def report_times(
    solution: Solution, starts: list[float], targets: Array, initial: Array, scheme: Adaptive, smallest: float
) -> Array:
    """The targets, and enough times between them that polynomials through the rows are right to the tolerance."""
    rows = []
    for start, end in zip(starts, [*starts[1:], targets.item(-1)], strict=True):
        first = targets[targets > start][0] - start
        finest = min(max(FINEST_AFTER_JUMP * start, FINEST_AT_START * first), first / 1e3)
        count = math.ceil(math.log((end - start) / finest, _FIRST_RATIO))
        since = np.geomspace(finest, end - start, max(count, _DEGREE + 2))
        for refinement in range(_REFINEMENTS):
            times = np.minimum(start + since, end)
            states = solution.at(times)[0]
            scale = scheme.rtol * scales(states, times, targets, initial, smallest)
            if refinement == 0:  # leave out the time in which nothing happens
                moved = np.flatnonzero(sizes(states - states[0]) > scale)
                kept = slice(min(max(moved[0] - 1, 0) if moved.size else since.size, since.size - _DEGREE - 2), None)
                since, states, scale = since[kept], states[kept], scale[kept]
            parts = np.ceil((_misfits(solution.clock.since(start, since), states) / (_MISFIT * scale[1:])) ** (1 / (_DEGREE + 1))).clip(1, 8)
            if not parts.sum() <= _MOST_ROWS:
                raise Unsuitable
            if parts.max() == 1:
                break
            since = np.exp(np.interp(np.arange(parts.sum() + 1), np.append(0, parts.cumsum()), np.log(since)))
        else:
            raise Unsuitable
        rows.append(start + since[:-1])
    return _merged(np.concatenate(rows), targets[1:])


def _misfits(x: Array, values: Array) -> Array:
    """For each interval, how far a row beside it lies from the polynomial through its neighbours."""
    half = (_DEGREE + 1) // 2
    windows = np.lib.stride_tricks.sliding_window_view(x, _DEGREE + 2)
    windows = windows / windows[:, half, None]
    weights = 1 / (windows[:, :, None] - windows[:, None, :] + np.eye(_DEGREE + 2)).prod(axis=2)
    rows = np.lib.stride_tricks.sliding_window_view(values, _DEGREE + 2, axis=0)
    centred = sizes((rows @ (weights / weights[:, half, None])[..., None])[..., 0])
    padded = np.pad(centred, half, "edge")
    return np.maximum(padded[1:], padded[:-1])


def _merged(own: Array, targets: Array) -> Array:
    """Without those of our own times that crowd a target."""
    after = targets.searchsorted(own).clip(max=targets.size - 1)
    distance = np.minimum(np.abs(targets[after] - own), np.abs(own - targets[(after - 1).clip(min=0)]))
    gaps = np.diff(own, prepend=0.0, append=targets[-1])
    return np.union1d(own[distance > 0.3 * np.minimum(gaps[1:], gaps[:-1])], targets)
