"""The shape that a decaying solution settles on."""

import copy
import math
from contextlib import closing

import numpy as np

from ...backend.reductions import largest
from ...backend.types import Function
from ...checks import Array
from ...errors import ConvergenceError, InputError, StepFailure
from ...fem.space import ElementSpace
from ...model.problem import Problem
from ...operators.base import Operator, Sum, terms_of
from ...operators.diffusion import Laplace, MeanCurvature
from ...timestepping.protocols import Trial
from .scope import plain_kernel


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
    with closing(ElementSpace(leading, np.arange(2.0), None, shortcuts=True)) as space:
        load = space.initial * (tail[1] / math.gamma(1 - tail[0]))
        # N[εw] = ε^γ · load tends to the equation for w as ε → 0, also where N0 is not known in closed form.
        shrink = 1e-5 ** min(1, 4 / gamma)
        try:
            w = _steady(space, load, load)
            for epsilon in (shrink**k for k in range(1, 11)):
                w, before = _steady(space, epsilon**gamma * load, epsilon * w) / epsilon, w
                if largest(space.comm, w - before) < 1e-7 * largest(space.comm, w):
                    return space.present(w)
        except StepFailure as failure:
            raise ConvergenceError(math.inf, f"in the equation for the profile, {failure}") from None
    raise InputError(f"operator {problem.operator!r} does not scale as u^{gamma:g} near 0; check its gamma")


def _near_zero(operator: Operator, gamma: float) -> Operator:
    """The part of an operator that is left as u → 0."""
    leading = [term for term in terms_of(operator) if (term.gamma or 0) <= gamma * (1 + 1e-12)]
    result = Sum(tuple(Laplace(term.diffusivity) if type(term) is MeanCurvature else term for term in leading))
    result.lumped = operator.lumped
    return result


def _steady(space: ElementSpace, load: Array, u: Array) -> Array:
    """The solution of N[u] = load, as the end of a step so long that its first term is lost in rounding."""
    for _ in range(20):
        size = largest(space.comm, u)
        beta = 1e15 * size / largest(space.comm, load)
        u = space.solve(Trial(1.0, [beta], beta * load, u, 1e-10))
        if 0 < largest(space.comm, u) < 1e3 * size:
            return u
        if not largest(space.comm, u):
            break
    raise StepFailure("the solution is too large or too small for floating point")
