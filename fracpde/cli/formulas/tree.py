"""A formula as a tree of operations."""

from __future__ import annotations

import itertools
import math
from collections.abc import Iterator, Mapping
from dataclasses import dataclass

import numpy as np

from .functions import Operations, Value, for_arrays, for_ufl


@dataclass(frozen=True, eq=False)
class Node:
    """An operation on its operands, or a "number", a "variable", or a "chain" of comparisons."""

    operation: str
    operands: tuple[Node, ...] = ()
    variables: frozenset[str] = frozenset()
    number: float = math.nan
    adjustable: bool = False  # whether a number follows from parameters
    comparisons: tuple[str, ...] = ()

    def walk(self) -> Iterator[Node]:
        """Each node, after its operands."""
        for operand in self.operands:
            yield from operand.walk()
        yield self

    def numeric(self, values: Mapping[str, Value]) -> Value:
        with np.errstate(all="ignore"):
            return self._value(for_arrays(), {name: np.asarray(value, float) for name, value in values.items()})

    def symbolic(self, values: Mapping[str, Value]) -> Value:
        return self._value(for_ufl(), values, symbolic=True)

    def _value(self, operations: Operations, values: Mapping[str, Value], symbolic: bool = False) -> Value:
        if self.operation == "number":
            return self._symbolic_number() if symbolic else np.float64(self.number)
        if self.operation == "variable":
            return values[min(self.variables)]
        operands = [operand._value(operations, values, symbolic) for operand in self.operands]
        if self.operation != "chain":
            return operations[self.operation](*operands)
        pairs = zip(self.comparisons, itertools.pairwise(operands), strict=True)
        return math.prod(operations[comparison](*pair) for comparison, pair in pairs)

    def _symbolic_number(self) -> Value:
        """UFL folds 0, 1 and whole exponents into the form, unless they are hidden in a variable."""
        import ufl

        if not math.isfinite(self.number):
            raise ArithmeticError(f"a part of it is {self.number}, and not a finite number")
        return ufl.variable(ufl.as_ufl(self.number)) if self.adjustable else self.number


def applied(operation: str, *operands: Node, comparisons: tuple[str, ...] = ()) -> Node:
    """An operation on some nodes. On numbers alone, it is carried out at once."""
    variables = frozenset[str]().union(*(operand.variables for operand in operands))
    node = Node(operation, operands, variables, comparisons=comparisons)
    if variables:
        return node
    return Node("number", number=float(node.numeric({})), adjustable=any(one.adjustable for one in operands))
