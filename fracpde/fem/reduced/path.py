"""The fast path for a linear problem on a mesh runs on a reduced basis, in closed form or by steps."""

import math
from collections.abc import Callable, Iterator

import numpy as np
from petsc4py import PETSc
from scipy.linalg.blas import dnrm2

from ...backend.reductions import totals
from ...checks import Array
from ...errors import Unsuitable
from ...integrators import NormReader, Reader, Stepping
from ...notices import log
from ...timestepping.adaptive.stepper import AdaptiveStepper
from ...timestepping.kernels import highest_order
from ...timestepping.laplace.dense_output import sizes
from ...timestepping.protocols import Snapshot, Solved, Trial
from ...timestepping.schedule import JUST_BEFORE
from ..discretisation import ElementDiscretisation
from .closed_form import Rows, closed_form
from .discretisation import RecordMissed, ReducedDiscretisation, ReducedSolved
from .equation import require_linear

_TIGHTEST = 1e-10  # rtol; below it, the rounding in the projection matters
_FOR_RECORDS = 1e-2  # on the tolerance of a basis, once one has missed a record
_HIGHEST_ORDER = 1.9  # nearer to a wave, no small basis holds the solution


def _reduce(
    full: ElementDiscretisation, stepper: AdaptiveStepper, must_step: bool, share: float
) -> tuple[ReducedDiscretisation, Rows | None]:
    try:
        reduced = ReducedDiscretisation(full, stepper.schedule, stepper.scheme, share)
    except PETSc.Error as error:
        raise Unsuitable("PETSc failed while it built the basis") from error
    return reduced, None if must_step else closed_form(reduced, stepper.schedule, stepper.scheme)


class ReducedPath(Stepping):
    """Making one raises `Unsuitable` unless a reduced basis can serve the run."""

    @np.errstate(all="ignore")
    def __init__(self, full: ElementDiscretisation, stepper: AdaptiveStepper, watched: bool, saved: bool) -> None:
        schedule, scheme = stepper.schedule, stepper.scheme
        require_linear(full)
        if full.user_options:
            raise Unsuitable("petsc_options are given")
        if scheme.rtol < _TIGHTEST:
            raise Unsuitable(f"rtol is below {_TIGHTEST:g}")
        if highest_order(full.derivatives[0].kernel) > _HIGHEST_ORDER:
            raise Unsuitable(f"the order is above {_HIGHEST_ORDER}")
        # A checkpoint needs the scheme's memory, and a user's code may change any data that is not a number.
        self._full, must_step = full, saved or bool(watched and full.time_dependence)
        try:
            self._reduced, self._rows = _reduce(full, stepper, must_step, 1.0)
        except RecordMissed as reason:
            log.info("the basis is built again, larger: %s", reason)
            self._reduced, self._rows = _reduce(full, stepper, must_step, _FOR_RECORDS)
        # Making a stepper takes a twentieth of a small solve, and a closed form never calls its own.
        super().__init__(self._reduced, stepper if self._rows else AdaptiveStepper(self._reduced, schedule, scheme))
        self.iterations = self._reduced.solves
        how = "in closed form" if self._rows else "by steps"
        log.info("the problem is linear, so it is solved %s on a reduced basis of %d vectors", how, self.vectors)

    @property
    def vectors(self) -> int:
        return self._reduced.size

    def states(self) -> Iterator[tuple[float, Solved]]:
        if self._rows is None:
            yield from super().states()
            return
        solution, times, states = self._rows
        derivatives = solution.derivatives(times) if self._full.measures_flux else np.zeros((times.size, 0))
        for t, state, derivative in zip(times.tolist(), states, derivatives, strict=True):
            self.solves += 1
            yield t, ReducedSolved(state, t_data=t * JUST_BEFORE, derivative=derivative)

    def snapshot(self) -> Snapshot:
        return {key: self.lift(one) if isinstance(one, np.ndarray) else one for key, one in self.stepper.save().items()}

    def lift(self, state: Array) -> Array:
        return self._reduced.lift(state)

    def needs_inspection(self, requested: bool) -> bool:
        return requested and self._reduced.equation.wide

    def norm_reader(self, s: float, ordinary: NormReader) -> NormReader:
        reduced, field = self._reduced, self._reduced.equation.field
        if s != 2:
            return lambda state: ordinary(self.lift(state))
        if field.mass.uniform and not field.mass.lumped:
            factor = math.sqrt(field.mass.plain_unit)
            return lambda state: [factor * dnrm2(state[: reduced.size])]
        weighted = np.array([field.layout.times(field.mass.plain, x).copy() for x in reduced.basis])
        gram = reduced.model.rotation.T @ totals(field.comm, reduced.basis @ weighted.T) @ reduced.model.rotation
        root = np.linalg.cholesky(field.mass.plain_unit * gram)
        return lambda state: [dnrm2(state[: reduced.size] @ root)]

    def record_reader(self, ordinary: Reader) -> Callable[[float, Solved], float]:
        reduced = self._reduced
        if ordinary.linear:
            weights = totals(reduced.comm, reduced.basis @ ordinary.weights) @ reduced.model.rotation
            return lambda t, solved: float(weights.dot(solved.state[: reduced.size]))
        if not self._full.measures_flux:
            return lambda t, solved: ordinary.read(t, Solved(self.lift(solved.state)))

        def read(t: float, solved: Solved) -> float:
            """Pose on the mesh a step that has this state and this derivative, with a β that loses no digits."""
            assert isinstance(solved, ReducedSolved)
            state = solved.state[: reduced.size]
            length, rate = sizes(np.array([state, solved.derivative])).tolist()
            beta = min(max(length / rate if rate else math.inf, 1e-100), 1e100)
            u, b = self.lift(np.array([state, state - beta * solved.derivative]))
            return ordinary.read(t, self._full.as_solved(Trial(solved.t_data, [beta], b, u, 0.0)))

        return read
