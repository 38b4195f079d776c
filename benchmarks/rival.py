"""pycaputo's implicit methods, on a grid of our choice."""

from collections.abc import Callable
from typing import Any

import numpy as np
from pycaputo.controller import GivenStepController
from pycaputo.derivatives import CaputoDerivative
from pycaputo.fode import caputo
from pycaputo.stepping import evolve


def solve(method: str, rhs: Callable, jacobian: Callable, alpha: float, initial: Any, times: np.ndarray) -> tuple:
    """The times that it reached, and the values there."""
    steps, start = np.diff(times), np.array(initial, float, ndmin=1)
    scheme = getattr(caputo, method)(
        ds=(CaputoDerivative(alpha),) * start.size,
        control=GivenStepController(tstart=0.0, tfinal=times[-1], nsteps=steps.size, timesteps=steps),
        source=rhs,
        source_jac=jacobian,
        y0=(start,),
    )
    events = list(evolve(scheme, dtinit=steps[0]))
    return np.array([event.t for event in events]), np.array([event.y for event in events])
