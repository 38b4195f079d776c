"""The study of a case with `mesh.rtol`, which is kept in the checkpoint folder beside the run that follows it."""

import hashlib
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import NamedTuple, cast

import numpy as np

from ..checks import Json
from ..errors import FracPDEError, InputError
from ..integrators import Recordable
from ..io import store
from ..model.coupled import Coupled, fields_of
from ..model.meshes import NamedMesh
from ..model.problem import Problem
from ..notices import warn
from ..parallel import on_root
from ..run.result import Result
from ..signals import StopRequest
from ..studies.convergence import stages
from ..studies.convergence.carrying import on_mesh
from ..studies.convergence.converge import MAX_UNKNOWNS, new_study
from ..studies.convergence.levels import Levels
from ..studies.convergence.mesh import MeshStudy
from ..studies.convergence.stages import Stage
from ..timestepping.adaptive.stepper import Adaptive
from ..timestepping.grids import as_times, include
from . import past
from .case import Case, Task
from .console import say

CONVERGENCE_FORMAT = 1
_MOST_STALLS = 3  # jobs in a row that a signal may stop before they get any further


class Refined(NamedTuple):
    task: Task
    replaces: bool  # whether the run starts from t = 0, in place of the one that the folders hold
    report: dict[str, Json]  # the content of convergence.json
    earlier: str | None  # if that run is from another case: the name of a folder to keep its results in


