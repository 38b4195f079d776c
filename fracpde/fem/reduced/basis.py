"""A rational Krylov basis: repeated solves with K + σM, for a few shifts σ that span the spectrum.

The solution's Laplace transform is (K + sM)⁻¹ applied to the data, and these vectors are its Taylor coefficients at
each σ. Vectors are added until that transform has stopped changing, at every s that the run can feel.
"""

import itertools
import math

import numpy as np
from scipy.linalg import solve_triangular

from ...backend.reductions import largest, total, totals
from ...checks import Array
from ...errors import Unsuitable
from ...timestepping.rows import sizes
from .. import options
from ..matrices import Resources
from .equation import LinearEquation, Shapes
from .model import Model, Projection
from .solver import ShiftedSolver
from .spectrum import Spectrum

MOST_VECTORS = 160
_BAND = {True: 400.0, False: 40.0}  # the ratio of rates that one shift serves: with a factorisation, and without
_ROUNDS = 3  # of vectors between two tests
_UNTESTED = {1: 0.6, 2: 0.4, 3: 0.4}  # the share of Chebyshev's bound before the first test, by dimension
_DEPENDENT = 1e-12  # a vector with no more than this left after orthogonalisation adds nothing
# With no more unknowns than this, and than so many times the least number of vectors, it is quicker to take them all.
_MOST_COMPLETE, _WORTH = 300, 3


