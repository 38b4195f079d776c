"""Coarse problems with exact or independent solutions, for `converge`. As a script, it runs each at every tolerance."""

import functools
import math
import sys
import time
from typing import NamedTuple

from mpi4py import MPI  # noqa: F401

import mpmath
import numpy as np
import ufl
from dolfinx import mesh as dmesh
from scipy.special import erfc, jv
from support import inverted, relaxation, sine

import fracpde as fp


class Case(NamedTuple):
    problem: object
    times: list
    field: object = None  # the exact u(x, t), or a dictionary of them
    record: dict | None = None
    values: dict | None = None  # the exact records at the times


def smooth():
    problem = fp.Problem(fp.unit_square(3), fp.Laplace(), alpha=0.6, initial=sine)
    return Case(problem, [0.1, 10], lambda x, t: relaxation(0.6, 2 * np.pi**2, t) * sine(x))


def cube():
    """An eighth of it, by symmetry."""
    mesh, walls = fp.box_mesh(*[[0, 0.5]] * 3), fp.Dirichlet(0, ["left", "bottom", "back"])
    problem = fp.Problem(mesh, fp.Laplace(), alpha=0.6, initial=lambda x: sine(x, 3), boundary=[walls])
    return Case(problem, [0.1, 10], lambda x, t: relaxation(0.6, 3 * np.pi**2, t) * sine(x, 3))


def wall_layer():
    """The initial data disagrees with the wall, and the first time is early."""
    problem = fp.Problem(fp.unit_interval(4), fp.Laplace(), alpha=1, initial=1)
    exact = lambda x, t: (
        1
        - sum(
            (-1) ** k * (erfc((k + x[0]) / math.sqrt(4 * t)) + erfc((k + 1 - x[0]) / math.sqrt(4 * t)))
            for k in range(6)
        )
    )
    times = [1e-5, 0.1]
    flux = [sum((-1) ** k * math.exp(-k * k / (4 * t)) for k in range(-6, 7)) / math.sqrt(math.pi * t) for t in times]
    return Case(problem, times, exact, {"flux": fp.Outflow("left")}, {"flux": flux})


def jump():
    """Initial data with a jump inside a cell."""
    k = np.pi * np.arange(1, 400)[:, None]
    problem = fp.Problem(fp.unit_interval(4), fp.Laplace(), alpha=1, initial=lambda x: 1.0 * (x[0] < 0.3), boundary=[])
    exact = lambda x, t: 0.3 + (2 * np.sin(0.3 * k) / k * np.exp(-k * k * t) * np.cos(k * x[0])).sum(axis=0)
    return Case(problem, [0.05], exact, {"mass": fp.Mass()}, {"mass": [0.3]})


def l_shape(cells=2):
    whole = fp.box_mesh(np.linspace(-1, 1, 2 * cells + 1), np.linspace(-1, 1, 2 * cells + 1))
    x, y, _ = dmesh.compute_midpoints(whole, 2, np.arange(len(whole.geometry.dofmaps[0]), dtype=np.int32)).T
    kept = np.flatnonzero((x < 0) | (y > 0)).astype(np.int32)
    return dmesh.create_submesh(whole, 2, kept)[0]


def corner(cells=2, degree=1):
    """A mode of the wedge, J(2r) sin(2θ/3), with its own values on the far walls of an L."""
    angle = lambda x: np.pi * 3 / 4 + np.arctan2(-x[0] - x[1], x[1] - x[0])
    shape = lambda x: jv(2 / 3, 2 * np.hypot(x[0], x[1])) * np.sin(2 / 3 * angle(x))
    operator, cached = fp.Laplace(), functools.cache(lambda t: float(relaxation(0.7, 4, t)))
    wall = fp.Dirichlet(lambda x, t: cached(t) * shape(x))
    return Case(
        fp.Problem(l_shape(cells), operator, alpha=0.7, initial=shape, boundary=[wall], degree=degree),
        [1],
        lambda x, t: cached(t) * shape(x),
    )


def two_materials():
    mesh = fp.box_mesh([0, 0.5, 1], regions={"clay": lambda x: x[0] < 0.5, "sand": lambda x: x[0] > 0.5})
    problem = fp.Problem(
        mesh, fp.Laplace({"clay": 0.01, "sand": 1}), alpha=0.6, initial=0, boundary=[fp.Dirichlet(1, "left")]
    )

    def transform(z):
        a, b = mpmath.sqrt(z**0.6 / 0.01), mpmath.sqrt(z**0.6)
        return (
            1 / z / (mpmath.cosh(a / 2) * mpmath.cosh(b / 2) + b / (0.01 * a) * mpmath.sinh(a / 2) * mpmath.sinh(b / 2))
        )

    times = [3, 1e3]
    return Case(problem, times, None, {"end": fp.PointValue([1])}, {"end": inverted(transform, times)})


def barenblatt():
    exact = lambda x, t: np.maximum(0.1 - x[0] ** 2 / (12 * (1 + t) ** (2 / 3)), 0) / (1 + t) ** (1 / 3)
    problem = fp.Problem(
        fp.box_mesh(np.linspace(0, 2, 9)), fp.PorousMedium(2), alpha=1, initial=lambda x: exact(x, 0), boundary=[]
    )
    return Case(problem, [1], exact)


def p_laplace(p):
    """u = (1 + t^α) w, where −Δ_p w = 1."""
    q = p / (p - 1)
    shape = lambda x: (0.6**q - np.abs(x[0] - 0.4) ** q) / q
    source = lambda x, t: math.gamma(1.7) * shape(x) + (1 + t**0.7) ** (p - 1)
    exact = lambda x, t: (1 + t**0.7) * shape(x)
    return Case(
        fp.Problem(
            fp.unit_interval(4), fp.PLaplace(p), alpha=0.7, initial=shape, source=source, boundary=[fp.Dirichlet(exact)]
        ),
        [1],
        exact,
    )


