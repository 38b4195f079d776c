"""The theorems at work: an ODE between its sub- and supersolution, and a PDE settling on its profile."""

import numpy as np
from common import options, panels, save_figure, save_table, say

import fracpde as fp

args = options(__doc__, alpha=0.7, cells=64)
left, right = panels(2)

# The bounds hold for schemes whose weights preserve complete monotonicity.
say(f"L1: {fp.check_weights(fp.L1(), args.alpha)}")
ode, times = fp.PowerDecay(alpha=args.alpha, gamma=2, rate=2, initial=5), fp.geometric(1e-8, 1e6, 280)
lower, upper = fp.decay_bounds(ode, times, fp.L1())
result = fp.solve(ode, times, fp.L1())
left.plot(times[1:], upper[1:], color="C3", label="supersolution")
left.plot(times[1:], lower[1:], color="C2", label="subsolution")
left.set(title="$D^α y = −2y^2$ between its bounds", ylabel="y")
result.plot(ax=left, label="L1")
save_table(args.output / "bounds.csv", ["t", "lower", "y", "upper"], np.transpose([times, lower, result.values, upper]))

# For a PDE, an energy inequality bounds the norm by the solution of such an ODE.
mesh = fp.unit_interval(args.cells)
pde = fp.Problem(mesh, fp.PLaplace(3), alpha=args.alpha, initial=lambda x: np.exp(-100 * (x[0] - 0.3) ** 2))
estimate = fp.energy_estimate(pde, times, fp.L1())
say(f"C_2 = {estimate.constant:.4f}; the norm is at most {(estimate.norms / estimate.bound).max():.3f} of its bound")


def along_x(u: object) -> np.ndarray:
    """The points and values of all ranks, from left to right."""
    x, values = pde.function_space.tabulate_dof_coordinates()[:, 0], u.x.array
    pairs = np.hstack(mesh.comm.allgather(np.array([x, values])))
    return pairs[:, pairs[0].argsort()]


# Past the rate lies the shape: t^(α/γ) u tends to the solution w of one elliptic problem.
x, w = along_x(fp.asymptotic_profile(pde))
shown = [1e-3, 1e-2, 1, 1e3]
for state in fp.steps(pde, shown):
    if state.t in shown:
        scaled = along_x(state.u)[1] * state.t**pde.predicted_decay_rate
        say(f"t = {state.t:g}: {np.abs(scaled - w).max() / w.max():.1%} from the profile")
        right.plot(x, scaled, label=f"t = {state.t:g}")
right.plot(x, w, "k--", label="profile w")
right.set(title="The p-Laplace equation settles on its profile", xlabel="x", ylabel="$t^{α/γ} u$")
right.legend()
save_figure(right, args.output / "theory.png")
