"""fracpde with its defaults against the plain script. About fifteen minutes."""

import argparse

from timing import in_turns, report, sine, timed

import numpy as np
import plain

import fracpde as fp

ALPHA, STEP = 0.7, 1 / 150
CASES = {  # the operator; its name, exponent and amplitude for the plain script; the ratio to reach
    "p=3": (fp.PLaplace(3), "p-laplace", 3, 1, 30),
    "p=1.5": (fp.PLaplace(1.5), "p-laplace", 1.5, 1, 30),
    "curvature": (fp.MeanCurvature(), "mean-curvature", 0, 10, 20),
    "porous": (fp.PorousMedium(2), "porous-medium", 2, 1, 30),
}


def compare(name: str, cells: int, steps: int) -> None:
    """fracpde is timed with its set-up, and the plain script without."""
    operator, plain_name, exponent, amplitude, target = CASES[name]
    problem = fp.Problem(fp.unit_square(cells), operator, alpha=ALPHA, initial=lambda x: amplitude * sine(x))
    (baseline, norms), (seconds, result) = in_turns(
        lambda: plain.solve(plain_name, exponent, amplitude, ALPHA, cells, steps),
        lambda: timed(lambda: fp.solve(problem, fp.uniform(steps * STEP, STEP), fp.GrunwaldLetnikov())),
    )
    difference = np.abs(result.norms[2] / norms - 1).max()
    assert difference < 1e-7, difference
    report(name, baseline / seconds, target, f"{baseline:.1f} s against {seconds:.2f} s; norms within {difference:.0e}")
    if name == "p=3":
        adaptive(problem, norms, baseline)


def adaptive(problem: fp.Problem, norms: np.ndarray, baseline: float) -> None:
    """At the default tolerance, and at the loosest power of ten that is as accurate as the plain script."""
    rows = np.array([1, 10, 20]) * (norms.size - 1) // 20
    times = rows * STEP

    def values(rtol: float) -> np.ndarray:
        result = fp.solve(problem, times, fp.Adaptive(rtol))
        return result.norms[2][np.searchsorted(result.times, times)]

    exact = values(1e-10)
    allowed = np.abs(norms[rows] / exact - 1)
    loosest = next(
        rtol for rtol in (1e-2, 1e-3, 1e-4, 1e-5, 1e-6) if (np.abs(values(rtol) / exact - 1) <= allowed).all()
    )
    for rtol in (loosest, 1e-6):
        seconds, found = timed(lambda rtol=rtol: values(rtol), 3)
        errors = [np.array2string(e, formatter={"all": "{:.0e}".format}) for e in (allowed, np.abs(found / exact - 1))]
        report(
            f"p=3, Adaptive({rtol:g})", baseline / seconds, 60, f"{seconds:.2f} s; errors {' against '.join(errors)}"
        )


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--cases", nargs="+", choices=CASES, default=list(CASES))
    parser.add_argument("--cells", type=int, default=64)
    parser.add_argument("--steps", type=int, default=3000)
    arguments = parser.parse_args()
    for case in arguments.cases:
        compare(case, arguments.cells, arguments.steps)
