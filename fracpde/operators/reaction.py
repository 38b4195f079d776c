"""The built-in operators that hold no derivative."""

import inspect
import numbers
from collections.abc import Callable

import ufl

from .. import checks
from ..backend.types import Expr, Form
from ..errors import InputError
from .base import Context, Operator, SolverHints, require_own_variable


class Absorption(Operator):
    """rate · |u|^(exponent−1) u, interpolated from its nodal values. γ = exponent."""

    homogeneous = True
    symmetric = True

    def __init__(self, rate: float, exponent: float = 1) -> None:
        self.rate = checks.number("rate", rate, above=0)
        self.exponent = self.power = self.gamma = checks.number("exponent", exponent, above=0)

    def form(self, u: Expr, v: Expr, context: Context) -> Form:
        require_own_variable(self, u, context)
        return context.material(self.rate) * u * v * context.mass_measure

    def __repr__(self) -> str:
        return f"Absorption(rate={self.rate}, exponent={self.exponent})"


class Reaction(Operator):
    """Adds rate(…), in UFL, to the right-hand side. Its arguments go by name: `u`, `grad_u`, `x`, `t`, and fields."""

    solver_hints = SolverHints(may_ignore_u=True)

    def __init__(self, rate: Callable[..., Expr]) -> None:
        if not callable(rate) or isinstance(rate, ufl.core.expr.Expr):
            raise InputError(f"rate must be a function, such as lambda u: -0.1 * u, not {rate!r}")
        self.rate = rate

    def arguments(self, fields: list[str]) -> list[str]:
        """The names that `rate` asks for. One that has a default keeps it, unless the name is known."""
        known = list(dict.fromkeys(["u", "grad_u", "x", "t", *fields]))
        parameters = inspect.signature(self.rate).parameters.values()
        for parameter in parameters:
            named = parameter.kind not in (parameter.VAR_KEYWORD, parameter.VAR_POSITIONAL)
            if named and parameter.default is parameter.empty and parameter.name not in known:
                raise InputError(
                    f"the rate of a Reaction has the unknown argument {parameter.name!r}; "
                    f"{checks.suggestion(parameter.name, known)}"
                )
        if any(parameter.kind is parameter.VAR_KEYWORD for parameter in parameters):
            return known
        return [parameter.name for parameter in parameters if parameter.name in known]

    def form(self, u: Expr, v: Expr, context: Context) -> Form:
        own = {"u": u, "grad_u": ufl.grad(u), "x": context.x, "t": context.t}
        names = self.arguments(list(context.fields))
        rate = self.rate(**{name: context.fields[name] if name in context.fields else own[name] for name in names})
        if not isinstance(rate, numbers.Real | ufl.core.expr.Expr) or ufl.as_ufl(rate).ufl_shape:
            raise InputError(f"the rate of a Reaction must return a scalar UFL expression, not {rate!r:.80}")
        if rate == 0:  # UFL would drop the whole form
            rate = ufl.variable(ufl.as_ufl(0)) * u
        return -rate * v * context.mass_measure

    def __repr__(self) -> str:
        return "Reaction()"
