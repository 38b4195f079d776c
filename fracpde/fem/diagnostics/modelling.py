"""Some equations are solved as they are stated, and yet are not what their author is likely to have meant."""

from contextlib import suppress
from itertools import combinations

import numpy as np
import ufl
from ufl.algorithms import expand_derivatives

from ...backend import symbolic
from ...backend.integrals import entities_of
from ...backend.reductions import anywhere, bounds
from ...backend.types import Expr
from ...model.data import evaluate
from ...notices import Notices
from ...timestepping.kernels import VariableOrder, are_proportional
from ..assembly.field import Field

_MOMENTS = np.union1d(np.geomspace(1e-12, 1, 25), np.linspace(0.01, 1, 100))  # as shares of the run


def warn_of_lost_terms(field: Field, notices: Notices) -> None:
    """DOLFINx assembles these integrals without complaint, but all or part of what they stand for is missing."""
    for load in (load for load in field.forcing.loads if load.form is not None):
        integrands = symbolic.integrands(symbolic.map_integrands(load.form, expand_derivatives))
        if any(map(_is_piecewise_linear, set().union(*map(symbolic.differentiated_twice, integrands)))):
            notices.add(
                f"the {load.name} holds a second derivative of a Function of degree 1, which is 0 in each cell, so it "
                "is lost; give that Function degree 2, or integrate by parts in an operator of your own"
            )
    for term in field.terms[: len(field.terms) - len(field.exchanges)]:
        unknowns = {*term.weak.unknowns, *term.weak.stated.arguments()}
        for integral in term.weak.stated.integrals():
            curved = symbolic.differentiated_twice(integral.integrand())
            if curved & unknowns or any(map(_is_piecewise_linear, curved)):
                notices.add(
                    f"operator {term.operator!r} holds a second derivative, which the elements have only inside each "
                    "cell, so the result may be wrong however fine the mesh; integrate by parts, and state a fourth "
                    "order as two Coupled fields. If those cancel, or the term is a stabiliser such as SUPG, "
                    "filter this warning"
                )
            entities = entities_of(integral)
            if entities is not None and not anywhere(field.comm, entities.size > 0):
                measure, kind = ("dx", "cell") if integral.integral_type() == "cell" else ("ds", "outer facet")
                notices.add(
                    f"operator {term.operator!r} integrates over {measure}({integral.subdomain_id()}), but that tag "
                    f"marks no {kind}, so the term does nothing; check the tags, or remove the term"
                )


def _is_piecewise_linear(expression: Expr) -> bool:
    return isinstance(expression, ufl.Coefficient) and expression.ufl_element().embedded_subdegree == 1


def warn_of_unequal_orders(field: Field, notices: Notices, end: float) -> None:
    """With D^α(x) u = −div F, the flux that leaves one region enters the next under another derivative."""
    if any(term.weak.has_flux for term in field.terms) and _has_unequal_orders(field, end):
        notices.add(
            "the order differs between places that exchange mass, so mass is not conserved, even in a sealed body: "
            "the flux that leaves one place is stored under another derivative in the next. If that is the model "
            "that you mean, filter this warning"
        )


def _has_unequal_orders(field: Field, end: float) -> bool:
    mass, problem = field.mass, field.problem
    free = np.where(field.free, np.arange(field.free.size), np.nan)  # the number of each unknown that is not fixed
    for (one, its_dofs), (other, other_dofs) in combinations(mass.each(mass.parts), 2):
        meet = anywhere(field.comm, np.isin(free[its_dofs], free[other_dofs]).any())
        if meet and not are_proportional(one.kernel, other.kernel):
            return True
    for part, dofs in mass.each(mass.parts):
        if isinstance(part.kernel, VariableOrder) and not problem.has_dirichlet:  # there its user counts on the mass
            x = problem.points[: field.layout.size][dofs].T
            for t in (end * _MOMENTS).tolist():
                values = np.zeros(0)
                with suppress(Exception):  # if it fails, the run will say so
                    values = np.ravel(evaluate("order", part.kernel.order, x, t))
                low, high = bounds(field.comm, values)
                if high > low:
                    return True
    return False
