"""Nonlinear time-fractional PDEs, D^α u + N[u] = f, on FEniCSx.

The finite element names are imported on first use, so the package starts quickly and its ODE half needs no DOLFINx.
"""

import importlib.util
from typing import TYPE_CHECKING, Any

from .decay.bounds import decay_bounds
from .decay.rates import decay_index
from .decay.weights import check_weights
from .errors import ConvergenceError, FracPDEError, InputError
from .loop import State, steps
from .ode.power import PowerDecay
from .ode.problem import ODEProblem
from .result import Result
from .solve import solve
from .timestepping.adaptive import Adaptive
from .timestepping.grids import geometric, graded, uniform
from .timestepping.kernels import Caputo, DistributedOrder, Kernel, MultiTerm, Tempered
from .timestepping.schemes import L1, Convolution, GrunwaldLetnikov
from .version import __version__

if TYPE_CHECKING:
    from ._elements import *  # noqa: F403

__all__ = [
    "L1",
    "Adaptive",
    "Caputo",
    "ConvergenceError",
    "Convolution",
    "DistributedOrder",
    "FracPDEError",
    "GrunwaldLetnikov",
    "InputError",
    "Kernel",
    "MultiTerm",
    "ODEProblem",
    "PowerDecay",
    "Result",
    "State",
    "Tempered",
    "__version__",
    "check_weights",
    "decay_bounds",
    "decay_index",
    "geometric",
    "graded",
    "solve",
    "steps",
    "uniform",
]
_ELEMENTS = [
    *("Problem", "unit_interval", "unit_square", "unit_cube", "read_mesh", "Dirichlet", "Neumann", "Robin"),
    *("Operator", "Laplace", "PLaplace", "MeanCurvature", "PorousMedium", "DoublyNonlinear", "Absorption", "Diffusion"),
    *("norm", "Mass", "Outflow", "PointValue", "asymptotic_profile", "energy_estimate"),
]
if importlib.util.find_spec("dolfinx"):
    __all__ += _ELEMENTS


def __getattr__(name: str) -> Any:
    if name not in _ELEMENTS:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(importlib.import_module("._elements", __name__), name)


def __dir__() -> list[str]:
    return sorted(__all__)
