"""If the data is constant between a few jumps, Laplace inversion gives all the states of a reduced model at once."""

import math

import numpy as np

from ...checks import Array
from ...errors import Unsuitable
from ...notices import log
from ...timestepping.adaptive.stepper import Adaptive
from ...timestepping.kernels import highest_order
from ...timestepping.laplace.dense_output import Tolerance, rows_of, sizes
from ...timestepping.laplace.inversion import ALL_DIGITS
from ...timestepping.schedule import JUST_BEFORE, Schedule
from ...timestepping.transformation import TimeTransform
from .data import MOST_PIECES, DataShapes
from .discretisation import RecordMissed, ReducedDiscretisation
from .solutions import LaplaceSolution, ModalSolution, Piece, SchurSolution

_SPARE_DIGITS = 4.0  # of an inversion where digits cost, over those of rtol
_CHECKED = np.array([1e-3, 0.1, 0.4, 1.0])  # as shares of the run: where the real residual is formed
_WATCHED = 50  # states, in which oscillations are looked for
_PARALLEL = 1e10  # the condition number of the eigenvectors, past which they are of no use

type Rows = tuple[LaplaceSolution, Array, Array]  # a solution, and the times and the states of its dense output


def closed_form(reduced: ReducedDiscretisation, schedule: Schedule, scheme: Adaptive) -> Rows | None:
    """Return the whole run, or None if no closed form can be vouched for."""
    if highest_order(reduced.kernel) > 1 or (schedule.breakpoints and not schedule.breakpoints.stepwise):
        log.info("no closed form: it needs an order up to 1, and data that is constant between its jumps")
        return None
    kinds: list[type[LaplaceSolution]] = [] if reduced.equation.symmetric else [SchurSolution]
    if not kinds or np.linalg.cond(reduced.model.modes[1]) < _PARALLEL:
        kinds.insert(0, ModalSolution)
    for kind in kinds:
        try:
            return _invert(kind, reduced, schedule, scheme)
        except RecordMissed:
            raise
        except (Unsuitable, np.linalg.LinAlgError) as reason:
            log.info("no closed form by %s: %s", kind.__name__, reason)
    return None


def _lengths(states: Array) -> Array:
    return sizes(states)[:, None]


def _invert(kind: type[LaplaceSolution], reduced: ReducedDiscretisation, schedule: Schedule, scheme: Adaptive) -> Rows:
    """The embedded basis is inverted to fewer digits, so that its error estimate covers the inversion too."""
    model, kernel, pieces = reduced.model, reduced.kernel, _pieces(reduced.data, schedule.targets)
    atol, starts = scheme.atol / reduced.rms, [piece.start for piece in pieces]
    tolerance = Tolerance(_lengths, model.initial, schedule.targets, scheme.rtol, atol, schedule.longest_share)
    digits = ALL_DIGITS if kind is ModalSolution else min(_SPARE_DIGITS - math.log10(scheme.rtol), ALL_DIGITS)
    solution = kind(model, kernel, pieces, digits)
    times, states = rows_of(solution.at, TimeTransform.at_start([kernel]), starts, tolerance)
    if breakpoints := reduced.data.breakpoints:  # early on, ordinary steps would look at the data more often than it
        looked = np.union1d(times * JUST_BEFORE, np.geomspace(times[0] * 1e-6, breakpoints.spacing, 100))
        changed = np.diff(breakpoints.sample(looked), axis=0).any(axis=1)
        if (changed & (np.diff(np.searchsorted(starts, looked)) == 0)).any():
            raise Unsuitable("the data changes between its jumps")
    if reduced.time_dependence:  # the signal has chosen the pieces, so it cannot vouch for them
        for row in np.unique(times.searchsorted(_CHECKED * times[-1])).tolist():
            load = pieces[int(np.searchsorted(starts, times[row])) - 1].loads @ reduced.data.loads.rows
            reduced.equation.require(times.item(row) * JUST_BEFORE, reduced.lift(states[row]), load)
    if reduced.equation.waiting:
        asked = times.searchsorted(schedule.times[1:])[:: -math.ceil(schedule.times.size / _WATCHED)]
        ahead, spread = [*asked, sizes(states).argmax()], np.linspace(0, times.size - 1, _WATCHED).astype(int)
        for k, row in enumerate([*ahead, *np.union1d(asked, spread)]):
            reduced.equation.require_smooth(times.item(row), reduced.lift(states[row]), looks_ahead=k < len(ahead))
    if not (solution.exact and reduced.embedded is model):
        embedded = kind(reduced.embedded, kernel, pieces, digits - 1).at(times) @ reduced.from_embedded.T
        if not (_lengths(states - embedded) <= tolerance.allowed(times, states)).all():
            raise Unsuitable("the embedded error estimate exceeds the tolerance")
        reduced.require_records(states, (states - embedded)[times.searchsorted(schedule.times[1:])])
    return solution, times, states


def _pieces(data: DataShapes, targets: Array) -> list[Piece]:
    middles, changes = (targets[1:] + targets[:-1]) / 2, np.zeros(1, int)
    if data.breakpoints:
        changes = np.flatnonzero(np.diff(data.breakpoints.sample(middles), axis=0, prepend=np.nan).any(axis=1))
    if changes.size > MOST_PIECES:
        raise Unsuitable(f"the data has more than {MOST_PIECES} pieces")
    return [Piece(targets.item(i), *data.at(middles.item(i))) for i in changes]
