"""A linear problem is projected on a reduced basis, on which a stepper can work as it does on the mesh."""

import math
from dataclasses import dataclass
from functools import partial

import numpy as np

from ...backend.reductions import largest, total, totals
from ...checks import EPS, Array
from ...errors import Unsuitable
from ...timestepping.adaptive.stepper import Adaptive
from ...timestepping.kernels import highest_order, step_factor
from ...timestepping.laplace.dense_output import sizes
from ...timestepping.protocols import Derivative, Solved, Trial
from ...timestepping.records import Records
from ...timestepping.schedule import JUST_BEFORE, Schedule
from ..discretisation import ElementDiscretisation
from .basis import Basis, rates_of
from .data import DataShapes

_BASIS_SHARE, _FLUX_SHARE = 0.1, 0.003  # of rtol, for the last vectors' effect on the transform; less for a flux
_SLOW_GROWTH = 3.0  # e-folds in the whole run; a mode too faint for the basis then stays faint
_RECORD_SLACK = 30.0  # times rtol, since the estimate is the error of the smaller basis
_UNREACHED = 0.1  # of the field's mean change: the least range of a record
_LEVEL_ROUND_OFF = 1e-12
_TOO_STIFF = "the round-off of the fast modes could swamp the slow ones"


class RecordMissed(Unsuitable):
    """The basis holds the solution to the tolerance, but not a record that is small beside it."""


@dataclass(slots=True, kw_only=True)
class ReducedSolved(Solved):
    """To give a flux, a state in the basis comes with its fractional derivative, and the time of its data."""

    t_data: float
    derivative: Array


def _lift(given: slice, values: Array, wanted: Array) -> Array:
    """The coordinates that the Dirichlet data fixes are orthogonal to the free ones."""
    result = values.copy()
    result[given] = wanted[given]
    return result


