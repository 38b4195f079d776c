"""Drawn operators of a user's own, and drawn lists of memory terms, each held to its solution's Laplace transform."""

import random
from unittest import mock

from mpi4py import MPI

import mpmath
import numpy as np
import ufl
from support import inverted, sine, sine_eigenvalue

import fracpde as fp
from fracpde.backend.symbolic import map_integrands
from fracpde.fem.assembly.memory import MemoryPart, MemoryTerm, new_matrix
from fracpde.model.symmetry import weight


def own(form, **declarations):
    return type("Own", (fp.Operator,), declarations | {"form": lambda self, *arguments: form(*arguments)})()


def memory_term(field, form, alpha):
    form = map_integrands(form, lambda integrand: weight(field.problem.function_space) * integrand)
    matrix = new_matrix(form, field.resources)
    matrix.scale(1 / field.mass.unit)
    return MemoryTerm([MemoryPart(fp.Caputo(alpha), form, matrix)], field.variable(), field.layout)


def damping(field, alpha, strength=1.0):
    """−strength · Δ D^α u."""
    space = field.problem.function_space
    u, v, factor = ufl.TrialFunction(space), ufl.TestFunction(space), field.problem.materials(strength)
    return memory_term(field, factor * ufl.inner(ufl.grad(u), ufl.grad(v)) * ufl.dx, alpha)


def check_memory_terms(seed, comm=MPI.COMM_SELF):
    """One mode of D^α u = (u + Σ c D^β u)_xx, which starts at rest."""
    rng = random.Random(seed)
    alpha, cells = rng.choice([0.3, 0.8, 1, 1.5, 2]), rng.randint(3, 12) * 2
    size, end = rng.choice([1, 1e-20, 1e9]), 10 ** rng.uniform(-2, 0)
    dampers = [(rng.choice([0.2, 0.5, 0.9, 1]), 10 ** rng.uniform(-2, 1)) for _ in range(rng.randint(1, 3))]
    mesh = fp.unit_interval(cells, comm=comm)
    problem = fp.Problem(mesh, fp.Laplace(), alpha=alpha, initial=lambda x: size * sine(x, 1))

    def terms(field):
        return [field.mass, *(damping(field, *damper) for damper in dampers)]

    def transform(s):
        memory = s**alpha + sine_eigenvalue(cells) * sum(strength * s**order for order, strength in dampers)
        return memory / s / (memory + sine_eigenvalue(cells))

    with mock.patch("fracpde.fem.assembly.field.memory_terms", terms):
        result = fp.solve(problem, end, record={"u": fp.PointValue([0.5])}, shortcuts=rng.random() < 0.5)
    error = abs(result.records["u"][-1] / size - inverted(transform, end)[0])
    assert error < 1e-4 and not result.warnings, f"order {alpha} with {dampers}: off by {error:.1e}"


def check_own_flow(seed, comm=MPI.COMM_SELF):
    """A flow fills a column from the left. The mesh resolves the outlet's layer, or is far too coarse for it."""
    rng = random.Random(seed)
    alpha, size, speed = rng.choice([0.3, 0.6, 0.9]), rng.choice([1, 1e-9, 300]), 10 ** rng.uniform(-6, 2)
    peclet, end = rng.choice([rng.uniform(1, 8), 10 ** rng.uniform(3, 5)]), (rng.uniform(1, 3) / speed) ** (1 / alpha)
    diffusivity, lumped = speed / peclet, rng.random() < 0.5
    carrying = own(lambda u, v, context: -speed * u * v.dx(0) * ufl.dx, lumped=lumped)
    spellings = {
        "one flux": own(lambda u, v, context: (diffusivity * u.dx(0) - speed * u) * v.dx(0) * ufl.dx, lumped=lumped),
        "a built-in diffusion": carrying + fp.Laplace(diffusivity),
        "two terms": own(lambda u, v, context: diffusivity * u.dx(0) * v.dx(0) * ufl.dx) + carrying,
    }
    spelling, ends = rng.choice(list(spellings)), [fp.Dirichlet(size, "left"), fp.Dirichlet(0, "right")]
    problem = fp.Problem(fp.unit_interval(100, comm=comm), spellings[spelling], alpha=alpha, initial=0, boundary=ends)

    def transform(s):
        k = mpmath.sqrt(peclet**2 / 4 + s**alpha / diffusivity)
        return mpmath.exp((peclet / 2 - k) / 2) / (1 + mpmath.exp(-k)) / s

    result = fp.solve(problem, end, fp.Adaptive(1e-4), norms=[np.inf], record={"u": fp.PointValue([0.5])})
    error, drawn = abs(result.records["u"][-1] / size - inverted(transform, end)[0]), f"{spelling} at Pe {peclet:.0f}"
    assert error < 1e-3, f"{drawn}: off by {error:.1e}"
    assert result.norms[np.inf][-1] < 1.001 * size, f"{drawn}: it overshoots"


