"""The porous medium equation, D^α u = Δ(u^m), decays as t^(−α/m), and its solution stays non-negative.

The data is a bump with dry ground around it, where a naive finite element method goes negative.
"""

import numpy as np
from common import options, save_runs, say

import fracpde as fp

args = options(__doc__, alpha=0.9, cells=32)
mesh, runs = fp.unit_square(args.cells), {}


def bump(x: np.ndarray) -> np.ndarray:
    return np.maximum(1 - 25 * ((x[0] - 0.5) ** 2 + (x[1] - 0.5) ** 2), 0)


def lowest(state: fp.State) -> float:
    return min(mesh.comm.allgather(state.u.x.array.min(initial=0)))


for m in (0.5, 2, 4):
    problem = fp.Problem(mesh, fp.PorousMedium(m), alpha=args.alpha, initial=bump)
    # L1 is monotone on any grid, so a geometric one reaches far in few steps and keeps the sign.
    result = runs[f"m = {m}"] = fp.solve(problem, fp.geometric(1e-6, 1e8, 280), fp.L1(), record={"lowest": lowest})
    least = result.records["lowest"].min()
    say(f"m = {m}: rate {result.decay_rate():.4f}, predicted {problem.predicted_decay_rate}; lowest u {least:.1e}")

save_runs(runs, args.output, f"Porous medium, α = {args.alpha:g}")
