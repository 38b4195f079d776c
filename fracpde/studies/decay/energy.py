"""The energy argument of section 5, carried out on a finite element run."""

import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
import ufl
from dolfinx import fem
from numpy.typing import ArrayLike

from ... import checks
from ...backend import jit
from ...backend.cells import fill
from ...backend.reductions import largest, total
from ...checks import Array
from ...errors import InputError
from ...fem.discretisation import ElementDiscretisation
from ...fem.functionals.norms import power_measure
from ...model.problem import Problem
from ...ode.power import PowerDiscretisation
from ...ode.problem import PowerDecay
from ...run.loop import Plan, Run, steps
from ...timestepping.fixed.schemes import Convolution, FixedGridScheme
from ...timestepping.kernels import Caputo
from ...timestepping.memory.integrals import memory_of
from ...timestepping.protocols import Scheme
from .scope import plain_kernel
from .weights import require_monotone


@dataclass(frozen=True, eq=False)
class EnergyEstimate:
    """Arrays with an entry for each time from 0. Those that need a derivative begin with NaN."""

    times: Array
    norms: Array
    """V = ‖u‖ in L^s."""
    left: Array
    """V^(s−1) D V, where D is the scheme's derivative. The energy inequality is left ≤ right."""
    right: Array
    """∫ |u|^(s−2) u D u dx."""
    constants: Array
    """V^(s−1+γ) / ∫ |u|^(s−2) u N[u] dx; infinite where that integral is not positive."""
    constant: float
    """The structural constant C_s, the largest of `constants`."""
    comparison: PowerDecay | None
    """D y = −y^γ / C_s with y(0) = V(0), for `decay_bounds`. None if C_s is infinite."""
    bound: Array
    """The scheme's solution of `comparison`, which V cannot exceed. Infinite if C_s is."""


def energy_estimate(problem: Problem, times: ArrayLike, scheme: Scheme, s: float = 2) -> EnergyEstimate:
    """Solve `problem` with a monotone scheme, and check the paper's bound on its L^s norm step by step."""
    s = checks.number("s", s, above=1)
    if not isinstance(problem, Problem) or not problem.unforced or problem.starts_at_zero:
        raise InputError("problem must be a Problem with no source, zero boundary data and nonzero initial data")
    kernel = plain_kernel(problem, "energy_estimate")
    if problem.symmetry or not (isinstance(problem.capacity, int | float) and problem.capacity == 1):
        raise InputError("energy_estimate covers no capacity and no symmetry; divide the diffusivity by the capacity")
    if (gamma := problem.operator.gamma) is None:
        raise InputError(f"operator {problem.operator!r} must declare its gamma")
    if not isinstance(scheme, FixedGridScheme):
        raise InputError(f"the energy inequality covers L1, GrunwaldLetnikov and Convolution, not {scheme!r}")
    with Run(Plan(problem, times, scheme, None, shortcuts=True)) as run:
        assert isinstance(run.spatial, ElementDiscretisation)
        if isinstance(scheme, Convolution) and isinstance(kernel, Caputo):
            require_monotone(scheme, kernel.alpha, run.times.size - 1)
        pairing = _pairing(run.spatial, s)
        rows = [(pairing(run.spatial.initial, run.spatial.initial)[0], math.nan, math.nan)]
        scalar = PowerDiscretisation(PowerDecay(kernel=kernel, gamma=gamma, rate=1, initial=rows[0][0]))
        history = scheme.history_of(memory_of(kernel), run.times, scalar, scalar.initial)
        for n, state in enumerate(run.advance(), 1):
            u, trial = state.solved.state, state.solved.trial
            assert trial is not None
            norm, projection = pairing(u, (u - trial.b) / trial.betas[0])
            beta, b = history.recall(n, np.array(rows[-1][:1]))
            history.remember(n, np.array([norm - rows[-1][0]]))
            rows.append((norm, (norm - b.item()) / beta, projection))
    norms, derivatives, projections = np.array(rows).T
    with np.errstate(all="ignore"):
        constants = np.where(projections < 0, norms**gamma / -projections, np.where(norms > 0, math.inf, 0))
        constants[0] = math.nan
        left, right = norms ** (s - 1) * derivatives, norms ** (s - 1) * projections
    constant, comparison, bound = float(constants[1:].max()), None, np.full(norms.size, math.inf)
    if 0 < constant < math.inf:
        comparison = PowerDecay(kernel=kernel, gamma=gamma, rate=1 / constant, initial=norms[0])
        bound = np.array([state.u for state in steps(comparison, run.times, scheme)])
    return EnergyEstimate(run.times, norms, left, right, constants, constant, comparison, bound)


def _pairing(spatial: ElementDiscretisation, s: float) -> Callable[[Array, Array], tuple[float, float]]:
    """Gives V = ‖u‖ and ∫ |u|^(s−2) u g dx / V^(s−1). One quadrature serves both, so Hölder's inequality is exact."""
    (field,) = spatial.system.fields
    mass, functions = field.mass, field.problem.function_space
    u, g = fem.Function(functions), fem.Function(functions)
    if not mass.lumped:
        power = abs(u) ** fem.Constant(functions.mesh, s - 1)
        form = jit.form(ufl.sign(u) * power * g * power_measure(functions, s))

    def integral(unit: Array, other: Array) -> float:
        if mass.lumped:
            return mass.unit * total(spatial.comm, mass.weights @ (np.sign(unit) * abs(unit) ** (s - 1) * other))
        fill(u, unit)
        fill(g, other)
        return total(spatial.comm, fem.assemble_scalar(form))

    def pairing(state: Array, other: Array) -> tuple[float, float]:
        if not (scale := largest(spatial.comm, state)):
            return 0.0, 0.0
        size = integral(state / scale, state / scale) ** (1 / s)
        return scale * size, integral(state / scale, other) / size ** (s - 1)

    return pairing
