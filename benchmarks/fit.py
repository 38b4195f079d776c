"""`fit` against SciPy's `least_squares` around plain time-stepped solves of the same model, from the same start.

The data is synthetic, unless files are given: a tracer test (pore volumes and c/c0, after a pulse of 3.102), and a
pumping test (minutes and the change of head in metres, at 30 m and at 90 m from a well that gives 788 m³/d).
"""

import argparse
import warnings
from collections.abc import Callable
from pathlib import Path

from timing import report, timed

import numpy as np
from scipy.optimize import least_squares
from scipy.special import exp1

import fracpde as fp
from fracpde.checks import Array

PULSE, DISCHARGE, WELL_RADIUS, MINUTES_A_DAY = 3.102, 788.0, 0.2, 1440
PLAIN = {"ksp_type": "preonly"}  # any option of one's own turns the reduced basis off, and keeps the other shortcuts
PLAIN_STEP = 1e-3  # √rtol, for the differences: with SciPy's default they would see only the solver's error
PLAIN_TOLERANCE = 1e-5  # on the sum of squares and on the step, so that it does not grind on at that error either
COLUMN, AQUIFER = fp.box_mesh(np.linspace(0, 2, 101)), fp.box_mesh(np.geomspace(WELL_RADIUS, 3e4, 61))

type Made = tuple[fp.Problem, dict[str, fp.PointValue]]
type Data = dict[str, Array]


def column(alpha: float, R: float, D: float) -> Made:
    inlet = fp.Dirichlet(lambda x, t: float(t < PULSE), on="left")
    operator = fp.Laplace(D) + fp.Advection(1)
    problem = fp.Problem(COLUMN, operator, alpha=alpha, capacity=R, initial=0, boundary=[inlet], degree=2)
    return problem, {"c": fp.PointValue([1])}


def well(T: float, S: float) -> Made:
    boundary = [fp.Neumann(-DISCHARGE / (2 * np.pi * WELL_RADIUS), on="left"), fp.Dirichlet(0, on="right")]
    problem = fp.Problem(
        AQUIFER, fp.Laplace(T), alpha=1, capacity=S, initial=0, boundary=boundary, degree=2, symmetry="cylindrical"
    )
    return problem, {"near": fp.PointValue([30]), "far": fp.PointValue([90])}


def tracer_data(path: Path | None) -> Data:
    if path:
        table = fp.read_table(path)
        return {"t": table[0], "c": table[1]}
    t = np.linspace(0.5, 7.4, 36)
    problem, record = column(0.95, 1, 0.017)
    return {"t": t, "c": fp.solve(problem, t, record=record).sample(t)["c"] + noise(0.013, t.size)}


def pumping_data(paths: list[Path] | None) -> Data:
    def theis(radius: float, minutes: Array) -> tuple[Array, Array]:
        head = -DISCHARGE / (4 * np.pi * 460) * exp1(radius**2 * 1.8e-4 / (4 * 460 * minutes / MINUTES_A_DAY))
        return minutes, head + noise(0.05, minutes.size)

    made = [theis(30, np.geomspace(0.1, 830, 34)), theis(90, np.geomspace(1.5, 845, 35))]
    (t1, near), (t2, far) = [(table[0], table[1]) for table in map(fp.read_table, paths)] if paths else made
    return {"t": np.r_[t1, t2] / MINUTES_A_DAY, "near": np.r_[near, far * np.nan], "far": np.r_[near * np.nan, far]}


def noise(size: float, count: int) -> Array:
    return np.random.default_rng(count).normal(0, size, count)


def plain_fit(model: Callable[..., Made], data: Data, ranges: Array, jumps: list[float]) -> tuple[Array, int]:
    """The values, and the number of solves."""
    start, lower, upper = ranges.T
    solves = 0

    def residuals(scaled: Array) -> Array:
        nonlocal solves
        solves += 1
        problem, record = model(*scaled * start)
        result = fp.solve(problem, np.union1d(data["t"], jumps), record=record, petsc_options=PLAIN, progress=False)
        rows = result.times.searchsorted(data["t"])
        gaps = np.concatenate([result.records[name][rows] - data[name] for name in record])
        return gaps[~np.isnan(gaps)]

    options = {"diff_step": PLAIN_STEP, "ftol": PLAIN_TOLERANCE, "xtol": PLAIN_TOLERANCE}
    return least_squares(residuals, start / start, bounds=(lower / start, upper / start), **options).x * start, solves


def compare(
    work: str, model: Callable[..., Made], data: Data, ranges: dict[str, tuple], jumps: list[float], target: float
) -> None:
    problem, record = model(*(start for start, _, _ in ranges.values()))
    for options in (None, PLAIN):  # compiling is timed for neither
        fp.solve(problem, data["t"].min(), record=record, petsc_options=options)
    seconds, fit = timed(lambda: fp.fit(model, data, ranges, times=jumps, progress=False))
    plain_seconds, (values, solves) = timed(lambda: plain_fit(model, data, np.array(list(ranges.values())), jumps))
    apart = max(abs(value - fit.values[name]) / fit.errors[name] for name, value in zip(ranges, values, strict=True))
    detail = f"{seconds:.2f} s for {fit.solves} solves, against {plain_seconds:.2f} s for {solves}"
    report(work, plain_seconds / seconds, target, f"{detail}; the values are {apart:.2g} standard errors apart.")


parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--tracer", type=Path, metavar="FILE")
parser.add_argument("--pumping", type=Path, nargs=2, metavar="FILE")
parser.add_argument("--only", choices=("tracer", "pumping"))
args = parser.parse_args()
warnings.simplefilter("ignore", fp.AccuracyWarning)
if args.only != "pumping":
    starts = {"alpha": (0.65, 0.1, 1), "R": (3, 0, np.inf), "D": (0.05, 0, np.inf)}
    compare("Fit of a fractional tracer test", column, tracer_data(args.tracer), starts, [PULSE], 3)
if args.only != "tracer":
    starts = {"T": (1400, 0, np.inf), "S": (6e-5, 0, np.inf)}
    compare("Fit of a pumping test", well, pumping_data(args.pumping), starts, [], 10)
