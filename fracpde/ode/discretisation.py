"""An ODE needs no mesh, but offers the time half and the run the same interface as a PDE does."""

import math
from collections.abc import Callable
from functools import partial

import numpy as np

from .. import checks
from ..callables import may_read
from ..checks import Array
from ..errors import InputError
from ..fingerprint import Fingerprint
from ..integrators import Reader, Recordable
from ..notices import Notices
from ..parallel import OneRank
from ..timestepping.kernels import Kernel, VariableOrder, highest_order
from ..timestepping.memory.integrals import memory_of
from ..timestepping.protocols import Derivative, Orders, Snapshot, TimeDependence
from ..timestepping.records import Records
from .problem import ODEProblem
from .rightside import CheckedRightSide

_FAR = 1e-3, 1e4  # times the initial state
_BESIDE = (0.05, 0.15)  # of each component: how far from the start rhs is watched for changes in time


class ODEDiscretisation:
    """States are short arrays, and the error of each component is controlled on its own. A subclass has `solve`."""

    time_dependence: TimeDependence | None = None
    initial_rate: Array | None = None
    records: Records | None = None
    accumulates = measures_flux = False
    theory_holds = True
    advice = ""

    def __init__(self, initial: Array, derivatives: list[Derivative]) -> None:
        self.comm, self.notices = OneRank(), Notices()
        self.scalar = initial.ndim == 0
        self.initial = np.array(initial, dtype=float, ndmin=1)
        self.components = ["y"] if self.scalar else [f"y{i}" for i in range(self.initial.size)]
        self.field_names: list[str] = []
        self.decisions: Snapshot = {}
        self.derivatives = derivatives

    def allocate(self, rows: int, columns: int) -> Array:
        return np.zeros((rows, columns))

    def magnitudes(self, states: Array) -> Array:
        return np.abs(states)

    def peaks(self, state: Array) -> Array:
        return np.abs(state)

    def sizes(self, state: Array) -> Array:
        return np.abs(state)

    def norm_reader(self, s: float) -> Callable[[Array], list[float]]:
        return lambda y: [vector_norm(y.tolist(), s)]

    def record_reader(self, record: Recordable) -> Reader:
        raise InputError(f"{record!r} needs a Problem on a mesh; for an ODE, record a function of the state")

    def inspect(self, t: float, u: Array, requested: bool, atol: float) -> None:
        """An ODE has no mesh that could fail to resolve it."""

    def inspect_stop(self, t: float, u: Array, atol: float) -> None:
        """Nor does its last state need a look."""

    def present(self, u: Array) -> Array | np.float64:
        return np.float64(u.item()) if self.scalar else u.copy()

    def versions(self) -> dict[str, str]:
        return {}

    def labels(self) -> None:
        return None

    def fingerprint(self, t: float, u: Array) -> Fingerprint:
        return Fingerprint()

    def format_1_fingerprint(self, t: float) -> dict[str, list[float]]:
        return {}

    def close(self, orderly: bool = True) -> None:
        """There is nothing to free."""


class EquationDiscretisation(ODEDiscretisation):
    """It describes a problem with a user's rhs. A subclass solves its steps."""

    def __init__(self, problem: ODEProblem, shortcuts: bool) -> None:
        super().__init__(problem.initial, _derivatives(problem))
        self.initial_rate = self._initial_rate = problem.initial_rate
        self._rhs = CheckedRightSide(problem)
        self._has_variable_order = any(one.orders for one in self.derivatives)
        # In each component's own units: far from them a stiff or nonlinear term would drown the data.
        # No two are moved alike, or a term in their difference would stay hidden.
        shares = np.random.default_rng(0).uniform(*_BESIDE, self.initial.size)
        self._beside = self.initial - shares * np.where(
            self.initial, self.initial, -0.1 * (np.abs(self.initial).max() or 1)
        )
        if may_read(problem.rhs, 0) or not shortcuts:
            self.time_dependence = TimeDependence(self._signal, elsewhere=self._far_signal)
        elif self._has_variable_order:
            self.time_dependence = TimeDependence(self._order_signal)

    def _signal(self, t: float) -> Array:
        """Return rhs at the initial state, and near it, where no component is 0 to hide a term."""
        orders = [self._order_signal(t)] if self._has_variable_order else []
        return np.concatenate((self._rhs_or_zero(t, self.initial), self._rhs_or_zero(t, self._beside), *orders))

    def _far_signal(self, t: float) -> Array:
        """Return rhs far from the initial state, where a term acts that waits for a threshold, as a weir does."""
        return np.concatenate([self._rhs_or_zero(t, factor * self._beside) for factor in _FAR])

    def _rhs_or_zero(self, t: float, y: Array) -> Array:
        try:
            return self._rhs(t, y)
        except Exception:
            return np.zeros(y.size)

    def _order_signal(self, t: float) -> Array:
        try:
            return np.array([one.orders(t).highest if one.orders else 0.0 for one in self.derivatives])
        except Exception:
            return np.zeros(len(self.derivatives))

    def fingerprint(self, t: float, u: Array) -> Fingerprint:
        fingerprint, known = Fingerprint(), self.format_1_fingerprint(t)
        fingerprint.add("alpha", np.array(known["alpha"]))
        fingerprint.add("initial_rate", self._initial_rate)
        if t:
            fingerprint.add("rhs", np.array(known["rhs"]))
        return fingerprint

    def format_1_fingerprint(self, t: float) -> dict[str, list[float]]:
        orders = np.empty_like(self.initial)
        for kernel, entries, variable, _ in self.derivatives:
            if variable:
                orders[entries] = variable(t).highest if t else 0.0
            else:
                alpha = highest_order(kernel)
                orders[entries] = alpha if alpha > 1 else memory_of(kernel).order_at(1.0)
        with np.errstate(all="ignore"):
            slopes = np.nan_to_num(self._rhs(t, 0.9 * self.initial + 0.01)).tolist() if t else []
        return {"alpha": orders.tolist(), "rhs": slopes}


def _derivatives(problem: ODEProblem) -> list[Derivative]:
    """Return each distinct kernel, with the components that it acts on."""
    distinct = problem.distinct_kernels
    derivatives = []
    for kernel in distinct:
        entries = np.flatnonzero([one == kernel for one in problem.kernels]) if len(distinct) > 1 else slice(None)
        orders = partial(_order, kernel) if isinstance(kernel, VariableOrder) else None
        derivatives.append(Derivative(kernel, entries, orders))
    return derivatives


def _order(kernel: Kernel, t: float) -> Orders:
    assert isinstance(kernel, VariableOrder)
    value = checks.real_array("order", kernel.order(t))
    if value.size != 1 or not 0 < value.item() <= 1:
        raise InputError(f"a VariableOrder must be one number in (0, 1], but is {value} at t = {t:.10g}")
    return Orders(value.item(), value.item())


def vector_norm(values: list[float], s: float) -> float:
    """Return (Σ |value|^s)^(1/s), without overflow."""
    if s == 2 or len(values) == 1:
        return math.hypot(*values)
    largest = max(map(abs, values))
    return largest * float(np.linalg.norm(np.divide(values, largest), s)) if largest else 0.0
