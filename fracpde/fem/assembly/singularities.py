"""A user's formula is made safe at its poles and roots, where the true solution never goes but a discrete one may.

A consistent mass lets u undershoot, perhaps past the pole of u / (K + u), or to where √u has no value. Within the
`bounds` that the equation implies, a formula keeps its value. Outside them, a denominator cannot change its sign, and
the root of a negative number is 0. A root is also made linear within rounding of 0, or its slope would be 0 · ∞.
"""

import math
from collections.abc import Collection, Mapping
from functools import reduce
from typing import NamedTuple

import ufl
from ufl import classes

from ...backend import symbolic
from ...backend.types import Expr

_LEAST_DENOMINATOR = 0.01  # of its value at the bound
_ROUNDING = 1e-12  # of the terms of a root's argument
_TINY = 1e-290
_SINGULAR = classes.Power | classes.Division | classes.Sqrt | classes.Ln
_BRANCHES = classes.MinValue | classes.MaxValue | classes.Conditional
_CHOICES = classes.Sum | classes.Abs | _BRANCHES


class Iterates(NamedTuple):
    """A Jacobian by `field` takes `frozen` for a constant with the same values. `earlier` is the iterate before."""

    field: Expr
    frozen: Expr
    earlier: Expr


def guarded(
    expression: Expr, bounds: Mapping[Expr, Expr], epsilon: Expr | None = None, iterates: Iterates | None = None
) -> Expr:
    """`bounds` holds a pair of numbers for each function that stands for a field.

    Roots are guarded only if `epsilon` is given, which is the regularisation of functions of size 1. Its square adds
    to their rounding, so that it counts only while a continuation eases the equation. With `iterates`, the result
    is one to be differentiated for Newton's method.
    """
    if not any(isinstance(node, _SINGULAR) for node in symbolic.nodes(expression)):
        return expression
    return _Guard(expression, bounds, epsilon, iterates).done[expression]


def guarded_past_poles(expression: Expr, bounds: Mapping[Expr, Expr]) -> Expr:
    """Change a formula only where a denominator has changed its sign since the bound, which need be no barrier."""
    return _SignGuard(expression, bounds).done[expression]


def is_rational(expression: Expr) -> bool:
    """Only there is a denominator's zero sure to be a pole. In (exp(u) − 1) / u it cancels."""
    return not any(
        isinstance(node, _BRANCHES | classes.Abs | classes.MathFunction) for node in symbolic.nodes(expression)
    )


def needs_bounds(expression: Expr, functions: Collection[Expr]) -> bool:
    """Say whether an expression has a pole or a root in the value of one of the functions."""
    for node in (node for node in symbolic.nodes(expression) if isinstance(node, _SINGULAR)):
        last = node.ufl_operands[-1]
        if not (isinstance(node, classes.Power) and isinstance(last, classes.IntValue) and int(last) > 0):
            argument = last if isinstance(node, classes.Division) else node.ufl_operands[0]
            if any(symbolic.uses([argument], function)[0] for function in functions):
                return True
    return False