class ReducedDiscretisation:
    """A state holds the coordinates in the basis, and then those in an embedded basis that lacks the last vectors.

    Their difference estimates the error. When it exceeds the tolerance, or the data leaves the shapes that the basis
    was built for, `solve` raises `Unsuitable`.
    """

    def __init__(self, full: ElementDiscretisation, schedule: Schedule, scheme: Adaptive, share: float) -> None:
        """The basis is built to this `share` of its usual tolerance."""
        self.comm, self.notices, self.time_dependence = full.comm, full.notices, full.time_dependence
        self.advice = full.advice
        self.kernel, self._scheme, is_sealed = full.derivatives[0].kernel, scheme, full.system.fields[0].pure_neumann
        self.accumulates, self.measures_flux, end = full.accumulates, full.measures_flux, schedule.end
        starts = [full.initial, 0 * full.initial if full.initial_rate is None else full.initial_rate]
        self.data = DataShapes(full, schedule, starts)
        self.equation = equation = self.data.equation
        slowest = 1 / step_factor(self.kernel, end)
        if equation.growth_bound > slowest * _SLOW_GROWTH ** highest_order(self.kernel):
            raise Unsuitable("a mode too faint for the basis could grow large")
        rates = rates_of(equation, self.kernel, end)
        # On a steeply graded mesh or at a large contrast, a flux magnifies round-off in cells too small for any test.
        stiff = EPS * rates.highest > scheme.rtol * rates.lowest
        if stiff and full.measures_flux:
            raise Unsuitable(_TOO_STIFF)
        basis = Basis(equation, self.data.loads, self.data.dirichlet, starts)
        tolerance = share * scheme.rtol * (_FLUX_SHARE if full.measures_flux else _BASIS_SHARE)
        # With the constant in the basis, the mass balances exactly.
        basis.build(rates, tolerance, [equation.free] if full.measures_flux or is_sealed else [])
        if basis.older.sum() <= len(self.data.dirichlet.rows):
            raise Unsuitable("the basis has no free vector")
        self.model, self.embedded = (basis.model(kept, is_sealed) for kept in (None, basis.older))
        self.basis, self.size, self.solves = basis.vectors, len(basis.vectors), basis.solves
        self.derivatives = [Derivative(self.kernel, lift=partial(_lift, slice(self.model.size, self.size)))]
        self.from_embedded = self.model.rotation[basis.older].T @ self.embedded.rotation
        self._require_clean_rates(slowest, int(is_sealed and equation.symmetric))
        if is_sealed and equation.symmetric:
            self._require_exact_mass(slowest)
        if stiff and not basis.slow_error(self.model, rates, tolerance) <= scheme.rtol:
            raise Unsuitable(_TOO_STIFF)
        self.initial = np.concatenate((self.model.initial, self.embedded.initial))
        self.initial_rate: Array | None = np.concatenate((self.model.initial_rate, self.embedded.initial_rate))
        self.rms = 1 / math.sqrt(equation.layout.total)  # of a state of length 1
        self.records = full.records and self._reduced(full.records)
        self._range = np.zeros(1)  # of each record
        self._targets = set((schedule.times * JUST_BEFORE).tolist())

    def _reduced(self, records: Records) -> Records:
        """Read the records off the coordinates. A state's peak is sought where each vector of the basis has its own."""
        size, rotation, comm = self.size, self.model.rotation, self.equation.comm
        nodes = np.abs(self.basis).argmax(axis=1) if self.basis.size else slice(None)  # a rank may own no node
        samples = np.vstack(comm.allgather(self.basis[:, nodes].T))
        samples = samples[np.abs(samples).argmax(axis=0)]
        weights, samples = records.weighted(self.basis).T @ rotation, samples @ rotation
        return records._replace(
            weighted=lambda states: states[:, :size] @ weights.T,
            peaks=lambda states: np.abs(states[:, :size] @ samples.T).max(axis=1, keepdims=True),
        )

    def require_records(self, states: Array, gaps: Array) -> None:
        """Raise `RecordMissed` if the embedded estimate shows a record off by much of its range in these states."""
        if not (records := self.records):
            return
        changes, gains = states - self.model.initial, records.gains[:, 0]
        self._range = np.maximum(self._range, records.read(changes)[0].max(axis=0))
        unreached = _UNREACHED * self.rms * sizes(changes).max() * gains
        round_off = _LEVEL_ROUND_OFF * records.read(self.model.initial[None])[1]
        allowed = _RECORD_SLACK * self._scheme.rtol * np.maximum(self._range, unreached) + round_off
        if not (records.read(gaps)[0] <= allowed + self._scheme.atol * gains).all():
            raise RecordMissed("the embedded error estimate of a record exceeds the tolerance")

    def _require_clean_rates(self, slowest: float, exact: int) -> None:
        """The round-off in a stiff part of K must not rival the rate of a slow mode, beyond the `exact` first ones."""
        rates, vectors, _ = self.model.modes
        for mode in np.argsort(np.abs(rates))[exact : exact + 3]:
            x = self.model.rotation[:, : self.model.size] @ vectors[:, mode]
            shape = np.hypot(x.real @ self.basis, x.imag @ self.basis) if np.iscomplexobj(x) else x @ self.basis
            round_off = EPS * total(self.comm, self.equation.diagonal @ shape**2)
            if round_off > self._scheme.rtol * (abs(rates[mode]) + slowest):
                raise Unsuitable(_TOO_STIFF)

    def _require_exact_mass(self, slowest: float) -> None:
        """Nothing damps the mean of a sealed body, so it must not gather the round-off of loads that cancel."""
        rates, _, inverse = self.model.modes
        mass, shapes, mean = self.equation.field.mass, self.data.loads.rows, np.abs(rates).argmin()
        modal = inverse @ self.model.forcing(np.eye(len(shapes)), np.zeros((0, len(shapes))))[0]
        exact = totals(self.comm, shapes @ mass.diagonal) / math.sqrt(total(self.comm, mass.weights.sum()))
        drift = (np.abs(np.abs(modal[mean]) - np.abs(exact)) + EPS * sizes(modal.T)) / slowest
        if (drift > self._scheme.rtol * sizes(modal.T / (np.abs(rates) + slowest))).any():
            raise Unsuitable("the round-off of loads that cancel could gather in the mass")

    def solve(self, trial: Trial) -> Solved:
        data, beta, size = self.data.at(trial.t), float(trial.betas[0]), self.size
        state, other = self.model.step(beta, trial.b[:size], *data), self.embedded.step(beta, trial.b[size:], *data)
        gap, length, before = sizes(np.array([state - self.from_embedded @ other, state, trial.guess[:size]])).tolist()
        if not gap <= self._scheme.rtol * max(length, before) + self._scheme.atol / self.rms + 1e-270:
            raise Unsuitable("the embedded error estimate exceeds the tolerance")
        if self.equation.waiting:
            self.equation.require_smooth(trial.t, self.lift(state), trial.looks_ahead)
        if trial.t in self._targets:
            self.require_records(state[None], (state - self.from_embedded @ other)[None])
        solved = np.concatenate((state, other)), trial, "the reduced basis", 0, 0.0, 4 * EPS * length * self.rms
        return ReducedSolved(*solved, t_data=trial.t, derivative=(state - trial.b[:size]) / beta)

    def lift(self, states: Array) -> Array:
        """Return the nodal values of one state, or a row of them for each of several."""
        coordinates, model = states[..., : self.size], self.model
        values, given = coordinates @ model.rotation.T @ self.basis, coordinates[..., model.size :]
        shapes, amounts = self.data.dirichlet.rows, np.linalg.solve(model.from_dirichlet, given.T).T
        values[..., self.equation.constrained] = amounts @ shapes
        return values

    def allocate(self, rows: int, columns: int) -> Array:
        return np.zeros((rows, columns))

    def magnitudes(self, states: Array) -> Array:
        return self.rms * sizes(states[:, : self.size])[:, None]

    def peaks(self, state: Array) -> Array:
        return np.array([largest(self.equation.comm, self.lift(state))])

    def sizes(self, state: Array) -> Array:
        return np.full(state.size, np.abs(state).max())
