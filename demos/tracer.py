"""A pulse of tracer goes through a column: D^α c + c_x = D c_xx, with the outlet at x = 1.

With α = 1 the tracer has gone soon after the pulse. With α < 1 the ground holds some of it back, and the breakthrough
curve ends in a tail that falls only as t^(−1−α).
"""

import numpy as np
from common import options, panels, save_figure, save_table, say

import fracpde as fp

args = options(__doc__, alpha=0.7, dispersion=0.02, pulse=0.5, cells=150)
mesh = fp.box_mesh(np.linspace(0, 3, args.cells + 1))  # the far end is too far to be felt at x = 1
times = np.geomspace(0.05, 1000, 300)
early, late = panels(2)
curves = {}

for alpha in (1.0, args.alpha):
    problem = fp.Problem(
        mesh,
        fp.Laplace(args.dispersion) + fp.Advection(1),
        alpha=alpha,
        initial=0,
        boundary=[fp.Dirichlet(lambda x, t: float(t < args.pulse), on="left")],
        degree=2,
    )
    landings = [args.pulse, 1, times[-1]]
    result = fp.solve(problem, landings, fp.Adaptive(1e-5, atol=1e-12), record={"outlet": fp.PointValue([1])})
    curves[f"α = {alpha:g}"] = outlet = result.sample(times)["outlet"]
    say(f"α = {alpha:g}: the peak of {outlet.max():.3f} passes at t = {times[outlet.argmax()]:.1f}")
    early.plot(times, outlet, label=f"α = {alpha:g}")
    late.loglog(times, outlet)

slope = np.log(outlet[-1] / outlet[-10]) / np.log(times[-1] / times[-10])
say(f"The tail falls as t^{slope:.1f}")
early.set(title="The breakthrough curve", xlabel="t", ylabel="c at the outlet", xlim=(0, 4))
early.legend()
late.set(title="Its tail", xlabel="t", ylim=(1e-7, 1))
save_table(args.output / "outlet.csv", ["t", *curves], zip(times, *curves.values(), strict=True))
save_figure(early, args.output / "tracer.png")
