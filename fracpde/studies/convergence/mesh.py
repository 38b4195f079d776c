"""Refining a problem on a mesh: solve at two degrees, estimate the error, and refine where it arises."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from dataclasses import replace

import basix
import numpy as np

from ...backend.types import Mesh
from ...checks import Array
from ...errors import ConvergenceError, ForeignMeshError, InputError
from ...memory import available_memory
from ...model.coupled import Coupled, fields_of
from ...model.meshes import choose_regions_anew
from ...model.problem import HIGHEST_DEGREE, Problem
from ...model.refinement import refine
from ...notices import Runaway, UnresolvedData, UnresolvedFront
from ...run.result import Result
from .carrying import on_mesh
from .estimate import Assessment
from .indicators import Indicators
from .levels import Levels
from .marking import finer_mesh
from .rounds import PROGRESS, Rounds
from .stages import Stage
from .study import TIGHTEST, Study

_TIME_SHARE = 1 / 20  # of rtol, for the steps, whose error is up to three times their tolerance
_LOOSEST_STEPS = 2e-4  # above this, the error of the steps no longer follows their tolerance
_HALVING_SHARE = 0.5  # of the difference to a mesh twice as coarse: enough for an order of 1.6
_LOOSER = 8.0  # the lower degree's time tolerance over the higher's, so that their difference shows both errors
_FAR = 5.0  # times rtol: with a larger forecast, the mesh is refined with no second solve
_FAR_BEFORE_HALVING = 30.0  # the same, where the second solve is itself on a finer mesh
_AIM = 0.4  # of rtol
_MOST_REDUCTION = 1e3  # of the error, that one refinement aims for
_MOST_GROWTH = {1: 64, 2: 16, 3: 16}  # of the cells in one refinement, by dimension
# On an interval, a jump's error is its distance from a node, which several halvings in a row may leave as it is.
_JUMP_HALVINGS, _FAINT_JUMP = 4, 0.1  # for a cell whose jump makes more than this share of rtol
_CHEAP = 6000  # unknowns: up to here, degree 3 is tried at once
_MOST_ROUNDS = 30
_FALSE_STARTS = 3  # first solves that may fail, each on a mesh half as wide
_TIGHTENING = 4.0  # the time tolerance is divided by this in each round whose error may lie in the steps
_UNEXPLAINED = 1e3  # a mesh whose forecast is this far below rtol is not the cause of an error above it
_MOST_TIGHTENING = 30.0
_STEPS_OVER_MESH = 10.0  # where the steps' tolerance is this far above the mesh's forecast, a flux errs by the steps
_BYTES = {1: 3e3, 2: 6e3, 3: 12e3}  # for an unknown of degree 3, by dimension, besides the kept states
_EARLY, _BETWEEN = np.array([0.01, 0.1]), np.linspace(0, 1, 9)[1:-1]  # shares of the first time, and of the run


class MeshStudy:
    """Each round solves on one mesh. If that may be fine enough, a second solve shows whether it is."""

    def __init__(self, problem: Problem | Coupled, study: Study, max_unknowns: int) -> None:
        self._problem, self._study, self._max_unknowns = problem, study, max_unknowns
        self._mesh: Mesh = problem.mesh
        self._comm, self._dim, times = self._mesh.comm, self._mesh.topology.dim, study.times
        given = max(field.degree for field in fields_of(problem).values())
        cheap = self._unknowns(HIGHEST_DEGREE) <= min(_CHEAP, max_unknowns)
        self._degree = HIGHEST_DEGREE if cheap else min(given + 1, HIGHEST_DEGREE)
        self._tolerance = max(min(_TIME_SHARE * study.rtol, _LOOSEST_STEPS), _LOOSER * TIGHTEST)
        extra = np.concatenate((times[0] * _EARLY, times[-1] * _BETWEEN))
        self._kept: Array = np.union1d(times, extra[np.abs(extra[:, None] / times - 1).min(axis=1) > 0.05])
        self._rounds = Rounds(study, self._kept)
        self._latest: Assessment | None = None
        self._errors: list[float] = []
        self._was_stuck, self._tightened_at = False, np.inf  # the error when only the steps were last tightened

    @property
    def _cells(self) -> int:
        return self._mesh.topology.index_map(self._dim).size_global

    def _unknowns(self, degree: int) -> int:
        """On the present mesh, from the numbers of its vertices, edges, faces and cells."""
        cell, topology = self._mesh.basix_cell(), self._mesh.topology
        layout = basix.create_element(basix.ElementFamily.P, cell, degree, basix.LagrangeVariant.gll_warped)
        for dim in range(1, self._dim):
            self._mesh.topology.create_entities(dim)
        each = sum(counts[0] * topology.index_map(dim).size_global for dim, counts in enumerate(layout.num_entity_dofs))
        return each * len(fields_of(self._problem))

    def go_on_from(self, stage: Stage) -> None:
        """Begin where an earlier study of this problem began a round."""
        self._mesh, self._degree, self._tolerance = stage.mesh, stage.degree, min(stage.tolerance, self._tolerance)
        self._errors, self._study.levels = list(stage.errors), Levels(stage.levels)
        self._rounds.least_share = stage.least_share

    def run(self, before_round: Callable[[Stage], None] = lambda stage: None) -> Result:
        if (needed := self._unknowns(self._degree)) > self._max_unknowns:
            raise InputError(
                f"converge needs {needed} unknowns to judge this mesh, more than max_unknowns = {self._max_unknowns}; "
                "start from a coarser mesh, or raise the limit"
            )
        obstacle = None
        for count in range(1, _MOST_ROUNDS + 1):
            so_far = tuple(self._study.levels), tuple(self._errors), self._rounds.least_share
            before_round(Stage(self._mesh, self._degree, self._tolerance, *so_far))
            try:
                if obstacle := self._round(last=count == _MOST_ROUNDS):
                    break
            except (ConvergenceError, MemoryError) as error:
                if self._latest is None:
                    if isinstance(error, ConvergenceError) and count <= _FALSE_STARTS and self._halve_if_cheap():
                        continue  # on too coarse a mesh, a front can undershoot and blow up
                    raise
                obstacle = "memory ran out" if isinstance(error, MemoryError) else f"on a finer mesh, {error}"
                break
        assert self._latest is not None
        if not self._rounds.ends_with(self._latest.result):
            self._judge(None)
        result, estimate = self._rounds.last
        if estimate.jump_gain * self._latest.jump_error > self._study.rtol / 2:
            obstacle = f"{obstacle}. Some data jumps inside the cells, or a predicate does; "
            obstacle += "give it by region, on a mesh that follows the jump"
        # The estimate speaks for ripples, and those of the extra times are nobody's concern.
        result = replace(result, warnings=tuple(one for one in result.warnings if not isinstance(one, UnresolvedFront)))
        return self._study.finish(result, estimate.errors, obstacle, self._comm.rank)

    def _halve_if_cheap(self) -> bool:
        if self._unknowns(self._degree) * 2**self._dim > min(_CHEAP, self._max_unknowns):
            return False
        with suppress(InputError):  # not every mesh can be refined
            self._mesh = refine(self._mesh)
            return True
        return False

    def _solve(self, tolerance: float) -> Assessment:
        if self._mesh is not self._problem.mesh:
            choose_regions_anew(self._mesh)
        with _reaching_the_data():
            lower = on_mesh(self._problem, self._mesh, self._degree - 1)
            result = self._study.solve(on_mesh(self._problem, self._mesh, self._degree), tolerance, self._kept)
        self._latest = Assessment(result, lower, self._study)
        self._note(result, self._latest.forecast)
        return self._latest

    def _round(self, last: bool) -> str | None:
        """Solve, and prepare the next round. Returns the reason if there is to be none."""
        rtol, earlier, base = self._study.rtol, self._latest and self._latest.result, self._mesh
        assessment = self._solve(self._tolerance * (_LOOSER if self._checks_by_halving else 1))
        near = assessment.forecast < (_FAR_BEFORE_HALVING if self._checks_by_halving else _FAR) * rtol
        slow = len(self._errors) > 1 and assessment.forecast > self._errors[-1] / PROGRESS  # it may never come near
        if earlier and self._is_a_degree_lower(earlier) and not self._checks_by_halving:
            error, cells = self._judge(earlier)
        elif near or slow:
            error, cells = self._judge(None)
        else:
            error, cells = assessment.forecast, assessment.cells
        self._errors.append(error)
        kinds = set(map(type, assessment.result.warnings))
        # Two meshes can agree on a runaway, since an undershoot beside a jump looks alike on both.
        blind = UnresolvedData in kinds or (Runaway in kinds and error <= rtol)
        if error <= rtol and not blind:
            return "the tolerance is met"
        if last:
            return f"{_MOST_ROUNDS} refinements were not enough"
        if self._degree < HIGHEST_DEGREE and self._unknowns(self._degree + 1) <= self._most_unknowns()[0]:
            self._degree, self._tolerance = self._degree + 1, max(self._tolerance / 2, TIGHTEST)
            return None
        is_in_mesh = blind or Runaway in kinds  # shorter steps would not help
        is_newly_stuck = not (is_in_mesh or self._was_stuck) and self._rounds.is_stuck()
        self._was_stuck |= is_newly_stuck
        is_in_steps = is_newly_stuck or self._is_unexplained() or self._flux_needs_steps(error)
        if is_in_steps and not is_in_mesh and self._tolerance > _LOOSER * TIGHTEST:
            self._tightened_at = error
            tightening = min(max(error / (_AIM * rtol), _TIGHTENING), _MOST_TIGHTENING)
            self._mesh, self._tolerance = base, max(self._tolerance / tightening, _LOOSER * TIGHTEST)
            return None
        return self._refine(error, cells, blind, base)

    def _is_a_degree_lower(self, result: Result) -> bool:
        fields = fields_of(result.problem).values()  # type: ignore[arg-type]
        return all(field.mesh is self._mesh and field.degree < self._degree for field in fields)

    def _is_unexplained(self) -> bool:
        """Whether the field is far worse than its mesh explains."""
        assert self._latest is not None
        error = self._rounds.last.estimate.errors["u"] if self._rounds.ends_with(self._latest.result) else 0.0
        return error > self._study.rtol > _UNEXPLAINED * self._latest.forecast

    def _flux_needs_steps(self, error: float) -> bool:
        """A flux that has died down is a small difference in u. Shorter steps are tried for as long as they pay."""
        assert self._latest is not None
        is_mesh_ahead = self._tolerance > _STEPS_OVER_MESH * self._latest.forecast
        return is_mesh_ahead and self._rounds.flux_lags() and error < self._tightened_at / PROGRESS

    @property
    def _checks_by_halving(self) -> bool:
        """On an interval, one more degree adds nothing to a function that is even about the cell's middle.

        Two degrees can then agree while both are wrong. So there, where it is cheap, the check is a mesh half as wide.
        """
        refinable = self._dim == 1 and self._mesh.geometry.cmaps[0].degree == 1
        return refinable and 2 * self._unknowns(self._degree) <= self._max_unknowns

    def _judge(self, lower: Result | None) -> tuple[float, Indicators]:
        """Estimate the errors from two results, of which one is solved for now unless a `lower` one is at hand."""
        assert self._latest is not None
        study, assessment, least_share, known = self._study, self._latest, 0.0, True
        if lower is None and self._checks_by_halving:
            lower, self._mesh, least_share = assessment.result, refine(self._mesh), _HALVING_SHARE
            assessment = self._solve(self._tolerance)
        elif lower is None:
            lower, known = study.solve(assessment.lower, _LOOSER * self._tolerance, self._kept), False
        judged = self._rounds.add(assessment, lower, least_share)
        del study.levels[-1 - known :]  # they were noted with their forecasts
        self._note(lower, judged.estimate.lower_error)
        self._note(judged.result, judged.error)
        return judged.error, judged.estimate.cells

    def _note(self, result: Result, error: float) -> None:
        fields = list(fields_of(result.problem).values())  # type: ignore[arg-type]
        unknowns = sum(field.function_space.dofmap.index_map.size_global for field in fields)
        cells = fields[0].mesh.topology.index_map(self._dim).size_global
        self._study.note(result, error, cells, fields[0].degree, unknowns, self._dim)

    def _most_unknowns(self) -> tuple[float, str]:
        free = min(self._comm.allgather(available_memory()))
        fitting = free / (_BYTES[self._dim] + 32 * self._kept.size)
        asked = self._max_unknowns, f"max_unknowns = {self._max_unknowns} allows no finer mesh"
        return min(asked, (fitting, "memory allows no finer mesh"))

    def _refine(self, error: float, cells: Indicators, blind: bool, base: Mesh) -> str | None:
        """Move to a finer mesh, or say what stands in the way. A `blind` mesh misses some of the data.

        `base` is the mesh that the round began with. A halving that served to check it is kept only if the field is
        good enough, since the indicators may not show where the error of a record arises.
        """
        if self._rounds.is_stuck():
            doubt = "it may be infinite, as at a point source, or exactly 0, which needs atol"
            return f"it does not settle as the mesh is refined; {doubt}"
        if base is not self._mesh and self._rounds.last.estimate.errors["u"] <= self._study.rtol:
            base = self._mesh
        stalled = len(self._errors) > 2 and error > self._errors[-3] / PROGRESS
        if stalled or self._rounds.flux_lags():  # the cause may lie in the steps, or where the indicators do not look
            self._tolerance = max(self._tolerance / _TIGHTENING, _LOOSER * TIGHTEST)
        most, limit = self._most_unknowns()
        most_cells = self._cells * min(_MOST_GROWTH[self._dim], most / self._unknowns(self._degree))
        aim = _AIM * self._study.rtol / (_HALVING_SHARE if self._checks_by_halving and base is self._mesh else 1)
        reduction = min(max(error / aim, 1), _MOST_REDUCTION)
        everywhere = (stalled or blind) and most_cells >= self._cells * 2**self._dim
        assert self._latest is not None
        has_jump = (self._dim == 1) & (self._rounds.jump_gain * self._latest.jumps > _FAINT_JUMP * self._study.rtol)
        least = np.where(has_jump, _JUMP_HALVINGS, int(everywhere))
        try:
            finer = finer_mesh(self._mesh, cells, reduction, most_cells, least, base)
        except InputError as refusal:
            return str(refusal)
        if finer is None:
            return limit
        coarser, self._mesh = self._mesh, finer
        if self._unknowns(self._degree) > most:
            self._mesh = coarser
            return limit
        return None


@contextmanager
def _reaching_the_data() -> Iterator[None]:
    try:
        yield
    except ForeignMeshError as error:
        raise InputError(
            f"{error.args[0]} is tied to the first mesh, where converge cannot reach it to "
            "carry it over; use numbers and the x that the function is given, or make it an attribute of your operator"
        ) from None
