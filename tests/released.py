"""The runs that the releases stored in tests/format-1 and tests/format-2.

As a script, with a release on the path, it stores that release's runs: python released.py FORMAT FOLDER [NAME…]
"""

import sys
from pathlib import Path

import numpy as np
import ufl
from dolfinx.mesh import meshtags

import fracpde as fp

FOLDERS = {number: Path(__file__).parent / f"format-{number}" for number in (1, 2)}


def layered():
    operator = fp.PorousMedium(2, lambda x: 1 + 9 * (x[0] > 0.5)) + fp.Absorption(0.5, 1)
    boundary = [
        fp.Dirichlet(lambda x, t: 1 + t, lambda x: x[0] < 1e-9),
        fp.Robin(2, 0.3, lambda x: x[1] < 1e-9),
        fp.Neumann(0.1),
    ]
    return fp.Problem(
        fp.unit_square(2), operator, alpha=0.7, initial=1, source=lambda x, t: t * x[0], boundary=boundary
    )


def quadratic():
    return fp.Problem(fp.unit_interval(3), fp.PLaplace(3), alpha=1, initial=lambda x: np.sqrt(x[0] + 1), degree=2)


def system():
    return fp.ODEProblem(lambda t, y: np.cos(t) - y[::-1] * y, alpha=[0.4, 1], initial=[1, 0])


def halves(cells=4):
    return fp.box_mesh(np.linspace(0, 1, cells + 1), regions={"a": lambda x: x[0] < 0.5, "b": lambda x: x[0] > 0.5})


class Radiating(fp.Operator):
    def form(self, u, v, context):
        return (1 + context.t) * u**3 * v * ufl.ds


def coupled():
    mesh = halves()
    mobile = fp.Laplace(0.01) + fp.Advection(1.0) + fp.Reaction(lambda p, q: q - p)
    fixed = fp.Diffusion(lambda u, grad_u: 1 + u * u) + fp.Reaction(lambda p, q: p - q) + Radiating()
    return fp.Coupled(
        p=fp.Problem(
            mesh, mobile, alpha=0.8, initial=0.2, boundary=[fp.Dirichlet(1, "left")], storage=lambda u: u + u**3
        ),
        q=fp.Problem(mesh, fixed, alpha={"a": 0.4, "b": 0.9}, initial=1, boundary=[], capacity={"a": 1, "b": 2}),
    )


def wave():
    kernel = {"a": fp.MultiTerm({0.5: 1, 1.5: 1}), "b": fp.Caputo(1.2)}
    return fp.Problem(halves(), fp.Laplace(), kernel=kernel, initial=lambda x: x[0] * (1 - x[0]), initial_rate=0.1)


def ageing():
    kernel = {"a": fp.VariableOrder(lambda x, t: 0.4 + 0.2 * x[0] + 0.1 * t), "b": fp.Tempered(0.5, 1)}
    operator = fp.Filtration(lambda u: u + u**3) + fp.MeanCurvature(0.1)
    return fp.Problem(halves(), operator, kernel=kernel, initial=1, source=fp.PointSource([0.3], lambda t: 1 + t))


def sphere():
    operator = fp.Laplace({"a": 1, "b": 0.1}) + fp.Absorption(0.3)
    return fp.Problem(halves(), operator, alpha=0.6, initial=1, boundary=[fp.Robin(2, 0.1)], symmetry="spherical")


class TwoRules(fp.Operator):
    """Its first integral has a rule of one point, and its second has not."""

    def __init__(self, dx):
        self.dx = dx

    def form(self, u, v, context):
        return (1 + u) * u.dx(0) * v.dx(0) * self.dx + u * u * v * self.dx


def two_rules():
    mesh = fp.unit_interval(4)
    tags = meshtags(mesh, 1, np.arange(4, dtype=np.int32), np.array([1, 1, 2, 2], np.int32))
    return fp.Problem(
        mesh,
        TwoRules(ufl.dx) + TwoRules(ufl.dx(1, domain=mesh, subdomain_data=tags)),
        alpha=0.6,
        initial=lambda x: 1 + x[0],
    )


class LumpedSinks(fp.Operator):
    lumped = True

    def form(self, u, v, context):
        return u * v * ufl.dx(scheme="vertex") + context.material(lambda x: 1 + x[0]) * u * u * v * context.mass_measure


def lumped_sinks():
    operator = fp.Laplace() + LumpedSinks()
    return fp.Problem(fp.unit_interval(20), operator, alpha=0.6, initial=1, boundary=[], symmetry="spherical")


def oscillator():
    return fp.ODEProblem(lambda t, y: -y[::-1] * [1, -1], alpha=[0.7, 1.5], initial=[1, 0.5], initial_rate=[0, 1])


GRIDS = fp.uniform(1, 0.25), fp.uniform(2, 0.25)
FIRST = {  # the problem, the scheme, the stored and the later times, and the records
    "layered": (
        layered,
        fp.L1(),
        fp.uniform(1, 0.25),
        fp.uniform(2, 0.25),
        lambda: {"=m": fp.Mass(), "out": fp.Outflow()},
    ),
    "quadratic": (quadratic, fp.Adaptive(1e-3), 0.1, 0.2, lambda: {"u": fp.PointValue([0.3])}),
    "system": (system, fp.Adaptive(1e-3), 1, 2, dict),
}
SECOND = {
    "layered": FIRST["layered"],
    "coupled": (coupled, fp.Adaptive(1e-3), 0.1, 0.2, lambda: {"m": fp.Mass(field="q"), "out": fp.Outflow(field="p")}),
    "two-ranks": (coupled, fp.L1(), *GRIDS, dict),  # stored under mpirun -n 2
    "wave": (wave, fp.Adaptive(1e-3), 0.1, 0.2, dict),
    "wave-L1": (wave, fp.L1(), *GRIDS, dict),
    "ageing": (ageing, fp.L1(), *GRIDS, lambda: {"m": fp.Mass("a")}),
    "sphere": (sphere, fp.Adaptive(1e-4), 1, 2, lambda: {"out": fp.Outflow()}),
    "sphere-full": (sphere, fp.GrunwaldLetnikov("full"), *GRIDS, dict),
    "oscillator": (oscillator, fp.Adaptive(1e-4), 1, 2, dict),
}
CORRECTED = {  # of format 2; the release's values were slightly off
    "two-rules": (two_rules, fp.L1(), *GRIDS, dict),
    "lumped-sinks": (lumped_sinks, fp.L1(), *GRIDS, dict),
}
RUNS = {1: FIRST, 2: SECOND}

if __name__ == "__main__":
    runs = RUNS[int(sys.argv[1])] | (CORRECTED if sys.argv[1] == "2" else {})
    for name in sys.argv[3:] or runs:
        problem, scheme, times, _, record = runs[name]
        folder = Path(sys.argv[2], name)
        output = {"output": folder, "fields": [0, 1]} if name == "layered" else {}
        fp.solve(problem(), times, scheme, record=record(), checkpoint=folder / "checkpoint", **output)
        for picture in folder.glob("*.png"):
            picture.unlink()
