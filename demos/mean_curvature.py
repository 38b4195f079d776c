"""Mean curvature flow, D^α u = div(∇u / √(1 + |∇u|²)), decays as t^(−α).

This is the experiment of Table 4 in Wang and Stynes. A steep surface sinks slowly at first, so at t = 20 the
observed rate is still far from α. Once the surface is flat the operator is the Laplacian, and γ = 1.
"""

import numpy as np
from common import options, save_runs, say

import fracpde as fp

args = options(__doc__, amplitude=10.0, cells=24)
mesh, runs = fp.unit_square(args.cells), {}

say("   α   q(10)   q(15)   q(20)  q(1e12)")
for alpha in (0.2, 0.4, 0.7, 0.9):
    problem = fp.Problem(
        mesh,
        fp.MeanCurvature(),
        alpha=alpha,
        initial=lambda x: args.amplitude * np.sin(np.pi * x[0]) * np.sin(np.pi * x[1]),
    )
    paper = fp.solve(problem, fp.uniform(20, 1 / 150), fp.GrunwaldLetnikov())
    far = runs[f"α = {alpha}"] = fp.solve(problem, 1e12)
    rates = [fp.decay_index(paper.times, paper.norms[2], t) for t in (10, 15, 20)] + [far.decay_rate()]
    say(f"{alpha:4}" + "".join(f"{rate:8.4f}" for rate in rates))

save_runs(runs, args.output, "Mean curvature flow")
