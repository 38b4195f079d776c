"""A fractional derivative is the convolution k ∗ u′ with a memory kernel k."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping
from dataclasses import dataclass

import numpy as np
import numpy.typing as npt

from .. import checks
from ..callables import accepts, by_name
from ..checks import Array
from ..errors import InputError

_SAME_SHARE = 1e-12  # relative; two spellings of one kernel differ by less

type Complex = Array  # of complex numbers


class Kernel(ABC):
    """A kernel k(t) = e^(−tempering·t) k₀(t) is completely monotone. A subclass gives the Laplace transform of k₀."""

    tempering: float = 0.0
    tail: tuple[float, float] | None = None
    """This is (α, c) if k(t) ≈ c t^(−α) / Γ(1 − α) for large t. It sets the predicted decay rate."""

    @abstractmethod
    def laplace(self, z: Complex) -> Complex:
        """Return the Laplace transform of k₀ at an array of complex z, with its cut along the negative real axis."""

    def __repr__(self) -> str:
        return type(self).__name__


class PowerSum(Kernel):
    """This is k₀(t) = Σ weight · t^(−α) / Γ(1 − α)."""

    powers: Mapping[float, float]  # the weight of each α

    def laplace(self, z: Complex) -> Complex:
        return np.sum([weight * z**alpha for alpha, weight in self.powers.items()], axis=0) / z


@dataclass(frozen=True)
class Caputo(PowerSum):
    """This is k(t) = t^(−α) / Γ(1 − α). α = 1 is the first derivative, and an order in (1, 2] is α − 1 acting on u′."""

    alpha: float

    def __post_init__(self) -> None:
        object.__setattr__(self, "alpha", checks.order("alpha", self.alpha))
        object.__setattr__(self, "tail", (self.alpha, 1.0))
        object.__setattr__(self, "powers", {self.alpha: 1.0})


@dataclass(frozen=True)
class MultiTerm(PowerSum):
    """This is Σ weight · D^α, from `{alpha: weight}`. The smallest α sets the decay."""

    terms: Mapping[float, float]

    def __post_init__(self) -> None:
        if not isinstance(self.terms, Mapping) or not self.terms:
            raise InputError(f"terms must be a dictionary {{alpha: weight}} with an entry, not {self.terms!r}")
        terms = {checks.order("alpha", a): checks.number("weight", w, at_least=0) for a, w in self.terms.items()}
        present = sorted(term for term in terms.items() if term[1] > 0)
        if not present:
            raise InputError("at least one weight must be positive")
        object.__setattr__(self, "terms", dict(present))
        object.__setattr__(self, "tail", present[0])
        object.__setattr__(self, "powers", self.terms)


@dataclass(frozen=True)
class Tempered(PowerSum):
    """This is k(t) = t^(−α) e^(−rate·t) / Γ(1 − α)."""

    alpha: float
    rate: float

    def __post_init__(self) -> None:
        object.__setattr__(self, "alpha", checks.order("alpha of a tempered kernel", self.alpha, highest=1))
        object.__setattr__(self, "rate", checks.number("rate", self.rate, at_least=0))
        object.__setattr__(self, "tempering", self.rate)
        object.__setattr__(self, "tail", (self.alpha, 1.0) if self.rate == 0 or self.alpha == 1 else None)
        object.__setattr__(self, "powers", {self.alpha: 1.0})


class DistributedOrder(PowerSum):
    """This is ∫₀¹ weight(α) D^α dα, for a non-negative function or a constant. Its decay is never a pure power."""

    def __init__(self, weight: Callable[[float], float] | float) -> None:
        from scipy.integrate import quad_vec

        def checked(alpha: float) -> float:
            value = weight(alpha) if callable(weight) else weight
            return checks.number(f"weight({alpha:.6g})", checks.real_array("weight", value)[()], at_least=0)

        # The panels are short enough for z^α at any useful z; the adaptive rule splits those where the weight jumps.
        edges = np.linspace(0, 1, 17)[1:-1]
        total, error, info = quad_vec(checked, 0, 1, epsrel=1e-11, points=edges, limit=400, full_output=True)
        if not (total > 0 and error <= 1e-9 * total):
            raise InputError("weight must be bounded, piecewise smooth, and positive on some part of (0, 1)")
        x, w = np.polynomial.legendre.leggauss(12)
        unit = list(zip((1 + x) / 2, w / 2, strict=True))  # the rule on [0, 1]
        rule = [(a + (b - a) * node, (b - a) * share) for a, b in info.intervals for node, share in unit]
        self.weight = weight
        self.powers = {alpha: share * checked(alpha) for alpha, share in rule}


class VariableOrder(Kernel):
    """This is the Caputo derivative of order α = order(x, t), or order(t) for an ODE, in (0, 1].

    α is taken at the present time, for the whole past: ∫ (t − τ)^(−α(t)) u′(τ) dτ / Γ(1 − α(t)) (Coimbra's definition).
    """

    def __init__(self, order: Callable[..., npt.ArrayLike]) -> None:
        if not callable(order):
            raise InputError(f"order must be a function of (x, t), or of t for an ODE, not {order!r}")
        self.order = by_name("order", order, ("x", "t")) if accepts(order, 2) and not accepts(order, 1) else order

    def laplace(self, z: Complex) -> Complex:
        raise InputError("a VariableOrder has no Laplace transform")


def highest_order(kernel: Kernel) -> float:
    """Return the highest order in a sum of powers; 1 for any other kernel, which can be no more singular than that."""
    return max(kernel.powers) if isinstance(kernel, PowerSum) else 1.0


def are_proportional(one: Kernel, other: Kernel) -> bool:
    """Say whether two sums of powers differ only by a factor, as by a capacity. Of other kernels that is unknown."""
    if not (isinstance(one, PowerSum) and isinstance(other, PowerSum) and one.powers.keys() == other.powers.keys()):
        return False
    shares = [[kernel.powers[alpha] / sum(kernel.powers.values()) for alpha in one.powers] for kernel in (one, other)]
    return one.tempering == other.tempering and np.allclose(shares[0], shares[1], rtol=_SAME_SHARE, atol=0)


def step_factor(kernel: Kernel, duration: float) -> float:
    """Return about how far a unit derivative moves u in this time: duration^α, for Caputo's."""
    return duration / abs(kernel.laplace(np.array([1 / duration + kernel.tempering + 0j])).item())


def require_low_order(kernel: Kernel, what: str, remedy: str) -> None:
    """Refuse the kernels for which `what` is not defined."""
    if isinstance(kernel, VariableOrder) or highest_order(kernel) > 1:
        raise InputError(f"{what} needs a constant order alpha in (0, 1], not {kernel!r}; {remedy}")


def as_kernel(alpha: object, kernel: object) -> Kernel:
    """Return the kernel that a problem's `alpha=` or `kernel=` names."""
    if isinstance(alpha, Kernel) or callable(alpha):
        raise InputError("alpha must be a number; give a kernel as kernel=…, and a function as kernel=VariableOrder(…)")
    if (alpha is None) == (kernel is None):
        raise InputError("give exactly one of alpha and kernel")
    if kernel is None:
        return Caputo(checks.order("alpha", alpha))
    if not isinstance(kernel, Kernel):
        raise InputError(f"kernel must be a Kernel, such as Tempered(0.5, 1.0), not {kernel!r}")
    return kernel


def predicted_rate(kernel: Kernel, gamma: float | None) -> float | None:
    """Return q in the decay t^(−q) of k ∗ y′ = −y^γ, or None if the decay is no power law."""
    if kernel.tail is None or gamma is None or highest_order(kernel) > 1:
        return None
    alpha = kernel.tail[0]
    if alpha == 1:
        return 1 / (gamma - 1) if gamma > 1 else None
    return alpha / gamma
