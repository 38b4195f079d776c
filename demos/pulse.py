"""A pulse at rest under D^α u = u_xx, from diffusion to a wave.

Below α = 1 it keeps a cusp where it began. Above 1 it splits in two, and at α = 2 the halves travel unchanged.
"""

import numpy as np
from common import options, panels, save_figure, save_table, say

import fracpde as fp

args = options(__doc__, end=1.0, cells=150)
mesh = fp.box_mesh(np.linspace(-3, 3, args.cells + 1))
orders, ax, rows = (0.5, 1, 1.5, 1.8, 2), panels(), []

for alpha in orders:
    problem = fp.Problem(mesh, fp.Laplace(), alpha=alpha, initial=lambda x: np.exp(-((x[0] / 0.15) ** 2)), degree=2)
    result = fp.solve(problem, args.end, fp.Adaptive(1e-4), norms=[np.inf])
    say(f"α = {alpha:g}: the height is {result.norms[np.inf][-1]:.2f}")
    fp.plot(result.final, ax=ax)
    rows += [(alpha, *row) for row in zip(result.times, result.norms[np.inf], strict=True)]

ax.legend([f"α = {alpha:g}" for alpha in orders])
ax.set(title=f"A pulse of height 1, at t = {args.end:g}", xlim=(-2.5, 2.5), ylim=(-0.01, 0.52))
save_table(args.output / "heights.csv", ["alpha", "t", "height"], rows)
save_figure(ax, args.output / "pulse.png")
