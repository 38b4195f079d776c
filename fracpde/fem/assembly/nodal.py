"""Some functions of u are taken node by node: powers, a storage function and a potential.

The unknown is w, with u = size · |w|^(e−1) w. The exponent e is 1 unless an operator acts on u^m with m < 1: then
e = 1/m, so that both u and u^m are smooth in w.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import ufl
from dolfinx import fem

from ...backend.guard import refuse_comparison_as_number, symbolic_in
from ...backend.pointwise import NotPointwise, Pointwise
from ...backend.reductions import anywhere
from ...backend.symbolic import Watch, inputs
from ...backend.types import Expr, Function
from ...callables import of_u
from ...checks import Array
from ...errors import InputError
from ...model.data import NodalData
from ...model.problem import Problem
from ...parallel import together
from .singularities import guarded_past_poles, is_rational, needs_bounds

_NEAR_ZERO = 1e-100  # of the size of u: where a slope is taken that is infinite at 0, as Freundlich's is
_UNBOUNDED = 2.0  # a slope that grows by this factor over the last 50 decades towards 0 is infinite there
_SAMPLES = 33  # of the range of the data, at which a function is checked
_BESIDE_ZERO = 1e-9  # of the top of that range
_FALL_ROUND_OFF = 1e-12  # of its size: a function that falls by no more is taken as level


class Scaling(NamedTuple):
    """w = 1 stands for u = size. Below `smoothing`, powers of w are made linear."""

    size: float
    smoothing: float = 0.0


def signed_power(w: Array, exponent: float, smoothing: float = 0.0) -> Array:
    """Return |w|^(exponent−1) w, or a version that is linear below `smoothing`."""
    if exponent == 1:
        return w
    if smoothing:
        return w * (w * w + smoothing**2) ** ((exponent - 1) / 2)
    return np.copysign(np.abs(w) ** exponent, w)


def power_slope(w: Array, exponent: float, smoothing: float = 0.0) -> Array:
    """Return the derivative of `signed_power`, for an exponent of 1 or more."""
    if smoothing:
        return (exponent * w * w + smoothing**2) * (w * w + smoothing**2) ** ((exponent - 3) / 2)
    return exponent * np.abs(w) ** (exponent - 1)


class PowerMap:
    """This map gives u^power in units of size^power, which is w^exponent."""

    def __init__(self, power: float, exponent: float) -> None:
        self.power, self.exponent = power, exponent
        self.is_identity, self.is_u = exponent == 1, power == 1  # whether it is w itself, and u itself

    def values(self, w: Array, scaling: Scaling) -> Array:
        return signed_power(w, self.exponent, scaling.smoothing)

    def slopes(self, w: Array, scaling: Scaling) -> Array | float:
        return 1.0 if self.is_identity else power_slope(w, self.exponent, scaling.smoothing)


class _Formulas(NamedTuple):
    value: Pointwise
    slope: Pointwise
    slope_beside_roots: Pointwise  # it takes longer, but has a value where max(u, 0)^0.7 is flat

    @classmethod
    def of(cls, expression: Expr, variable: Expr) -> "_Formulas":
        slope = ufl.algorithms.expand_derivatives(ufl.diff(expression, variable))
        return cls(Pointwise(expression), Pointwise(slope), Pointwise(slope, zero_wins=True))


class UserMap:
    """This map gives a user's non-decreasing function of u, in units of size.

    Where it is not defined for u < 0, as u^0.7 is not, it is continued as an odd function, so that an undershoot is
    pushed back. So it is while it `is_mirrored`.
    """

    power, is_identity, is_u = 1.0, False, False

    def __init__(self, name: str, function: Callable[[Expr], Expr], problem: Problem, exponent: float) -> None:
        self.name, self.exponent, self._comm = name, exponent, problem.mesh.comm
        self._u, owned = problem.initial.copy(), problem.initial.x.index_map.size_local
        with together(self._comm):
            variable = ufl.variable(self._u)
            with symbolic_in(name):
                expression = of_u(name, function)(variable, ufl.SpatialCoordinate(problem.mesh))
            if not isinstance(expression, ufl.core.expr.Expr) or expression.ufl_shape:
                raise InputError(f"{name} must return a scalar UFL expression in u, not {expression!r:.80}")
            refuse_comparison_as_number(name, expression)
            self.bounds = fem.Constant(problem.mesh, np.array([-np.inf, np.inf]))
            self.is_rational, self._is_singular = is_rational(expression), needs_bounds(expression, [self._u])
            safe = guarded_past_poles(expression, {variable: self.bounds})  # `of` continues a root
            self.is_guarded = safe is not expression
            try:
                self._plain = _Formulas.of(expression, variable)
                self._safe = _Formulas.of(safe, variable) if self.is_guarded else self._plain
            except NotPointwise as error:
                raise InputError(f"{name} must be a formula in the value of u, but it holds a {error}") from None
        self.parameters = Watch(inputs([expression]) - {self._u}, self._comm)
        self.is_mirrored = False
        self._given: dict[Expr, Array | float] = {}
        self._fields = {}
        for node in self._plain.value.variables:
            if isinstance(node, ufl.SpatialCoordinate):
                self._given[node] = problem.points[:owned].T
            elif isinstance(node, fem.Function) and node is not self._u:
                label = f"a Function in {name}"
                self._fields[node] = NodalData(label, node, problem.initial, problem.points, slice(owned))
        self.update()

    def update(self) -> None:
        """Read the Functions in the formula again."""
        for node, datum in self._fields.items():
            datum.update()
            self._given[node] = datum.values

    def _formulas(self, u: Array) -> _Formulas:
        """Within the bounds the guard changes nothing, and only takes time."""
        low, high = self.bounds.value
        return self._safe if self.is_guarded and u.size and (u.min() < low or u.max() > high) else self._plain

    def _value(self, u: Array) -> Array:
        return self._at(self._formulas(u).value, u)

    def _slope(self, u: Array) -> Array:
        formulas = self._formulas(u)
        slopes = self._at(formulas.slope, u)
        return self._at(formulas.slope_beside_roots, u) if np.isnan(slopes).any() else slopes

    def _at(self, formula: Pointwise, u: Array) -> Array:
        return formula(self._given | {self._u: u}) + np.zeros(u.shape)

    def of(self, u: Array) -> Array:
        """Return the user's function at these values of u."""
        with np.errstate(all="ignore"):
            values = self._value(u)
            if (is_continued := self._is_continued(u, values)).any():
                values = np.where(is_continued, 2 * self._value(0 * u) - self._value(-u), values)
        return values

    def _is_continued(self, u: Array, results: Array) -> Array:
        return np.isnan(results) | (u < 0) if self.is_mirrored else np.isnan(results)

    def slope_of(self, u: Array, size: float) -> Array:
        floor = max(_NEAR_ZERO * size, 1e-300)
        u = np.where(np.abs(u) < floor, np.where(u < 0, -floor, floor), u)
        with np.errstate(all="ignore"):
            slopes = self._slope(u)
            if (is_continued := self._is_continued(u, slopes)).any():
                slopes = np.where(is_continued, np.nan_to_num(self._slope(-u), nan=0.0), slopes)
        return slopes

    def has_one_sided_root(self) -> bool:
        """Say whether the slope is infinite just above 0 but not just below, as that of max(u, 0)^0.7 is."""
        zeros = np.zeros(self._u.x.index_map.size_local)
        below, nearest, near = (self.slope_of(zeros + u, 1.0) for u in (-_NEAR_ZERO, _NEAR_ZERO, _NEAR_ZERO**0.5))
        return anywhere(self._comm, (nearest > _UNBOUNDED * np.maximum(below, near)).any())

    def values(self, w: Array, scaling: Scaling) -> Array:
        return self.of(scaling.size * signed_power(w, self.exponent, scaling.smoothing)) / scaling.size

    def slopes(self, w: Array, scaling: Scaling) -> Array:
        u = scaling.size * signed_power(w, self.exponent, scaling.smoothing)
        inner = 1.0 if self.exponent == 1 else power_slope(w, self.exponent, scaling.smoothing)
        return self.slope_of(u, scaling.size) * inner

    def check(self, low: float, high: float) -> None:
        """Refuse a function that falls, or has no value, somewhere in a range of u."""
        before, zeros = np.array(-np.inf), np.zeros(self._u.x.index_map.size_local)
        slopes = self.slope_of(zeros + low, abs(low) or 1.0) if low == high else 0.0  # one value has only its slope
        size = np.fmax(np.abs(self.of(zeros + low)), np.abs(self.of(zeros + high)))
        # Beyond a pole just below 0, a function can carry on as if it had never dipped.
        near_zero = [_BESIDE_ZERO * high] if low < 0 < high else []
        for u in np.sort(np.append(np.linspace(low, high, _SAMPLES), near_zero)):
            values = self.of(zeros + u)
            if anywhere(self._comm, not np.isfinite(values).all()):
                raise InputError(f"{self.name} is NaN or infinite at u = {u:.6g}, which lies within the data's range")
            falls = (slopes < -_FALL_ROUND_OFF) | (values < before - _FALL_ROUND_OFF * (np.abs(before) + size))
            if anywhere(self._comm, falls.any()):
                doubt = "; if a step has carried u past a pole there, take shorter ones" * self._is_singular
                raise InputError(f"{self.name} must not decrease as u grows, but it does near u = {u:.6g}{doubt}")
            before = values


type NodalMap = PowerMap | UserMap


class Variable:
    """A variable is a nodal map of one field's unknown, held as the finite element function that forms see."""

    def __init__(self, field: int, nodal: NodalMap, template: Function) -> None:
        self.field, self.map = field, nodal
        self.function, self.earlier = template.copy(), template.copy()  # `earlier`: an iteration ago
        self.values = self.function.x.array[: template.x.index_map.size_local]  # a view of the owned ones
        self.bounds = fem.Constant(template.function_space.mesh, np.array([-np.inf, np.inf]))  # in the same unit
