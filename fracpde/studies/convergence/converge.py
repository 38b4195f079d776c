"""`converge`."""

from collections.abc import Mapping, Sequence

import numpy as np
from numpy.typing import ArrayLike

from ... import checks
from ...errors import InputError
from ...ode.problem import ODEProblem, PowerDecay
from ...run.discretisations import AnyProblem, require_problem
from ...run.measure import Record
from ...run.result import Result
from ...timestepping.grids import as_times, include
from .ode import converge_ode
from .study import Study

MAX_UNKNOWNS = 300_000
_TOLERANCES = (1e-10, 0.1)


def converge(
    problem: AnyProblem,
    times: ArrayLike,
    rtol: float = 1e-4,
    *,
    atol: float = 0.0,
    norms: Sequence[float] = (2,),
    record: Mapping[str, Record] | None = None,
    keep: ArrayLike | bool | None = None,
    max_unknowns: int = MAX_UNKNOWNS,
    progress: bool = True,
) -> Result:
    """Solve `problem` until the whole error, in space and time, is within `rtol` at each of `times`.

    From the problem's own mesh, which should be coarse, it raises the degree, refines where the solution is rough, and
    tightens the time steps. The tolerance covers the field in L², and each norm and record.
    Errors in u below `atol` do not count.
    The result has the estimated `error` of each, the `problem` as refined, and the `levels` that were solved.
    If the tolerance cannot be met, the best result comes with an `AccuracyWarning` that says why.
    """
    require_problem(problem)
    study = new_study(times, rtol, norms, record, keep, progress, atol)
    max_unknowns = checks.count("max_unknowns", max_unknowns)
    if isinstance(problem, ODEProblem | PowerDecay):
        return converge_ode(problem, study)
    from .mesh import MeshStudy

    return MeshStudy(problem, study, max_unknowns).run()  # type: ignore[arg-type]


def new_study(
    times: ArrayLike,
    rtol: float,
    norms: Sequence[float],
    record: Mapping[str, Record] | None,
    keep: ArrayLike | bool | None = None,
    progress: bool = True,
    atol: float = 0.0,
) -> Study:
    """Check the arguments of `converge`."""
    if not _TOLERANCES[0] <= checks.number("rtol", rtol) <= _TOLERANCES[1]:
        raise InputError(f"rtol must lie between {_TOLERANCES[0]:g} and {_TOLERANCES[1]:g}, not {rtol:g}")
    if isinstance(record, Mapping) and "u" in record:
        raise InputError("record uses the name 'u', under which result.error has the field; choose another")
    grid = as_times(times)
    kept = grid if keep is True else np.zeros(0)
    if not (keep is None or isinstance(keep, bool)):
        grid, kept = include(grid, keep, True, "keep")
    smallest = checks.number("atol", atol, at_least=0) / rtol
    return Study(grid[1:], rtol, norms, {} if record is None else record, kept, progress, smallest=smallest)
