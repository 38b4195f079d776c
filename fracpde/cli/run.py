"""`fracpde run`."""

import json
import math
from argparse import Namespace
from contextlib import AbstractContextManager
from pathlib import Path

from ..checks import Json
from ..errors import InputError
from ..io import store
from ..io.files import replacing
from ..io.folders import Folders
from ..parallel import Comm, on_root
from ..run.job import Files, Job, Readings, open_job
from ..run.loop import Plan
from ..run.measure import norm_name
from ..run.output import copy_results
from ..run.result import Result
from ..signals import stop_requests
from .case import Case, Task
from .console import naming, say

_CONVERGENCE = "convergence.json"


def run(case: Case, arguments: Namespace) -> None:
    with naming(arguments.case):
        if case.times is None:
            raise InputError("time.end is missing; give it, or fit the case with `fracpde fit`")
        problem, records = case.build()
    comm, saved_in = problem.mesh.comm, arguments.checkpoint or arguments.output / "checkpoint"
    with Folders() as folders, stop_requests() as request:
        output, checkpoint = (
            folders.claim("output", arguments.output, comm),
            folders.claim("checkpoint", saved_in, comm),
        )

        def job_for(task: Task) -> AbstractContextManager[Job]:
            plan = Plan(task.problem, task.times, task.scheme, case.petsc_options, not arguments.no_shortcuts)
            files = Files(output, task.fields, checkpoint, case.checkpoint_interval, case.labels)
            return open_job(plan, Readings(case.norms, records, case.stop), files, folders, request)

        def saved_result(task: Task) -> Result:
            with job_for(task) as job:
                return job.saved_result()

        task, overwrite, report = Task(problem, case.times, case.scheme, case.fields), arguments.overwrite, None
        if not (arguments.resume or overwrite):  # before the study, which may be long
            for folder, file in ((output, "summary.json"), (checkpoint, store.MANIFEST), (checkpoint, store.STUDY)):
                require_unused(folder, file, comm, "go on with --resume, ")
        try:
            if case.mesh_rtol is not None:
                from .refinement import Refinement

                refinement = Refinement(case, problem, records, checkpoint, arguments.resume)
                task, overwrite, report, earlier = refinement.settle(overwrite, saved_result, request)
                if earlier:
                    on_root(comm, lambda: copy_results(output, output / earlier, _CONVERGENCE))
                    say(f"The earlier results are kept in {arguments.output / earlier}.")
            with job_for(task) as job:
                if overwrite:
                    on_root(comm, lambda: (output / _CONVERGENCE).unlink(missing_ok=True))
                if overwrite and report is None:
                    on_root(comm, lambda: (checkpoint / store.STUDY).unlink(missing_ok=True))
                result = job.carry_out(arguments.resume and not overwrite, overwrite, progress=not arguments.verbose)
        except SystemExit:
            say(f"Saved in {saved_in} after a signal to stop. Go on with --resume.")
            raise
        if report:
            on_root(comm, lambda: write_json(output / _CONVERGENCE, report))
    _summarise(result)
    say(f"Results are in {arguments.output}.")


def require_unused(folder: Path, file: str, comm: Comm, advice: str = "") -> None:
    if on_root(comm, (folder / file).exists):
        raise InputError(
            f"the folder {folder} holds earlier results ({file}); {advice}replace them with --overwrite, "
            "or choose another folder"
        )


def write_json(path: Path, content: dict[str, Json]) -> None:
    """JSON has no NaN and no infinity, so they become null."""
    finite = json.loads(json.dumps(content), parse_constant=lambda name: None)
    with replacing(path) as file:
        file.write(json.dumps(finite, indent=2).encode() + b"\n")


def _summarise(result: Result) -> None:
    s, norms = next(iter(result.norms.items()))
    say(f"Reached t = {result.times[-1]:.6g} in {result.stats.steps} steps. {norm_name(s)} norm: {norms[-1]:.6e}.")
    for name, values in result.records.items():
        say(f"  {name} = {values[-1]:.6g}")
    if result.predicted_decay_rate is not None and math.isfinite(result.decay_rate()):
        say(f"Decay rate: {result.decay_rate():.4f} observed, {result.predicted_decay_rate:.4f} predicted.")
