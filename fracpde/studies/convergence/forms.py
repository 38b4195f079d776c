"""A study reads from the operator's forms where it jumps in space, and whether it carries an error about."""

from collections.abc import Sequence
from functools import partial

import ufl

from ...backend import symbolic
from ...backend.types import Expr
from ...callables import of_u
from ...fem.assembly.velocity import Component, as_velocity
from ...fem.diagnostics.coverage import as_function
from ...model.problem import Problem
from ...operators.base import Context, terms_of

_LOGICAL = ufl.classes.AndCondition | ufl.classes.OrCondition | ufl.classes.NotCondition


class OperatorForms:
    """It traces the operator of one field, with one symbol for u, t and all the other `fields`."""

    def __init__(self, problem: Problem, fields: Sequence[str]) -> None:
        self._x, v = ufl.SpatialCoordinate(problem.mesh), ufl.TestFunction(problem.function_space)
        self._velocities: list[object] = []
        symbol = problem.initial

        def bind(entries: list[Component | Expr], cells: object) -> list[Expr]:
            self._velocities += [one for one in entries if isinstance(one, Component)]
            return [symbol if isinstance(one, Component) else one for one in entries]

        velocity, nonzero = partial(as_velocity, problem=problem, bind=bind), lambda: (symbol, ufl.grad(symbol))
        helpers = ufl.as_ufl, problem.materials, dict.fromkeys(fields, symbol), velocity, nonzero, ufl.dx
        context = Context(self._x, symbol, symbol, symbol, *helpers)
        forms = [term.form(symbol, v, context) for term in terms_of(problem.operator)]
        self._integrands = [one for form in forms for one in symbolic.integrands(form)]
        maps = [problem.storage, *(term.solver_hints.potential for term in terms_of(problem.operator))]
        self._maps = [of_u("a function of u", one)(symbol, self._x) for one in maps if one]

    @property
    def has_gradient(self) -> bool:
        """This is false if the field only reacts, so that nothing passes from one place to another."""
        every = (node for integrand in self._integrands for node in symbolic.nodes(integrand))
        return any(isinstance(node, ufl.classes.Derivative) for node in every)

    def data(self) -> list[object]:
        """Return the components of the velocities, and each switch that depends on x alone."""
        return [*self._velocities, *self.switches()]

    def switches(self) -> list[Expr]:
        found = []
        for node in (node for one in (*self._integrands, *self._maps) for node in symbolic.nodes(one)):
            if isinstance(node, ufl.classes.Conditional) and self._x in set(symbolic.nodes(node.ufl_operands[0])):
                is_formula = not node.ufl_shape and not node.ufl_free_indices and as_function(node)
                found += [node] if is_formula else self._switches(node.ufl_operands[0])
        return found

    def _switches(self, condition: Expr) -> list[Expr]:
        """Return a condition as 0 or 1. One that also reads t or u gives those of its parts that do not."""
        switch = ufl.conditional(condition, 1, 0)
        if as_function(switch) or not isinstance(condition, _LOGICAL):
            return [switch]
        parts = (part for part in condition.ufl_operands if self._x in set(symbolic.nodes(part)))
        return [one for part in parts for one in self._switches(part)]