class Refinement:
    """It holds up to three stages.

    The study goes on from "round", the start of its last round. "answer" is its result. "run" is the answer of an
    earlier study, for as long as the checkpoint belongs to that.
    """

    def __init__(
        self, case: Case, problem: Problem | Coupled, records: Mapping[str, Recordable], folder: Path, resume: bool
    ) -> None:
        self._case, self._problem, self._records, self._folder = case, problem, records, folder
        self._first, self._comm, self._path = cast(NamedMesh, problem.mesh), problem.mesh.comm, folder / store.STUDY
        is_saved = resume and on_root(self._comm, self._path.exists)
        self._stages, self._notes = stages.load(self._path, self._first) if is_saved else ({}, {})
        self._times, self._fields = as_times(case.times), case.fields  # type: ignore[arg-type]
        self._is_stalled = is_saved  # until this job has got further than the last

    def settle(self, overwrite: bool, saved_result: Callable[[Task], Result], request: StopRequest) -> Refined:
        """Do what is left of the study, and return the run that is to follow."""
        try:
            return self._settle(overwrite, saved_result, request)
        except SystemExit:
            if self._is_stalled:
                self._count_stall()
            raise

    def _settle(self, overwrite: bool, saved_result: Callable[[Task], Result], request: StopRequest) -> Refined:
        checkpoint = on_root(self._comm, self._checkpoint_digest)
        overwrite = overwrite or self._notes.get("overwrite") == checkpoint
        has_run = bool(checkpoint) and not overwrite
        self._notes["overwrite"] = checkpoint if overwrite else None
        if has_run and self._stages:
            self._keep_earlier_times()
            self._stages["run"], saved = self._saved_run(saved_result)
            if self._is_outdated(saved, request):
                self._notes["outdated"] = checkpoint
        else:
            self._stages.pop("run", None)
        if not ("answer" in self._stages and self._asks_nothing_new()):
            # Until its stage is known, a checkpoint that came with no study must not be tied to one.
            self._study(request, saving=bool(self._stages) or not has_run)
            is_fine = has_run and self._saved_run(saved_result)[0] is self._stages["answer"]
            self._save()
        else:
            is_fine = has_run and self._stages["run"] is self._stages["answer"]
            for message in self._notes["report"]["warnings"] if self._comm.rank == 0 else ():
                warn(message)
        answer, report = self._stages["answer"], self._notes["report"]
        say(str(Levels(answer.levels)))
        say("Estimated relative errors: " + ", ".join(f"{name} {e:.1e}" for name, e in report["error"].items()))
        is_outdated = has_run and self._notes.get("outdated") == checkpoint
        if restarts := is_outdated or (has_run and not is_fine):
            reason = "The case has changed" if is_outdated else "The saved run is too coarse for what is asked now"
            say(f"{reason}, so the run is solved again from t = 0.")
        earlier = f"earlier-{checkpoint[:8]}" if is_outdated else None
        return Refined(self._task(answer), overwrite or restarts, report, earlier)

    def _count_stall(self) -> None:
        """A job script goes by the exit status, and would queue such jobs for ever."""
        self._notes["stalls"] = self._notes.get("stalls", 0) + 1
        self._save()
        cause = "the mesh study was stopped before it had finished another round"
        if self._notes["stalls"] >= _MOST_STALLS:
            raise FracPDEError(
                f"{cause}, in {self._notes['stalls']} jobs in a row; resume it in a longer job"
            ) from None
        if self._comm.rank == 0:
            warn(f"{cause}; give the next job more time")

    def _checkpoint_digest(self) -> str:
        """`--overwrite` holds for this checkpoint until it is replaced, which may be several jobs later."""
        manifest = self._folder / store.MANIFEST
        return hashlib.sha256(manifest.read_bytes()).hexdigest() if manifest.exists() else ""

    def _keep_earlier_times(self) -> None:
        """The output covers the whole run, so a run that is solved again lands where the earlier one did."""
        times, fields, end = self._notes["times"], self._notes["fields"], self._times[-1]
        if fields is not None or self._fields is not None:
            earlier = [t for t in (times if fields is None else fields) if t <= end]
            self._fields = np.union1d(earlier, self._times if self._fields is None else self._fields).tolist()
        self._times = include(self._times, [t for t in times if t <= end], True, "times")[0]

    def _asks_nothing_new(self) -> bool:
        is_same_model = self._notes.get("model") == self._case.model_digest()
        return is_same_model and bool(np.isin(self._times, self._notes["times"]).all())

    def _saved_run(self, saved_result: Callable[[Task], Result]) -> tuple[Stage, Result]:
        """Return the stage that the checkpoint belongs to, and its content. One from another problem is refused."""
        known = [self._stages[name] for name in ("run", "answer") if name in self._stages] or [self._stages["round"]]
        saved = store.read_manifest(self._folder, self._comm)[1]["identity"]
        task = self._task(known[-1])
        fits = (task.problem.identity() | {"scheme": repr(task.scheme)}).items()
        stage = known[-1] if all(saved.get(key) == value for key, value in fits) else known[0]
        return stage, saved_result(self._task(stage))

    def _is_outdated(self, saved: Result, request: StopRequest) -> bool:
        """Say whether the case may want other rows than the saved ones. If they plainly differ, it is refused.

        Samples cannot prove that a changed case has the same past, so its run is never continued.
        """
        if self._notes["model"] == self._case.model_digest():
            new = np.setdiff1d(self._times, self._notes["times"])
            return bool((new < saved.times[-1]).any())
        if difference := past.difference(saved, request):
            raise InputError(
                f"the checkpoint in {self._folder} is from a run with another past: {difference}. mesh.rtol solves "
                "from t = 0, so state the data for the earlier times too, or start afresh in another folder."
            )
        return True

    def _task(self, stage: Stage) -> Task:
        problem = on_mesh(self._problem, stage.mesh, stage.degree)
        atol = self._case.atol * stage.tolerance / cast(float, self._case.mesh_rtol)
        return Task(problem, self._times, Adaptive(stage.tolerance, atol), self._fields)

    def _study(self, request: StopRequest, saving: bool) -> None:
        case, earlier = self._case, self._stages.get("round")
        study = new_study(self._times, cast(float, case.mesh_rtol), case.norms, self._records, atol=case.atol)
        study.request = request
        refiner = MeshStudy(self._problem, study, MAX_UNKNOWNS)
        if earlier:
            refiner.go_on_from(earlier if self._asks_nothing_new() else Stage(*earlier[:3]))
            say("The mesh study goes on from its last round.")
        self._stages.pop("answer", None)
        self._notes |= {"model": case.model_digest(), "times": self._times.tolist(), "fields": self._fields}
        rounds = 0

        def before_round(stage: Stage) -> None:
            nonlocal rounds
            self._stages["round"], rounds = stage, rounds + 1
            if rounds > 1:
                self._is_stalled, self._notes["stalls"] = False, 0
            if saving:
                self._save()

        result = refiner.run(before_round)
        self._notes["stalls"] = 0
        field = next(iter(fields_of(result.problem).values()))  # type: ignore[arg-type]
        self._stages["answer"] = Stage(field.mesh, field.degree, study.levels[-1].rtol, tuple(study.levels))
        report = {"format_version": CONVERGENCE_FORMAT, "rtol": case.mesh_rtol, "error": dict(result.error or {})}
        self._notes["report"] = report | {"levels": list(map(vars, study.levels)), "warnings": result.warnings}

    def _save(self) -> None:
        stages.save(self._path, self._first, self._stages, self._notes)
