"""A formula, with its names looked up."""

import ast
from collections.abc import Iterable, Mapping
from functools import reduce
from types import MappingProxyType

from ... import checks
from ...checks import Array
from ...errors import CaseKeyError, InputError
from . import jumps, syntax
from .functions import ARGUMENTS, CONSTANTS, SYNONYMS, Value
from .syntax import BadFormula
from .tree import Node, applied

RESERVED = ("x", "y", "z", "t", "u", "grad", *CONSTANTS)  # no parameter may be spelt exactly like one of these
_ARITHMETIC = {ast.Add: "add", ast.Sub: "sub", ast.Mult: "mul", ast.Div: "truediv", ast.Pow: "pow"}
_COMPARISONS = {ast.Lt: "lt", ast.LtE: "le", ast.Gt: "gt", ast.GtE: "ge", ast.Eq: "eq", ast.NotEq: "ne", ast.Is: "near"}


class Formula:
    """The text under `key`, as a function of some variables. Only a `condition` may be of the form a = b."""

    def __init__(
        self,
        key: str,
        text: str,
        variables: Iterable[str] = (),
        parameters: Mapping[str, float] = MappingProxyType({}),
        condition: bool = False,
    ) -> None:
        self._key, self.text, self._variables, self._parameters = key, text, list(variables), parameters
        self._names: Mapping[str, str] = {}  # as they are written, by the placeholders that the parser gives them
        if len(text) > syntax.LONGEST:
            raise InputError(f"{key} is {len(text)} characters long; the limit for a formula is {syntax.LONGEST}")
        try:
            try:
                self._root = self._read(text, condition)
            except BadFormula:
                self._root = self._read(syntax.with_names_quoted(text, self._variables), condition)
        except BadFormula as error:
            raise self._error(str(error)) from None
        self.used = self._root.variables

    def __call__(self, values: Mapping[str, Value]) -> Value:
        """The value, for numbers or arrays."""
        return self._root.numeric(values)

    def symbolic(self, values: Mapping[str, Value]) -> Value:
        """The value, for UFL expressions."""
        try:
            return self._root.symbolic(values)
        except KeyError as error:
            raise self._error(f"{error.args[0]} has no derivative, so it cannot be used here") from None
        except (ArithmeticError, ValueError) as error:
            raise self._error(str(error)) from None

    def jump_times(self, end: float) -> Array:
        """The times before `end` at which the formula may change abruptly."""
        return jumps.jump_times(self._root, end, self._key)

    def _error(self, detail: str) -> InputError:
        return CaseKeyError(f'{self._key} = "{self.text:.80}": {detail}')

    def _read(self, text: str, condition: bool) -> Node:
        tree, self._names = syntax.parse(text, self._variables)
        if not condition and isinstance(tree, ast.Compare) and isinstance(tree.ops[0], ast.Is):
            raise BadFormula("give only the right side of an equation, or compare with < or >")
        return self._node(tree, 0)

    def _node(self, tree: ast.expr, depth: int) -> Node:
        if depth > syntax.DEEPEST:
            raise BadFormula(syntax.TOO_DEEP)

        def nodes(*trees: ast.expr) -> list[Node]:
            return [self._node(one, depth + 1) for one in trees]

        match tree:
            case ast.Constant(value) if type(value) in (int, float):
                return Node("number", number=float(str(value)))  # infinite, if a whole number is too large
            case ast.Name(name) if name in self._names:
                return self._named(self._names[name])
            case ast.BinOp(left, op, right) if type(op) in _ARITHMETIC:
                return applied(_ARITHMETIC[type(op)], *nodes(left, right))
            case ast.UnaryOp(ast.UAdd(), operand):
                return self._node(operand, depth + 1)
            case ast.UnaryOp(ast.USub() | ast.Not() as op, operand):
                return applied("neg" if isinstance(op, ast.USub) else "not", *nodes(operand))
            case ast.BoolOp(op, values):
                return reduce(lambda a, b: applied("and" if isinstance(op, ast.And) else "or", a, b), nodes(*values))
            case ast.Compare(left, ops, rights) if all(type(op) in _COMPARISONS for op in ops):
                return applied("chain", *nodes(left, *rights), comparisons=tuple(_COMPARISONS[type(op)] for op in ops))
            case ast.IfExp(test, body, otherwise):
                return applied("where", *nodes(test, body, otherwise))
            case ast.Call(ast.Name(name), arguments, []) if name in self._names:
                return applied(self._function(self._names[name], len(arguments)), *nodes(*arguments))
        raise BadFormula(
            f"only numbers, + - * / ^, comparisons and the listed functions are allowed{syntax.hints(self.text)}"
        )

    def _function(self, written: str, count: int) -> str:
        name = written.casefold()
        if name not in ARGUMENTS:
            if written in (*self._variables, *self._parameters, *CONSTANTS):
                raise BadFormula(f"{written} is not a function; for a product, write {written}*(…)")
            raise BadFormula(f"unknown function {written!r}; {checks.suggestion(name, ARGUMENTS)}")
        if count != ARGUMENTS[name]:
            raise BadFormula(f"{name} takes {ARGUMENTS[name]} argument(s), not {count}{syntax.hints(self.text)}")
        return SYNONYMS.get(name, name)

    def _named(self, written: str) -> Node:
        """A name as it is spelt, or else in another letter case. A parameter T never stands in for t."""
        known = [*self._variables, *(name for name in CONSTANTS if name not in self._variables)]
        exact = [name for name in (*known, *self._parameters) if syntax.normal(name) == written]
        known += [name for name in self._parameters if name.casefold() not in RESERVED]
        found = exact or [name for name in known if syntax.normal(name).casefold() == written.casefold()]
        if len(found) > 1 and not (set(found) <= {*self._variables, *CONSTANTS} and not exact):
            raise BadFormula(f"{written} could be {' or '.join(map(repr, found))}; rename the parameter")
        if not found:
            listed = [*self._variables, *self._parameters, "pi", "e"]
            raise BadFormula(f"unknown name {written!r}; {checks.suggestion(written, listed)}")
        if (name := found[0]) in self._variables:
            return Node("variable", variables=frozenset([name]))
        if name in CONSTANTS:
            return Node("number", number=CONSTANTS[name])
        return Node("number", number=self._parameters[name], adjustable=True)
