"""The built-in operators of the form −div(D a ∇w)."""

import numbers
from collections.abc import Callable, Mapping

import ufl

from .. import checks
from ..backend.types import Expr, Form, Material
from ..errors import InputError
from .base import Context, FluxLaw, Operator, SolverHints, require_own_variable
from .tracing import traced


def _power(base: Expr, exponent: float) -> Expr:
    """base^exponent. The compiled code takes a square root where that will do, since pow costs as much as a cell."""
    if exponent == 0:
        return ufl.as_ufl(1)
    # Written as a sum, the exponent is a number like any other, and another one compiles nothing.
    variable = ufl.variable(ufl.as_ufl(float(exponent)))
    return ufl.conditional(ufl.eq(variable, 0.5), ufl.sqrt(base), base**variable)


def _is_scalar(diffusivity: Material) -> bool:
    if isinstance(diffusivity, Mapping):
        return all(map(_is_scalar, diffusivity.values()))
    return isinstance(diffusivity, numbers.Real) or getattr(diffusivity, "ufl_shape", None) == ()


class Divergence(Operator):
    """−div(D a ∇u), with a diffusivity D and a coefficient a that depends on the solution."""

    conservative = True
    _shown: tuple[str, ...] = ()

    def __init__(self, diffusivity: Material = 1) -> None:
        if isinstance(diffusivity, numbers.Number):
            diffusivity = checks.number("diffusivity", diffusivity, above=0)
        self.diffusivity = diffusivity
        self.symmetric = _is_scalar(diffusivity)

    def _coefficient(self, grad_u: Expr, context: Context) -> Expr:
        return 1

    def form(self, u: Expr, v: Expr, context: Context) -> Form:
        require_own_variable(self, u, context)
        flux = self._coefficient(ufl.grad(u), context) * ufl.grad(u)
        return ufl.inner(context.material(self.diffusivity) * flux, ufl.grad(v)) * ufl.dx

    def __repr__(self) -> str:
        return f"{type(self).__name__}({', '.join(f'{name}={getattr(self, name)}' for name in self._shown)})"


class DoublyNonlinear(Divergence):
    """−div(D |∇w|^(p−2) ∇w) with w = |u|^(m−1) u. γ = m (p − 1).

    For m ≠ 1 the mass is lumped and w is interpolated from its nodal values, which keeps u non-negative.
    """

    homogeneous = True
    _shown: tuple[str, ...] = ("p", "m")

    def __init__(self, p: float, m: float, diffusivity: Material = 1) -> None:
        super().__init__(diffusivity)
        self.p = checks.number("p", p, above=1)
        self.m = self.power = checks.number("m", m, above=0)
        self.gamma = self.m * (self.p - 1)
        self.lumped = self.m != 1

    @property
    def solver_hints(self) -> SolverHints:
        return SolverHints(FluxLaw(self.diffusivity, (self.p - 2) / 2))

    def _coefficient(self, grad_u: Expr, context: Context) -> Expr:
        a = _power(ufl.inner(grad_u, grad_u) + context.grad_epsilon * context.grad_epsilon, (self.p - 2) / 2)
        if self.p == 2:
            return a
        # Picard's iteration diverges for p > 2. The choice is a number in the form, so both share their compiled code.
        return ufl.conditional(ufl.lt(ufl.variable(ufl.as_ufl(self.p)), 2), context.lagged(a), a)


class Laplace(DoublyNonlinear):
    """−div(D ∇u). γ = 1."""

    _shown = ()

    def __init__(self, diffusivity: Material = 1) -> None:
        super().__init__(2, 1, diffusivity)


class PLaplace(DoublyNonlinear):
    """−div(D |∇u|^(p−2) ∇u). γ = p − 1."""

    _shown = ("p",)

    def __init__(self, p: float, diffusivity: Material = 1) -> None:
        super().__init__(p, 1, diffusivity)


class PorousMedium(DoublyNonlinear):
    """−div(D ∇(|u|^(m−1) u)), with a lumped mass. γ = m."""

    _shown = ("m",)

    def __init__(self, m: float, diffusivity: Material = 1) -> None:
        super().__init__(2, m, diffusivity)
        self.lumped = True


class MeanCurvature(Divergence):
    """−div(D ∇u / √(1 + |∇u|²)). γ = 1."""

    gamma = 1.0

    @property
    def solver_hints(self) -> SolverHints:
        return SolverHints(FluxLaw(self.diffusivity, -0.5, saturates=True))

    def _coefficient(self, grad_u: Expr, context: Context) -> Expr:
        return context.lagged(1 / ufl.sqrt(1 + ufl.inner(grad_u, grad_u)))


class Diffusion(Divergence):
    """−div(a ∇u), with a = coefficient(u, grad_u) in UFL: the general model of Wang and Stynes.

    It may name `x`, `t` and coupled fields too. The coefficient never sees u = 0 or ∇u = 0, so it needs no
    regularisation of its own. `lumped` lumps the mass matrix, which keeps a steep front from undershooting.
    """

    def __init__(
        self, coefficient: Callable[[Expr, Expr], Expr], gamma: float | None = None, *, lumped: bool = False
    ) -> None:
        if not callable(coefficient):
            raise InputError(f"coefficient must be a function of (u, grad_u), not {coefficient!r}")
        super().__init__(1)
        self.coefficient = coefficient
        self.gamma = None if gamma is None else checks.number("gamma", gamma, above=0)
        self.symmetric = False
        if lumped:
            self.lumped = True

    def _coefficient(self, grad_u: Expr, context: Context) -> Expr:
        own = dict(zip(("u", "grad_u"), context.nonzero(), strict=True))
        a = traced("coefficient", self.coefficient, list(own), own, context)
        if not isinstance(a, numbers.Real | ufl.core.expr.Expr):
            raise InputError(f"coefficient must return a UFL expression, not {a!r}")
        return context.lagged(ufl.as_ufl(a))


class Filtration(Divergence):
    """−div(D ∇φ(u)), for a non-decreasing φ = potential(u) in UFL, which may be flat on a range.

    φ is interpolated from its nodal values and the mass is lumped, so a front moves however sharp it is.
    """

    lumped = True

    def __init__(self, potential: Callable[[Expr], Expr], diffusivity: Material | None = None) -> None:
        if not callable(potential):
            raise InputError(f"potential must be a function of u, not {potential!r}")
        super().__init__(1 if diffusivity is None else diffusivity)
        self.potential = potential

    @property
    def solver_hints(self) -> SolverHints:
        return SolverHints(FluxLaw(self.diffusivity), self.potential)
