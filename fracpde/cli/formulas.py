"""Formulas in case files. Python's parser gives the tree; only the nodes and names listed here are ever evaluated."""

import ast
import itertools
import math
import operator
import re
import warnings
from collections.abc import Callable, Iterable, Mapping
from functools import cache, partial, reduce
from typing import Any

import numpy as np

from .. import checks
from ..errors import InputError

LONGEST, MOST_BRACKETS, DEEPEST = 2000, 50, 200
_CONSTANTS = {"pi": math.pi, "π": math.pi, "e": math.e}
_ARITHMETIC = {
    ast.Add: operator.add,
    ast.Sub: operator.sub,
    ast.Mult: operator.mul,
    ast.Div: operator.truediv,
    ast.Pow: operator.pow,
}
_COMPARISONS = {ast.Lt: "lt", ast.LtE: "le", ast.Gt: "gt", ast.GtE: "ge", ast.Eq: "eq", ast.NotEq: "ne"}
_ONE_ARGUMENT = ("sin", "cos", "tan", "asin", "acos", "atan", "sinh", "cosh", "tanh", "exp", "sqrt", "sign", "erf")
FUNCTIONS = dict.fromkeys((*_ONE_ARGUMENT, "log", "log10", "abs", "floor", "gamma", "step"), 1)
FUNCTIONS |= {"atan2": 2, "min": 2, "max": 2, "near": 2, "where": 3}
_TYPOGRAPHY = str.maketrans({"^": "**", "−": "-", "×": "*", "·": "*", "≤": "<=", "≥": ">="})

type _Node = Callable[[Mapping[str, Any]], Any]


def _derived(f: dict[str, Any]) -> dict[str, Any]:
    """Add the functions that follow from others. A condition is a number: 1 or 0."""
    return f | {
        "abs": abs,
        "log10": lambda a: f["log"](a) / math.log(10),
        "step": lambda a: f["ge"](a, 0),
        "near": lambda a, b: f["le"](abs(a - b), 1e-9 * abs(b) + 1e-14),
    }


@cache
def _numpy() -> dict[str, Any]:
    from scipy import special

    table = {name: getattr(np, re.sub("^a", "arc", name), None) for name in (*_ONE_ARGUMENT, "atan2", "log", "floor")}
    table |= {name: partial(lambda f, a, b: 1.0 * f(a, b), getattr(operator, name)) for name in _COMPARISONS.values()}
    table |= {"min": np.minimum, "max": np.maximum, "where": np.where, "erf": special.erf, "gamma": special.gamma}
    return _derived(table | {"number": np.float64})


@cache
def _ufl() -> dict[str, Any]:
    import ufl

    table = {name: getattr(ufl, name) for name in (*_ONE_ARGUMENT, "atan2")}
    table |= {
        name: partial(lambda f, a, b: ufl.conditional(f(a, b), 1, 0), getattr(ufl, name))
        for name in _COMPARISONS.values()
    }
    table |= {"min": ufl.min_value, "max": ufl.max_value, "log": ufl.ln, "number": float}
    return _derived(table | {"where": lambda c, a, b: ufl.conditional(ufl.ne(c, 0), a, b)})


