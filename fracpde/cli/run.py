"""`fracpde run`."""

import json
import math
from argparse import Namespace
from pathlib import Path

import fracpde as fp

from ..checks import Json
from ..errors import InputError
from ..io.files import prepare_folder, replacing
from ..parallel import Comm, on_root
from ..run.measure import norm_name
from ..run.result import Result
from ..run.solve import solve
from .case import Case
from .console import naming, say

CONVERGENCE_FORMAT = 1
_CONVERGENCE = "convergence.json"


def run(case: Case, arguments: Namespace) -> None:
    with naming(arguments.case):
        if case.times is None:
            raise InputError("time.end is missing; give it, or fit the case with `fracpde fit`")
        problem, records = case.build()
    folder, comm = arguments.output, problem.mesh.comm
    checkpoint = arguments.checkpoint or folder / "checkpoint"
    study, scheme = None, case.scheme
    if case.mesh_rtol is not None:
        if not (arguments.resume or arguments.overwrite):
            require_unused(folder, "summary.json", comm)  # before the study, which may be long
        study = fp.converge(problem, case.times, case.mesh_rtol, norms=case.norms, record=records)
        say(str(study.levels))
        say("Estimated relative errors: " + ", ".join(f"{name} {e:.1e}" for name, e in (study.error or {}).items()))
        scheme = fp.Adaptive(_levels(study)[-1]["rtol"])
    try:
        result = solve(
            study.problem if study and study.problem else problem,
            case.times,
            scheme,
            norms=case.norms,
            record=records,
            stop=case.stop,
            output=folder,
            fields=case.fields,
            checkpoint=checkpoint,
            checkpoint_interval=case.checkpoint_interval,
            resume=arguments.resume,
            overwrite=arguments.overwrite,
            petsc_options=case.petsc_options,
            progress=not arguments.verbose,
            shortcuts=not arguments.no_shortcuts,
        )
    except SystemExit:
        say(f"Saved in {checkpoint} after a signal to stop. Go on with --resume.")
        raise
    on_root(comm, lambda: _write_study(folder.expanduser() / _CONVERGENCE, study, case.mesh_rtol))
    _summarise(result)
    say(f"Results are in {folder}.")


def require_unused(folder: Path, file: str, comm: Comm) -> None:
    if on_root(comm, (prepare_folder("output", folder, comm) / file).exists):
        raise InputError(
            f"output folder {folder} holds earlier results ({file}); choose another, or replace them with --overwrite"
        )


def write_json(path: Path, content: dict[str, Json]) -> None:
    """JSON has no NaN and no infinity, so they become null."""
    finite = json.loads(json.dumps(content), parse_constant=lambda name: None)
    with replacing(path) as file:
        file.write(json.dumps(finite, indent=2).encode() + b"\n")


def _levels(study: Result) -> list[dict[str, float]]:
    return [vars(level) for level in study.levels]


def _write_study(path: Path, study: Result | None, rtol: float | None) -> None:
    if study is None:
        path.unlink(missing_ok=True)  # it would describe an earlier run
        return
    content = {"format_version": CONVERGENCE_FORMAT, "rtol": rtol, "error": dict(study.error or {})}
    write_json(path, content | {"levels": _levels(study), "warnings": study.warnings})


def _summarise(result: Result) -> None:
    s, norms = next(iter(result.norms.items()))
    say(f"Reached t = {result.times[-1]:.6g} in {result.stats.steps} steps. {norm_name(s)} norm: {norms[-1]:.6e}.")
    for name, values in result.records.items():
        say(f"  {name} = {values[-1]:.6g}")
    if result.predicted_decay_rate is not None and math.isfinite(result.decay_rate()):
        say(f"Decay rate: {result.decay_rate():.4f} observed, {result.predicted_decay_rate:.4f} predicted.")
