"""Transport by a given flow."""

import ufl

from ..backend.types import Expr, Form
from .base import Context, Operator, SolverHints
from .tracing import names_the_solution, traced


class Advection(Operator):
    """div(v u). The `velocity` is a number in 1-D, a vector, a `Function`, UFL, a function of x or of (x, t), or a
    dictionary of those by region. A function that names `u`, `grad_u` or a coupled field is traced in UFL.

    Where the flow leaves, it carries u out. Where it enters, `Neumann` and `Robin` give the total flux, and a part
    with no condition lets nothing in. The solver stabilises it wherever the mesh is too coarse for the flow.
    """

    lumped = True
    solver_hints = SolverHints(is_flow=True)  # for a subclass with a form of its own

    def __init__(self, velocity: object) -> None:
        self.velocity = velocity

    def form(self, u: Expr, v: Expr, context: Context) -> Form:
        given = self.velocity
        if callable(given) and not isinstance(given, ufl.core.expr.Expr) and names_the_solution(given, context):
            given = traced("velocity", given, (), {"u": u, "grad_u": ufl.grad(u)}, context)
        velocity = context.velocity(given)
        leaving = ufl.max_value(ufl.dot(velocity, ufl.FacetNormal(ufl.domain.extract_unique_domain(v))), 0)
        return -u * ufl.dot(velocity, ufl.grad(v)) * ufl.dx + leaving * u * v * ufl.ds

    def __repr__(self) -> str:
        return "Advection()"