def check_own_sink(seed, comm=MPI.COMM_SELF):
    """A slab, a cylinder or a sphere takes up u from a bath, and consumes it. The centre has the least weight."""
    rng = random.Random(seed)
    alpha, rate, end = rng.choice([0.4, 0.8, 1]), 10 ** rng.uniform(-1, 1), 10 ** rng.uniform(-0.5, 1)
    profiles = {
        None: mpmath.cosh,
        "cylindrical": lambda k: mpmath.besseli(0, k),
        "spherical": lambda k: mpmath.sinh(k) / k,
    }
    spellings = {
        "mass_measure": lambda u, v, context: rate * u * v * context.mass_measure,
        "material": lambda u, v, context: context.material(lambda x: rate + 0 * x[0]) * u * v * context.mass_measure,
        "vertex": lambda u, v, context: rate * u * v * ufl.dx(scheme="vertex"),
        "dx": lambda u, v, context: rate * u * v * ufl.dx,
    }
    symmetry, spelling = rng.choice(list(profiles)), list(spellings)[seed % len(spellings)]
    operator = fp.Laplace() + own(spellings[spelling], lumped=rng.random() < 0.5)
    mesh, bath = fp.unit_interval(100, comm=comm), [fp.Dirichlet(1, "right")]
    problem = fp.Problem(mesh, operator, alpha=alpha, initial=0, boundary=bath, symmetry=symmetry)
    result = fp.solve(problem, end, record={"u": fp.PointValue([0])})
    exact = inverted(lambda s: 1 / s / profiles[symmetry](mpmath.sqrt(s**alpha + rate)), end)[0]
    error = abs(result.records["u"][-1] - exact)
    assert error < 1e-3 and not result.warnings, f"{spelling}, {symmetry}: off by {error:.1e}"


def check_balanced_fluxes(seed, comm=MPI.COMM_SELF):
    """As much leaves a slab on the right as enters on the left, by its conditions or by a flux in the operator."""
    rng = random.Random(seed)
    alpha, flux, end = rng.choice([0.3, 0.8, 1]), 10 ** rng.uniform(-6, 3), 10 ** rng.uniform(-1, 12)
    level, operator = flux * rng.choice([0, 1, 100]), fp.Laplace()
    boundary = [fp.Neumann(flux, "left"), fp.Neumann(-flux, "right")]
    if rng.random() < 0.5:
        operator, boundary = own(lambda u, v, context: (u.dx(0) + flux) * v.dx(0) * ufl.dx), []
    problem = fp.Problem(fp.unit_interval(100, comm=comm), operator, alpha=alpha, initial=level, boundary=boundary)
    result = fp.solve(problem, end, record={"m": fp.Mass(), "u": fp.PointValue([0])})
    rise = inverted(lambda s: mpmath.tanh(s ** (alpha / 2) / 2) / s ** (1 + alpha / 2), end)[0]
    errors = [(result.records[name][-1] - level) / flux - exact for name, exact in (("m", 0), ("u", rise))]
    assert abs(errors[0]) < 1e-6 and abs(errors[1]) < 1e-4 and not result.warnings, f"off by {errors}"


CHECKS = check_memory_terms, check_own_flow, check_own_sink, check_balanced_fluxes
