"""Whole problems drawn from a seed, each of which can be stated in other variables."""

import random
from typing import NamedTuple

from mpi4py import MPI

import numpy as np
import ufl

import fracpde as fp


class Frame(NamedTuple):
    """A problem's variables: U = offset + size · u, X = length · x or length · (1 − x), T = time · t."""

    offset: float = 0.0
    size: float = 1.0
    length: float = 1.0
    time: float = 1.0
    reflected: bool = False
    reordered: bool = False

    def up(self, u):
        return self.offset + self.size * u

    def down(self, u):
        return (u - self.offset) / self.size

    def x(self, x):
        return 1 - x[0] / self.length if self.reflected else x[0] / self.length


class Switched(fp.Operator):
    """Diffusion whose coefficient jumps at a time."""

    gamma, homogeneous, symmetric, conservative = 1, True, True, True

    def __init__(self, before, after, when):
        self.before, self.after, self.when = before, after, when

    def form(self, u, v, context):
        return (
            ufl.conditional(context.t < self.when, self.before, self.after)
            * ufl.inner(ufl.grad(u), ufl.grad(v))
            * ufl.dx
        )


class Radiating(fp.Operator):
    def __init__(self, frame):
        self.frame = frame

    def form(self, u, v, context):
        return self.frame.size * self.frame.length * self.frame.down(u) ** 3 * v * ufl.ds


DIMS = (1,) * 18 + (2,) * 5 + (3,)
DIFFUSIONS = [
    "plain",
    "plain",
    "layers",
    "layers",
    "field",
    "p",
    "porous",
    "curvature",
    "of u",
    "jump in u",
    "jump in t",
    "filtration",
]
EXTRAS = ["absorption", "decay", "logistic", "pulsed", "advection", "radiating"]
KERNELS = ["caputo", "caputo", "caputo", "first", "first", "wave", "multi", "tempered", "regions", "variable"]


