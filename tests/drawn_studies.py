"""`converge` and `fit` on drawn bodies that cool through their surface, against the Mittag-Leffler series."""

import random
import warnings

from mpi4py import MPI

import numpy as np
from scipy.optimize import curve_fit
from support import relaxation

import fracpde as fp

MODES = np.arange(1, 601)


class Body:
    """A sphere or half a slab, in odd units, which starts at `wall + step`."""

    def __init__(self, seed):
        rng = self.rng = random.Random(seed)
        self.symmetry, self.alpha = rng.choice([None, "spherical"]), rng.choice([1, *[rng.uniform(0.3, 0.9)] * 3])
        self.radius, self.time, self.capacity = (10 ** rng.uniform(-6, 6) for _ in range(3))
        self.step = rng.choice([1, -1]) * 10 ** rng.uniform(-9, 9)
        self.wall = self.step * rng.choice([0, 0, 1, -3])
        self.diffusivity = self.capacity * self.radius**2 / self.time**self.alpha * 10 ** rng.uniform(-1.5, 0)
        self.waves = np.pi * (MODES if self.symmetry else MODES - 1 / 2)

    def mesh(self, cells):
        return fp.box_mesh(np.linspace(0, self.radius, cells + 1), comm=MPI.COMM_SELF)

    def problem(self, mesh, alpha, diffusivity, degree=1):
        return fp.Problem(
            mesh,
            fp.Laplace(diffusivity),
            alpha=alpha,
            initial=self.wall + self.step,
            capacity=self.capacity,
            boundary=[fp.Dirichlet(self.wall, "right")],
            symmetry=self.symmetry,
            degree=degree,
        )

    def exact(self, r, t, alpha, diffusivity):
        """At the radii r, over the body's own."""
        decay = relaxation(alpha, diffusivity / self.capacity * (self.waves / self.radius) ** 2, t)
        phases = np.multiply.outer(r, self.waves)
        shapes = np.sinc(phases / np.pi) if self.symmetry else np.cos(phases) / self.waves
        return self.wall + 2 * self.step * shapes @ (decay * (-1.0) ** (MODES + 1))


def check_converge(seed):
    body = Body(seed)
    rtol, times = 10 ** body.rng.uniform(-4.5, -2), body.time * np.array([body.rng.uniform(0.01, 0.5), 1])
    problem = body.problem(body.mesh(body.rng.randint(2, 12)), body.alpha, body.diffusivity)
    result = fp.converge(problem, times, rtol, keep=True)
    for t in times:
        exact = lambda x, t=t: body.exact(x[0] / body.radius, t, body.alpha, body.diffusivity)
        error = fp.distance(result.at(t), exact) / fp.norm(result.at(t))
        assert error <= min(rtol, 3 * result.error["u"]), f"off by {error:.1e} at rtol = {rtol:.1e}: {result.error}"


def check_fit(seed):
    body = Body(seed)
    mesh, t, alpha = body.mesh(30), body.time * np.geomspace(0.03, 3, 15), min(body.alpha, 0.85)
    unit = body.diffusivity * body.time**body.alpha

    def model(alpha, rate):
        problem = body.problem(mesh, alpha, rate * unit / body.time**alpha, degree=2)
        return problem, {"u": fp.PointValue([0.4 * body.radius])}

    def formula(t, alpha, rate):
        return np.array([body.exact(0.4, one, alpha, rate * unit / body.time**alpha) for one in t]) / body.step

    measured = formula(t, alpha, 1) + np.random.default_rng(seed).normal(0, 0.005, t.size)
    starts = {"alpha": (max(alpha - 0.3, 0.2), 0.05, 1), "rate": (body.rng.choice([3, 1 / 3]), 0, np.inf)}
    with warnings.catch_warnings(action="ignore", category=fp.AccuracyWarning):  # residuals are correlated by chance
        found = fp.fit(model, {"t": t, "u": measured * body.step}, starts)
    values, covariance = curve_fit(formula, t, measured, [alpha, 1])
    for name, value, error in zip(starts, values, np.sqrt(covariance.diagonal()), strict=True):
        assert abs(found.values[name] - value) <= 0.1 * error, f"{name} is {found.values[name]}, not {value} ± {error}"
        assert abs(found.errors[name] / error - 1) <= 0.05, f"{name} has the error {found.errors[name]}, not {error}"
