"""The discrete equation of one step, M (θ(u) − b) + β (N[u] − f) = 0, in variables of size 1.

Dirichlet values are part of the unknown w, so their rows are trivial.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ..backend.cells import fill
from ..backend.reductions import largest, totals
from ..checks import Array
from .field import Field, Posed
from .nodal import Scaling, signed_power
from .system import System
from .terms import Term

UNDERFLOW = 1e-285
"""A solution below this is taken as 0."""
_MEAN_ROUNDING = 1e-15  # nothing damps the rounding in the mean of a sealed domain
_NEGLIGIBLE_MASS = 1e-12  # beside a largest entry of 1 in the equation
_ROUNDING, _SIGN_ROUNDING = 1e-14, 1e-13


class Softness(NamedTuple):
    """How an equation is regularised."""

    epsilon: float
    """The negligible value of u, relative to its size."""
    smoothing: float = 0.0
    picard: bool = False
    """Whether the Jacobian takes lagged coefficients as frozen."""


class FieldEquation:
    """One field's rows. w = 1 stands for u = `size`, and the rows are divided by `scale`."""

    def __init__(self, field: Field, posed: Posed, size: float, scale: float, softness: Softness) -> None:
        self.field, self.posed, self.size, self.scale, self.softness = field, posed, size, scale, softness
        self.scaling, self.ratio = Scaling(size, softness.smoothing), size / scale
        self.target = posed.target / scale
        self.log_factor = math.log(posed.beta) - math.log(field.masses.cell) - math.log(scale)
        self.noise = _MEAN_ROUNDING * posed.drive if field.floating else 0.0

    @property
    def gain(self) -> float:
        """The factor on an operator that is linear in u, when it is applied to u / size."""
        return math.exp(min(self.log_factor + math.log(self.size), 709))

    def unknown(self, u: Array) -> Array:
        """w for the state u, with the Dirichlet values put in."""
        scaled = u / self.size
        scaled[self.field.forcing.fixed] = self.posed.values / self.size
        return signed_power(scaled, 1 / self.field.exponent)

    def state(self, w: Array) -> Array:
        u = self.size * signed_power(w, self.field.exponent)
        u[self.field.forcing.fixed] = self.posed.values
        return u

    def inertia(self, w: Array) -> Array:
        """M θ(u), scaled."""
        masses, stored = self.field.masses, self.field.inertia.values(w, self.scaling)
        return masses.times(masses.weighed([self.ratio * share for share in self.posed.shares], stored))

    def operator(self, terms: Sequence[Term]) -> Array:
        """β N[u] for some terms, scaled, at the w that was loaded last. The next call overwrites the result."""

        def add(vector: Array) -> None:
            for term in terms:
                term.add_to(vector)

        return self.field.summed(add)

    def left_side(self, w: Array) -> Array:
        field, result = self.field, self.inertia(w)
        result += self.operator(field.terms)
        if field.stabiliser and field.stabiliser.active:
            plain = signed_power(w, field.exponent, self.softness.smoothing)
            result += self.gain * field.stabiliser.residual(plain, self.softness.smoothing)
        return result

    def stiffness(self, w: Array) -> list[Array | float] | None:
        """Local sizes of the Jacobian's parts at the last residual, or None if they are not all known."""
        field = self.field
        if field.stabiliser and field.stabiliser.active:
            return None
        mass = self.ratio * field.inertia.slopes(w, self.scaling) + _NEGLIGIBLE_MASS
        sizes = [mass * share for share in self.posed.shares] if np.ndim(mass) == 0 else [mass]
        for term in field.terms:
            size = term.stiffness(term.variable.map.slopes(w, self.scaling))
            if size is None or (np.ndim(mass) and not term.weak.linear):
                return None
            sizes.append(mass + size)
        return sizes

    def keeps_its_sign(self, w: Array, tolerance: float) -> bool:
        """With a lumped mass, the iteration's own error must not make the solution negative."""
        if not self.field.keeps_sign:
            return True
        return not _SIGN_ROUNDING < largest(self.field.comm, np.minimum(w, 0)) ** self.field.exponent < 10 * tolerance


