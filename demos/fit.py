"""Is a tracer's breakthrough curve fractional? Fit R D^α c + c_x = D c_xx to it, with α free and with α = 1.

The data has times in pore volumes, and c/c0 at the outlet, in its first two columns. x is in lengths of the column, and
the inlet is held at 1 for a `pulse` of so many pore volumes. The default, breakthrough.csv, is synthetic.
"""

import math
from pathlib import Path

import numpy as np
from common import options, save_table, say

import fracpde as fp

args = options(__doc__, data=Path(__file__).with_name("breakthrough.csv"), pulse=3.0, cells=100, rtol=1e-5)
table = fp.read_table(args.data)
data = {"t": table[0], "outlet": table[1]}
mesh = fp.box_mesh(np.linspace(0, 2, args.cells + 1))  # the far end is too far to be felt at x = 1


def column(R: float, D: float, alpha: float = 1.0) -> tuple[fp.Problem, dict[str, fp.PointValue]]:
    problem = fp.Problem(
        mesh,
        fp.Laplace(D) + fp.Advection(1),
        alpha=alpha,
        capacity=R,
        initial=0,
        boundary=[fp.Dirichlet(lambda x, t: float(t < args.pulse), on="left")],
        degree=2,
    )
    return problem, {"outlet": fp.PointValue([1])}


starts = {"R": (1, 0, math.inf), "D": (0.05, 0, math.inf)}
fractional = fp.fit(column, data, starts | {"alpha": (0.8, 0.1, 1)}, times=[args.pulse], rtol=args.rtol)
say(str(fractional))
classical = fp.fit(column, data, starts, times=[args.pulse], rtol=args.rtol)
say(f"With α = 1:\n{classical}")
say(f"α = {fractional.values['alpha']:.2f} lowers the AIC by {classical.aic - fractional.aic:.0f}.")

t = np.linspace(0, fractional.result.times[-1], 201)
curves = [fit.result.sample(t)["outlet"] for fit in (fractional, classical)]
save_table(args.output / "curves.csv", ["t", "fractional", "classical"], zip(t, *curves, strict=True))
fractional.plot(args.output / "fit.png")
say(f"Wrote {args.output / 'fit.png'}")