class Field:
    """The equation of one field on the unit interval, square or cube, with its data between 0 and 2."""

    def __init__(self, rng, dim, fixed):
        self.diffusion, self.extras = rng.choice(DIFFUSIONS), rng.sample(EXTRAS, rng.choice([0, 0, 1, 1, 2]))
        self.d, self.contrast = 10 ** rng.uniform(-2, 0.5), 10.0 ** rng.choice([-12, -6, -2, 3, 6, 12])
        self.exponent, self.rate, self.when = rng.choice([1.4, 1.7, 3, 4.5]), rng.uniform(0.3, 3), rng.uniform(0.2, 0.7)
        self.kernel = rng.choice(KERNELS[:5] if fixed == "GrunwaldLetnikov" else KERNELS)
        self.alpha, self.other = rng.uniform(0.2, 0.95), rng.uniform(0.3, 1)
        self.capacity, self.storage = (
            rng.choice([1, 1, 0.3, "layers"]),
            rng.choice([None] * 6 + ["Langmuir", "Freundlich"]),
        )
        self.initial, self.source = (
            rng.choice(["zero", "level", "wave", "layers"]),
            rng.choice([None, None, "steady", "pulse", "point", "region"]),
        )
        sides = ["left", "right", "top"][: dim + 1]
        self.conditions = [
            (
                rng.choice(["held", "held", "moving", "flux", "burst", "exchange"]),
                rng.choice([*sides, None]),
                rng.choice([0, 1, rng.uniform(0, 2)]),
            )
            for _ in range(rng.choice([0, 1, 1, 2, 3]))
        ]
        self.width = 2e-4 if fixed == "Adaptive" else 0.05
        self.velocity = [rng.uniform(-2, 2) for _ in range(dim)]
        if self.kernel == "multi" and self.other < 0.6:
            self.kernel = "distributed"
        if self.kernel == "wave":  # with these, the solution would ring in every cell, or turn negative
            self.diffusion, self.storage = rng.choice(["plain", "field", "of u"]), None
            self.extras = [extra for extra in self.extras if extra in ("decay", "pulsed")]
            self.conditions = [("held" if kind == "moving" else kind, *rest) for kind, *rest in self.conditions]

    def __repr__(self):
        return str(
            {key: float(f"{value:.3g}") if isinstance(value, float) else value for key, value in vars(self).items()}
        )

    @property
    def tied_to_zero(self):
        """Whether u = 0 is special to it, so that it has no image with an offset."""
        return (
            self.diffusion == "porous" or {"absorption", "advection"} & {*self.extras} or self.storage == "Freundlich"
        )

    def operator(self, f):
        d, scale, p = self.d * f.length**2, abs(f.size), self.exponent
        diffusions = {
            "plain": lambda: fp.Laplace(d),
            "layers": lambda: fp.Laplace({"a": d, "b": d * self.contrast}),
            "field": lambda: fp.Laplace(lambda x: d * (1 + 9 * f.x(x) ** 2)),
            "p": lambda: fp.PLaplace(p, d * (f.length / scale) ** (p - 2)),
            "porous": lambda: fp.PorousMedium(p - 0.9, d * scale ** (1.9 - p)),
            "curvature": lambda: fp.MeanCurvature(d),
            "of u": lambda: fp.Diffusion(lambda u, grad_u: d * (1 + f.down(u) ** 2)),
            "jump in u": lambda: fp.Diffusion(lambda u, grad_u: d * (1 + 1e6 * (1 - ufl.tanh(8 * f.down(u))) ** 2)),
            "jump in t": lambda: Switched(d * max(self.contrast, 1), d / min(self.contrast, 1), self.when * f.time),
            "filtration": lambda: fp.Filtration(
                lambda u: f.size * (ufl.max_value(f.down(u) - 0.6, 0) + 0.05 * f.down(u)), d
            ),
        }
        pulse = lambda t: ufl.conditional(abs(t / f.time - self.when) < self.width, 0.2 * self.rate / self.width, 0)
        extras = {
            "absorption": lambda: fp.Absorption(self.rate * scale ** (1 - p), p),
            "decay": lambda: fp.Reaction(lambda u: -self.rate * (u - f.offset)),
            "logistic": lambda: fp.Reaction(lambda u: f.size * self.rate * f.down(u) * (1 - abs(f.down(u)))),
            "pulsed": lambda: fp.Reaction(lambda u, t: -pulse(t) * (u - f.offset)),
            "advection": lambda: fp.Advection([v * f.length * (-1 if f.reflected else 1) for v in self.velocity]),
            "radiating": lambda: Radiating(f),
        }
        return [diffusions[self.diffusion](), *(extras[name]() for name in self.extras)]

    def time_derivative(self, f):
        kernels = {
            "caputo": lambda: fp.Caputo(self.alpha),
            "first": lambda: fp.Caputo(1),
            "wave": lambda: fp.Caputo(1 + self.alpha),
            "multi": lambda: fp.MultiTerm({self.alpha: 1, 1: self.other}),
            "distributed": lambda: fp.DistributedOrder(lambda alpha: self.other + alpha * self.rate),
            "tempered": lambda: fp.Tempered(self.alpha, self.rate),
            "regions": lambda: {"a": fp.Caputo(self.alpha), "b": fp.Caputo(self.other)},
            "variable": lambda: fp.VariableOrder(lambda x, t: 0.2 + 0.4 * f.x(x) + 0.3 * (t > self.when)),
        }
        kernel = kernels[self.kernel]()
        slower = f.time**kernel.alpha if f.time != 1 else 1
        capacity = {"a": slower, "b": 0.01 * slower} if self.capacity == "layers" else self.capacity * slower
        isotherms = {
            "Langmuir": lambda u: u + 2 * u / (1 + abs(u)),
            "Freundlich": lambda u: u + ufl.sign(u) * abs(u) ** 0.6,
        }
        storage = self.storage and (lambda u: f.size * isotherms[self.storage](f.down(u)))
        rate = (self.kernel == "wave" and self.other > 0.6) * f.size * self.other / f.time
        return {"kernel": kernel, "capacity": capacity, "storage": storage, "initial_rate": rate}

    def strength(self, t):
        """Of the source."""
        return self.rate * (20.0 * (self.when < t < self.when + 0.1) if self.source in ("pulse", "point") else 1)

    def data(self, f, dim, power):
        initial = {"zero": f.up(0), "level": f.up(1), "layers": {"a": f.up(2), "b": f.up(0.2)}}
        initial["wave"] = lambda x: f.up(1 + np.cos(3 * f.x(x)))
        place = [f.length * (0.77 if f.reflected else 0.23), 0.4 * f.length, 0.3 * f.length][:dim]
        sources = {
            "steady": lambda: f.size * self.rate,
            "pulse": lambda: lambda x, t: f.size * self.strength(t / f.time),
            "point": lambda: fp.PointSource(
                place, lambda t: f.size * f.length ** (dim + power) * self.strength(t / f.time)
            ),
            "region": lambda: {"b": f.size * self.rate},
        }
        boundary = []
        for kind, side, value in self.conditions:
            on = {"left": "right", "right": "left"}.get(side, side) if f.reflected else side
            on = "right" if power and on == "left" else on  # the axis takes no condition
            burst = lambda x, t, value=value: f.size * f.length * 5 * value * (abs(t / f.time - self.when) < 0.06)
            conditions = {
                "held": fp.Dirichlet(f.up(value), on),
                "moving": fp.Dirichlet(lambda x, t, value=value: f.up(value * np.sin(3 * t / f.time) ** 2), on),
                "flux": fp.Neumann(f.size * f.length * value / 3, on),
                "burst": fp.Neumann(burst, on),
                "exchange": fp.Robin(f.length * self.rate, f.up(value), on),
            }
            boundary.append(conditions[kind])
        return {
            "initial": initial[self.initial],
            "source": self.source and sources[self.source](),
            "boundary": boundary,
        }


