"""A drug leaves a sphere of radius 1 for a bath that stays clean.

By symmetry the mesh is only the radius, and `converge` finds the cells that the thin early layer needs. The share
released first grows as t^(α/2), so a measured exponent below 1/2 is a sign of α < 1.
"""

import math

import numpy as np
from common import options, panels, save_figure, save_table, say

import fracpde as fp

args = options(__doc__, alpha=0.6, rtol=1e-4)
times, shown = np.geomspace(1e-6, 0.5, 120), [1e-4, 1e-2, 0.5]
release, inside = panels(2)
curves = {}

for alpha in (1.0, args.alpha):
    problem = fp.Problem(
        fp.unit_interval(4),
        fp.Laplace(),
        alpha=alpha,
        initial=1,
        boundary=[fp.Dirichlet(0, on="right")],
        symmetry="spherical",
    )
    result = fp.converge(problem, [times[0], *shown], args.rtol, record={"drug": fp.Mass()}, keep=shown)
    curves[f"α = {alpha:g}"] = released = 1 - result.sample(times)["drug"] / (4 / 3 * math.pi)
    exponent = np.log(released[10] / released[0]) / np.log(times[10] / times[0])
    say(f"α = {alpha:g}: the release starts as t^{exponent:.1f}; {result.levels[-1].cells} cells were enough")
    release.loglog(times, released, label=f"α = {alpha:g}")

for t in shown:
    fp.plot(result.at(t), ax=inside)
inside.legend([f"t = {t:g}" for t in shown])
inside.set(title=f"Inside, for α = {args.alpha:g}", xlabel="radius", ylabel="concentration")
release.set(title="Release from a sphere", xlabel="t", ylabel="share released")
release.legend()
save_table(args.output / "release.csv", ["t", *curves], zip(times, *curves.values(), strict=True))
save_figure(release, args.output / "sphere.png")
