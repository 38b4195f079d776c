"""`fit`: from measurements to parameters."""

import math

import numpy as np
from numpy.typing import ArrayLike

from ...errors import InputError
from ...launcher import world_rank
from ...notices import warn
from ...parallel import together
from . import doubts
from .derivatives import Linearisation
from .inputs import Data, Ranges, Sigma, Starts, read_ranges, read_series
from .picture import Points
from .profile import Profile
from .report import Fit
from .restarts import best_search
from .search import Search
from .trials import Evaluations, Model
from .watch import FitProgress

_INTERRUPTED = "the fit was interrupted: these are the best values so far, and they have no standard errors"


def fit(
    model: Model,
    data: Data,
    parameters: Starts,
    *,
    times: ArrayLike = (),
    sigma: Sigma = None,
    rtol: float | None = None,
    progress: bool = True,
) -> Fit:
    """The values of `parameters` with which the model comes nearest to the data, in the sense of least squares.

    model: `model(**values)` returns `(problem, record)`, or an ODE problem alone. Make the mesh once, outside it.
    data: "t", and a column for each record or component to match, with NaN for gaps. Times may repeat, in any order.
    parameters: `{name: start}` or `{name: (start, lower, upper)}`. The start also gives the parameter's size.
    times: jumps in the model's data, to land on.
    sigma: the standard deviation of the measurements: a number, one for each row, or a dictionary of those by column.
        Only its ratios count, since the standard errors follow the scatter that is found.
    rtol: of each solve; by default 1e-6 on a mesh, and 1e-9 for an ODE.
    progress: show a progress line, if there is a terminal.

    Ctrl-C returns the best values so far.
    """
    ranges = read_ranges(parameters)
    trials = Evaluations(model, ranges.names, read_series(data, sigma), times, rtol)
    if trials.measured.size <= len(ranges.names):
        raise InputError(
            f"{trials.measured.size} measurements are too few for {len(ranges.names)} parameters; fix some"
        )
    with FitProgress(trials, progress) as watch:
        search, interrupted = best_search(trials, ranges, watch)
    found = _assess(trials, ranges, search, None if interrupted else search.local)
    with together(trials.comm):  # a warning may have been turned into an error
        for message in found.warnings if (trials.comm.rank if trials.comm.size > 1 else world_rank()) == 0 else ():
            warn(message)
    return found


def _assess(trials: Evaluations, ranges: Ranges, search: Search, local: Linearisation | None) -> Fit:
    """With no derivatives at the optimum, the search was interrupted."""
    best, names, count = search.best, ranges.names, trials.measured.size
    converged = local is not None and search.is_converged()
    if local is None:
        errors, correlation = np.full(len(names), np.nan), np.full((len(names), len(names)), np.nan)
        messages = [_INTERRUPTED]
    else:
        errors, correlation = local.uncertainty(search.variance)
        messages = [] if converged else [_unconverged(trials)]
        messages += doubts.on_bounds(local, ranges) if converged else ()
        messages += doubts.entangled(local, names, errors, correlation)
        messages += doubts.correlated_residuals(trials, best)
        messages += doubts.uneven_scatter(trials, best)
        messages += doubts.mesh_error(trials, best, local, errors)
    fitted = trials.split(best.fitted)
    return Fit(
        values=dict(zip(names, best.values.tolist(), strict=True)),
        errors=dict(zip(names, errors.tolist(), strict=True)),
        correlation=correlation,
        rmse=trials.rmse(best),
        aic=count * math.log(best.cost / count) + 2 * len(names) if best.cost else -math.inf,
        converged=converged,
        interrupted=local is None,
        warnings=(*messages, *best.result.warnings),
        solves=trials.solves,
        result=best.result,
        points={name: Points(one.t, one.measured, fitted[name]) for name, one in trials.series.items()},
        _profile=Profile(trials, ranges, best),
    )


def _unconverged(trials: Evaluations) -> str:
    advice = "start again from these values or from others, give bounds, or tighten rtol"
    failure = f". The model last failed with: {trials.last_failure}" if trials.last_failure else ""
    return f"the fit did not converge, so its values are not the best ones; {advice}{failure}"
