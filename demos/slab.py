"""A tracer leaves a slab of sand under clay, through three drains and, slowly, through the top.

Where the ground traps the tracer (α < 1), the release starts faster than classical diffusion and then drags on as
a power of t. The mesh comes from slab.geo. Open fields.pvd, in either run's folder, with ParaView.
"""

from pathlib import Path

import numpy as np
from common import options, panels, save_figure, save_table, say

import fracpde as fp

args = options(__doc__, alpha=0.6, end=1e4, snapshot=2.0)
mesh = fp.read_mesh(Path(__file__).with_name("slab.msh"))
curves, rows = panels(), []
pictures = panels().figure
pictures.clear()

for alpha, picture in zip((args.alpha, 1.0), pictures.subplots(2), strict=True):
    problem = fp.Problem(
        mesh,
        fp.Laplace(diffusivity={"sand": 0.2, "clay": 0.01}),
        alpha=alpha,
        initial=1.0,
        boundary=[fp.Dirichlet(0, on="drains"), fp.Robin(0.01, ambient=0, on="top")],  # the rest is sealed
    )
    result = fp.solve(
        problem,
        [args.snapshot, args.end],
        fp.Adaptive(1e-4),
        record={"mass": fp.Mass(), "drains": fp.Outflow("drains"), "in clay": fp.PointValue([1.5, 0.8])},
        stop=lambda state: state.records["mass"] < 1e-4,
        output=args.output / f"alpha-{alpha:g}",
        overwrite=True,
    )
    t = np.geomspace(1e-2, result.times[-1], 400)
    left = result.sample(t)["mass"] / result.records["mass"][0]
    half, most = (f"{np.interp(-share, -left, t):.3g}" if left[-1] < share else "later" for share in (0.5, 0.01))
    say(f"α = {alpha:g}: half of the tracer has left at t = {half}, and 99% at t = {most}")
    rows += [(alpha, *row) for row in zip(t, left, strict=True)]
    label = "classical" if alpha == 1 else f"α = {alpha:g}"
    curves.loglog(t, left, label=label)

    # Each rank lends its triangles to the picture.
    space, u = problem.function_space, fp.solve(problem, args.snapshot, fp.Adaptive(1e-4)).final
    for x, triangles, values in mesh.comm.allgather((space.tabulate_dof_coordinates(), space.dofmap.list, u.x.array)):
        colours = picture.tripcolor(x[:, 0], x[:, 1], triangles, values, shading="gouraud", vmin=0, vmax=1)
    picture.axhline(0.6, color="white", lw=0.7, ls="--")
    picture.set(title=f"{label}, t = {args.snapshot:g}", aspect="equal", xlim=(0, 3), ylim=(0, 1))

tail = np.array([args.end / 100, args.end])
curves.loglog(tail, 0.2 * (tail / tail[0]) ** -args.alpha, "k--", lw=1, label=f"predicted slope −{args.alpha:g}")
curves.set(title="Release from the slab", xlabel="t", ylabel="share of the tracer left")
curves.legend()
pictures.colorbar(colours, ax=pictures.axes, label="concentration")
save_table(args.output / "release.csv", ["alpha", "t", "share_left"], rows)
save_figure(curves, args.output / "release.png")
save_figure(picture, args.output / "field.png")
