"""The study of a case with `mesh.rtol`, which is kept in the checkpoint folder beside the run that follows it."""

import hashlib
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import NamedTuple, cast

import numpy as np

from ..checks import Json
from ..errors import InputError
from ..integrators import Recordable
from ..io import store
from ..model.coupled import Coupled, fields_of
from ..model.meshes import NamedMesh
from ..model.problem import Problem
from ..notices import warn
from ..parallel import on_root
from ..signals import StopRequest
from ..studies.convergence import stages
from ..studies.convergence.carrying import on_mesh
from ..studies.convergence.converge import MAX_UNKNOWNS, new_study
from ..studies.convergence.levels import Levels
from ..studies.convergence.mesh import MeshStudy
from ..studies.convergence.stages import Stage
from ..timestepping.adaptive.stepper import Adaptive
from ..timestepping.grids import as_times, include
from .case import Case, Task
from .console import say

CONVERGENCE_FORMAT = 1
_COMPARED = 32  # times, at which a changed case must give the saved rows
_STEP_ERRORS = 30.0  # times the tolerance: by so much, two runs with other steps may differ
_NOISE = 1e-9  # of the first norm, in a record that is 0 but for rounding


class Refined(NamedTuple):
    task: Task
    replaces: bool  # whether the run starts from t = 0, in place of the one that the folders hold
    report: dict[str, Json]  # the content of convergence.json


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

    def settle(self, overwrite: bool, require_resumable: Callable[[Task], None], request: StopRequest) -> Refined:
        """Do what is left of the study, and return the run that is to follow."""
        checkpoint = on_root(self._comm, self._checkpoint_digest)
        overwrite = overwrite or self._notes.get("overwrite") == checkpoint
        has_run = bool(checkpoint) and not overwrite
        if has_run and self._stages:
            self._keep_earlier_times()
            self._stages["run"] = self._stage_of_run(require_resumable)
            if self._notes["model"] != self._case.model_digest():
                self._require_same_past(self._stages["run"], request)
        else:
            self._stages.pop("run", None)
        if not ("answer" in self._stages and self._asks_nothing_new()):
            # Until its stage is known, a checkpoint that came with no study must not be tied to one.
            self._study(checkpoint if overwrite else None, request, saving=bool(self._stages) or not has_run)
            is_continued = has_run and self._stage_of_run(require_resumable) is self._stages["answer"]
            self._save()
        else:
            is_continued = has_run and self._stages["run"] is self._stages["answer"]
            for message in self._notes["report"]["warnings"] if self._comm.rank == 0 else ():
                warn(message)
        answer, report = self._stages["answer"], self._notes["report"]
        say(str(Levels(answer.levels)))
        say("Estimated relative errors: " + ", ".join(f"{name} {e:.1e}" for name, e in report["error"].items()))
        if has_run and not is_continued:
            say("The saved run is too coarse for what is asked now, so it is solved again from t = 0.")
        return Refined(self._task(answer), overwrite or (has_run and not is_continued), report)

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

    def _stage_of_run(self, require_resumable: Callable[[Task], None]) -> Stage:
        """Return the stage that the checkpoint belongs to. One from another problem is refused."""
        known = [self._stages[name] for name in ("run", "answer") if name in self._stages] or [self._stages["round"]]
        saved = store.read_manifest(self._folder, self._comm)[1]["identity"]
        task = self._task(known[-1])
        fits = (task.problem.identity() | {"scheme": repr(task.scheme)}).items()
        stage = known[-1] if all(saved.get(key) == value for key, value in fits) else known[0]
        require_resumable(self._task(stage))
        return stage

    def _require_same_past(self, stage: Stage, request: StopRequest) -> None:
        """A checkpoint knows the data only at its own time, but a study solves from t = 0. So solve its past again."""
        content = store.read_manifest(self._folder, self._comm)[1]
        rows = on_root(self._comm, lambda: store.read_rows(self._folder, content))
        if len(rows) == 1:
            return
        rows = rows[np.unique(rows[:, 0].searchsorted(np.linspace(0, rows[-1, 0], _COMPARED + 1)[1:]))]
        study = new_study(rows[:, 0], cast(float, self._case.mesh_rtol), self._case.norms, self._records)
        study.request = request
        result = study.solve(self._task(stage).problem, stage.tolerance, np.zeros(0))
        noise, places = _NOISE * rows[:, 1].max(), result.times.searchsorted(rows[:, 0])
        for (name, values), saved in zip(result.columns().items(), rows.T, strict=True):
            gaps = np.abs(values[places] - saved)
            if gaps[worst := gaps.argmax()] > _STEP_ERRORS * stage.tolerance * np.abs(saved).max() + noise:
                raise InputError(
                    f"the checkpoint in {self._folder} is from a run with another past: {name} is {saved[worst]:.6g} "
                    f"there at t = {rows[worst, 0]:.6g}, and {values[places[worst]]:.6g} here. mesh.rtol solves from "
                    "t = 0, so state the data for the earlier times too, or start afresh in another folder."
                )

    def _task(self, stage: Stage) -> Task:
        problem = on_mesh(self._problem, stage.mesh, stage.degree)
        return Task(problem, self._times, Adaptive(stage.tolerance), self._fields)

    def _study(self, overwrite: str | None, request: StopRequest, saving: bool) -> None:
        case, earlier = self._case, self._stages.get("round")
        study = new_study(self._times, cast(float, case.mesh_rtol), case.norms, self._records)
        study.request = request
        refiner = MeshStudy(self._problem, study, MAX_UNKNOWNS)
        if earlier:
            refiner.go_on_from(earlier if self._asks_nothing_new() else Stage(*earlier[:3]))
            say("The mesh study goes on from its last round.")
        self._stages.pop("answer", None)
        self._notes = {"model": case.model_digest(), "times": self._times.tolist(), "fields": self._fields}
        self._notes["overwrite"] = overwrite
        rounds = 0

        def before_round(stage: Stage) -> None:
            nonlocal rounds
            self._stages["round"], rounds = stage, rounds + 1
            if saving:
                self._save()

        try:
            result = refiner.run(before_round)
        except SystemExit:
            if earlier and rounds == 1 and self._comm.rank == 0:
                warn("the mesh study was stopped before it had finished another round; give the next job more time")
            raise
        field = next(iter(fields_of(result.problem).values()))  # type: ignore[arg-type]
        self._stages["answer"] = Stage(field.mesh, field.degree, study.levels[-1].rtol, tuple(study.levels))
        report = {"format_version": CONVERGENCE_FORMAT, "rtol": case.mesh_rtol, "error": dict(result.error or {})}
        self._notes["report"] = report | {"levels": list(map(vars, study.levels)), "warnings": result.warnings}

    def _save(self) -> None:
        stages.save(self._path, self._first, self._stages, self._notes)
