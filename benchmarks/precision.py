"""Draws error against cost for each scheme, on a stiff ODE system and on the p-Laplace equation."""

import argparse
from collections.abc import Callable
from typing import Any

from timing import sine, timed

import matplotlib.pyplot as plt
import ode

import fracpde as fp

TOLERANCES = [10.0**-k for k in range(3, 10)]


def curve(ax: Any, label: str, run: Callable, error: Callable, settings: list, style: str = "o-") -> None:
    run(settings[0])  # imports and compiles
    runs = [timed(lambda setting=setting: run(setting)) for setting in settings]
    ax.loglog([seconds for seconds, _ in runs], [error(answer) for _, answer in runs], style, label=label, ms=4)


def schemes(ax: Any, problem: Any, end: float, error: Callable, steps: list[int]) -> None:
    curve(
        ax,
        "GrunwaldLetnikov",
        lambda n: fp.solve(problem, fp.uniform(end, end / n), fp.GrunwaldLetnikov()),
        error,
        steps,
    )
    curve(ax, "L1, graded", lambda n: fp.solve(problem, fp.graded(end, n, (2 - 0.7) / 0.7), fp.L1()), error, steps)
    for label, on in (("Adaptive", True), ("Adaptive, shortcuts=False", False)):
        curve(ax, label, lambda rtol, on=on: fp.solve(problem, end, fp.Adaptive(rtol), shortcuts=on), error, TOLERANCES)


parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--output", default="precision.png")
path = parser.parse_args().output
figure, (left, right) = plt.subplots(1, 2, figsize=(10, 4.2), layout="constrained")

schemes(left, ode.STIFF, ode.END, lambda r: ode.stiff_error(r.times, r.values, ode.END), [100 * 4**k for k in range(5)])
for method, exponent in (("L1", 2), ("Trapezoidal", 1.5)):
    curve(
        left,
        f"pycaputo {method}, graded",
        lambda n, m=method, r=exponent: ode.stiff_by_rival(m, fp.graded(ode.END, n, r)),
        lambda answer: ode.stiff_error(*answer, ode.END),
        [125 * 2**k for k in range(7)],
        "s--",
    )

problem = fp.Problem(fp.unit_square(32), fp.PLaplace(3), alpha=0.7, initial=sine)
reference = fp.solve(problem, 20, fp.Adaptive(1e-11)).norms[2][-1]
schemes(right, problem, 20, lambda result: abs(result.norms[2][-1] / reference - 1), [50 * 4**k for k in range(5)])

for ax, title in ((left, "Stiff ODE system, α = 0.7, t = 10"), (right, "p-Laplace, p = 3, α = 0.7, 32 × 32, t = 20")):
    ax.set(title=title, xlabel="seconds", ylabel="relative error")
    ax.grid(alpha=0.3)
    ax.xaxis.set_minor_formatter("")
figure.legend(handles=left.lines, loc="outside lower center", ncols=3, fontsize="small")
figure.savefig(path, dpi=100)
