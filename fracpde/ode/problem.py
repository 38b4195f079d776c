"""General fractional ODEs."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from .. import checks
from ..errors import InputError
from ..timestepping.kernels import Kernel, choose_kernel
from .newton import NewtonSpace


class ODEProblem:
    """D^α y = rhs(t, y), for a scalar or a system.

    `alpha` (or `kernel`) is one for all components or a list with one for each. `jacobian(t, y)` gives
    ∂rhs/∂y; without it, differences are used.
    """

    predicted_decay_rate = None

    def __init__(
        self,
        rhs: Callable[[float, Any], Any],
        *,
        alpha: float | Sequence[float] | None = None,
        initial: Any,
        jacobian: Callable[[float, Any], Any] | None = None,
        kernel: Kernel | Sequence[Kernel] | None = None,
    ) -> None:
        for name, function in (("rhs", rhs), ("jacobian", rhs if jacobian is None else jacobian)):
            if not callable(function):
                raise InputError(f"{name} must be a function of (t, y), not {function!r}")
        self.rhs, self.jacobian = rhs, jacobian
        self.initial = checks.array("initial", initial).copy()
        if self.initial.ndim > 1 or self.initial.size == 0:
            raise InputError(f"initial must be a number or a flat list of numbers, not of shape {self.initial.shape}")
        self._kernels = _group_kernels(alpha, kernel, self.initial.size)

    def _describe(self) -> dict[str, Any]:
        kernels = ", ".join(repr(kernel) for kernel, _ in self._kernels)
        return {"operator": "ODEProblem", "kernel": kernels, "components": self.initial.size}

    def _describe_data(self) -> dict[str, Any]:
        return checks.shown({"initial": self.initial, "rhs": self.rhs, "jacobian": self.jacobian})

    def _space(self, petsc_options: Any = None) -> NewtonSpace:
        return NewtonSpace(self.rhs, self.jacobian, self.initial, self._kernels)


def _group_kernels(alpha: Any, kernel: Any, size: int) -> list[tuple[Kernel, Any]]:
    """Each distinct kernel, with the components that it acts on."""
    given = kernel if alpha is None else alpha
    if (alpha is None) == (kernel is None) or np.ndim(given) == 0:
        return [(choose_kernel(alpha, kernel), slice(None))]
    if len(given) != size:
        name = "kernel" if alpha is None else "alpha"
        raise InputError(f"{name} has {len(given)} entries for {size} components; give one in all, or one for each")
    each = [choose_kernel(None, entry) if alpha is None else choose_kernel(entry, None) for entry in given]
    distinct = [one for i, one in enumerate(each) if each.index(one) == i]
    if len(distinct) == 1:
        return [(distinct[0], slice(None))]
    return [(one, np.flatnonzero([other == one for other in each])) for one in distinct]
