"""Scalar UFL expressions, evaluated on arrays by NumPy. Nothing is compiled."""

import operator
from collections.abc import Callable, Mapping

import numpy as np
import ufl
from dolfinx import fem
from scipy import special
from ufl import classes

from ..checks import Array
from .symbolic import nodes
from .types import Expr

_OPERATIONS: dict[type, Callable[..., object]] = {
    classes.Sum: operator.add,
    classes.Product: operator.mul,
    classes.Division: np.divide,
    classes.Power: np.power,
    classes.Abs: np.abs,
    classes.Sqrt: np.sqrt,
    classes.Exp: np.exp,
    classes.Ln: np.log,
    classes.Sin: np.sin,
    classes.Cos: np.cos,
    classes.Tan: np.tan,
    classes.Sinh: np.sinh,
    classes.Cosh: np.cosh,
    classes.Tanh: np.tanh,
    classes.Asin: np.arcsin,
    classes.Acos: np.arccos,
    classes.Atan: np.arctan,
    classes.Atan2: np.arctan2,
    classes.Erf: special.erf,
    classes.MinValue: np.minimum,
    classes.MaxValue: np.maximum,
    classes.Conditional: np.where,
    classes.LT: np.less,
    classes.LE: np.less_equal,
    classes.GT: np.greater,
    classes.GE: np.greater_equal,
    classes.EQ: np.equal,
    classes.NE: np.not_equal,
    classes.AndCondition: np.logical_and,
    classes.OrCondition: np.logical_or,
    classes.NotCondition: np.logical_not,
    classes.Real: np.real,
    classes.Conj: np.real,
    classes.Variable: lambda value, label: value,
    classes.Indexed: operator.getitem,
    classes.ListTensor: lambda *entries: np.array(np.broadcast_arrays(*entries)),
}
_ZERO_WINS = _OPERATIONS | {
    classes.Product: lambda a, b: np.where((a == 0) | (b == 0), 0.0, a * b),
    classes.Division: lambda a, b: np.where(a == 0, 0.0, np.divide(a, b)),
}


class NotPointwise(Exception):
    """The expression holds a derivative, a sum over an index, or something else that is no function of values."""


class Pointwise:
    """An expression as a function of the values of its `variables`. Constants are read at each call.

    If `zero_wins`, 0 · ∞ and 0 / 0 are 0, as they are in the chain rule where the inner function is flat.
    """

    def __init__(self, expression: Expr, zero_wins: bool = False) -> None:
        operations = _ZERO_WINS if zero_wins else _OPERATIONS
        order = list(nodes(plain(ufl.as_ufl(expression))))
        place = {node: i for i, node in enumerate(order)}
        self._values: list[object] = [None] * len(order)
        self._steps: list[tuple[int, Callable[..., object], list[int]]] = []
        self.variables: dict[Expr, int] = {}
        for i, node in enumerate(order):
            if isinstance(node, classes.ScalarValue | classes.Zero) and not node.ufl_shape:
                self._values[i] = np.float64(float(node))
            elif isinstance(node, classes.MultiIndex) and all(isinstance(k, classes.FixedIndex) for k in node):
                self._values[i] = tuple(map(int, node))
            elif isinstance(node, ufl.Constant | ufl.Coefficient | ufl.SpatialCoordinate):
                self._values[i] = node.value if isinstance(node, fem.Constant) else None
                self.variables[node] = i
            elif type(node) in operations:
                self._steps.append((i, operations[type(node)], [place[operand] for operand in node.ufl_operands]))
            elif not isinstance(node, classes.Label):
                raise NotPointwise(type(node).__name__)

    def __call__(self, given: Mapping[Expr, Array | float]) -> Array:
        values = self._values.copy()
        for node, i in self.variables.items():
            if node in given or values[i] is None:
                values[i] = given[node]
        for i, operation, operands in self._steps:
            values[i] = operation(*[values[k] for k in operands])
        return np.asarray(values[-1], dtype=float)


def as_formula(expression: Expr, time: Expr | None = None) -> Callable[..., Array] | None:
    """Return an expression as a function of x and of t, for which `time` stands, or None if it is no such formula."""
    try:
        formula = Pointwise(expression)
    except NotPointwise:
        return None
    if any(isinstance(node, fem.Function) for node in formula.variables):
        return None
    positions = [node for node in formula.variables if isinstance(node, ufl.SpatialCoordinate)]
    return lambda x, t=0.0: formula({node: t if node is time else x for node in (time, *positions)})


def plain(expression: Expr) -> Expr:
    """With products of vectors and sums over indices written out."""
    if any(isinstance(node, classes.CompoundTensorOperator | classes.IndexSum) for node in nodes(expression)):
        return ufl.algorithms.expand_indices(ufl.algorithms.expand_derivatives(expression))
    return expression
