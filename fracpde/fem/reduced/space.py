"""The space half on a reduced basis."""

import math
from collections.abc import Callable, Iterator
from contextlib import suppress

import numpy as np
from petsc4py import PETSc
from scipy.linalg.blas import dnrm2

from ...backend.reductions import total, totals
from ...checks import Array
from ...errors import Unsuitable
from ...recordable import Reader
from ...timestepping.adaptive import JUST_BEFORE, Adaptive
from ...timestepping.clock import Clock
from ...timestepping.inversion import ALL_DIGITS
from ...timestepping.kernels import highest_order
from ...timestepping.protocols import Block, Snapshot, Trial
from ...timestepping.rows import Tolerance, rows_of, sizes
from ...timestepping.schedule import Schedule
from ..space import ElementSpace
from .basis import Basis
from .equation import Data, LinearEquation, Shapes, is_linear
from .solutions import ModalSolution, Piece, SchurSolution, Solution
from .spectrum import spectrum_of

_TIGHTEST = 1e-10  # rtol; below it, the rounding in the projection matters
_HIGHEST_ORDER = 1.9  # nearer to a wave, no small basis holds the solution
_BASIS_SHARE, _FLUX_SHARE = 0.1, 0.003  # of rtol, for the last vectors' effect on the transform; less for a flux
_MOST_SHAPES = 4
_MOST_PIECES = 32
_SLOW_GROWTH = 3.0  # e-folds in the whole run; a mode too faint for the basis then stays faint
_DATA_TIMES = np.union1d(np.geomspace(1e-9, 1, 10), np.linspace(0.07, 0.97, 7))  # as shares of the run
_SPARE_DIGITS = 4.0  # of an inversion where digits cost, over those of rtol
_PARALLEL = 1e10  # the condition number of the eigenvectors, past which they are of no use
_EPS = float(np.finfo(float).eps)


def reduce(space: ElementSpace, schedule: Schedule, scheme: Adaptive) -> "ReducedSpace | None":
    """The fast path for this run, if there is one."""
    suits = space.system.shortcuts and not space.user_options and scheme.rtol >= _TIGHTEST
    if not (suits and is_linear(space) and highest_order(space.blocks[0].kernel) <= _HIGHEST_ORDER):
        return None
    try:
        with np.errstate(all="ignore"):
            return ReducedSpace(space, schedule, scheme)
    except (Unsuitable, np.linalg.LinAlgError, PETSc.Error):
        return None


def _lengths(states: Array) -> Array:
    return sizes(states)[:, None]


