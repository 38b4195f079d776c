"""The discrete equation of one step is Σ A[share (θ(u) − b)] + β N[u] = load, in variables of size 1.

Dirichlet values are part of the unknown w, so their rows are trivial.
"""

import math
from collections.abc import Sequence
from functools import partial
from typing import NamedTuple

import numpy as np
from dolfinx import fem

from ...backend.cells import fill
from ...backend.reductions import largest, totals
from ...checks import Array
from .field import Field, PosedStep
from .nodal import Scaling, Variable, power_slope, signed_power
from .system import System
from .terms import Term

_JUST_INSIDE = 1e-30  # of the size of u: a bound of 0 is moved by this, since a formula may divide by u
UNDERFLOW = 1e-285  # a solution below this is taken as 0
_NEAR_ZERO = 1e-12  # where a slope is taken that may be infinite at 0
_NEGLIGIBLE_MASS = 1e-12  # beside a largest entry of 1 in the equation
_SETTLED, _SIGN_ROUND_OFF = 1e-14, 1e-13  # an error in w that no iteration could lower, and a dip that is no undershoot

type Posed = Sequence[PosedStep]  # one for each field
type Sizes = Sequence[float]  # likewise


class Regularisation(NamedTuple):
    """These numbers make a degenerate equation easier to solve."""

    epsilon: float  # the negligible value of u, relative to its size
    smoothing: float = 0.0
    picard: bool = False  # whether the Jacobian takes lagged coefficients as frozen


class Step(NamedTuple):
    """A nonlinear method is given the posed step of each field, to be solved to a relative `tolerance`."""

    posed: Posed
    regularisation: Regularisation
    tolerance: float


class FieldEquation:
    """It gives one field's rows, in which w = 1 stands for u = `size`. The rows are divided by `scale`."""

    def __init__(self, field: Field, posed: PosedStep, size: float, scale: float, smoothing: float) -> None:
        self.field, self.posed, self.size, self.scale = field, posed, size, scale
        self.scaling, self.ratio = Scaling(size, smoothing), size / scale
        self.target = posed.target / scale
        self.log_factor = math.log(posed.beta) - math.log(field.mass.unit) - math.log(scale)
        self.gain = math.exp(min(self.log_factor + math.log(size), 709))  # on a linear operator applied to u / size
        self.row_unit = scale / posed.beta * field.mass.unit  # what a residual of 1 is, as an amount in unit time
        self.round_off = posed.mass.round_off if posed.mass else 0.0

    def unknown(self, u: Array) -> Array:
        """Return w for the state u, with the Dirichlet values put in."""
        scaled = u / self.size
        scaled[self.field.forcing.constrained] = self.posed.values / self.size
        return signed_power(scaled, 1 / self.field.exponent)

    def state(self, w: Array) -> Array:
        u = self.size * signed_power(w, self.field.exponent)
        u[self.field.forcing.constrained] = self.posed.values
        return u

    def slopes_by_u(self, w: Array, variable: Variable) -> Array:
        """Return the derivative of a variable by u / size."""
        w = np.where(w, w, _NEAR_ZERO)
        return variable.map.slopes(w, self.scaling) / power_slope(w, self.field.exponent)

    def operator(self, terms: Sequence[Term]) -> Array:
        """Return β N[u] for some terms, scaled, at the w that was loaded last. The next call overwrites the result."""
        return self.field.summed([term.add_to for term in terms])

    def left_side(self, w: Array) -> Array:
        """Return the scaled terms that depend on u, at the w that was loaded last."""
        result = self.operator(self.field.terms) + self._stabilising(w)
        for term, shares, _ in self.posed.memory:
            result += term.times(term.weighed([self.ratio * share for share in shares], term.variable.values))
        return result

    def load_memory(self) -> None:
        """Put the numbers of the step's memory terms into their forms, and switch the other forms off."""
        for term in self.field.memory:
            term.factors.value[:] = 0
        for term, shares, histories in (one for one in self.posed.memory if one[0].is_form):
            term.factors.value[:] = [share * self.ratio / self.field.mass.unit for share in shares]
            term.load([b / self.size for b in histories])

    def plain_residual(self, w: Array) -> Array:
        """Return the left side less the target by other means: DOLFINx assembles all that UFL can state as one form."""
        result = self.field.summed([lambda vector: fem.assemble_vector(vector, self.field.forms.residual)]).copy()
        for term, shares, histories in (one for one in self.posed.memory if not one[0].is_form):
            changes = [term.variable.values[dofs] - b / self.size for b, dofs in term.each(histories)]
            result += self.ratio * term.times(list(map(np.multiply, shares, changes)))
        return result + self._stabilising(w) - self.posed.load / self.scale

    def balance(self, rows: Array) -> None:
        """Give a sealed field's residual its known sum, since nothing would damp the round-off of the fluxes there."""
        if known := self.posed.mass:
            term = self.field.mass
            shape = term.diagonal * np.abs(term.variable.values)  # so that ahead of a front u stays 0
            found, mass, spread = totals(
                self.field.comm, [rows.sum(), term.weights @ term.variable.values, shape.sum()]
            )
            if spread:
                rows += (self.ratio * mass - known.total / self.scale - found) / spread * shape

    def _stabilising(self, w: Array) -> Array | float:
        term, smoothing = self.posed.stabilising, self.scaling.smoothing
        return self.gain * term.residual(signed_power(w, self.field.exponent, smoothing), smoothing) if term else 0.0

    def stiffness(self, w: Array) -> list[Array | float] | None:
        """Return local sizes of the Jacobian's parts at the last residual, or None if they are not all known."""
        field = self.field
        if self.posed.stabilising:
            return None
        sizes: list[Array | float] = []
        mass: Array | float = _NEGLIGIBLE_MASS
        for memory, shares, _ in self.posed.memory:
            own = self.ratio * memory.variable.map.slopes(w, self.scaling) + _NEGLIGIBLE_MASS
            sizes += [own * share for share in shares] if isinstance(own, float) else [own]
            mass = own if memory is field.mass else mass
        for term in field.terms:
            size = term.stiffness(term.variable.map.slopes(w, self.scaling))
            if size is None or not (isinstance(mass, float) or term.weak.linear):
                return None
            sizes.append(mass + size)
        return sizes

    def keeps_its_sign(self, w: Array, tolerance: float) -> bool:
        """With a lumped mass, the iteration's own error must not make the solution negative."""
        if not self.field.keeps_sign:
            return True
        return not _SIGN_ROUND_OFF < largest(self.field.comm, np.minimum(w, 0)) ** self.field.exponent < 10 * tolerance