class Model:
    """One or two fields, a mesh and a scheme."""

    def __init__(self, seed, dims=DIMS):
        rng = self.rng = random.Random(seed)
        self.dim, self.degree = rng.choice(dims), rng.choice([1, 1, 1, 2])
        self.scheme = rng.choice(["Adaptive", "Adaptive", "L1", "GrunwaldLetnikov"])
        self.symmetry = rng.choice([None] * 5 + ["cylindrical", "spherical" if self.dim == 1 else None])
        self.symmetry = self.symmetry if self.dim < 3 else None
        self.fields = [Field(rng, self.dim, self.scheme) for _ in range(rng.choice([1, 1, 1, 2]))]
        self.degree += self.degree == 2 and self.dim == 1 and seed % 3 == 0
        self.atol = 1e-7 * (seed % 7 < 2)
        cells = max({1: 12, 2: 4, 3: 2}[self.dim] // self.degree, 2)
        self.axis = np.interp(np.linspace(0, 1, cells + 1), [0, 0.5, 1], [0, rng.choice([0.3, 0.5]), 1])
        self.seam = self.axis[cells // 2]
        if any(field.diffusion in ("porous", "filtration") or field.storage for field in self.fields):
            self.degree = 1

    def __repr__(self):
        return f"{self.dim}-D, degree {self.degree}, {self.scheme}, {self.symmetry}: {self.fields}"

    def stepping(self, f, until=1.0):
        if self.scheme == "Adaptive":
            return np.array([0.5, 1])[: round(2 * until)] * f.time, fp.Adaptive(1e-4, self.atol * abs(f.size))
        grid = fp.uniform(1, 1 / 24) if self.scheme == "GrunwaldLetnikov" else fp.graded(1, 24, 1.5)
        return grid[: round(24 * until) + 1] * f.time, getattr(fp, self.scheme)()

    def problem(self, f, comm=MPI.COMM_SELF):
        axis = f.length * (1 - self.axis[::-1] if f.reflected else self.axis)
        regions = {"a": lambda x: f.x(x) < self.seam, "b": lambda x: f.x(x) > self.seam}
        mesh = fp.box_mesh(*[axis] * self.dim, regions=regions, comm=comm)
        power = {None: 0, "cylindrical": 1, "spherical": 2}[self.symmetry]
        exchange = {"p": fp.Reaction(lambda p, q: q - p), "q": fp.Reaction(lambda p, q: p - q)}
        problems = {}
        for name, field in zip("pq", self.fields, strict=False):
            first, *others = (field.operator(f) + [exchange[name]] * (len(self.fields) > 1))[
                :: -1 if f.reordered else 1
            ]
            arguments = field.time_derivative(f) | field.data(f, self.dim, power)
            problems[name] = fp.Problem(
                mesh, sum(others, first), degree=self.degree, symmetry=self.symmetry, **arguments
            )
        return (
            fp.Coupled(**dict(list(problems.items())[:: -1 if f.reordered else 1]))
            if len(problems) > 1
            else problems["p"]
        )

    def image(self):
        """A frame in which the problem is the same."""
        rng, fields = self.rng, self.fields
        offset = 0.0 if any(field.tied_to_zero for field in fields) else rng.choice([0.0, 1.0, 3.0])
        frame = Frame(
            offset,
            rng.choice([1, -1]),
            reflected=self.dim == 1 and not self.symmetry and rng.random() < 0.5,
            reordered=True,
        )
        if rng.random() < 0.5:
            size = frame.size * 10.0 ** rng.choice([-9, 7])
            length = (
                abs(size) if any(field.diffusion == "curvature" for field in fields) else 10.0 ** rng.choice([-4, 3])
            )
            time = (
                2.0 ** rng.choice([-20, 20])
                if all(field.kernel in ("caputo", "first", "wave") for field in fields)
                else 1
            )
            frame = frame._replace(offset=offset * abs(size), size=size, length=length, time=time)
        return frame


class ODEModel:
    """A few components with their own orders, pulled together by rates that may jump by 1e12."""

    def __init__(self, seed):
        rng = np.random.default_rng(seed)
        size = self.size = int(rng.integers(1, 5))
        self.alpha = rng.choice([0.15, 0.3, 0.7, 1, 1, 1.5, 1.85], size if rng.random() < 0.5 else 1) * np.ones(size)
        self.mixing = np.linalg.qr(rng.normal(size=(size, size)))[0] if rng.random() < 0.5 else np.eye(size)
        stiff = self.alpha.max() <= 1
        self.before, self.after = (
            10.0 ** rng.choice([-1, 0, 1, 6, 12] if stiff else [-1, 0, 1], size) for _ in range(2)
        )
        self.when, self.rest, self.initial = rng.uniform(0.2, 0.8), rng.uniform(1, 2, size), rng.uniform(1, 2, size)
        self.cubic, self.pulse, self.fixed = rng.choice([0, 1]), rng.uniform(0.1, 0.9), rng.random() < 0.4
        self.variable = stiff and rng.random() < 0.25

    def __repr__(self):
        return str(vars(self))

    def rhs(self, t, y):
        rates = self.before if t < self.when else self.after
        kick = 0 if self.fixed else 500 * (self.pulse < t < self.pulse + 6e-4)
        return (
            np.cos(3 * t)
            + kick
            - self.mixing @ (rates * (self.mixing.T @ (y - self.rest)))
            - self.cubic * (y - 1) ** 3
            + 1
        )

    def problem(self, units=1.0, order=slice(None)):
        back = np.argsort(np.arange(self.size)[order])
        rhs = lambda t, y: (units * self.rhs(t, y[back] / units))[order]
        if self.variable:
            kernel = fp.VariableOrder(lambda t: self.alpha[0] * (1 - 0.3 * t - 0.2 * (t > self.pulse)))
            return fp.ODEProblem(rhs, kernel=kernel, initial=(units * self.initial)[order])
        return fp.ODEProblem(rhs, alpha=self.alpha[order], initial=(units * self.initial)[order])

    def stepping(self, until=1.0):
        return (fp.uniform(until, 1 / 40), fp.L1()) if self.fixed else (until, fp.Adaptive(1e-5))
