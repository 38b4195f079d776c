"""A study reads from the operator's forms where it jumps in space, and whether it carries an error about."""

from collections.abc import Iterator, Sequence
from functools import cached_property, partial

import numpy as np
import ufl
from dolfinx import fem

from ...backend import symbolic
from ...backend.pointwise import as_formula
from ...backend.reductions import anywhere
from ...backend.types import Expr
from ...callables import of_u
from ...fem.assembly.velocity import Component, as_velocity
from ...model.problem import Problem
from ...operators.base import Context, terms_of

_LOGICAL = ufl.classes.AndCondition | ufl.classes.OrCondition | ufl.classes.NotCondition
_NONLINEAR = ufl.classes.MathFunction | ufl.classes.Power


class OperatorForms:
    """It traces the operator of one field, with one symbol for u and all the other `fields`."""

    def __init__(self, problem: Problem, fields: Sequence[str]) -> None:
        self._x, v = ufl.SpatialCoordinate(problem.mesh), ufl.TestFunction(problem.function_space)
        self.velocities: list[object] = []
        self._problem, self._t, symbol = problem, fem.Constant(problem.mesh, 1.0), problem.initial

        def bind(entries: list[Component | Expr], cells: object) -> list[Expr]:
            self.velocities += [one for one in entries if isinstance(one, Component)]
            return [symbol if isinstance(one, Component) else one for one in entries]

        velocity, nonzero = partial(as_velocity, problem=problem, bind=bind), lambda: (symbol, ufl.grad(symbol))
        helpers = ufl.as_ufl, problem.materials, dict.fromkeys(fields, symbol), velocity, nonzero, ufl.dx
        context = Context(self._x, self._t, symbol, symbol, *helpers)
        forms = [term.form(symbol, v, context) for term in terms_of(problem.operator)]
        self._integrands = [one for form in forms for one in symbolic.integrands(form)]
        maps = [problem.storage, *(term.solver_hints.potential for term in terms_of(problem.operator))]
        self._maps = [of_u("a function of u", one)(symbol, self._x) for one in maps if one]

    @property
    def has_gradient(self) -> bool:
        """This is false if the field only reacts, so that nothing passes from one place to another."""
        every = (node for integrand in self._integrands for node in symbolic.nodes(integrand))
        return any(isinstance(node, ufl.classes.Derivative) for node in every)

    @cached_property
    def formulas(self) -> list[object]:
        """These are the switches in x, and the largest other formulas in x. One that reads t is a function of both."""
        seen: set[tuple[Expr, bool]] = set()
        wholes = *self._integrands, *self._maps
        found = dict.fromkeys(one for whole in wholes for one in self._formulas_in(whole, seen))
        return [(as_formula(one, self._t) or one) if self._t in set(symbolic.nodes(one)) else one for one in found]

    def _formulas_in(self, node: Expr, seen: set[tuple[Expr, bool]], is_factor: bool = True) -> Iterator[Expr]:
        """Within a nonlinear function of u, a formula may be huge and yet not matter. There only switches count."""
        inner = set() if (node, is_factor) in seen else set(symbolic.nodes(node))
        seen.add((node, is_factor))
        if self._x not in inner:
            return
        is_scalar = not (isinstance(node, ufl.classes.Condition) or node.ufl_shape or node.ufl_free_indices)
        if isinstance(node, ufl.classes.Conditional) and self._x in set(symbolic.nodes(node.ufl_operands[0])):
            yield from [node] if is_scalar and as_formula(node) else self._switches(node.ufl_operands[0])
        elif is_factor and is_scalar and self._is_smooth_formula(node):
            yield node
            return
        operands = node.ufl_operands
        if is_factor and isinstance(node, ufl.classes.Division) and self._is_smooth_formula(1 / operands[1]):
            yield 1 / operands[1]
        for place, operand in enumerate(operands):
            is_nonlinear = isinstance(node, _NONLINEAR) or (place == 1 and isinstance(node, ufl.classes.Division))
            yield from self._formulas_in(operand, seen, is_factor and not is_nonlinear)

    def _is_smooth_formula(self, node: Expr) -> bool:
        """It must have no switch, and a value at each node. In 1 / r, sampling would find an endless error."""
        inner = set(symbolic.nodes(node))
        has_switch = any(isinstance(one, ufl.classes.Conditional) for one in inner)
        if self._x not in inner or has_switch or (formula := as_formula(node)) is None:
            return False
        with np.errstate(all="ignore"):
            return not anywhere(self._problem.mesh.comm, not np.isfinite(formula(self._problem.points.T)).all())

    def _switches(self, condition: Expr) -> list[Expr]:
        """Return a condition as 0 or 1. One that also reads u gives those of its parts that do not."""
        switch = ufl.conditional(condition, 1, 0)
        if as_formula(switch) or not isinstance(condition, _LOGICAL):
            return [switch]
        parts = (part for part in condition.ufl_operands if self._x in set(symbolic.nodes(part)))
        return [one for part in parts for one in self._switches(part)]