class Equation:
    """It joins the rows of all fields. Several scalings of the step that was posed last may be used side by side."""

    def __init__(
        self, system: System, posed: Posed, sizes: Sizes, regularisation: Regularisation, scales: Sizes = ()
    ) -> None:
        self.system, self.posed, self.sizes, self.regularisation = system, posed, sizes, regularisation
        pairs = zip(sizes, posed, strict=True)  # a memory term is as large as u, and a steady equation as its data
        self.scales = scales or [max(size * bool(one.memory), one.rhs_size) or size for size, one in pairs]
        rows = zip(system.fields, posed, sizes, self.scales, strict=True)
        self.parts = [FieldEquation(*row, regularisation.smoothing) for row in rows]
        self._token = object()

    def unknown(self, u: Array) -> Array:
        return self.system.join([part.unknown(one) for part, one in self.each(u)])

    def state(self, w: Array) -> Array:
        return self.system.join([part.state(one) for part, one in self.each(w)])

    def each(self, values: Array) -> list[tuple[FieldEquation, Array]]:
        if not self.system.coupled:
            return [(self.parts[0], values)]
        return list(zip(self.parts, self.system.split(values), strict=True))

    def load(self, w: Array) -> None:
        """Put this equation's numbers, and w, into the forms."""
        system = self.system
        if system.active is not self._token:
            system.active, log_sizes = self._token, [math.log(size) for size in self.sizes]
            system.time.value[...] = self.posed[0].t
            epsilon, _, picard = self.regularisation
            for part in self.parts:
                part.field.regularisation.value[:] = epsilon, epsilon / system.length, not picard
                if variable := part.field.variables.get(1.0):
                    low, high = (bound / part.size for bound in part.field.bounds)
                    variable.bounds.value[:] = low or _JUST_INSIDE, high or -_JUST_INSIDE
                for term in part.field.terms:
                    term.scale(part.log_factor, log_sizes)
                if not system.shortcuts:
                    part.load_memory()
        for part, own in self.each(w):
            for variable in part.field.variables.values():
                variable.values[:] = variable.map.values(own, part.scaling)
                variable.function.x.scatter_forward()

    def imbalance(self, w: Array) -> Array:
        """Return the residual in every row. In a Dirichlet row, it is the flux that keeps the value there."""
        self.load(w)
        if not self.system.shortcuts:
            return self.system.join([part.plain_residual(own) for part, own in self.each(w)])
        return self.system.join([part.left_side(own) - part.target for part, own in self.each(w)])

    def residual(self, w: Array) -> Array:
        result = self.imbalance(w)
        result[self.system.constrained] = 0
        for part, rows in self.each(result):
            part.balance(rows)
        return result

    def stiffness(self, w: Array) -> list[Array | float] | None:
        each = [part.stiffness(own) for part, own in self.each(w)]
        return None if None in each else [size for sizes in each for size in sizes or ()]

    def settled(self, w: Array, error: float, tolerance: float) -> bool:
        """Say whether w, with this error, is accurate enough."""
        if error > tolerance + min(part.round_off / part.size for part in self.parts):
            return False
        return error < _SETTLED or all(part.keeps_its_sign(own, tolerance) for part, own in self.each(w))


