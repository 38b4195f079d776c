"""The kernel decides how k ∗ y′ = −y forgets: as a power of t, as 1 / log t, or exponentially."""

from common import options, panels, save_figure, save_table, say

import fracpde as fp

args = options(__doc__, end=1e8)
KERNELS = {
    "Caputo: power": fp.Caputo(0.5),
    "multi-term: the smaller power": fp.MultiTerm({0.25: 0.05, 0.9: 1}),
    "distributed order: logarithmic": fp.DistributedOrder(lambda alpha: 1),
    "tempered: exponential": fp.Tempered(0.5, rate=0.01),
}
ax, rows = panels(), []

for name, kernel in KERNELS.items():
    problem = fp.PowerDecay(kernel=kernel, gamma=1, rate=1, initial=1)
    result = fp.solve(problem, args.end, stop=lambda state: state.u < 1e-6)
    say(f"{name}: rate {result.decay_rate():.3f} at the end, predicted {problem.predicted_decay_rate}")
    result.plot(ax=ax, label=name)
    rows += [(name, t, y) for t, y in zip(result.times, result.values, strict=True)]

ax.set(title="Three kinds of decay", ylabel="y")
save_table(args.output / "values.csv", ["kernel", "t", "y"], rows)
save_figure(ax, args.output / "decay.png")