class ReducedSpace:
    """A state holds the coordinates in the basis, and then a twin: those in the basis without its last vectors.

    As long as the two agree to the tolerance, the larger one is right. When they part, or the data leaves the shapes
    that the basis was built for, `solve` raises `Unsuitable`.
    """

    def __init__(self, full: ElementSpace, schedule: Schedule, scheme: Adaptive) -> None:
        self.full, self._schedule, self._scheme = full, schedule, scheme
        self.comm, self.notices, self.variation, self.growth = full.comm, full.notices, full.variation, 0.0
        self._kernel, self._field = full.blocks[0].kernel, full.system.fields[0]
        self.blocks, self.fills = [Block(self._kernel)], full.fills
        self._starts = [full.initial, 0 * full.initial if full.initial_rate is None else full.initial_rate]
        self._sample_data()
        equation, end = self._equation, schedule.end
        slowest = abs(self._kernel.laplace(np.array([1 / end + self._kernel.tempering + 0j])).item()) / end
        if equation.growth_bound > slowest * _SLOW_GROWTH ** highest_order(self._kernel):
            raise Unsuitable
        spectrum = spectrum_of(equation, self._kernel, end)
        # On a steeply graded mesh or at a large contrast, the fast modes' rounding can swamp the slow ones. A flux
        # magnifies it most, in cells too small to count in any test.
        stiff = _EPS * spectrum.highest > scheme.rtol * spectrum.lowest
        if stiff and full.measures_flux:
            raise Unsuitable
        basis = Basis(equation, self._loads, self._walls, self._starts)
        tolerance = scheme.rtol * (_FLUX_SHARE if full.measures_flux else _BASIS_SHARE)
        # With the constant in the basis, the mass balances exactly.
        basis.build(spectrum, tolerance, [equation.free] if full.measures_flux or self._field.floating else [])
        if basis.older.sum() <= len(self._walls.rows):
            raise Unsuitable
        self._model, self._twin = (basis.model(kept, self._field.floating) for kept in (None, basis.older))
        self._basis, self.iterations = basis.vectors, basis.solves
        self._size = len(self._basis)
        self._from_twin = self._model.rotation[basis.older].T @ self._twin.rotation
        self._require_clean_rates(slowest)
        if stiff and not basis.slow_error(self._model, spectrum, tolerance) <= scheme.rtol:
            raise Unsuitable
        self.initial = np.concatenate((self._model.initial, self._twin.initial))
        self.initial_rate: Array | None = np.concatenate((self._model.initial_rate, self._twin.initial_rate))
        self._rms = 1 / math.sqrt(equation.layout.total)
        self._peak, self.needs_inspection = 0.0, equation.wide

    def _sample_data(self) -> None:
        """Find the shapes of the data. If it cannot be evaluated somewhere, ordinary steps will say so."""
        survey, targets = self._schedule.survey, self._schedule.targets
        times = [targets.item(1) / 2]
        if self.variation and self.variation.signal and survey:
            edges = np.concatenate(([0], survey.jumps[:_MOST_PIECES], targets[-1:]))
            peaks = [t * JUST_BEFORE for t, _ in survey.peaks(0, self._schedule.end)]
            times = np.unique([*(edges[1:] + edges[:-1]) / 2, *peaks, *self._schedule.end * _DATA_TIMES]).tolist()
        try:
            self._field.pose(times[0], [1.0], [self.full.initial])
            self._equation = equation = LinearEquation(self.full)
            self._loads, self._walls = Shapes(self.comm, equation.free.size), Shapes(self.comm, equation.fixed.size)
            for t in times:
                for shapes, values in zip((self._loads, self._walls), equation.data(t), strict=True):
                    shapes.add(values)
                if len(self._loads.rows) + len(self._walls.rows) > _MOST_SHAPES:
                    raise Unsuitable
        except Exception:
            raise Unsuitable from None
        for start in self._starts:
            self._walls.add(start[equation.fixed])
        self._steady = None if self.variation else self._coordinates(equation.data(times[0]))

    def _coordinates(self, data: Data) -> tuple[Array, Array]:
        return self._loads.coordinates(data.load), self._walls.coordinates(data.walls)

    def _require_clean_rates(self, slowest: float) -> None:
        """The rounding in a stiff part of K must not rival the rate of a slow mode."""
        model, equation = self._model, self._equation
        rates, vectors, _ = model.modes
        exact = int(self._field.floating and equation.symmetric)
        for mode in np.argsort(np.abs(rates))[exact : exact + 3]:
            x = model.rotation[:, : model.size] @ vectors[:, mode]
            shape = np.hypot(x.real @ self._basis, x.imag @ self._basis) if np.iscomplexobj(x) else x @ self._basis
            if _EPS * total(self.comm, equation.diagonal @ shape**2) > self._scheme.rtol * (abs(rates[mode]) + slowest):
                raise Unsuitable

    def solve(self, trial: Trial) -> Array:
        data = self._steady or self._coordinates(self._equation.data(trial.t))
        beta, size = float(trial.betas[0]), self._size
        state, twin = self._model.step(beta, trial.b[:size], *data), self._twin.step(beta, trial.b[size:], *data)
        gap, length, before = sizes(np.array([state - self._from_twin @ twin, state, trial.guess[:size]])).tolist()
        if not gap <= self._scheme.rtol * max(length, before) + self._scheme.atol / self._rms + 1e-270:
            raise Unsuitable
        self._latest = trial.t, (state - trial.b[:size]) / beta
        self._peak = length * self._rms
        return np.concatenate((state, twin))

    def closed_form(self) -> Iterator[tuple[float, Array]] | None:
        """All the states at once, if the data is constant between a few jumps."""
        schedule = self._schedule
        if highest_order(self._kernel) > 1 or (schedule.survey and not schedule.survey.stepwise):
            return None
        kinds: list[type[Solution]] = [] if self._equation.symmetric else [SchurSolution]
        if not kinds or np.linalg.cond(self._model.modes[1]) < _PARALLEL:
            kinds.insert(0, ModalSolution)
        for kind in kinds:
            with np.errstate(all="ignore"), suppress(Unsuitable, np.linalg.LinAlgError):
                return self._replay(*self._evaluate(kind))
        return None

    def _evaluate(self, kind: type[Solution]) -> tuple[Solution, Array, Array]:
        """The solution, and its times and states. The twin has fewer digits, so it tests the inversion too."""
        scheme, pieces = self._scheme, self._pieces()
        targets, share = self._schedule.targets, self._schedule.longest_share
        tolerance = Tolerance(_lengths, self._model.initial, targets, scheme.rtol, scheme.atol / self._rms, share)
        digits = ALL_DIGITS if kind is ModalSolution else min(_SPARE_DIGITS - math.log10(scheme.rtol), ALL_DIGITS)
        solution, starts = kind(self._model, self._kernel, pieces, digits), [piece.start for piece in pieces]
        times, states = rows_of(solution.at, Clock.at_start([self._kernel]), starts, tolerance)
        self._require_constant(starts, times)
        if not (solution.exact and self._twin is self._model):
            twins = kind(self._twin, self._kernel, pieces, digits - 1).at(times) @ self._from_twin.T
            if not (_lengths(states - twins) <= tolerance.allowed(times, states)).all():
                raise Unsuitable
        return solution, times, states

    def _pieces(self) -> list[Piece]:
        targets, survey = self._schedule.targets, self._schedule.survey
        if not (survey and self.variation and self.variation.signal):
            return [Piece(0.0, *(self._steady or self._coordinates(self._equation.data(targets.item(1) / 2))))]
        middles = (targets[1:] + targets[:-1]) / 2
        changes = np.flatnonzero(np.diff(survey.sample(middles), axis=0, prepend=np.nan).any(axis=1))
        if changes.size > _MOST_PIECES:
            raise Unsuitable
        return [Piece(targets.item(i), *self._coordinates(self._equation.data(middles.item(i)))) for i in changes]

    def _require_constant(self, starts: list[float], times: Array) -> None:
        """Look at the data wherever ordinary steps would have: early on, that is more often than the survey does."""
        if (survey := self._schedule.survey) and self.variation and self.variation.signal:
            looked = np.union1d(times * JUST_BEFORE, np.geomspace(times[0] * 1e-6, survey.spacing, 100))
            changed = np.diff(survey.sample(looked), axis=0).any(axis=1)
            if (changed & (np.diff(np.searchsorted(starts, looked)) == 0)).any():
                raise Unsuitable

    def _replay(self, solution: Solution, times: Array, states: Array) -> Iterator[tuple[float, Array]]:
        derivatives = solution.derivatives(times) if self.full.measures_flux else None
        for row, t in enumerate(times.tolist()):
            if derivatives is not None:
                self._latest = t * JUST_BEFORE, derivatives[row]
            yield t, states[row]

    def lift(self, states: Array) -> Array:
        """Nodal values, for one state or a row of them for each."""
        coordinates, model = states[..., : self._size], self._model
        values = coordinates @ model.rotation.T @ self._basis
        walls = coordinates[..., model.size :]
        values[..., self._equation.fixed] = (
            np.linalg.solve(model.from_walls, walls.T).T @ self._walls.rows if walls.size else 0
        )
        return values

    def lift_snapshot(self, snapshot: Snapshot) -> Snapshot:
        return {key: self.lift(value) if isinstance(value, np.ndarray) else value for key, value in snapshot.items()}

    @property
    def vectors(self) -> int:
        return self._size

    def allocate(self, rows: int, columns: int) -> Array:
        return np.zeros((rows, columns))

    def magnitudes(self, states: Array) -> Array:
        return self._rms * _lengths(states[:, : self._size])

    def damped(self, errors: Array) -> Array | None:
        return None

    def hidden_between(self, old: Array, new: Array) -> Array | None:
        return None

    def noise(self) -> float:
        return 4 * _EPS * self._peak

    def seen_noise(self) -> float:
        return 0.0

    def norm_reader(self, s: float, full: Callable[[Array], list[float]]) -> Callable[[Array], list[float]]:
        """The counterpart of a reader of full states."""
        masses, size = self._field.masses, self._size
        if s != 2:
            return lambda state: full(self.lift(state))
        if masses.uniform and not masses.lumped:
            factor = math.sqrt(masses.unit)
            return lambda state: [factor * dnrm2(state[:size])]
        weighted = np.array([self._field.layout.times(masses.plain, x).copy() for x in self._basis])
        gram = self._model.rotation.T @ totals(self.comm, self._basis @ weighted.T) @ self._model.rotation
        root = np.linalg.cholesky(masses.unit * gram)
        return lambda state: [dnrm2(state[:size] @ root)]

    def record_reader(self, full: Reader) -> Callable[[float, Array], float]:
        if full.linear:
            weights = totals(self.comm, self._basis @ full.weights) @ self._model.rotation
            return lambda t, state: float(weights.dot(state[: weights.size]))

        def read(t: float, state: Array) -> float:
            t_data, derivative = self._latest
            length, rate = sizes(np.array([state[: self._size], derivative])).tolist()
            beta = min(max(length / rate if rate else math.inf, 1e-100), 1e100)
            u, b = self.lift(np.array([state[: self._size], state[: self._size] - beta * derivative]))
            self.full.take_as_solved(Trial(t_data, [beta], b, u, 0.0))
            return full.read(t, u)

        return read