class _Guard:
    """`done` holds the guarded version of each node of an expression."""

    def __init__(
        self, expression: Expr, bounds: Mapping[Expr, Expr], epsilon: Expr | None, iterates: Iterates | None
    ) -> None:
        self._bounds, self._epsilon, self._iterates = bounds, epsilon, iterates
        self._values: dict[Expr, list[Expr]] = {}  # the functions that each node reads by their value
        self._slopes: dict[Expr, bool] = {}  # whether it reads the gradient of one
        self._gradients = {node: node for node in symbolic.nodes(expression) if isinstance(node, classes.Grad)}
        self.done: dict[Expr, Expr] = {}
        for node in symbolic.nodes(expression):
            operands = node.ufl_operands
            read = list(dict.fromkeys(one for operand in operands for one in self._values[operand]))
            self._values[node] = [node] if node in bounds else [] if node in self._gradients else read
            self._slopes[node] = bool(read) if node in self._gradients else any(map(self._slopes.get, operands))
            self.done[node] = self._rebuilt(node)

    def _rebuilt(self, node: Expr) -> Expr:
        old, new = node.ufl_operands, [self.done[operand] for operand in node.ufl_operands]
        if isinstance(node, _SINGULAR):
            place = int(isinstance(node, classes.Division))
            exponent = old[1] if isinstance(node, classes.Power) else None
            is_inverse = isinstance(exponent, classes.RealValue) and float(exponent) < 0
            if is_inverse or isinstance(node, classes.Division | classes.Ln):
                new[place] = self._off_the_pole(old[place])
            elif self._epsilon is not None and self._can_vanish(old[0]):
                return self._root(node, new, self._epsilon)
        return node if all(one is other for one, other in zip(new, old, strict=True)) else type(node)(*new)

    def _can_vanish(self, base: Expr) -> bool:
        """A sum with a gradient in it has been regularised by its author."""
        return bool(self._values[base]) or (self._slopes[base] and not isinstance(base, classes.Sum))

    def _off_the_pole(self, denominator: Expr) -> Expr:
        if not (functions := self._values[denominator]):
            return self.done[denominator]
        clamped = {w: ufl.max_value(self._bounds[w][0], ufl.min_value(w, self._bounds[w][1])) for w in functions}
        least = _LEAST_DENOMINATOR * symbolic.substitute(denominator, self._gradients | clamped)
        return ufl.conditional(self._is_past(self.done[denominator], least), least, self.done[denominator])

    def _is_past(self, denominator: Expr, least: Expr) -> Expr:
        return denominator * least < least * least

    def _root(self, node: Expr, operands: list[Expr], epsilon: Expr) -> Expr:
        base, *exponent = operands
        small = (_ROUNDING + epsilon * epsilon) * self._size(node.ufl_operands[0]) + _TINY
        beyond = [ufl.Or(w < self._bounds[w][0], w > self._bounds[w][1]) for w in self._values[node.ufl_operands[0]]]
        is_near = reduce(ufl.Or, beyond, base > -small)
        power = ufl.variable(exponent[0]) if exponent else ufl.as_ufl(0.5)
        if exponent:  # the compiled code asks whether it is a root, so that another exponent compiles nothing
            is_near = ufl.And(is_near, ufl.And(power > 0, abs(ufl.sin(math.pi * power)) > 1e-9))
            small = ufl.conditional(power > 1, _TINY, small)  # such a power has a finite slope
        is_near = ufl.And(base < small, is_near)
        share = ufl.conditional(is_near, ufl.max_value(base, 0) / small, 1)
        root = share * type(node)(ufl.conditional(is_near, small, base), *exponent)
        if self._iterates and self._iterates.field in self._values[node.ufl_operands[0]]:
            return root * self._towards_secant(base, power, small, self._iterates)
        return root

    def _towards_secant(self, base: Expr, power: Expr, small: Expr, iterates: Iterates) -> Expr:
        """Return a factor of 1, whose derivative gives a root its secant's slope where the last change was large.

        The tangent would carry the iterate below 0, where the root is flat, and so back again in a cycle.
        """
        field, *copies = iterates
        now, before = (symbolic.substitute(base, {field: copy}) for copy in copies)
        size = ufl.max_value(now, small)
        weight = ufl.conditional(
            ufl.And(now > small, ufl.lt(power, 1)),
            ufl.min_value(symbolic.magnitude(now - before) / size, 1) ** 2,
            0,
        )
        return 1 + weight * (1 - power) * (base - now) / size

    def _size(self, node: Expr) -> Expr:
        """Return the size of the terms of a scalar, where each field counts with its largest value."""
        if node in self._bounds:
            return ufl.as_ufl(1.0)
        if self._values[node] and isinstance(node, _CHOICES):
            return sum(self._size(one) for one in node.ufl_operands if not isinstance(one, classes.Condition))
        if self._values[node] and isinstance(node, classes.Division):
            return self._size(node.ufl_operands[0]) / symbolic.magnitude(self.done[node.ufl_operands[1]])
        if isinstance(node, classes.Product) and not any(one.ufl_free_indices for one in node.ufl_operands):
            pairs = node.ufl_operands, node.ufl_operands[::-1]
            if terms := [
                self._size(one) * symbolic.magnitude(self.done[other]) for one, other in pairs if self._values[one]
            ]:
                return sum(terms)
        return symbolic.magnitude(self.done[node])


class _SignGuard(_Guard):
    """It leaves a branch alone, since that may be in use only on the far side of its pole."""

    def __init__(self, expression: Expr, bounds: Mapping[Expr, Expr]) -> None:
        branching = (node for node in symbolic.nodes(expression) if isinstance(node, _BRANCHES))
        self._in_branches = {node for one in branching for node in symbolic.nodes(one)}
        super().__init__(expression, bounds, None, None)

    def _rebuilt(self, node: Expr) -> Expr:
        return node if node in self._in_branches else super()._rebuilt(node)

    def _is_past(self, denominator: Expr, least: Expr) -> Expr:
        return denominator * least < 0
