"""The first release's runs in tests/format-1. As a script, with that release on the path, it stores them."""

import shutil
import sys
from pathlib import Path

import numpy as np

import fracpde as fp

FOLDER = Path(__file__).parent / "format-1"


def layered():
    operator = fp.PorousMedium(2, lambda x: 1 + 9 * (x[0] > 0.5)) + fp.Absorption(0.5, 1)
    boundary = [
        fp.Dirichlet(lambda x, t: 1 + t, lambda x: x[0] < 1e-9),
        fp.Robin(2, 0.3, lambda x: x[1] < 1e-9),
        fp.Neumann(0.1),
    ]
    return fp.Problem(
        fp.unit_square(2), operator, alpha=0.7, initial=1, source=lambda x, t: t * x[0], boundary=boundary
    )


def quadratic():
    return fp.Problem(fp.unit_interval(3), fp.PLaplace(3), alpha=1, initial=lambda x: np.sqrt(x[0] + 1), degree=2)


def system():
    return fp.ODEProblem(lambda t, y: np.cos(t) - y[::-1] * y, alpha=[0.4, 1], initial=[1, 0])


RUNS = {  # the problem, the scheme, the stored and the later times, and the records
    "layered": (
        layered,
        fp.L1(),
        fp.uniform(1, 0.25),
        fp.uniform(2, 0.25),
        lambda: {"=m": fp.Mass(), "out": fp.Outflow()},
    ),
    "quadratic": (quadratic, fp.Adaptive(1e-3), 0.1, 0.2, lambda: {"u": fp.PointValue([0.3])}),
    "system": (system, fp.Adaptive(1e-3), 1, 2, dict),
}

if __name__ == "__main__":
    for name, (problem, scheme, times, _, record) in RUNS.items():
        folder = Path(sys.argv[1], name)
        output = {"output": folder, "fields": [0, 1]} if name == "layered" else {}
        shutil.rmtree(folder, ignore_errors=True)
        fp.solve(problem(), times, scheme, record=record(), checkpoint=folder / "checkpoint", **output)
        (folder / "decay.png").unlink(missing_ok=True)
