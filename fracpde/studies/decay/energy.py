"""The energy argument of section 5, carried out on a finite element run."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
import ufl
from dolfinx import fem

from ... import checks
from ...backend import jit
from ...backend.reductions import largest, total
from ...checks import Array
from ...errors import InputError
from ...fem.norms import power_measure
from ...fem.space import ElementSpace
from ...model.problem import Problem
from ...ode.power import PowerDecay
from ...run.loop import Run, steps
from ...timestepping.kernels import Caputo
from ...timestepping.protocols import Scheme
from ...timestepping.schemes import Convolution, FixedGridScheme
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


def energy_estimate(problem: Problem, times: Any, scheme: Scheme, s: float = 2) -> EnergyEstimate:
    """Solve `problem` with a monotone scheme, and check the paper's bound on its L^s norm step by step."""
    s = checks.number("s", s, above=1)
    if not isinstance(problem, Problem) or not problem._unforced or problem._zero_initial:
        raise InputError("problem must be a Problem with no source, zero boundary data and nonzero initial data")
    if (gamma := problem.operator.gamma) is None:
        raise InputError(f"operator {problem.operator!r} must declare its gamma")
    if not isinstance(scheme, FixedGridScheme):
        raise InputError(f"the energy inequality covers L1, GrunwaldLetnikov and Convolution, not {scheme!r}")
    with Run(problem, times, scheme) as run:
        assert isinstance(run.space, ElementSpace)
        if isinstance(scheme, Convolution) and isinstance(problem.kernel, Caputo):
            require_monotone(scheme, problem.kernel.alpha, run.times.size - 1)
        pairing = _pairing(run.space, s)
        rows = [(pairing(run.space.initial, run.space.initial)[0], math.nan, math.nan)]
        scalar = PowerDecay(kernel=problem.kernel, gamma=gamma, rate=1, initial=rows[0][0])._space()
        history = scheme._history(problem.kernel, run.times, scalar, scalar.initial)
        for n, state in enumerate(run.advance(), 1):
            assert run.trial is not None
            norm, projection = pairing(state._array, (state._array - run.trial.b) / run.trial.beta)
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
        comparison = PowerDecay(kernel=problem.kernel, gamma=gamma, rate=1 / constant, initial=norms[0])
        bound = np.array([state.u for state in steps(comparison, run.times, scheme)])
    return EnergyEstimate(run.times, norms, left, right, constants, constant, comparison, bound)


def _pairing(space: ElementSpace, s: float) -> Callable[[Array, Array], tuple[float, float]]:
    """Gives V = ‖u‖ and ∫ |u|^(s−2) u g dx / V^(s−1). One quadrature serves both, so Hölder's inequality is exact."""
    system, functions = space.system, space.problem.function_space
    u, g = fem.Function(functions), fem.Function(functions)
    if not system.lumped:
        power = abs(u) ** fem.Constant(functions.mesh, s - 1)
        form = jit.form(ufl.sign(u) * power * g * power_measure(functions, s))

    def integral(unit: Array, other: Array) -> float:
        if system.lumped:
            return system.cell * float(
                total(space.comm, system.weights @ (np.sign(unit) * abs(unit) ** (s - 1) * other))
            )
        for function, values in ((u, unit), (g, other)):
            function.x.array[: system.owned] = values
            function.x.scatter_forward()
        return float(total(space.comm, fem.assemble_scalar(form)))

    def pairing(state: Array, other: Array) -> tuple[float, float]:
        if not (scale := largest(space.comm, state)):
            return 0.0, 0.0
        size = integral(state / scale, state / scale) ** (1 / s)
        return scale * size, integral(state / scale, other) / size ** (s - 1)

    return pairing
