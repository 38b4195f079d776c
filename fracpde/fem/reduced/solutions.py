"""A reduced model has a solution in closed form if its data is constant between jumps."""

import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import scipy.linalg

from ...checks import Array
from ...errors import Unsuitable
from ...timestepping.kernels import Caputo, Complex, Kernel
from ...timestepping.laplace.inversion import Inversion, hyperbola, windows
from ...timestepping.protocols import Index
from .model import ReducedModel

_SECTORS = math.radians(60), math.radians(86)  # the narrowest that holds a flow's resolvent, and the widest affordable
_MARGIN = 0.3  # of the angle between the poles and the imaginary axis


class Piece(NamedTuple):
    """The data has these coordinates from `start` until the next piece."""

    start: float
    loads: Array
    dirichlet: Array


class ModalSolution:
    """It sums the responses to the jumps in the data. Each mode's response is a Laplace inversion of its own."""

    def __init__(self, model: ReducedModel, kernel: Kernel, pieces: list[Piece], digits: float) -> None:
        self._model = model
        self.exact = kernel == Caputo(1)  # whether it needs no inversion, so that `digits` has no effect
        self._rates, self._vectors, inverse = model.modes
        self._inversion = Inversion(kernel, self._rates, digits)
        self._starts = np.array([piece.start for piece in pieces])
        forcings, dirichlet = zip(*(model.forcing(piece.loads, piece.dirichlet) for piece in pieces), strict=True)
        self._forcings, self._dirichlet = np.array(forcings) @ inverse.T, np.array(dirichlet)
        self._initial = inverse @ model.initial[: model.size]

    def at(self, times: Array) -> Array:
        """Return the states, a row for each time."""
        rates, piece = self._rates, self._starts.searchsorted(times) - 1
        if not self._forcings.any():
            return self._join(self._initial * self._inversion.responses(times, forced=False)[0], self._dirichlet[piece])
        risen, lacking, latest = (np.zeros((times.size, rates.size), rates.dtype) for _ in range(3))
        for number, change in enumerate(np.diff(self._forcings, axis=0, prepend=0)):
            if not times[later := slice(int(piece.searchsorted(number)), None)].size:
                break
            relaxation, rise = self._inversion.responses(times[later] - self._starts[number], forced=True)
            if number == 0:
                free = self._initial * relaxation
            risen[later] += change * rise
            lacking[later] += change * relaxation
            latest[later] = relaxation
        # Once a mode has mostly relaxed, what it lacks of its steady value is known to more digits than what it has.
        relaxed = (self._forcings[piece] - lacking) / np.where(rates == 0, 1, rates)
        forced = np.where(np.abs(latest) < 1 / 2, relaxed, risen)
        return self._join(free + forced, self._dirichlet[piece])

    def derivatives(self, times: Array) -> Array:
        """Return the fractional derivatives of the states."""
        modal = np.zeros((times.size, self._rates.size), self._rates.dtype)
        dirichlet = np.zeros((times.size, self._dirichlet.shape[1]))
        changes = np.diff(self._forcings, axis=0, prepend=[self._rates * self._initial])
        dirichlet_changes = np.diff(self._dirichlet, axis=0, prepend=self._model.initial[None, self._model.size :])
        for start, change, dirichlet_change in zip(self._starts, changes, dirichlet_changes, strict=True):
            if (later := times > start).any():
                modal[later] += change * self._inversion.responses(times[later] - start, forced=False)[0]
                dirichlet[later] += np.outer(self._inversion.kernel(times[later] - start), dirichlet_change)
        return self._join(modal, dirichlet)

    def _join(self, modal: Array, dirichlet: Array) -> Array:
        return np.hstack(((modal @ self._vectors.T).real, dirichlet))


