"""In 2-D and 3-D the solution is chosen first, and its source follows by differences in NumPy."""

import math
import random

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import fem

import fracpde as fp

from .problems import evaluate
from .spellings import UFL

COEFFICIENTS = ["1 + 0 * u", "0.3 + u**2", "1 / (1 + 5 * u)", "0.1 + sqrt(u)"]
REACTIONS = ["-2 * u", "-3 * u / (0.1 + u)", "2 * u * (1 - u)", "t - u", "-sqrt(max(u, 0))"]
SPELLINGS = ["numbers", "callable", "UFL", "Constant", "own operator"]
_STEP = 1e-3  # of the differences, whose error is then near 1e-6
_ALLOWED = {2: 2e-3, 3: 1e-2}  # by dimension, for quadratic elements on 8 and 4 cells a side


class Own(fp.Operator):
    """Diffusion, flow and reaction in one form."""

    def __init__(self, coefficient, velocity, reaction):
        self.coefficient, self.velocity, self.reaction = coefficient, velocity, reaction

    def form(self, u, v, context):
        made = evaluate(self.reaction, UFL, u=u, t=context.t) - ufl.dot(ufl.as_vector(self.velocity), ufl.grad(u))
        return (evaluate(self.coefficient, UFL, u=u) * ufl.dot(ufl.grad(u), ufl.grad(v)) - made * v) * ufl.dx


def spelt(spelling, mesh, coefficient, velocity, reaction):
    if spelling == "own operator":
        return Own(coefficient, velocity.tolist(), reaction)
    operator = fp.Diffusion(lambda u: evaluate(coefficient, UFL, u=u))
    operator += fp.Reaction(lambda u, t: evaluate(reaction, UFL, u=u, t=t))
    flow = {
        "numbers": velocity,
        "callable": lambda x: velocity[:, None] + 0 * x[0],
        "UFL": ufl.as_vector(velocity.tolist()),
        "Constant": fem.Constant(mesh, velocity),
    }[spelling]
    return operator + fp.Advection(flow) if velocity.any() else operator


def check(seed, comm=MPI.COMM_SELF):
    rng = random.Random(seed)
    dim, alpha = rng.choice([2, 2, 3]), rng.choice([0.3, 0.7, 1])
    coefficient, reaction = rng.choice(COEFFICIENTS), rng.choice(REACTIONS)
    waves, velocity = (np.array([rng.uniform(low, 2) * (k < dim) for k in range(3)]) for low in (0.5, -2))
    velocity *= rng.choice([0, 0.2])
    shifts = _STEP * np.eye(3)[:dim, :, None]

    def shape(x):
        return 0.6 + 0.4 * np.sin(waves @ x)

    def exact(x, t):
        return shape(x) * (0.5 + t**alpha)

    def flux(x, t, shift):
        u, slope = exact(x, t), (exact(x + shift / 2, t) - exact(x - shift / 2, t)) / _STEP
        return u * (velocity @ shift) / _STEP - evaluate(coefficient, u=u) * slope

    def source(x, t):
        divergence = sum(flux(x + shift / 2, t, shift) - flux(x - shift / 2, t, shift) for shift in shifts) / _STEP
        return math.gamma(1 + alpha) * shape(x) + divergence - evaluate(reaction, u=exact(x, t), t=t)

    mesh = fp.unit_square(8, comm) if dim == 2 else fp.unit_cube(4, comm)
    spelling = rng.choice(SPELLINGS)
    operator = spelt(spelling, mesh, coefficient, velocity[:dim], reaction)
    data = {"initial": lambda x: exact(x, 0), "source": source, "boundary": [fp.Dirichlet(exact)]}
    problem, point = fp.Problem(mesh, operator, alpha=alpha, degree=2, **data), np.array([[0.4], [0.55], [0.3]])
    result = fp.solve(problem, 1, fp.Adaptive(1e-4), record={"point": fp.PointValue(point[:dim, 0])})
    errors = fp.distance(result.final, lambda x: exact(x, 1)), abs(result.records["point"][-1] - exact(point, 1).item())
    assert max(errors) < _ALLOWED[dim] and not result.warnings, (
        f"{dim}-D, {spelling}, {coefficient}, {reaction}: off by {errors}"
    )
