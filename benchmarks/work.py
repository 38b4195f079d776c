"""The work that release.py times, in whichever fracpde is on the path. Prints the seconds, memory and answer."""

import json
import resource
import sys
from collections.abc import Callable

from timing import sine, timed

import numpy as np

import fracpde as fp

TIMES = np.geomspace(1e-4, 1e4, 100)
MESHES = {1: lambda: fp.unit_interval(400), 2: lambda: fp.unit_square(128), 3: lambda: fp.unit_cube(24)}


def rough(x: np.ndarray, dim: int) -> np.ndarray:
    return 1.0 * (np.abs(x[:dim] - 0.45) < 0.22).all(axis=0)


def norms_at(result: fp.Result, times: np.ndarray) -> np.ndarray:
    return result.norms[2][result.times.searchsorted(times)]


def linear(dim: int) -> Callable[[], np.ndarray]:
    problem = fp.Problem(MESHES[dim](), fp.Laplace(), alpha=0.7, initial=lambda x: rough(x, dim))
    return lambda: norms_at(fp.solve(problem, TIMES), TIMES)


def sweep() -> Callable[[], np.ndarray]:
    """As a fit does it: each solve has a new problem, with other numbers."""
    mesh = MESHES[1]()

    def one(alpha: float, diffusivity: float) -> np.ndarray:
        problem = fp.Problem(mesh, fp.Laplace(diffusivity), alpha=alpha, initial=lambda x: rough(x, 1))
        return norms_at(fp.solve(problem, TIMES), TIMES)

    return lambda: np.concatenate([one(0.4 + 0.07 * k, 0.3 * 1.4**k) for k in range(8)])


def nonlinear(dim: int) -> Callable[[], np.ndarray]:
    problem = fp.Problem(MESHES[dim](), fp.PLaplace(3), alpha=0.7, initial=lambda x: sine(x, dim))
    return lambda: fp.solve(problem, 20).norms[2][-1:]


def reactions() -> Callable[[], np.ndarray]:
    """Robertson's."""

    def rhs(t: float, y: np.ndarray) -> list[float]:
        back, forth, sink = 1e4 * y[1] * y[2], 0.04 * y[0], 3e7 * y[1] ** 2
        return [back - forth, forth - back - sink, sink]

    return lambda: fp.solve(fp.ODEProblem(rhs, alpha=0.8, initial=[1, 0, 0]), 1e6).final


WORK = {
    "linear-2d": lambda: linear(2),
    "linear-3d": lambda: linear(3),
    "linear-1d": sweep,
    "p=3-2d": lambda: nonlinear(2),
    "p=3-3d": lambda: nonlinear(3),
    "ode": reactions,
}

if __name__ == "__main__":
    seconds, answer = timed(WORK[sys.argv[1]](), int(sys.argv[2]))
    print(json.dumps({"seconds": seconds, "answer": answer.tolist(), "bytes": 1024 * resource.getrusage(0).ru_maxrss}))
