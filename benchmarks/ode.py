"""fracpde against pycaputo on ODEs. About seven minutes."""

import argparse
from functools import partial

from timing import ROUNDS, report, timed

import numpy as np
import rival
from pymittagleffler import mittag_leffler

import fracpde as fp

ALPHA, END = 0.7, 10.0
MODES, RATES = np.array([[1, 0.5, 0.2], [0.3, 1, 0.4], [0.2, 0.1, 1]]), np.array([1, 1e2, 1e4])
MATRIX = -MODES * RATES @ np.linalg.inv(MODES)
STIFF = fp.ODEProblem(lambda t, y: MATRIX @ y, alpha=ALPHA, initial=MODES.sum(axis=1), jacobian=lambda t, y: MATRIX)


def stiff_error(times: np.ndarray, values: np.ndarray, since: float) -> float:
    """The largest relative error of any component, at the solver's own steps from a time on."""
    late = times >= since * (1 - 1e-9)
    exact = MODES @ [mittag_leffler(-rate * times[late] ** ALPHA, ALPHA, 1.0).real for rate in RATES]
    return float(np.abs(values[late] / exact.T - 1).max())


def stiff_by_rival(method: str, times: np.ndarray) -> tuple:
    return rival.solve(method, STIFF.rhs, STIFF.jacobian, ALPHA, STIFF.initial, times)


def many_steps() -> None:
    times, rhs, jacobian = fp.uniform(30, 0.001), lambda t, y: -2 * y * y, lambda t, y: -4 * y
    theirs, (_, values) = timed(lambda: rival.solve("L1", rhs, jacobian, 0.5, 5, times), ROUNDS)
    power = fp.PowerDecay(alpha=0.5, gamma=2, rate=2, initial=5)
    for problem in (power, fp.ODEProblem(rhs, alpha=0.5, initial=5, jacobian=jacobian)):
        ours, result = timed(lambda problem=problem: fp.solve(problem, times, fp.L1()), ROUNDS)
        assert abs(result.final / values[-1, 0] - 1) < 1e-8
        report(f"30,000 L1 steps, {type(problem).__name__}", theirs / ours, 10, f"{theirs:.1f} s against {ours:.2f} s")


def stiff(most_steps: int) -> None:
    """Each side gets its quickest setting that has an error of 1e-6, at the end or from t = 0.1 on."""
    runs = []
    for method, exponent in [("Trapezoidal", r) for r in (1, 1.5, 1.75, 2, 2.5)] + [("L1", 2), ("L1", 3)]:
        for steps in (250 * 2 ** np.arange(0, 6.5, 0.5)).astype(int).tolist():
            if steps > most_steps:
                break
            work = partial(stiff_by_rival, method, fp.graded(END, steps, exponent))
            seconds, answer = timed(work)
            runs.append((seconds, f"{method}, {steps} steps graded by {exponent}", answer, work))
            if stiff_error(*answer, 0.1) <= 1e-6:
                break
    for since, shortcuts in ((END, True), (END, False), (0.1, True)):
        judged = [(max(stiff_error(*answer, since), 1e-6), seconds, name, work) for seconds, name, answer, work in runs]
        error, _, name, work = min(judged)
        theirs, _ = timed(work, ROUNDS)
        for rtol in (1e-4, 3e-5, 1e-5, 3e-6, 1e-6):
            ours, result = timed(partial(fp.solve, STIFF, END, fp.Adaptive(rtol), shortcuts=shortcuts), ROUNDS)
            if stiff_error(result.times, result.values, since) <= 1e-6:
                break
        detail = f"{theirs:.2f} s ({name}; error {error:.1e}) against {ours:.3f} s (rtol {rtol:g})"
        if error > 1e-6:
            print(f"stiff system for t >= {since:g}: pycaputo never reaches 1e-6. Its most accurate run: {detail}")
        elif not shortcuts:
            print(f"the same by steps, with shortcuts=False: {theirs / ours:.1f}x; {detail}")
        else:
            report(f"stiff system to 1e-6 for t >= {since:g}", theirs / ours, 15, detail)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--most-steps", type=int, default=16_000, help="that pycaputo may take on the stiff system")
    arguments = parser.parse_args()
    many_steps()
    stiff(arguments.most_steps)