class Formula:
    """The text under `key`, as a function of the given variables. Names may have any letter case."""

    def __init__(self, key: str, text: str, variables: Iterable[str]) -> None:
        self._key, self.text, self._variables = key, text, [name.casefold() for name in variables]
        self.used: set[str] = set()
        if len(text) > LONGEST:
            raise InputError(f"{key} is {len(text)} characters long; the limit for a formula is {LONGEST}")
        if max(itertools.accumulate((c == "(") - (c == ")") for c in text), default=0) > MOST_BRACKETS:
            raise self._error(f"its brackets are nested past the limit of {MOST_BRACKETS}")
        if "#" in text:
            raise self._error("# is not allowed; put the comment outside the quotes")
        try:
            with warnings.catch_warnings(action="ignore"):
                tree = ast.parse(" ".join(text.casefold().translate(_TYPOGRAPHY).split()), mode="eval")
        except (SyntaxError, ValueError):
            raise self._error(
                f"it cannot be read; write products with *, and match the brackets{self._comma()}"
            ) from None
        except (RecursionError, MemoryError):
            raise self._error(f"its operations are nested past the limit of {DEEPEST}") from None
        self._root = self._compile(tree.body, 0)

    def __call__(self, values: Mapping[str, Any]) -> Any:
        """The value, for numbers or arrays."""
        with np.errstate(all="ignore"):
            return self._root(
                _numpy() | {f"${name.casefold()}": np.asarray(value, float) for name, value in values.items()}
            )

    def symbolic(self, values: Mapping[str, Any]) -> Any:
        """The value, for UFL expressions."""
        try:
            return self._root(_ufl() | {f"${name}": value for name, value in values.items()})
        except KeyError as error:
            raise self._error(f"{error.args[0]} has no derivative, so it cannot be used here") from None
        except (ArithmeticError, ValueError) as error:
            raise self._error(str(error)) from None

    def _error(self, detail: str) -> InputError:
        return InputError(f'{self._key} = "{self.text:.80}": {detail}')

    def _comma(self) -> str:
        found = re.search(r"(\d+),(\d+)", self.text)
        return f". If {found[0]} has a decimal comma, write {found[1]}.{found[2]}" if found else ""

    def _compile(self, node: ast.expr, depth: int) -> _Node:
        if depth > DEEPEST:
            raise self._error(f"its operations are nested past the limit of {DEEPEST}")

        def call(function: Any, *arguments: ast.expr) -> _Node:
            parts = [self._compile(argument, depth + 1) for argument in arguments]
            return lambda scope: (scope[function] if isinstance(function, str) else function)(
                *[p(scope) for p in parts]
            )

        match node:
            case ast.Constant(value) if type(value) in (int, float):
                number = float(str(value))  # infinite, not an exception, for a whole number that is too large
                return lambda scope: scope["number"](number)
            case ast.Name(name) if name in self._variables:
                self.used.add(name)
                return operator.itemgetter(f"${name}")
            case ast.Name(name) if name in _CONSTANTS:
                return self._compile(ast.Constant(_CONSTANTS[name]), depth)
            case ast.Name(name):
                raise self._error(f"unknown name {name!r}; {checks.suggestion(name, [*self._variables, 'pi', 'e'])}")
            case ast.BinOp(left, op, right) if type(op) in _ARITHMETIC:
                return call(_ARITHMETIC[type(op)], left, right)
            case ast.UnaryOp(ast.USub() | ast.UAdd() as op, operand):
                return call(operator.neg if isinstance(op, ast.USub) else lambda value: value, operand)
            case ast.UnaryOp(ast.Not(), operand):
                return call("eq", operand, ast.Constant(0))
            case ast.BoolOp(op, values):
                parts, join = (
                    [call("ne", v, ast.Constant(0)) for v in values],
                    "min" if isinstance(op, ast.And) else "max",
                )
                return lambda scope: reduce(scope[join], (part(scope) for part in parts))
            case ast.Compare(left, ops, rights) if all(type(op) in _COMPARISONS for op in ops):
                terms = [self._compile(term, depth + 1) for term in (left, *rights)]
                return lambda scope: math.prod(
                    scope[_COMPARISONS[type(op)]](*pair)
                    for op, pair in zip(ops, itertools.pairwise(term(scope) for term in terms), strict=True)
                )
            case ast.IfExp(test, body, otherwise):
                return call("where", test, body, otherwise)
            case ast.Call(ast.Name(name), arguments, []):
                if name not in FUNCTIONS:
                    raise self._error(f"unknown function {name!r}; {checks.suggestion(name, FUNCTIONS)}")
                if len(arguments) != FUNCTIONS[name]:
                    raise self._error(
                        f"{name} takes {FUNCTIONS[name]} argument(s), not {len(arguments)}{self._comma()}"
                    )
                return call(name, *arguments)
        raise self._error(f"only numbers, + - * / ^, comparisons and the listed functions are allowed{self._comma()}")
