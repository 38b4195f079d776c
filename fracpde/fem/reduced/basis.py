"""A rational Krylov basis comes from repeated solves with K + σM, for a few shifts σ that span the spectrum.

The solution's Laplace transform is (K + sM)⁻¹ applied to the data, and these vectors are its Taylor coefficients at
each σ. Vectors are added until that transform has stopped changing, at every s that the run can feel.
"""

import itertools
import math
from typing import NamedTuple

import numpy as np
from scipy.linalg import solve_triangular

from ...backend.reductions import bounds, largest, total, totals
from ...checks import Array
from ...errors import Unsuitable
from ...timestepping.kernels import Kernel, highest_order
from ...timestepping.laplace.dense_output import sizes
from ..base.matrices import Resources
from ..solvers import options
from .data import Shapes
from .equation import LinearEquation
from .model import Projection, ReducedModel
from .solver import ShiftedSolver

MOST_VECTORS = 160
_BAND = {True: 400.0, False: 40.0}  # the ratio of rates that one shift serves: with a factorisation, and without
_ROUNDS = 3  # of vectors between two tests
_UNTESTED = {1: 0.6, 2: 0.4, 3: 0.4}  # the share of Chebyshev's bound before the first test, by dimension
_DEPENDENT = 1e-12  # a vector with no more than this left after orthogonalisation adds nothing
# With no more unknowns than this, and than so many times the least number of vectors, it is quicker to take them all.
_MOST_COMPLETE, _WORTH = 300, 3
_POINTS_PER_DECADE = 3  # of the values of s at which the transform is tested


class Rates(NamedTuple):
    """A linear run can feel only this range of decay rates."""

    lowest: float
    highest: float
    felt: Array  # values of s in (K + sM)⁻¹


def rates_of(equation: LinearEquation, kernel: Kernel, end: float) -> Rates:
    lowest, highest = _ends(equation)
    s = _felt(kernel, end, highest)
    return Rates(min(max(lowest, abs(s[0])), highest), highest, s)


def _ends(equation: LinearEquation) -> tuple[float, float]:
    """Return rough ends of the spectrum of M⁻¹K, from its diagonal: the slowest mode is as wide as the domain."""
    mass, dim = equation.field.mass, equation.dim
    rates = equation.diagonal / mass.diagonal
    volumes = np.abs(mass.plain_weights) + mass.plain_weights.mean() / 1e3 if rates.size else rates
    highest = (1 if mass.lumped else 2) * 2 * bounds(equation.comm, rates)[1]
    if not 0 < highest < math.inf:
        raise Unsuitable("the operator has no finite, positive rate")
    return bounds(equation.comm, 2 * rates * (volumes / equation.layout.total) ** (2 / dim))[0], highest


def _felt(kernel: Kernel, end: float, highest: float) -> Array:
    """Return s = z k̂(z) along the line of the inversion, from the run's length up to the fastest mode."""
    density = _POINTS_PER_DECADE / min(2 - highest_order(kernel), 1)
    z = (1 + 1j * np.append(0, 10 ** np.arange(0, 280 + min(math.log10(end), 0), 1 / density))) / end
    with np.errstate(all="ignore"):
        s = z * kernel.laplace(z + kernel.tempering)
    s = s[: max(int((np.abs(s) < 10 * highest).sum()), 2)]
    return s[np.unique(np.round(density * np.log10(np.abs(s))), return_index=True)[1]]


