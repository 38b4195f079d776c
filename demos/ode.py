"""The model equation D^α y = −2 y^γ, y(0) = 5, decays as t^(−α/γ): Figure 1 and Table 1 of Wang and Stynes.

The classical equation would die out in finite time for γ < 1. The fractional one never does.
"""

from common import options, panels, save_figure, save_table, say

import fracpde as fp

args = options(__doc__, step=0.1)
rows = []

for alpha, ax in zip((0.4, 0.8), panels(2), strict=True):
    say(f"α = {alpha}\n    γ" + "".join(f"{f'q({t})':>8}" for t in (10, 20, 30, 40, 50)) + "     α/γ")
    for gamma in (0.25, 0.5, 1, 2, 4):
        problem = fp.PowerDecay(alpha=alpha, gamma=gamma, rate=2, initial=5)
        result = fp.solve(problem, fp.uniform(50, args.step), fp.GrunwaldLetnikov())
        rates = [fp.decay_index(result.times, result.values, t, lags=[10]) for t in (10, 20, 30, 40, 50)]
        say(f"{gamma:5}" + "".join(f"{rate:8.4f}" for rate in [*rates, problem.predicted_decay_rate]))
        result.plot(ax=ax, label=f"γ = {gamma}")
        rows += [(alpha, gamma, t, y) for t, y in zip(result.times, result.values, strict=True)]
    ax.set(title=f"α = {alpha}", ylabel="y")

save_table(args.output / "values.csv", ["alpha", "gamma", "t", "y"], rows)
save_figure(ax, args.output / "decay.png")