class Basis:
    """`vectors` are M-orthonormal rows. Those not in `older` were added last, and their effect estimates the error."""

    def __init__(self, equation: LinearEquation, loads: Shapes, walls: Shapes, starts: list[Array]) -> None:
        self._equation, self._loads, self._walls, self._starts = equation, loads, walls, starts
        self._store = np.zeros((MOST_VECTORS + 1, equation.free.size))
        self._stiffness = np.zeros((MOST_VECTORS + 1, MOST_VECTORS + 1))
        self._direct = equation.layout.total <= options.DIRECT_LIMIT[equation.dim] * (1 if equation.symmetric else 5)
        self._count = self._projected = self.solves = 0
        self._inputs = np.array([*(equation.field.masses.diagonal * loads.rows), *map(equation.mass_times, starts)])
        self.older = np.ones(0, bool)
        self._models: dict[tuple[bytes, bool], Model] = {}

    @property
    def vectors(self) -> Array:
        return self._store[: self._count]

    def _add(self, x: Array) -> Array | None:
        """Append what is new in x, and return M times it."""
        equation, comm = self._equation, self._equation.comm
        if not 0 < (scale := largest(comm, x)) < math.inf:
            if scale:
                raise Unsuitable
            return None
        x = x / scale
        weighted = equation.mass_times(x)
        before = total(comm, x @ weighted)
        for _ in range(2):
            x -= totals(comm, self.vectors @ weighted) @ self.vectors
            # Only the walls' own shapes are held. Rounding off them would grow from vector to vector, and then be free.
            x[equation.fixed] = totals(comm, self._walls.rows @ x[equation.fixed]) @ self._walls.rows
            weighted = equation.mass_times(x)
        if (after := total(comm, x @ weighted)) <= _DEPENDENT**2 * before:
            return None
        if self._count == MOST_VECTORS:
            raise Unsuitable
        self._store[self._count] = x / math.sqrt(after)
        self._count += 1
        return weighted

    def model(self, kept: Array | None = None, conserves: bool = False) -> Model:
        """On some of the vectors, or on all. Its modes cost most, so a model that was made for a test is used again."""
        rows = np.arange(self._count)[slice(None) if kept is None else kept]
        if (key := (rows.tobytes(), conserves)) not in self._models:
            self._models[key] = Model(self._projection().only(rows), self._equation.symmetric, conserves)
        return self._models[key]

    def _projection(self) -> Projection:
        equation, vectors, old, count = self._equation, self.vectors, self._projected, self._count
        if count > old:
            new = np.array([equation.stiffness_times(x) for x in vectors[old:]])
            self._stiffness[:count, old:count] = totals(equation.comm, vectors @ new.T)
            if equation.symmetric:
                self._stiffness[old:count, :old] = self._stiffness[:old, old:count].T
            else:
                new = np.array([equation.transpose_times(x) for x in vectors[old:]])
                self._stiffness[old:count, :old] = totals(equation.comm, new @ vectors[:old].T)
            self._projected = count
        inputs, walls = totals(equation.comm, vectors @ self._inputs.T), vectors[:, equation.fixed] @ self._walls.rows.T
        return Projection(self._stiffness[:count, :count], inputs[:, :-2], totals(equation.comm, walls), inputs[:, -2:])

    def build(self, spectrum: Spectrum, tolerance: float, also: list[Array]) -> None:
        """`also` are vectors that it must hold besides."""
        equation, (lowest, highest, s) = self._equation, spectrum
        edges = np.geomspace(lowest, highest, 1 + max(math.ceil(math.log(highest / lowest, _BAND[self._direct])), 1))
        rounds = max(round(_UNTESTED[equation.dim] * _chebyshev_rounds(edges[1] / edges[0], tolerance)), 1)
        least = (rounds + _ROUNDS) * (edges.size - 1)
        if equation.symmetric and equation.comm.size == 1 and equation.free.size <= min(_WORTH * least, _MOST_COMPLETE):
            self._complete()
            return
        chains = [weighted for weighted in map(self._add, self._starts) if weighted is not None]
        with Resources() as resources:
            solver = ShiftedSolver(equation, self._direct, tolerance, resources)
            for band, (low, high) in enumerate(itertools.pairwise(edges)):
                solver.shift_to(math.sqrt(low * high), highest)
                if band == 0:
                    chains += [one for one in map(self._add, self._responses(solver)) if one is not None]
                felt = s[np.abs(s) <= (high if high < highest else math.inf)]
                chains = self._extend(solver, chains, felt, tolerance, rounds)
        older = self._count if not chains else self.older.size
        count = self._count
        for vector in also:
            self._add(vector)
        self.older = np.array([i < older or i >= count for i in range(self._count)], bool)

    def slow_error(self, model: Model, spectrum: Spectrum, tolerance: float) -> float:
        """That of a model's slowest responses, against solves on the mesh. Unlike a twin, these share no rounding."""
        equation = self._equation
        with Resources() as resources:
            solver = ShiftedSolver(equation, self._direct, tolerance, resources)
            solver.shift_to(spectrum.lowest, spectrum.highest)
            responses = [*self._responses(solver), *map(solver.solve, self._inputs[-2:])]
        exact = totals(equation.comm, np.array([equation.mass_times(x) for x in responses]) @ self.vectors.T)
        found = model.transfer(np.array([spectrum.lowest]))[0].real.T
        return float((sizes(found - exact) / (sizes(exact) + 1e-300)).max())

    def _complete(self) -> None:
        """Take every free unknown, and the walls' shapes. Nothing is left out, so a twin has nothing to show."""
        equation, size = self._equation, self._equation.free.size
        walls = np.zeros((len(self._walls.rows), size))
        walls[:, equation.fixed] = self._walls.rows
        rows = np.vstack((np.eye(size)[equation.free != 0], walls))
        if len(rows) == len(walls):
            raise Unsuitable
        root = np.linalg.cholesky(rows @ np.array([equation.mass_times(row) for row in rows]).T)
        self._store, self._count = solve_triangular(root, rows, lower=True), len(rows)
        self._stiffness, self.older = np.zeros((self._count, self._count)), np.ones(self._count, bool)

    def _responses(self, solver: ShiftedSolver) -> list[Array]:
        """The response to each shape of the data."""
        equation, responses = self._equation, [solver.solve(load) for load in self._inputs[:-2]]
        for shape in self._walls.rows:
            held = np.bincount(equation.fixed, shape, equation.free.size) + 0.0
            responses.append(
                held - solver.solve(equation.stiffness_times(held) + solver.shift * equation.mass_times(held))
            )
        return responses

    def _extend(
        self, solver: ShiftedSolver, chains: list[Array], s: Array, tolerance: float, rounds: int
    ) -> list[Array]:
        """Continue each chain until the transform at `s` has settled. A chain that runs dry has settled for good."""
        before = None
        while chains:
            for _ in range(rounds):
                self.solves += len(chains)
                chains = [weighted for one in chains if (weighted := self._add(solver.solve(one))) is not None]
            if self._count <= len(self._walls.rows):
                raise Unsuitable
            now, rounds = self.model().transfer(s), _ROUNDS
            if before is not None:
                change = now.copy()
                change[:, : before.shape[1]] -= before
                if (np.linalg.norm(change, axis=1) <= tolerance * np.linalg.norm(now, axis=1)).all():
                    self.older = np.ones(before.shape[1], bool)
                    break
            before = now
        return chains


def _chebyshev_rounds(ratio: float, tolerance: float) -> float:
    """What Chebyshev's bound asks for a band of rates in this ratio."""
    root = max(ratio, 2.0) ** 0.25
    return math.log(tolerance) / math.log((root - 1) / (root + 1))
