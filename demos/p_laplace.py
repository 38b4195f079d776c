"""The p-Laplace equation, D^α u = div(|∇u|^(p−2) ∇u), decays as t^(−α/(p−1)).

This is the experiment of Tables 2 and 3 in Wang and Stynes: first with their 3,000 uniform steps to t = 20, and
then with adaptive steps to t = 1e12, where the rate has settled.
"""

import numpy as np
from common import options, save_runs, say

import fracpde as fp

args = options(__doc__, p=3.0, alpha=0.7, cells=24)

problem = fp.Problem(
    fp.unit_square(args.cells),
    fp.PLaplace(args.p),
    alpha=args.alpha,
    initial=lambda x: np.sin(np.pi * x[0]) * np.sin(np.pi * x[1]),
)
say(f"p = {args.p:g}, α = {args.alpha:g}: the predicted rate is {problem.predicted_decay_rate}")

# A monotone scheme keeps the true rate. The paper's index q measures it from a few steps.
paper = fp.solve(problem, fp.uniform(20, 1 / 150), fp.GrunwaldLetnikov())
for t in (10, 15, 20):
    say(f"Grünwald-Letnikov, t = {t}: q = {fp.decay_index(paper.times, paper.norms[2], t):.4f}")

# With no scheme named, the steps are chosen to meet a tolerance, and grow as the solution slows down.
far = fp.solve(problem, 1e12)
say(f"Adaptive, t = 1e12: q = {far.decay_rate():.4f}, after {far.stats.steps} steps")

save_runs({"Adaptive": far, "Grünwald-Letnikov": paper}, args.output, f"p-Laplace, p = {args.p:g}, α = {args.alpha:g}")