class Basis:
    """`vectors` are M-orthonormal rows. Those not in `older` were added last, and their effect estimates the error."""

    def __init__(self, equation: LinearEquation, loads: Shapes, dirichlet: Shapes, starts: list[Array]) -> None:
        self._equation, self._loads, self._dirichlet, self._starts = equation, loads, dirichlet, starts
        self._store = np.zeros((MOST_VECTORS + 1, equation.free.size))
        self._stiffness = np.zeros((MOST_VECTORS + 1, MOST_VECTORS + 1))
        self._direct = equation.layout.total <= options.DIRECT_LIMIT[equation.dim] * (1 if equation.symmetric else 5)
        self._count = self._projected = self.solves = 0
        self._inputs = np.array([*(equation.field.mass.diagonal * loads.rows), *map(equation.mass_times, starts)])
        self.older = np.ones(0, bool)
        self._models: dict[tuple[bytes, bool], ReducedModel] = {}

    @property
    def vectors(self) -> Array:
        return self._store[: self._count]

    def _add(self, x: Array) -> Array | None:
        """Append what is new in x, and return M times it."""
        equation, comm, shapes = self._equation, self._equation.comm, self._dirichlet.rows
        if not 0 < (scale := largest(comm, x)) < math.inf:
            if scale:
                raise Unsuitable("a vector of the basis is not finite")
            return None
        x = x / scale
        weighted = equation.mass_times(x)
        before = total(comm, x @ weighted)
        for _ in range(2):
            x -= totals(comm, self.vectors @ weighted) @ self.vectors
            # Only the Dirichlet data's own shapes are constrained. Round-off beside them would grow, and be free.
            x[equation.constrained] = totals(comm, shapes @ x[equation.constrained]) @ shapes
            weighted = equation.mass_times(x)
        if (after := total(comm, x @ weighted)) <= _DEPENDENT**2 * before:
            return None
        if self._count == MOST_VECTORS:
            raise Unsuitable(f"the basis needs more than {MOST_VECTORS} vectors")
        self._store[self._count] = x / math.sqrt(after)
        self._count += 1
        return weighted

    def model(self, kept: Array | None = None, conserves: bool = False) -> ReducedModel:
        """Return the model on some of the vectors, or on all. Models are kept, since their modes cost most."""
        rows = np.arange(self._count)[slice(None) if kept is None else kept]
        if (key := (rows.tobytes(), conserves)) not in self._models:
            self._models[key] = ReducedModel(self._projection().only(rows), self._equation.symmetric, conserves)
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
        inputs = totals(equation.comm, vectors @ self._inputs.T)
        dirichlet = totals(equation.comm, vectors[:, equation.constrained] @ self._dirichlet.rows.T)
        return Projection(self._stiffness[:count, :count], inputs[:, :-2], dirichlet, inputs[:, -2:])

    def build(self, rates: Rates, tolerance: float, also: list[Array]) -> None:
        """Add vectors until the transform has settled to `tolerance`, and then those in `also`."""
        equation, (lowest, highest, s) = self._equation, rates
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

    def slow_error(self, model: ReducedModel, rates: Rates, tolerance: float) -> float:
        """Return the error of a model's slowest responses against solves on the mesh, which share no round-off."""
        equation = self._equation
        with Resources() as resources:
            solver = ShiftedSolver(equation, self._direct, tolerance, resources)
            solver.shift_to(rates.lowest, rates.highest)
            responses = [*self._responses(solver), *map(solver.solve, self._inputs[-2:])]
        exact = totals(equation.comm, np.array([equation.mass_times(x) for x in responses]) @ self.vectors.T)
        found = model.transfer(np.array([rates.lowest]))[0].real.T
        return float((sizes(found - exact) / (sizes(exact) + 1e-300)).max())

    def _complete(self) -> None:
        """Take every free unknown and the Dirichlet shapes. Nothing is left out, so there is no error to estimate."""
        equation, size = self._equation, self._equation.free.size
        dirichlet = np.zeros((len(self._dirichlet.rows), size))
        dirichlet[:, equation.constrained] = self._dirichlet.rows
        rows = np.vstack((np.eye(size)[equation.free != 0], dirichlet))
        if len(rows) == len(dirichlet):
            raise Unsuitable("there is no free unknown")
        root = np.linalg.cholesky(rows @ np.array([equation.mass_times(row) for row in rows]).T)
        self._store, self._count = solve_triangular(root, rows, lower=True), len(rows)
        self._stiffness, self.older = np.zeros((self._count, self._count)), np.ones(self._count, bool)

    def _responses(self, solver: ShiftedSolver) -> list[Array]:
        """Return the response to each shape of the data."""
        equation, responses = self._equation, [solver.solve(load) for load in self._inputs[:-2]]
        for shape in self._dirichlet.rows:
            lifted = np.bincount(equation.constrained, shape, equation.free.size) + 0.0
            pushed = equation.stiffness_times(lifted) + solver.shift * equation.mass_times(lifted)
            responses.append(lifted - solver.solve(pushed))
        return responses

    def _extend(self, solver: ShiftedSolver, chains: list[Array], s: Array, rtol: float, rounds: int) -> list[Array]:
        """Continue each chain until the transform at `s` has settled. A chain that runs dry has settled for good."""
        before = None
        while chains:
            for _ in range(rounds):
                self.solves += len(chains)
                chains = [weighted for one in chains if (weighted := self._add(solver.solve(one))) is not None]
            if self._count <= len(self._dirichlet.rows):
                raise Unsuitable("the basis has no free vector")
            now, rounds = self.model().transfer(s), _ROUNDS
            if before is not None:
                change = now.copy()
                change[:, : before.shape[1]] -= before
                if (np.linalg.norm(change, axis=1) <= rtol * np.linalg.norm(now, axis=1)).all():
                    self.older = np.ones(before.shape[1], bool)
                    break
            before = now
        return chains


def _chebyshev_rounds(ratio: float, tolerance: float) -> float:
    """Return what Chebyshev's bound asks for a band of rates in this ratio."""
    root = max(ratio, 2.0) ** 0.25
    return math.log(tolerance) / math.log((root - 1) / (root + 1))