def measured_sizes(system: System, posed: Posed, u: Array) -> list[float]:
    """Return the largest value of each field, once it has its Dirichlet values."""
    rows = zip(system.fields, posed, system.split(u), strict=True)
    return [max(largest(system.comm, own * field.free), one.largest_value) for field, one, own in rows]


def working_sizes(posed: Posed, measured: Sizes) -> list[float]:
    """A field that is 0 takes the size of its data."""
    return [max(size or one.rhs_size or 1.0, UNDERFLOW) for size, one in zip(measured, posed, strict=True)]


def sized_for(system: System, posed: Posed, u: Array, regularisation: Regularisation) -> Equation:
    return Equation(system, posed, working_sizes(posed, measured_sizes(system, posed, u)), regularisation)


def operator_alone(system: System, t: float, sizes: Sizes, epsilon: float = 1e-6) -> Equation:
    """Return an equation whose terms give ∫ N[u] v itself, for probing them."""
    posed = [PosedStep(t, f.mass.unit, [], 0 * f.free, 0 * f.free, 0.0, f.forcing.values, 0.0) for f in system.fields]
    return Equation(system, posed, sizes, Regularisation(epsilon), [1.0] * len(sizes))


@np.errstate(all="ignore")
def stabilised(system: System, posed: Posed, u: Array, waiting_too: bool = False) -> Posed:
    """Where a velocity or a diffusivity depends on the solution, stabilise a step as the state u needs it."""
    stabilisers = [field.stabiliser for field in system.fields]
    following = [one for one in stabilisers if one and one.reads_state and (waiting_too or not one.is_waiting)]
    if not following:
        return posed
    equation = operator_alone(system, posed[0].t, working_sizes(posed, measured_sizes(system, posed, u)))
    equation.load(w := equation.unknown(u))
    result = list(posed)
    for part, own in equation.each(w):
        if (field := part.field).stabiliser and field.stabiliser in following:
            for variable in field.variables.values():
                fill(variable.earlier, variable.values)
            switch = field.stabiliser.linearise(partial(part.slopes_by_u, own), part.size)
            result[field.number] = posed[field.number]._replace(stabilising=field.stabiliser.for_step(), switch=switch)
    return result


def operator_at(system: System, t: float, values: Sequence[Array], sizes: Sizes, epsilon: float = 1e-6) -> Equation:
    """Return `operator_alone`, with these values of each field in its forms."""
    equation, each = operator_alone(system, t, sizes, epsilon), zip(system.fields, values, sizes, strict=True)
    equation.load(system.join([signed_power(u / size, 1 / field.exponent) for field, u, size in each]))
    return equation


def conserve(system: System, posed: Posed, u: Array) -> Array:
    """Shift u, in proportion to |u|, to the exact mass of this step in each pure Neumann field."""
    pieces = system.split(u)
    for number, (field, one, own) in enumerate(zip(system.fields, posed, pieces, strict=True)):
        if one.mass:
            weights, wanted = field.mass.weights, one.mass.total
            mass, spread = totals(system.comm, [weights @ own, weights @ np.abs(own)])
            shape = np.abs(own) / spread if spread > abs(wanted - mass) else 1 / field.layout.total
            pieces[number] = own + (wanted - mass) * shape
    return system.join(pieces)
