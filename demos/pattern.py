"""Two species make a Turing pattern, by Schnakenberg's reactions.

The activator `a` feeds on the substrate `s`, which spreads forty times faster. Their even state is unstable, so a faint
bump grows into spots. Each species is a `Problem`, and a `Reaction` takes the fields by their names.
"""

import numpy as np
from common import options, panels, save_figure, save_table, say

import fracpde as fp

args = options(__doc__, alpha=0.9, cells=40, size=30.0, end=150.0)
axis = np.linspace(0, args.size, args.cells + 1)
mesh = fp.box_mesh(axis, axis)
sealed = {"alpha": args.alpha, "boundary": []}

activator = fp.Problem(
    mesh,
    fp.Laplace(1) + fp.Reaction(lambda a, s: 0.1 - a + a**2 * s),
    initial=lambda x: 1 + 0.01 * np.exp(-((x[0] / args.size - 0.3) ** 2 + (x[1] / args.size - 0.4) ** 2) * 40),
    **sealed,
)
substrate = fp.Problem(mesh, fp.Laplace(40) + fp.Reaction(lambda a, s: 0.9 - a**2 * s), initial=0.9, **sealed)
result = fp.solve(fp.Coupled(a=activator, s=substrate), args.end, fp.Adaptive(1e-3), norms=[np.inf])

peaks = result["a"].norms[np.inf]
say(f"The activator's peak has grown from {peaks[0]:.2f} to {peaks[-1]:.2f}")
axes = panels(2)
fp.plot(result.final, ax=axes)
sampled = result.sample(np.linspace(0, args.end, 201))
save_table(args.output / "peaks.csv", sampled, zip(*sampled.values(), strict=True))
save_figure(axes[0], args.output / "pattern.png")