class Equation:
    """One step for all fields. Of several equations for the step that was posed last, any may be used at any time."""

    def __init__(
        self,
        system: System,
        posed: Sequence[Posed],
        sizes: Sequence[float],
        softness: Softness,
        scales: Sequence[float] | None = None,
    ) -> None:
        self.system, self.posed, self.sizes, self.softness = system, posed, sizes, softness
        self.scales = scales or [max(size, one.drive) for size, one in zip(sizes, posed, strict=True)]
        rows = zip(system.fields, posed, sizes, self.scales, strict=True)
        self.parts = [FieldEquation(*row, softness) for row in rows]
        self._token = object()

    def unknown(self, u: Array) -> Array:
        return self.system.join([part.unknown(one) for part, one in self.each(u)])

    def state(self, w: Array) -> Array:
        return self.system.join([part.state(one) for part, one in self.each(w)])

    def each(self, values: Array) -> list[tuple[FieldEquation, Array]]:
        return list(zip(self.parts, self.system.split(values), strict=True))

    def load(self, w: Array) -> None:
        """Put this equation's numbers, and w, into the forms."""
        system = self.system
        if system.active is not self._token:
            system.active, log_sizes = self._token, [math.log(size) for size in self.sizes]
            system.clock.value[...] = self.posed[0].t
            epsilon, _, picard = self.softness
            for part in self.parts:
                part.field.softness[:] = epsilon, epsilon / system.length, not picard
                for term in part.field.terms:
                    term.scale(part.log_factor, log_sizes)
        for part, own in self.each(w):
            for variable in part.field.variables.values():
                fill(variable.function, variable.map.values(own, part.scaling))

    def imbalance(self, w: Array) -> Array:
        """The residual in every row. In a held one, it is the flux that holds the value."""
        self.load(w)
        return self.system.join([part.left_side(own) - part.target for part, own in self.each(w)])

    def residual(self, w: Array) -> Array:
        result = self.imbalance(w)
        result[self.system.fixed] = 0
        return result

    def stiffness(self, w: Array) -> list[Array | float] | None:
        sizes: list[Array | float] = []
        for part, own in self.each(w):
            if (more := part.stiffness(own)) is None:
                return None
            sizes += more
        return sizes

    def settled(self, w: Array, error: float, tolerance: float) -> bool:
        """Whether w, with this error, is accurate enough."""
        if error > tolerance + min(part.noise / part.size for part in self.parts):
            return False
        return error < _ROUNDING or all(part.keeps_its_sign(own, tolerance) for part, own in self.each(w))


def measured_sizes(system: System, posed: Sequence[Posed], u: Array) -> list[float]:
    """The largest value of each field, once it has its Dirichlet values."""
    rows = zip(system.fields, posed, system.split(u), strict=True)
    return [max(largest(system.comm, own * field.free), one.largest_value) for field, one, own in rows]


def working_sizes(posed: Sequence[Posed], measured: Sequence[float]) -> list[float]:
    """A field that is 0 takes the size of its data."""
    return [max(size or one.drive or 1.0, UNDERFLOW) for size, one in zip(measured, posed, strict=True)]


def sized_for(system: System, posed: Sequence[Posed], u: Array, softness: Softness) -> Equation:
    return Equation(system, posed, working_sizes(posed, measured_sizes(system, posed, u)), softness)


def operator_alone(system: System, t: float, sizes: Sequence[float], epsilon: float = 1e-6) -> Equation:
    """An equation whose terms give ∫ N[u] v itself, for probing them."""
    posed = [
        Posed(t, field.masses.cell, [1.0] * len(field.masses.blocks), 0 * field.free, 0.0, field.forcing.values, 0.0)
        for field in system.fields
    ]
    return Equation(system, posed, sizes, Softness(epsilon), [1.0] * len(sizes))


def conserve(system: System, posed: Sequence[Posed], u: Array) -> Array:
    """u with the exact mass of this step, in each field that none can leave. The shift is in proportion to |u|."""
    pieces = system.split(u)
    for number, (field, one, own) in enumerate(zip(system.fields, posed, pieces, strict=True)):
        if field.floating:
            weights = field.masses.weights
            wanted, mass, spread = totals(system.comm, [one.target.sum(), weights @ own, weights @ np.abs(own)])
            shape = np.abs(own) / spread if spread > abs(wanted - mass) else 1 / field.layout.total
            pieces[number] = own + (wanted - mass) * shape
    return system.join(pieces)
