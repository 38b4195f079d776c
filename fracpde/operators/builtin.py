"""The built-in operators."""

import numbers
from collections.abc import Callable, Mapping
from typing import Any

import ufl

from .. import checks
from ..errors import InputError
from .base import Context, Operator


def _power(base: Any, exponent: float) -> Any:
    """base^exponent, by products and square roots where they will do, since pow costs as much as the rest of a cell."""
    if exponent < 0:
        return 1 / _power(base, -exponent)
    if exponent > 4 or exponent % 0.25:
        return base**exponent
    whole, part = divmod(exponent, 1)
    result = _power(ufl.sqrt(base), 2 * part) if part else ufl.as_ufl(1)
    for _ in range(int(whole)):
        result = result * base
    return result


def _is_scalar(diffusivity: Any) -> bool:
    if isinstance(diffusivity, Mapping):
        return all(map(_is_scalar, diffusivity.values()))
    return isinstance(diffusivity, numbers.Real) or getattr(diffusivity, "ufl_shape", None) == ()


def _is_steady(diffusivity: Any) -> bool:
    """UFL data is not: its owner may change it between steps."""
    if isinstance(diffusivity, Mapping):
        return all(map(_is_steady, diffusivity.values()))
    return not isinstance(diffusivity, ufl.core.expr.Expr)


class _Divergence(Operator):
    """−div(D a ∇u), with a diffusivity D and a coefficient a that depends on the solution."""

    conservative = True
    _shown: tuple[str, ...] = ()

    def __init__(self, diffusivity: Any) -> None:
        if isinstance(diffusivity, numbers.Number):
            diffusivity = checks.number("diffusivity", diffusivity, above=0)
        self.diffusivity = diffusivity
        self._materials = (diffusivity,)
        self.symmetric = _is_scalar(diffusivity)

    def _coefficient(self, grad_u: Any, context: Context) -> Any:
        return 1

    def form(self, u: Any, v: Any, context: Context) -> Any:
        flux = self._coefficient(ufl.grad(u), context) * ufl.grad(u)
        return ufl.inner(context.material(self.diffusivity) * flux, ufl.grad(v)) * ufl.dx

    def __repr__(self) -> str:
        return f"{type(self).__name__}({', '.join(f'{name}={getattr(self, name)}' for name in self._shown)})"


class DoublyNonlinear(_Divergence):
    """−div(D |∇w|^(p−2) ∇w) with w = |u|^(m−1) u. γ = m (p − 1).

    For m ≠ 1 the mass is lumped and w is interpolated from its nodal values, which keeps u non-negative.
    """

    homogeneous = True
    _shown: tuple[str, ...] = ("p", "m")

    def __init__(self, p: float, m: float, diffusivity: Any = 1) -> None:
        super().__init__(diffusivity)
        self.p = checks.number("p", p, above=1)
        self.m = self.power = checks.number("m", m, above=0)
        self.gamma = self.m * (self.p - 1)
        self.lumped = self.m != 1
        self._linear = self.p == 2 and _is_steady(diffusivity) and type(self).form is _Divergence.form

    def _coefficient(self, grad_u: Any, context: Context) -> Any:
        a = _power(ufl.inner(grad_u, grad_u) + context.grad_epsilon * context.grad_epsilon, (self.p - 2) / 2)
        return context.lagged(a) if self.p < 2 else a  # Picard's iteration diverges for large p


class Laplace(DoublyNonlinear):
    """−div(D ∇u). γ = 1."""

    _shown = ()

    def __init__(self, diffusivity: Any = 1) -> None:
        super().__init__(2, 1, diffusivity)


class PLaplace(DoublyNonlinear):
    """−div(D |∇u|^(p−2) ∇u). γ = p − 1."""

    _shown = ("p",)

    def __init__(self, p: float, diffusivity: Any = 1) -> None:
        super().__init__(p, 1, diffusivity)


class PorousMedium(DoublyNonlinear):
    """−div(D ∇(|u|^(m−1) u)), with a lumped mass. γ = m."""

    _shown = ("m",)

    def __init__(self, m: float, diffusivity: Any = 1) -> None:
        super().__init__(2, m, diffusivity)
        self.lumped = True


class MeanCurvature(_Divergence):
    """−div(D ∇u / √(1 + |∇u|²)). γ = 1."""

    gamma = 1.0

    def __init__(self, diffusivity: Any = 1) -> None:
        super().__init__(diffusivity)

    def _coefficient(self, grad_u: Any, context: Context) -> Any:
        return context.lagged(1 / ufl.sqrt(1 + ufl.inner(grad_u, grad_u)))

    def _near_zero(self) -> Operator:
        return Laplace(self.diffusivity)


class Diffusion(_Divergence):
    """−div(a ∇u), with a = coefficient(u, grad_u) in UFL: the general model of Wang and Stynes.

    The coefficient never sees u = 0 or ∇u = 0, so it needs no regularisation of its own.
    """

    def __init__(self, coefficient: Callable[[Any, Any], Any], gamma: float | None = None) -> None:
        if not callable(coefficient):
            raise InputError(f"coefficient must be a function of (u, grad_u), not {coefficient!r}")
        super().__init__(1)
        self.coefficient = coefficient
        self.gamma = None if gamma is None else checks.number("gamma", gamma, above=0)
        self.symmetric = False

    def _coefficient(self, grad_u: Any, context: Context) -> Any:
        a = self.coefficient(*context._nonzero)
        if not isinstance(a, numbers.Real | ufl.core.expr.Expr):
            raise InputError(f"coefficient must return a UFL expression, not {a!r}")
        return context.lagged(ufl.as_ufl(a))


class Absorption(Operator):
    """rate · |u|^(exponent−1) u, interpolated from its nodal values. γ = exponent."""

    homogeneous = True
    symmetric = True
    _absorbs = True

    def __init__(self, rate: float, exponent: float) -> None:
        self.rate = checks.number("rate", rate, above=0)
        self.exponent = self.power = self.gamma = checks.number("exponent", exponent, above=0)
        self._linear = type(self).form is Absorption.form

    def form(self, u: Any, v: Any, context: Context) -> Any:
        return context.material(self.rate) * u * v * context._mass_measure

    def __repr__(self) -> str:
        return f"Absorption(rate={self.rate}, exponent={self.exponent})"
