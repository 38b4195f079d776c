"""This module tells the time half how the data of a finite element problem depends on t."""

from collections.abc import Callable, Iterator
from contextlib import suppress
from functools import partial

import numpy as np
import ufl
from ufl import classes

from ...backend import symbolic
from ...backend.pointwise import as_formula
from ...backend.types import Expr
from ...checks import Array
from ...model import data
from ...timestepping.breakpoints import crossings
from ...timestepping.kernels import VariableOrder
from ...timestepping.protocols import TimeDependence
from .field import Field
from .system import System

type _Signal = Callable[[float], float]

_VARYING = ufl.Constant | classes.FormArgument | classes.GeometricQuantity
_COMPARISONS = classes.LT | classes.LE | classes.GT | classes.GE | classes.EQ | classes.NE
_SCRAMBLE = np.array([7919.0, 6007.0, 4409.0])  # gives neighbouring nodes unrelated weights, the same on any ranks


def time_dependence_of(system: System) -> TimeDependence | None:
    """Return the signals and the jumps of the data, or None if nothing can change from step to step."""
    signals: list[_Signal] = []
    jumps: list[Callable[[float], Array]] = []
    for field in system.fields:
        orders = [kernel.order for kernel, _ in field.problem.kernel_cells if isinstance(kernel, VariableOrder)]
        nodal = (one for one in field.forcing.data if one.function.function_space is field.problem.function_space)
        timed = [(datum.given, datum.x) for datum in nodal if datum.reads_time]
        timed += [(order, field.problem.points.T) for order in orders]
        signals += [_weighted_sum(partial(data.evaluate, "data", function), x, system.length) for function, x in timed]
        signals += [rate if system.comm.rank == 0 else lambda t: 0.0 for rate in field.forcing.rates]
        stated = (getattr(function, "jump_times", None) for function in [*(f for f, _ in timed), *field.forcing.rates])
        jumps += filter(None, stated)
        forms = [term.weak.stated for term in field.terms if system.time in term.weak.inputs]
        if expressions := [expression for form in forms for expression in symbolic.integrands(form)]:
            reading = _Reading(expressions, system.time, field)
            signals += reading.signals(system.length)
            jumps.append(reading.jump_times)
    may_change = any(field.forcing.varies or field.capacity for field in system.fields)
    if not (may_change or any(term.changing for term in system.terms) or signals):
        return None
    ours = {system.time, *(datum.function for field in system.fields for datum in field.forcing.data)}
    given = set().union(*(term.changing for term in system.terms), *(field.forcing.inputs for field in system.fields))
    watch = symbolic.Watch(given - ours, system.comm)
    return TimeDependence(partial(_sample, signals) if signals else None, jumps, watch.revision)


def _sample(signals: list[_Signal], t: float) -> Array:
    values = np.full(len(signals), np.nan)
    for number, signal in enumerate(signals):
        with suppress(Exception):
            values[number] = signal(t)
    return values


def _weighted_sum(function: Callable[[Array, float], Array], x: Array, length: float) -> _Signal:
    """Uneven weights keep a gain in one place from cancelling a loss in another."""
    weights = 1 + np.sin(_SCRAMBLE @ x / length) / 2
    whole = weights.sum()

    def signal(t: float) -> float:
        values = function(x, t)
        return float(values @ weights if values.ndim else values * whole)

    return signal


class _Reading:
    """It finds the parts of some UFL expressions that are formulas in t, or in t and x."""

    def __init__(self, expressions: list[Expr], time: Expr, field: Field) -> None:
        self._expressions, self._time, self._field = expressions, time, field
        given = set().union(*(term.weak.inputs - term.weak.unknowns for term in field.terms))
        constants = {one for one in given if isinstance(one, ufl.Constant)}
        self._reads: dict[Expr, set[str]] = {}
        for node in (node for expression in expressions for node in symbolic.nodes(expression)):
            reads = set().union(*(self._reads[operand] for operand in node.ufl_operands))
            if node is time or isinstance(node, ufl.SpatialCoordinate):
                reads = {"t" if node is time else "x"}
            elif isinstance(node, _VARYING) and node not in constants:
                reads = {"other"}
            self._reads[node] = reads

    def _largest_formulas(self, node: Expr, seen: set[Expr]) -> Iterator[Callable[[Array, float], Array]]:
        if node in seen or "t" not in self._reads[node]:
            return
        seen.add(node)
        scalar = isinstance(node, classes.Condition) or not (node.ufl_shape or node.ufl_free_indices)
        if scalar and "other" not in self._reads[node]:
            whole = ufl.conditional(node, 1, 0) if isinstance(node, classes.Condition) else node
            if formula := as_formula(whole, self._time):
                yield formula
                return
        for operand in node.ufl_operands:
            yield from self._largest_formulas(operand, seen)

    def signals(self, length: float) -> list[_Signal]:
        seen: set[Expr] = set()
        formulas = [one for expression in self._expressions for one in self._largest_formulas(expression, seen)]
        return [_weighted_sum(formula, self._field.problem.points.T, length) for formula in formulas]

    def jump_times(self, end: float) -> Array:
        """Return the times at which a comparison, abs, min or max of formulas in t alone changes sides."""
        switches = []
        for node, reads in self._reads.items():
            if reads == {"t"} and isinstance(node, _COMPARISONS | classes.MinValue | classes.MaxValue | classes.Abs):
                first, *others = node.ufl_operands
                if formula := as_formula(first - sum(others), self._time):
                    switches.append(partial(formula, np.zeros(0)))
        hints = [float(node) for node in self._reads if isinstance(node, classes.RealValue)]
        return crossings(switches, hints, end)
