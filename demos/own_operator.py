"""An operator of your own is its weak form. This one is N[u] = −Σ_i ∂_i (∂_i u)³, which scales as u³."""

import numpy as np
import ufl
from common import options, save_runs, say

import fracpde as fp


class Orthotropic(fp.Operator):
    gamma = 3

    def form(self, u: ufl.Coefficient, v: ufl.Argument, context: object) -> ufl.Form:
        return (u.dx(0) ** 3 * v.dx(0) + u.dx(1) ** 3 * v.dx(1)) * ufl.dx


args = options(__doc__, alpha=0.6, cells=24)
mesh = fp.unit_square(args.cells)
problem = fp.Problem(mesh, Orthotropic(), alpha=args.alpha, initial=lambda x: np.sin(np.pi * x[:2]).prod(axis=0))
result = fp.solve(problem, 1e12)
say(f"Rate {result.decay_rate():.4f}, predicted {problem.predicted_decay_rate:.4g}")
save_runs({"Orthotropic": result}, args.output, "An operator of your own")
