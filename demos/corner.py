"""One tolerance for the whole answer. A plate cools through the left half of its bottom edge.

Where that part ends, the gradient is infinite. `converge` starts from 32 cells and finds the place by itself.
"""

import numpy as np
from common import options, panels, save_figure, save_table, say

import fracpde as fp

args = options(__doc__, alpha=0.6, rtol=1e-4)
cold = fp.Dirichlet(0, on=lambda x: (x[1] < 1e-9) & (x[0] < 0.5 + 1e-9))
problem = fp.Problem(fp.unit_square(4), fp.Laplace(), alpha=args.alpha, initial=1, boundary=[cold])
result = fp.converge(problem, 0.1, args.rtol, record={"heat": fp.Mass()})
say(f"{result.levels}\nThe heat left is {result.records['heat'][-1]:.4f}, within {result.error['heat']:.0e} of itself")

field, cells = panels(2)
fp.plot(result.final, ax=field)
mesh = result.problem.mesh
for x, triangles in mesh.comm.allgather((mesh.geometry.x, mesh.geometry.dofmaps[0])):
    cells.triplot(x[:, 0], x[:, 1], triangles, color="black", lw=0.4)
cells.set(title="The mesh that it chose", aspect="equal", xlim=(0, 1), ylim=(0, 1))
sampled = result.sample(np.linspace(0, 0.1, 201))
save_table(args.output / "heat.csv", sampled, zip(*sampled.values(), strict=True))
save_figure(field, args.output / "corner.png")
