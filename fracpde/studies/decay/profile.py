"""The shape that a decaying solution settles on."""

import copy
import math
from contextlib import closing

import numpy as np

from ...backend.reductions import largest
from ...backend.types import Function
from ...errors import ConvergenceError, InputError, StepFailure
from ...fem.assembly.nodal import signed_power
from ...fem.discretisation import ElementDiscretisation
from ...model.problem import Problem
from ...operators.base import Operator, Sum, terms_of
from ...operators.diffusion import Laplace, MeanCurvature
from .scope import plain_kernel

_TOLERANCE, _SETTLED = 1e-10, 1e-7  # of each steady solve, and between two of them


def asymptotic_profile(problem: Problem) -> Function:
    """w in u ≈ t^(−α/γ) w for large t, as a `Function`.

    For large t, D^α u ≈ −u0 t^(−α) / Γ(1 − α). So w solves N0[w] = u0 / Γ(1 − α), where N0 is the part of the
    operator that is left near u = 0.
    """
    if not isinstance(problem, Problem):
        raise InputError(f"problem must be a Problem on a mesh, not {problem!r}")
    tail, gamma = plain_kernel(problem, "asymptotic_profile").tail, problem.operator.gamma
    if problem.predicted_decay_rate is None or tail is None or gamma is None or tail[0] == 1:
        raise InputError(
            "problem has no profile: that needs nonzero initial data, no source, zero boundary values, "
            "an operator with a gamma, and a kernel whose tail is a power t^(−alpha) with alpha < 1"
        )
    leading = copy.copy(problem)
    leading.operator = _near_zero(problem.operator, gamma)
    with closing(ElementDiscretisation(leading, np.arange(2.0), None, shortcuts=True)) as spatial:
        load = spatial.initial * (tail[1] / math.gamma(1 - tail[0]))
        # N[εw] = ε^γ · load tends to the equation for w as ε → 0, also where N0 is not known in closed form.
        shrink, power = 1e-5 ** min(1, 4 / gamma), max(min(term.power for term in terms_of(leading.operator)), 1)
        try:
            w = spatial.steady(1.0, load, load, _TOLERANCE).state
            for epsilon in (shrink**k for k in range(1, 11)):
                w, before = spatial.steady(1.0, epsilon**gamma * load, epsilon * w, _TOLERANCE).state / epsilon, w
                if not (size := largest(spatial.comm, w)):
                    raise StepFailure("the solution is too small for floating point")
                now, then = (signed_power(one / size, power) for one in (w, before))  # w is ill determined near 0
                if largest(spatial.comm, now - then) < _SETTLED:
                    return spatial.present(w)
        except StepFailure as failure:
            raise ConvergenceError(math.inf, f"in the equation for the profile, {failure}") from None
    raise InputError(f"operator {problem.operator!r} does not scale as u^{gamma:g} near 0; check its gamma")


def _near_zero(operator: Operator, gamma: float) -> Operator:
    """The part of an operator that is left as u → 0."""
    leading = [term for term in terms_of(operator) if (term.gamma or 0) <= gamma * (1 + 1e-12)]
    result = Sum(tuple(Laplace(term.diffusivity) if type(term) is MeanCurvature else term for term in leading))
    result.lumped = operator.lumped
    return result
