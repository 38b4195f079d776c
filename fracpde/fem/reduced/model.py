"""On a basis, a linear problem is D y + A y = F a(t) − B g(t), where a and g are the coordinates of the data."""

from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy.linalg import lapack

from ...checks import EPS, Array
from ...errors import Unsuitable


class Projection(NamedTuple):
    """These are the products of an M-orthonormal basis W with the pieces of an equation, a row for each vector."""

    stiffness: Array  # W K Wᵀ
    loads: Array  # W M times each shape of the load
    dirichlet: Array  # its values at the Dirichlet unknowns, in the shapes of their data
    starts: Array  # W M times the initial data and the initial rate

    def only(self, kept: Array) -> "Projection":
        return Projection(self.stiffness[kept][:, kept], self.loads[kept], self.dirichlet[kept], self.starts[kept])


class ReducedModel:
    """The basis is turned so that its first `size` vectors vanish at the Dirichlet unknowns; y is their part.

    The others, with coordinates c, are fixed by the Dirichlet data. A state is y followed by c.
    """

    def __init__(self, projection: Projection, symmetric: bool, conserves: bool = False) -> None:
        vectors, dirichlet = projection.dirichlet.shape
        self.size, self._symmetric, self._conserves = vectors - dirichlet, symmetric, conserves
        self.rotation, self.from_dirichlet = np.eye(vectors), np.zeros((0, 0))
        if dirichlet:
            q, r = np.linalg.qr(projection.dirichlet, "complete")
            self.rotation, self.from_dirichlet = np.roll(q, -dirichlet, axis=1), np.linalg.inv(r[:dirichlet].T)
        inner = self.rotation[:, : self.size].T
        whole = inner @ projection.stiffness @ self.rotation
        self.matrix, self._coupling = whole[:, : self.size], whole[:, self.size :]
        self._loads = inner @ projection.loads
        self.initial, self.initial_rate = projection.starts.T @ self.rotation

    def forcing(self, loads: Array, dirichlet: Array) -> tuple[Array, Array]:
        """Return the right-hand side for y, and c, from the data's coordinates, with any number of columns."""
        c = self.from_dirichlet @ dirichlet
        return self._loads @ loads - self._coupling @ c, c

    @cached_property
    def modes(self) -> tuple[Array, Array, Array]:
        """Return the eigenvalues of A, its eigenvectors as columns, and their inverse."""
        if not self._symmetric:
            rates, vectors = np.linalg.eig(self.matrix)
            return rates, vectors, np.linalg.inv(vectors)
        # The inverse of A + σ, with σ in the middle of the spectrum, loses half as many digits at its low end.
        diagonal = np.abs(self.matrix.diagonal())
        shift = np.sqrt(diagonal.max() * max(diagonal.min(), EPS * diagonal.max())) or 1.0
        inverse = np.linalg.inv(self.matrix + shift * np.eye(self.size))
        inverses, vectors = np.linalg.eigh((inverse + inverse.T) / 2)
        rates = 1 / inverses[::-1] - shift
        if self._conserves:
            rates[np.abs(rates).argmin()] = 0
        return rates, vectors[:, ::-1], vectors.T[::-1]

    def step(self, beta: float, b: Array, loads: Array, dirichlet: Array) -> Array:
        """Return the state with y + β (A y − forcing) = b."""
        forcing, c = self.forcing(loads, dirichlet)
        right = b[: self.size] + beta * forcing
        if self._symmetric:
            rates, vectors, inverse = self.modes
            return np.concatenate((vectors @ (inverse @ right / (1 + beta * rates)), c))
        *_, y, singular = lapack.dgesv(np.eye(self.size) + beta * self.matrix, right)
        if singular:
            raise Unsuitable("a step on the basis is singular")
        return np.concatenate((y, c))

    def transfer(self, s: Array) -> Array:
        """Return the transformed response to each input where D is s, in the basis W and as (s, vectors, inputs)."""
        loads, dirichlet = self._loads.shape[1], len(self.from_dirichlet)
        inputs = np.eye(loads + dirichlet)
        forcing, c = self.forcing(inputs[:loads], inputs[loads:])
        right = np.column_stack((forcing, self.initial[: self.size], self.initial_rate[: self.size]))
        if self._symmetric:
            rates, vectors, inverse = self.modes
            y = vectors @ ((inverse @ right) / (s[:, None, None] + rates[:, None]))
        else:
            y = np.linalg.solve(s[:, None, None] * np.eye(self.size) + self.matrix, right[None].astype(complex))
        if not dirichlet:
            return y
        c = np.hstack((c, np.zeros((dirichlet, 2))))
        return self.rotation[:, : self.size] @ y + self.rotation[:, self.size :] @ c