class SchurSolution:
    """It serves a flow, whose eigenvectors are too nearly parallel to use, by inverting the whole resolvent."""

    exact = False

    def __init__(self, model: ReducedModel, kernel: Kernel, pieces: list[Piece], digits: float) -> None:
        self._model, self._kernel = model, kernel
        self._triangle, self._vectors = scipy.linalg.schur(model.matrix, "complex")
        rates = self._triangle.diagonal()
        # The poles lie where z k̂(z) = −λ, and |arg z k̂(z)| is at most α |arg z|.
        alpha = kernel.alpha if isinstance(kernel, Caputo) else 1.0
        poles = math.pi - (math.pi - np.abs(np.angle(rates + 1e-14 * np.abs(rates).max())).max()) / alpha
        if (sector := max(poles + _MARGIN * (math.pi / 2 - poles), _SECTORS[0])) > _SECTORS[1]:
            raise Unsuitable("the poles lie too near the imaginary axis")
        self._path, self._weights = hyperbola(digits, sector)
        self._starts = np.array([piece.start for piece in pieces])
        self._data = np.array([np.append(piece.loads, piece.dirichlet) for piece in pieces])
        shapes, loads = np.eye(self._data.shape[1]), pieces[0].loads.size
        self._forcings, self._dirichlet = (part.T for part in model.forcing(shapes[:loads], shapes[loads:]))
        self._inputs = np.vstack((self._forcings, model.initial[: model.size])) @ self._vectors.conj()
        self._tables: dict[float, tuple[Complex, Complex]] = {}

    def _table(self, start: float) -> tuple[Complex, Complex]:
        """Return the rule's terms in a window: for each input's response as (inputs, nodes, size), and for k."""
        if start not in self._tables:
            z, weights = self._path / start, self._weights / start
            transform = self._kernel.laplace(z + self._kernel.tempering)
            used = self._inputs.any(axis=1)
            x = np.repeat(self._inputs[used].T[:, :, None], z.size, axis=2)
            pivots, flat = 1 / (z * transform + self._triangle.diagonal()[:, None]), x.reshape(len(x), -1)
            for row in reversed(range(len(x))):
                flat[row] -= self._triangle[row, row + 1 :] @ flat[row + 1 :]
                x[row] *= pivots[row]
            terms = np.zeros((len(used), z.size, len(x)), complex)
            terms[used] = x.transpose(1, 2, 0)
            terms[:-1] *= (weights / z)[:, None]
            terms[-1] *= (weights * transform)[:, None]
            self._tables[start] = terms, weights * transform
        return self._tables[start]

    def at(self, times: Array) -> Array:
        """Return the states, a row for each time."""
        y = np.zeros((times.size, self._model.size), complex)
        changes = np.diff(self._data, axis=0, prepend=0)
        for number, rows, start, growth in self._windows(times):
            y[rows] += growth @ np.tensordot(np.append(changes[number], number == 0), self._table(start)[0], 1)
        dirichlet = (self._data @ self._dirichlet)[self._starts.searchsorted(times) - 1]
        return np.hstack(((y @ self._vectors.T).real, dirichlet))

    def derivatives(self, times: Array) -> Array:
        """Return the fractional derivatives of the states."""
        model = self._model
        changes = np.diff(self._data @ self._dirichlet, axis=0, prepend=model.initial[None, model.size :])
        dirichlet = np.zeros((times.size, changes.shape[1]))
        for number, rows, start, growth in self._windows(times) if self._kernel != Caputo(1) else ():
            dirichlet[rows] += np.outer((growth @ self._table(start)[1]).real, changes[number])
        forcings = (self._data @ self._forcings)[self._starts.searchsorted(times) - 1]
        return np.hstack((forcings - self.at(times)[:, : model.size] @ model.matrix.T, dirichlet))

    def _windows(self, times: Array) -> Iterator[tuple[int, Index, float, Complex]]:
        """Yield for each jump and each window after it: the jump's number, the rows, the start, and e^(zt)."""
        for number, begin in enumerate(self._starts.tolist()):
            later = np.flatnonzero(times > begin)
            for start, rows in windows(since := times[later] - begin) if later.size else ():
                yield number, later[rows], start, np.exp(since[rows, None] / start * self._path)


type LaplaceSolution = ModalSolution | SchurSolution
