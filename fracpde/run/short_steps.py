"""A flux through a wall depends on the derivative there, which a very short step after a long one cannot show."""

from typing import NamedTuple

import numpy as np

from ..checks import EPS, Array
from ..integrators import Integrator
from ..timestepping.adaptive.product import JUST_BEFORE
from ..timestepping.breakpoints import sampled
from ..timestepping.protocols import Discretisation
from .state import State

_SHORT = 1e-4  # of the step before
_JUMP = 10.0  # times the change that the step before foretells
_ROUND_OFF = 256 * EPS  # of u, or of the data


class _MeasuredState(NamedTuple):
    t: float
    state: Array
    integrator: Integrator | None  # None if the state is in the unknowns of the mesh
    revision: int  # of the data that a user's code sets

    def lifted(self) -> Array:
        return self.integrator.lift(self.state) if self.integrator else self.state


class ShortSteps:
    """After such a step, the fluxes with these `names` keep their values, unless u or the data has jumped."""

    def __init__(self, spatial: Discretisation, names: list[str]) -> None:
        self._spatial, self._names = spatial, names
        self._sound: list[_MeasuredState] = []  # the last two whose fluxes were read
        self._fluxes: dict[str, float] = {}  # of the last of those

    def restore(self, t: float) -> None:
        """Take the time before a checkpoint's last. The initial state stands for the state then, which was not kept."""
        self._sound = [_MeasuredState(t, self._spatial.initial, None, self._revision())]

    def _revision(self) -> int:
        return self._spatial.time_dependence.revision() if self._spatial.time_dependence else 0

    def mend(self, state: State) -> None:
        """Look at each state in turn, once it has its records."""
        now = _MeasuredState(state.t, state.solved.state, state.integrator, self._revision())
        if len(self._sound) == 2:
            before, last = self._sound
            share = (now.t - last.t) / (last.t - before.t)
            if share < _SHORT and not self._has_jumped(before, last, now, share):
                state.records |= self._fluxes
                return
        self._sound, self._fluxes = [*self._sound[-1:], now], {name: state.records[name] for name in self._names}

    def _has_jumped(self, before: _MeasuredState, last: _MeasuredState, now: _MeasuredState, share: float) -> bool:
        spatial, states = self._spatial, np.array([one.lifted() for one in (before, last, now)])
        sizes = spatial.magnitudes(np.vstack((np.diff(states, axis=0), states[-1])))
        if data := spatial.time_dependence:
            times = np.array([before.t, last.t * JUST_BEFORE, now.t])
            signals = sampled(data, times, spatial.comm)
            sizes = np.hstack((sizes, np.abs(np.vstack((np.diff(signals, axis=0), signals[-1])))))
        earlier, change, size = sizes
        return now.revision != last.revision or bool((change > _JUMP * share * earlier + _ROUND_OFF * size).any())