def breakthrough():
    operator = fp.Laplace(0.02) + fp.Advection(1) + fp.Reaction(lambda u: -0.1 * u)
    problem = fp.Problem(
        fp.box_mesh(np.linspace(0, 3, 7)), operator, alpha=0.8, initial=0, boundary=[fp.Dirichlet(1, "left")]
    )
    times = [0.5, 1, 4]
    exact = inverted(lambda z: mpmath.exp((1 - mpmath.sqrt(1 + 0.08 * (z**0.8 + 0.1))) / 0.04) / z, times)
    return Case(problem, times, None, {"outlet": fp.PointValue([1])}, {"outlet": exact})


def sphere():
    problem = fp.Problem(
        fp.unit_interval(3),
        fp.Laplace(),
        alpha=0.5,
        initial=1,
        boundary=[fp.Dirichlet(0, "right")],
        symmetry="spherical",
    )
    times, root = [1e-6, 1], lambda z: z**0.25
    exact = inverted(
        lambda z: 4 * mpmath.pi / z * (1 / mpmath.mpf(3) - (root(z) * mpmath.coth(root(z)) - 1) / root(z) ** 2), times
    )
    return Case(problem, times, None, {"drug": fp.Mass()}, {"drug": exact})


def pair():
    mesh, rate, shape = fp.unit_interval(3), 4 * np.pi**2, lambda x: np.sin(2 * np.pi * x[0])
    a = fp.Problem(mesh, fp.Laplace() + fp.Reaction(lambda a, b: b - 2 * a), alpha=0.9, initial=shape)
    b = fp.Problem(mesh, fp.Laplace(0.1) + fp.Reaction(lambda a, b: 2 * a - b), alpha=0.4, initial=0)
    left, right = lambda z: z**0.9 + rate + 2, lambda z: z**0.4 + rate / 10 + 1
    size_a, size_b = (
        inverted(lambda z, top=top: z**-0.1 * top(z) / (left(z) * right(z) - 2), 1)[0] for top in (right, lambda z: 2)
    )
    return Case(fp.Coupled(a=a, b=b), [1], {"a": lambda x, t: size_a * shape(x), "b": lambda x, t: size_b * shape(x)})


def fisher():
    """Ablowitz and Zeppetella's travelling wave."""
    exact = lambda x, t: (1 + np.exp(x[0] - 5 * t)) ** -2.0
    operator = fp.Laplace() + fp.Reaction(lambda u: 6 * u * (1 - u))
    problem = fp.Problem(
        fp.box_mesh(np.linspace(-10, 20, 7)),
        operator,
        alpha=1,
        initial=lambda x: exact(x, 0),
        boundary=[fp.Dirichlet(exact)],
    )
    return Case(problem, [0.5, 1.5], exact)


def curvature():
    """A manufactured solution, with its source in UFL on the first mesh."""
    mesh = fp.unit_square(2)
    x = ufl.SpatialCoordinate(mesh)
    shape = ufl.sin(2 * x[0] + x[1] * x[1])
    source = -ufl.div(ufl.grad(shape) / ufl.sqrt(1 + ufl.grad(shape) ** 2))
    problem = fp.Problem(
        mesh, fp.MeanCurvature(), alpha=0.5, initial=shape, source=source, boundary=[fp.Dirichlet(shape)]
    )
    return Case(problem, [1], lambda x, t: np.sin(2 * x[0] + x[1] ** 2))


CASES = {
    case.__name__: case
    for case in (
        smooth,
        cube,
        wall_layer,
        jump,
        corner,
        two_materials,
        barenblatt,
        breakthrough,
        sphere,
        pair,
        fisher,
        curvature,
    )
}
CASES |= {f"p={p}": functools.partial(p_laplace, p) for p in (1.5, 3)}


def true_errors(case, result):
    """For each quantity that is known: its largest relative error at the times."""
    errors = {}
    for name, exact in (case.field if isinstance(case.field, dict) else {"": case.field} if case.field else {}).items():
        for t in case.times:
            u = (result[name] if name else result).at(t)
            errors["u"] = max(errors.get("u", 0), fp.distance(u, lambda x, t=t, exact=exact: exact(x, t)) / fp.norm(u))
    for name, exact in (case.values or {}).items():
        errors[name] = np.abs(result.sample(case.times)[name] / exact - 1).max()
    return errors


def check(name, rtol):
    case = CASES[name]()
    started = time.perf_counter()
    result = fp.converge(case.problem, case.times, rtol, record=case.record, keep=True)
    seconds, errors = time.perf_counter() - started, true_errors(case, result)
    last = result.levels[-1]
    report = f"{name} {rtol:g}: {len(result.levels)} solves, {last.unknowns} unknowns, {seconds:.1f} s"
    report += f", {seconds / last.seconds:.1f} × the last"
    report += "".join(
        f"; {key} {error / rtol:.2f} rtol, estimate × {result.error[key] / error:.1f}" for key, error in errors.items()
    )
    assert all(error <= min(rtol, 3 * result.error[key]) for key, error in errors.items()), report
    assert max(result.error.values()) <= rtol, report
    return report


if __name__ == "__main__":
    failures = 0
    for name in sys.argv[1:] or CASES:
        for rtol in (1e-2, 1e-3, 1e-4, 1e-5):
            try:
                print(check(name, rtol), flush=True)
            except (AssertionError, fp.ConvergenceError) as error:
                failures += 1
                print("FAILED", error, flush=True)
    sys.exit(failures > 0)
