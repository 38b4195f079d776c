"""The global error of an ODE, from solves with ever tighter tolerances."""

import numpy as np

from ...errors import ConvergenceError
from ...run.discretisations import AnyProblem
from ...run.result import Result
from . import columns
from .study import TIGHTEST, Study

_TIGHTENING = (10.0, 1e3)  # the least and the most, from one solve to the next
_SAFETY = 4.0  # the error falls in proportion to the tolerance, but only within this factor
_LINEAR = 0.1  # a larger difference says nothing of the error, but that it is large


def converge_ode(problem: AnyProblem, study: Study) -> Result:
    tolerance, none = max(min(study.rtol, 1e-4), _TIGHTENING[0] * TIGHTEST), np.zeros(0)
    rough, ratio = study.solve(problem, tolerance, none), _TIGHTENING[0]
    size, errors = np.asarray(rough.final).size, None
    while True:
        ratio = min(ratio, tolerance / TIGHTEST)
        tolerance = max(tolerance / ratio, TIGHTEST)
        try:
            fine = study.solve(problem, tolerance, none)
        except ConvergenceError as failure:
            if errors is None:
                raise
            return study.finish(rough, errors, f"with tighter steps, {failure}", 0)
        scales = columns.scales(fine, study.times, {}, study.smallest, np.abs(np.asarray(fine.values)).max())
        differences = columns.differences(rough, fine, study.times, scales)
        rows = [
            np.asarray(result.values).reshape(result.times.size, -1)[result.times.searchsorted(study.times)]
            for result in (rough, fine)
        ]
        largest = np.abs(rows[1]).max(axis=1)
        floor = np.maximum(scales[next(iter(differences))] / np.sqrt(size), study.smallest)
        differences["u"] = float((np.abs(rows[0] - rows[1]).max(axis=1) / np.maximum(largest, floor)).max())
        if not study.levels:
            study.note(rough, max(differences.values()), 0, 0, size, 1)
        share = min(_SAFETY / ratio, 1.0) if max(differences.values()) < _LINEAR else 1.0
        errors = {name: share * difference + 2 * tolerance for name, difference in differences.items()}
        study.note(fine, error := max(errors.values()), 0, 0, size, 1)
        if error <= study.rtol or tolerance < 2 * TIGHTEST:
            obstacle = "the steps are as accurate as rounding allows, and errors grow too much"
            return study.finish(fine, errors, obstacle, 0)
        rough, ratio = fine, min(max(3 * error / study.rtol, _TIGHTENING[0]), _TIGHTENING[1])
