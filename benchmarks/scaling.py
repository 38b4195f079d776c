"""How cost grows with steps, unknowns and ranks. Each run is a process of its own. About fifteen minutes."""

import argparse
import json
import resource
import subprocess
import sys
import time
from functools import partial

from timing import in_turns, report, sine

import fracpde as fp


def work(dim: int, cells: int, steps: int) -> None:
    """The paper's p = 3 problem. With no steps given, Adaptive(1e-4) to t = 1000."""
    mesh = (fp.unit_interval, fp.unit_square, fp.unit_cube)[dim - 1](cells)
    problem = fp.Problem(mesh, fp.PLaplace(3), alpha=0.7, initial=lambda x: sine(x, dim))
    stepping = (fp.uniform(steps / 150, 1 / 150), fp.GrunwaldLetnikov()) if steps else (1e3, fp.Adaptive(1e-4))
    result = fp.solve(problem, *stepping)
    peak = mesh.comm.allreduce(resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * 1024)
    if mesh.comm.rank == 0:
        figures = {"bytes": peak, "unknowns": (cells + 1) ** dim, "norm": result.norms[2][-1]}
        print(json.dumps(vars(result.stats) | figures))


def measure(dim: int, cells: int, steps: int, ranks: int = 1) -> dict[str, float]:
    command = ["mpirun", "-n", ranks, sys.executable, __file__, "--work", dim, cells, steps]
    return json.loads(subprocess.run(list(map(str, command)), stdout=subprocess.PIPE, check=True, timeout=7200).stdout)


def more_steps() -> None:
    measure(1, 100, 10)  # compiles the forms
    few, many = measure(1, 100, 10**5), measure(1, 100, 10**6)
    detail = f"{few['seconds'] * 10:.0f} and {many['seconds']:.0f} µs"
    report("time per step, 1e5 to 1e6 steps", many["seconds"] / few["seconds"] / 10, 1.2, detail, at_most=True)
    detail = f"{few['bytes'] / 1e6:.0f} and {many['bytes'] / 1e6:.0f} MB; {many['history_vectors']} vectors"
    report("peak memory, 1e5 to 1e6 steps", many["bytes"] / few["bytes"], 1.2, detail, at_most=True)


def more_unknowns(dim: int, sizes: tuple[int, ...], steps: int) -> None:
    """Each size has ten times the unknowns of the one before. The last is also run on two ranks."""

    def run_of(cells: int, ranks: int) -> tuple[float, dict[str, float]]:
        run = measure(dim, cells, steps, ranks)
        return run["seconds"], run

    settings = [(cells, 1) for cells in sizes] + [(sizes[-1], 2)]
    *runs, two = (run for _, run in in_turns(*(partial(run_of, *setting) for setting in settings)))
    costs = [1e6 * run["seconds"] / run["unknowns"] / steps for run in runs]
    for i in range(1, len(runs)):
        name = f"time per unknown and step, {dim}-D, {runs[i - 1]['unknowns']} to {runs[i]['unknowns']} unknowns"
        report(name, costs[i] / costs[i - 1], 1.6, f"{costs[i - 1]:.2f} and {costs[i]:.2f} µs", at_most=True)
    one = runs[-1]
    assert abs(two["norm"] / one["norm"] - 1) < 1e-8
    detail = f"{one['seconds']:.1f} s against {two['seconds']:.1f} s; {one['bytes'] / 1e9:.2f} GB on one rank"
    report(f"2 ranks, {dim}-D, {one['unknowns']} unknowns", one["seconds"] / two["seconds"], 1.7, detail)


def million() -> None:
    started = time.perf_counter()
    run = measure(3, 99, 0, ranks=2)
    print(f"a million unknowns in 3-D, two ranks: {time.perf_counter() - started:.0f} s in all; {run}")


PARTS = {
    "steps": more_steps,
    "2d": lambda: more_unknowns(2, (50, 160, 506), 100),
    "3d": lambda: more_unknowns(3, (28, 62), 30),
    "million": million,
}

if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--parts", nargs="+", choices=PARTS, default=["steps", "2d", "3d"])
    parser.add_argument("--work", nargs=3, type=int, help=argparse.SUPPRESS)
    arguments = parser.parse_args()
    if arguments.work:
        work(*arguments.work)
    else:
        for part in arguments.parts:
            PARTS[part]()
