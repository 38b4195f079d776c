"""These checks depend on the range of values that a field has had."""

import math

import numpy as np

from ...backend.reductions import bounds, largest
from ...checks import Array
from ...notices import UnresolvedFront
from ..assembly.equation import operator_alone
from ..assembly.field import Field
from ..assembly.stabiliser import Penalty
from ..assembly.system import System

_WIDENING = 0.3  # of the range checked: the checks are repeated once u has gone this far beyond it
_LEVELS = 32  # of u, at which the flux is probed
_LEAST_RANGE = 1e-6  # of the size of u: a field that varies by less is taken for a constant
_LEAST_SHAPE = 1e-4  # of that size: a smaller range may be nothing but the error of a uniform field
_DEAD = 1e-100  # of the largest response


class Inspector:
    """It refuses a storage function or a potential that falls, and warns of fronts and ripples that the mesh spoils."""

    def __init__(self, system: System, field: Field) -> None:
        self._system, self.field, self._notices = system, field, system.notices
        self._checked = self._seen = math.inf, -math.inf
        fluxes = [term for term in field.terms if term.weak.has_flux and not term.weak.linear]
        sampled = any(term.weak.reads_value and term.variable.map.is_identity for term in fluxes)
        self._fluxes = [term for term in field.terms if term.weak.has_flux] if sampled else []
        self._penalty = field.stabiliser if isinstance(field.stabiliser, Penalty) else None
        self.needed = bool(self._fluxes or field.user_maps or self._penalty)
        self.advice = ""  # for the message of a run that fails
        if sampled and not field.mass.lumped:
            self.advice = " If the solution has a steep front, a lumped mass may cure this: at degree 1, give "
            self.advice += "Diffusion(…, lumped=True), or set `lumped = True` in your operator."
        elif not field.mass.lumped and any(not (term.weak.linear or term.weak.conservative) for term in field.terms):
            self.advice = " Beside a front that is thinner than a cell, u can undershoot, and a rate can make that "
            self.advice += "grow or reach a pole; lump the mass at degree 1, as Diffusion(…, lumped=True) does."
        if any(term.weak.switches_on_u for term in field.terms):
            self.advice += " If a `conditional` makes the equation jump with u, a solution may rest on that jump; "
            self.advice += "smooth it, as u / (1e-3 + u) smooths a step at 0."

    def inspect(self, t: float, u: Array, requested: bool) -> None:
        field = self.field
        low, high = bounds(field.comm, np.concatenate((u, field.forcing.values)) if t else u)  # none yet at t = 0
        self._seen = low, high = min(low, self._seen[0]), max(high, self._seen[1])
        varies = high - low > _LEAST_RANGE * max(-low, high)
        margin = _WIDENING * max(self._checked[1] - self._checked[0], 0)
        if low < self._checked[0] - margin or high > self._checked[1] + margin:
            self._checked = low, high
            for nodal in field.user_maps:
                nodal.check(low, high)
            if self._fluxes and varies:
                self._probe_fluxes(t, low, high)
        has_shape = high - low > _LEAST_SHAPE * max(-low, high)
        if requested and self._penalty and has_shape and self._penalty.leaves_ripples(u, high - low):
            message = (
                f"the mesh is too coarse for the flow at t = {t:.6g}: at degree {field.problem.degree} the solution "
                "may over- and undershoot by more than 2%; refine the mesh, or use degree 1, which keeps its bounds"
            )
            self._notices.add(UnresolvedFront(message), topic="ripples")

    def _probe_fluxes(self, t: float, low: float, high: float) -> None:
        """A coefficient that is sampled inside the cells can vanish in the whole cell beside a front, and stop it."""
        system, field, size = self._system, self.field, max(-low, high)
        equation = operator_alone(system, t, [size] * len(system.fields))
        levels = np.linspace(low, high, 2 * _LEVELS + 1)[1::2]
        ripple = np.random.default_rng(field.comm.rank).uniform(-1, 1, system.free.size) * (high - low) / (2 * _LEVELS)
        responses = []
        with np.errstate(all="ignore"):
            for level in levels:
                equation.load((level + ripple) / size)
                responses.append(largest(field.comm, equation.parts[field.number].operator(self._fluxes)))
        finite = [response for response in responses if response < math.inf]
        dead = levels[np.array(responses) < _DEAD * max(finite, default=0)]
        if dead.size:
            self._notices.add(
                f"the flux vanishes for u between about {dead[0]:.3g} and {dead[-1]:.3g}, so a front there may move "
                "too slowly or not at all, however fine the mesh; use Filtration(potential), where the potential is "
                "the integral of the coefficient over u",
                topic="fronts",
            )
