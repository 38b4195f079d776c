"""What a run must know of an `ODEProblem`: its kernels, how it varies in time, and its marks for a checkpoint."""

from contextlib import suppress
from functools import partial

import numpy as np

from .. import checks
from ..callables import may_read
from ..checks import Array
from ..errors import InputError
from ..marks import Marks
from ..timestepping.kernels import Kernel, VariableOrder, highest_order
from ..timestepping.memory import memory_of
from ..timestepping.protocols import Block, Orders, Variation
from .problem import ODEProblem
from .rightside import CheckedRightSide
from .space import VectorSpace


class EquationSpace(VectorSpace):
    """The space of a problem with a user's rhs, short of a way to solve its steps."""

    def __init__(self, problem: ODEProblem, shortcuts: bool) -> None:
        super().__init__(problem.initial, _blocks(problem))
        self.initial_rate = self._initial_rate = problem.initial_rate
        self._rhs = CheckedRightSide(problem)
        if may_read(problem.rhs, 0) or not shortcuts:
            self.variation = Variation(self._signal)
        elif any(block.orders for block in self.blocks):
            self.variation = Variation(self._order_signal)
        # In each component's own units: far from them a stiff or nonlinear term would drown the data.
        self._beside = np.where(self.initial, 0.9 * self.initial, 0.01 * (np.abs(self.initial).max() or 1))

    def _signal(self, t: float) -> Array:
        """rhs at the initial state, and near it, where no component is 0 to hide a term."""
        values = np.zeros((2, self.initial.size))
        for row, y in zip(values, (self.initial, self._beside), strict=True):
            with suppress(Exception):
                row[:] = self._rhs(t, y)
        return np.append(values, self._order_signal(t))

    def _order_signal(self, t: float) -> Array:
        try:
            return np.array([block.orders(t).highest if block.orders else 0.0 for block in self.blocks])
        except Exception:
            return np.zeros(len(self.blocks))

    def marks(self, t: float, u: Array) -> Marks:
        marks, known = Marks(), self.format_1_marks(t)
        marks.add("alpha", np.array(known["alpha"]))
        marks.add("initial_rate", self._initial_rate)
        if t:
            marks.add("rhs", np.array(known["rhs"]))
        return marks

    def format_1_marks(self, t: float) -> dict[str, list[float]]:
        orders = np.empty_like(self.initial)
        for kernel, entries, variable in self.blocks:
            if variable:
                orders[entries] = variable(t).highest if t else 0.0
            else:
                alpha = highest_order(kernel)
                orders[entries] = alpha if alpha > 1 else memory_of(kernel).order_at(1.0)
        with np.errstate(all="ignore"):
            slopes = np.nan_to_num(self._rhs(t, 0.9 * self.initial + 0.01)).tolist() if t else []
        return {"alpha": orders.tolist(), "rhs": slopes}


def _blocks(problem: ODEProblem) -> list[Block]:
    """Each distinct kernel, with the components that it acts on."""
    distinct = problem.distinct_kernels
    return [
        Block(
            kernel,
            np.flatnonzero([other == kernel for other in problem.kernels]) if len(distinct) > 1 else slice(None),
            partial(_order, kernel) if isinstance(kernel, VariableOrder) else None,
        )
        for kernel in distinct
    ]


def _order(kernel: Kernel, t: float) -> Orders:
    assert isinstance(kernel, VariableOrder)
    value = checks.real_array("order", kernel.order(t))
    if value.size != 1 or not 0 < value.item() <= 1:
        raise InputError(f"a VariableOrder must be one number in (0, 1], but is {value} at t = {t:.10g}")
    return Orders(value.item(), value.item())
