"""Fractional ODEs, as a user states them."""

from collections.abc import Callable, Sequence

import numpy as np
from numpy.typing import ArrayLike

from .. import checks
from ..callables import accepts, by_name, parameters_of
from ..checks import Array, Json
from ..errors import InputError
from ..timestepping.kernels import Kernel, VariableOrder, as_kernel, highest_order, predicted_rate, require_low_order

type RightSide = Callable[[float, Array], ArrayLike]  # a function of (t, y), where y may be a number


class ODEProblem:
    """D^α y = rhs(t, y), for a scalar or a system.

    `alpha` (or `kernel`) is one for all components or a list with one for each. `jacobian(t, y)` gives
    ∂rhs/∂y; without it, differences are used. `initial_rate` is y′(0), for the components of order above 1.
    """

    predicted_decay_rate = None

    def __init__(
        self,
        rhs: RightSide,
        *,
        alpha: float | Sequence[float] | None = None,
        initial: ArrayLike,
        jacobian: RightSide | None = None,
        kernel: Kernel | Sequence[Kernel] | None = None,
        initial_rate: ArrayLike = 0,
    ) -> None:
        for name, function in (("rhs", rhs), ("jacobian", rhs if jacobian is None else jacobian)):
            if not callable(function):
                raise InputError(f"{name} must be a function of (t, y), not {function!r}")
        self.rhs, self.jacobian = _time_first("rhs", rhs), jacobian and _time_first("jacobian", jacobian)
        self.initial = checks.array("initial", initial).copy()
        if self.initial.ndim > 1 or self.initial.size == 0:
            raise InputError(f"initial must be a number or a flat list of numbers, not of shape {self.initial.shape}")
        self.kernels = _kernels(alpha, kernel, self.initial.size)  # one for each component
        self.initial_rate = _initial_rate(initial_rate, self.kernels)

    @property
    def distinct_kernels(self) -> list[Kernel]:
        return [kernel for place, kernel in enumerate(self.kernels) if self.kernels.index(kernel) == place]

    def __repr__(self) -> str:
        size = "a scalar" if self.initial.ndim == 0 else f"{self.initial.size} components"
        return f"<ODEProblem: D y = {checks.shown(self.rhs)}(t, y), {size}, {self.identity()['kernel']}>"

    def identity(self) -> dict[str, Json]:
        """Return what a checkpoint must agree with."""
        kernels = ", ".join(map(repr, self.distinct_kernels))
        return {"operator": "ODEProblem", "kernel": kernels, "components": self.initial.size}

    def inputs(self) -> dict[str, Json]:
        """Return the rest of the problem, for a reader."""
        rate = {"initial_rate": self.initial_rate} if self.initial_rate.any() else {}
        return checks.shown({"initial": self.initial, "rhs": self.rhs, "jacobian": self.jacobian} | rate)


def _time_first(name: str, function: RightSide) -> RightSide:
    """Any name but t may stand for the state. So may t, as a temperature does, beside an argument named time."""
    return by_name(name, function, ("t", "y"), reserved=() if "time" in parameters_of(function) else ("t",))


def _kernels(alpha: object, kernel: object, size: int) -> list[Kernel]:
    given = kernel if alpha is None else alpha
    entries = np.array(given, dtype=object)
    if (alpha is None) == (kernel is None) or entries.ndim == 0:
        each = [as_kernel(alpha, kernel)] * size
    elif len(entries) != size:
        name = "kernel" if alpha is None else "alpha"
        raise InputError(f"{name} has {len(entries)} entries for {size} components; give one in all, or one for each")
    else:
        each = [as_kernel(None, entry) if alpha is None else as_kernel(entry, None) for entry in entries]
    if any(isinstance(one, VariableOrder) and not accepts(one.order, 1) for one in each):
        raise InputError("the order of a VariableOrder must be a function of t alone for an ODE")
    return each


def _initial_rate(given: ArrayLike, kernels: list[Kernel]) -> Array:
    rate = checks.array("initial_rate", given)
    if rate.shape not in ((), (len(kernels),)):
        raise InputError(f"initial_rate must be one number, or one for each of {len(kernels)} components")
    used = np.array([highest_order(kernel) > 1 for kernel in kernels])
    if (rate * ~used).any() and (rate.ndim or not used.any()):
        raise InputError("initial_rate needs an order alpha above 1; give 0 for a component of order 1 or less")
    return rate * used


class PowerDecay:
    """D^α y = −rate · y^γ with y(0) = initial > 0: the model equation of Wang and Stynes."""

    def __init__(
        self, *, alpha: float | None = None, gamma: float, rate: float, initial: float, kernel: Kernel | None = None
    ) -> None:
        self.kernel = as_kernel(alpha, kernel)
        require_low_order(self.kernel, "PowerDecay, like the rest of the decay theory,", "use an ODEProblem")
        self.gamma = checks.number("gamma", gamma, above=0)
        self.rate = checks.number("rate", rate, above=0)
        self.initial = checks.number("initial", initial, above=0)

    @property
    def predicted_decay_rate(self) -> float | None:
        """q in y ~ t^(−q), or None where the decay is no power law."""
        return predicted_rate(self.kernel, self.gamma)

    def __repr__(self) -> str:
        return f"<PowerDecay: D y = −{self.rate:g} y^{self.gamma:g}, y(0) = {self.initial:g}, {self.kernel!r}>"

    def identity(self) -> dict[str, Json]:
        return {"operator": f"PowerDecay(gamma={self.gamma}, rate={self.rate})", "kernel": repr(self.kernel)}

    def inputs(self) -> dict[str, Json]:
        return {"initial": self.initial}
