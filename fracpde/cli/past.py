"""A checkpoint knows the data only at its own time. This finds out whether a changed case has the same past."""

from typing import cast

import numpy as np

import fracpde as fp

from ..checks import Array
from ..run.discretisations import AnyProblem
from ..run.measure import norm_name
from ..run.result import Result
from ..signals import StopRequest
from ..studies.convergence.study import Study

_COMPARED = 32  # times, spread over the run, and as many again for each norm, spread over its change
_STEP_ERRORS = 30.0  # times the tolerance: by so much, two runs with other steps may differ
_AT_JUMP = 1e-6  # of t: a row beside a step as short as this may lie on either side of a jump


def difference(saved: Result, request: StopRequest) -> str | None:
    """Solve the problem of a saved run again, and say where its norms or its last field differ, if they do."""
    if saved.times.size == 1:
        return None
    rows, tolerance = _compared_rows(saved), cast(float, saved.kept.rtol)
    times, end = saved.times[rows], saved.times[-1]
    no_times = np.zeros(0)
    study = Study(times, tolerance, list(saved.norms), record={}, keep=no_times, progress=False, request=request)
    again = study.solve(cast(AnyProblem, saved.problem), tolerance, no_times)
    places = again.times.searchsorted(times)
    for name, then in (saved.fields or {"u": saved}).items():
        now = again.fields.get(name, again)
        for s, norms in then.norms.items():
            there, here = norms[rows], now.norms[s][places]
            worst, slack = np.abs(here - there).argmax(), _STEP_ERRORS * tolerance * norms.max()
            if abs(here[worst] - there[worst]) > slack:
                values = f"{there[worst]:.6g} there at t = {times[worst]:.6g}, and {here[worst]:.6g} here"
                return f"the {norm_name(s)} norm of {name} is {values}"
            if (gap := fp.distance(now.final, then.final, s)) > slack:
                return f"at t = {end:.6g}, {name} differs by {gap:.3g} in the {norm_name(s)} norm"
    return None


def _compared_rows(saved: Result) -> Array:
    """A short pulse takes little of a run's time, but much of the change in its norms."""
    times, steps = saved.times, np.diff(saved.times)
    clear = 1 + np.flatnonzero(np.minimum(steps[:-1], steps[1:]) > _AT_JUMP * times[1:-1])
    rows, shares = np.append(clear, times.size - 1), np.linspace(0, 1, _COMPARED + 1)[1:]
    norms = [values[rows] for one in (saved, *saved.fields.values()) for values in one.norms.values()]
    measures = [times[rows], *(np.abs(np.diff(values, prepend=values[0])).cumsum() for values in norms)]
    return rows[np.unique([measure.searchsorted(shares * measure[-1]) for measure in measures])]
