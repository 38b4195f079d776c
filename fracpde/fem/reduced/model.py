"""A linear problem projected on a basis: D y + A y = F a(t) − B g(t), where a and g are the coordinates of the data."""

from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy.linalg import lapack

from ...checks import Array
from ...errors import Unsuitable

_EPS = float(np.finfo(float).eps)


class Projection(NamedTuple):
    """Products of an M-orthonormal basis W with the pieces of an equation. Each has a row for each vector."""

    stiffness: Array  # W K Wᵀ
    loads: Array  # W M times each shape of the load
    walls: Array  # its values at the held unknowns, in the shapes of the wall data
    starts: Array  # W M times the initial data and the initial rate

    def only(self, kept: Array) -> "Projection":
        return Projection(self.stiffness[kept][:, kept], self.loads[kept], self.walls[kept], self.starts[kept])


class Model:
    """The basis is turned so that its first `size` vectors vanish on the walls; y holds their coordinates.

    The others, with coordinates c, are fixed by the wall data. A state is y followed by c.
    """

    def __init__(self, projection: Projection, symmetric: bool, conserves: bool = False) -> None:
        vectors, walls = projection.walls.shape
        self.size, self._symmetric, self._conserves = vectors - walls, symmetric, conserves
        self.rotation, self.from_walls = np.eye(vectors), np.zeros((0, 0))
        if walls:
            q, r = np.linalg.qr(projection.walls, "complete")
            self.rotation, self.from_walls = np.roll(q, -walls, axis=1), np.linalg.inv(r[:walls].T)
        inner = self.rotation[:, : self.size].T
        whole = inner @ projection.stiffness @ self.rotation
        self.matrix, self._coupling = whole[:, : self.size], whole[:, self.size :]
        self._loads = inner @ projection.loads
        self.initial, self.initial_rate = projection.starts.T @ self.rotation

    def forcing(self, loads: Array, walls: Array) -> tuple[Array, Array]:
        """The right-hand side for y, and c, from the coordinates of the data. Each may have a column for each case."""
        c = self.from_walls @ walls
        return self._loads @ loads - self._coupling @ c, c

    @cached_property
    def modes(self) -> tuple[Array, Array, Array]:
        """The eigenvalues of A, its eigenvectors as columns, and their inverse."""
        if not self._symmetric:
            rates, vectors = np.linalg.eig(self.matrix)
            return rates, vectors, np.linalg.inv(vectors)
        # The inverse of A + σ, with σ in the middle of the spectrum, loses half as many digits at its low end.
        diagonal = np.abs(self.matrix.diagonal())
        shift = np.sqrt(diagonal.max() * max(diagonal.min(), _EPS * diagonal.max())) or 1.0
        inverse = np.linalg.inv(self.matrix + shift * np.eye(self.size))
        inverses, vectors = np.linalg.eigh((inverse + inverse.T) / 2)
        rates = 1 / inverses[::-1] - shift
        if self._conserves:
            rates[np.abs(rates).argmin()] = 0
        return rates, vectors[:, ::-1], vectors.T[::-1]

    def step(self, beta: float, b: Array, loads: Array, walls: Array) -> Array:
        """The state with y + β (A y − forcing) = b."""
        forcing, c = self.forcing(loads, walls)
        right = b[: self.size] + beta * forcing
        if self._symmetric:
            rates, vectors, inverse = self.modes
            return np.concatenate((vectors @ (inverse @ right / (1 + beta * rates)), c))
        *_, y, singular = lapack.dgesv(np.eye(self.size) + beta * self.matrix, right)
        if singular:
            raise Unsuitable
        return np.concatenate((y, c))

    def transfer(self, s: Array) -> Array:
        """The Laplace transform of the response to each input, where D is s. In the basis W; (s, vectors, inputs)."""
        loads, walls = self._loads.shape[1], len(self.from_walls)
        inputs = np.eye(loads + walls)
        forcing, c = self.forcing(inputs[:loads], inputs[loads:])
        right = np.column_stack((forcing, self.initial[: self.size], self.initial_rate[: self.size]))
        if self._symmetric:
            rates, vectors, inverse = self.modes
            y = vectors @ ((inverse @ right) / (s[:, None, None] + rates[:, None]))
        else:
            y = np.linalg.solve(s[:, None, None] * np.eye(self.size) + self.matrix, right[None].astype(complex))
        if not walls:
            return y
        return self.rotation[:, : self.size] @ y + self.rotation[:, self.size :] @ np.hstack((c, np.zeros((walls, 2))))
