"""`solve`: a run from start to end, with its measurements, output and checkpoints."""

import os
from collections.abc import Mapping, Sequence

from numpy.typing import ArrayLike

from ..errors import InputError
from ..timestepping.protocols import Scheme
from .discretisations import AnyProblem, PetscOptions
from .job import Files, Readings, open_job
from .loop import Plan
from .measure import Record, Stop
from .result import Result


def solve(
    problem: AnyProblem,
    times: ArrayLike,
    scheme: Scheme | None = None,
    *,
    norms: Sequence[float] = (2,),
    record: Mapping[str, Record] | None = None,
    stop: Stop | None = None,
    output: str | os.PathLike[str] | None = None,
    fields: ArrayLike | None = None,
    checkpoint: str | os.PathLike[str] | None = None,
    checkpoint_interval: float = 60.0,
    resume: bool = False,
    overwrite: bool = False,
    petsc_options: PetscOptions | None = None,
    progress: bool = True,
    keep: ArrayLike | bool | None = None,
    shortcuts: bool = True,
) -> Result:
    """Solve `problem` from t = 0 up to an end time, or through a list of `times` that are hit exactly.

    scheme: `Adaptive()` by default. A fixed-grid scheme steps through `times` and no others.
    norms: the exponents s of the L^s norms to measure at every step.
    record: more to measure, by name: `Mass()`, `PointValue(x)`, `Outflow(on)` or a function of a `State`.
    stop: a function of a `State`. The run ends at the first step where it is true.
    output: a folder for norms.csv, summary.json, pictures and the fields.
    fields: the times at which to write the field. By default `times`, thinned to 100 on a fixed grid.
    checkpoint: a folder in which the run is saved every `checkpoint_interval` seconds, at its end, and when SIGTERM or
        SIGUSR1 stops it.
    resume: go on from the checkpoint, if there is one.
    overwrite: replace the output and the checkpoint of an earlier run.
    petsc_options: options for the SNES, the KSP and the PC, over the defaults.
    progress: show a progress line, if there is a terminal.
    keep: the times whose states `result.at` will have, or `True` for all of `times`.
    shortcuts: `False` solves every step by Newton's method, with DOLFINx's own assembly, as a check.
    """
    if resume and checkpoint is None:
        raise InputError("resume=True needs checkpoint=, the folder that the run was saved in")
    if fields is not None and output is None:
        raise InputError("fields needs output=, the folder to write them to")
    plan = Plan(problem, times, scheme, petsc_options, shortcuts)
    files = Files(output, fields, checkpoint, checkpoint_interval)
    with open_job(plan, Readings(norms, record, stop, keep), files) as job:
        return job.carry_out(resume, overwrite, progress)
