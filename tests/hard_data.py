"""The sweep over hard operators and data, with no solver options. Each rank takes its share of the cases.

mpirun -n 2 python tests/hard_data.py
python tests/hard_data.py --meshes square-128 cube-10 --sample 40
mpirun -n 2 python tests/hard_data.py --shared --sample 40
"""

import argparse
import itertools
import math
import random
import sys
import time

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import fem

import fracpde as fp

OPERATORS = {  # with the amplitude of the data
    **{f"p={p}": (fp.PLaplace(p), 1) for p in (1.2, 1.5, 3, 8)},
    **{f"m={m}": (fp.PorousMedium(m), 1) for m in (0.3, 0.5, 2, 4)},
    **{f"curvature-{a}": (fp.MeanCurvature(), a) for a in (10, 100)},
    **{f"p={p},m={m}": (fp.DoublyNonlinear(p, m), 1) for p, m in ((1.5, 0.7), (3, 2), (1.4, 2), (4, 0.5))},
}
BEYOND = {"p=1.01": (fp.PLaplace(1.01), 1), "p=50": (fp.PLaplace(50), 1), "m=0.05": (fp.PorousMedium(0.05), 1)}
DATA = {
    "smooth": lambda x: np.prod(np.sin(np.pi * x), axis=0),
    "bump": lambda x: np.maximum(1 - 25 * ((x - 0.5) ** 2).sum(axis=0), 0),
    "step": lambda x: 1.0 * (np.abs(x - 0.45) < 0.22).all(axis=0),
    "signed": lambda x: np.sin(2 * np.pi * x[0]) * np.prod(np.sin(np.pi * x[1:]), axis=0),
    "constant": lambda x: np.ones(x.shape[1]),
    "zero": lambda x: np.zeros(x.shape[1]),
}
TIMES = {
    "short": (fp.uniform(2e-5, 1e-6), fp.GrunwaldLetnikov()),
    "long": (fp.uniform(2e4, 1e3), fp.GrunwaldLetnikov()),
    "short-L1": (fp.uniform(2e-5, 1e-6), fp.L1()),
    "long-L1": (fp.uniform(2e4, 1e3), fp.L1()),
    "adaptive": (1e6, fp.Adaptive(rtol=1e-4)),
}


def cases(meshes, operators=OPERATORS):
    return list(itertools.product(meshes, operators, DATA, (0.1, 0.5, 0.9), TIMES))


def check(mesh_name, operator_name, data, alpha, timing, comm=MPI.COMM_SELF):
    """Run one case, and assert what the theory says of it."""
    shape, cells = mesh_name.split("-")
    mesh = getattr(fp, f"unit_{shape}")(int(cells), comm)
    operator, amplitude = (OPERATORS | BEYOND)[operator_name]
    problem = fp.Problem(mesh, operator, alpha=alpha, initial=lambda x: amplitude * DATA[data](x[: mesh.topology.dim]))
    times, scheme = TIMES[timing]
    monotone = timing != "adaptive"
    for n, state in enumerate(fp.steps(problem, times, scheme)):
        values = np.concatenate(comm.allgather(state.u.x.array))
        assert np.isfinite(values).all()
        assert np.abs(values).max() <= (2 * amplitude if data != "zero" else 0)
        if monotone and isinstance(operator, fp.PorousMedium) and data != "signed":
            assert values.min() >= -1e-12 * values.max(), f"negative: {values.min() / values.max():.1e}"
        if monotone and n == 1 and data != "zero":
            _check_balance(problem, state.u, state.t**alpha * (math.gamma(2 - alpha) if scheme == fp.L1() else 1))
    assert state.t == np.max(times)
    if data != "zero" and state.t > 1:
        assert fp.norm(state.u) < 0.999 * fp.norm(problem.initial), "frozen"


def _check_balance(problem, u, beta):
    """The first step's equation, tested with |u|^(m−1) u and assembled by plain DOLFINx."""
    operator, mesh = problem.operator, problem.mesh
    w, size = u.copy(), fp.norm(u, np.inf)
    if size < 1e-200:
        return
    w.x.array[:] = np.sign(u.x.array) * np.abs(u.x.array / size) ** operator.power
    square, scale = ufl.inner(ufl.grad(w), ufl.grad(w)), fem.Constant(mesh, size**2)
    if isinstance(operator, fp.MeanCurvature):
        density = square / ufl.sqrt(1 + scale * square)
    else:
        density = square ** fem.Constant(mesh, operator.p / 2)
    mass = ufl.dx(scheme="vertex", degree=1) if operator.lumped else ufl.dx
    before, after, spent = (
        mesh.comm.allreduce(fem.assemble_scalar(fem.form(form)))
        for form in (problem.initial * w * mass, u * w * mass, density * ufl.dx(degree=1))
    )
    misfit = (after + beta * size**operator.gamma * spent) / before - 1
    assert abs(misfit) < 1e-6, f"the first step is out of balance by {misfit:.1e}"


def main():
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--meshes", nargs="+", default=["interval-128", "square-32"])
    parser.add_argument("--sample", type=int, help="run this many cases, drawn with a fixed seed")
    parser.add_argument("--only", nargs="+", default=[], help="run the cases that have all of these words")
    parser.add_argument("--shared", action="store_true", help="solve each case on all ranks together")
    parser.add_argument("--beyond", action="store_true", help="take the operators outside the supported range")
    arguments, world = parser.parse_args(), MPI.COMM_WORLD
    chosen = cases(arguments.meshes, BEYOND if arguments.beyond else OPERATORS)
    chosen = [case for case in chosen if set(arguments.only) <= set(map(str, case))]
    chosen = random.Random(0).sample(chosen, arguments.sample or len(chosen))
    comm, failures, refusals = world if arguments.shared else MPI.COMM_SELF, 0, 0
    for case in chosen if arguments.shared else chosen[world.rank :: world.size]:
        start, outcome = time.perf_counter(), "ok"
        try:
            check(*case, comm)
        except (AssertionError, fp.ConvergenceError) as error:
            outcome = f"{type(error).__name__}: {error}"
            is_refusal = arguments.beyond and isinstance(error, fp.ConvergenceError)
            failures, refusals = failures + (not is_refusal), refusals + is_refusal
        if comm.rank == 0:
            print(*case, f"{time.perf_counter() - start:.2f} s {outcome}\n", end="", flush=True)
    failures, refusals = (count if arguments.shared else world.allreduce(count) for count in (failures, refusals))
    if world.rank == 0:
        print(f"{len(chosen)} cases, {failures} failed, {refusals} refused")
    sys.exit(failures > 0 or refusals > len(chosen) / len(BEYOND))  # only p = 50 is ever refused


if __name__ == "__main__":
    main()
