"""One summand of N[u], compiled."""

from collections.abc import Callable
from typing import Any

import numpy as np
import ufl
from dolfinx import fem

from ..backend import jit
from ..checks import Array
from ..errors import InputError
from ..operators.base import Context, Operator
from ..parallel import together

FACTOR, SIZE, EPSILON, SLOPE, TIME, NEWTON = range(6)


def lumping(kind: str, mesh: Any, lumped: bool, **options: Any) -> Any:
    """The measure "dx" or "ds", with its quadrature points at the vertices if the mass is lumped."""
    nodal = lumped and (kind == "dx" or mesh.topology.dim > 1)
    metadata = {"quadrature_rule": "vertex", "quadrature_degree": 1} if nodal else {}
    return ufl.Measure(kind, domain=mesh, metadata=metadata, **options)


class Term:
    """The residual and Jacobian of one operator, times a factor, as forms in `field`, which is of size 1.

    Every number that changes during a run is an entry of `numbers`, so the forms compile once.
    """

    def __init__(self, operator: Operator, field: Any, earlier: Any, material: Callable, lumped: bool) -> None:
        if operator.homogeneous and operator.gamma is None:
            raise InputError(f"operator {operator!r} is declared homogeneous, so it must give its gamma")
        self.operator, self.field, self._material, self._lumped = operator, field, material, lumped
        space = field.function_space
        self._constant = constant = fem.Constant(space.mesh, np.ones(6))
        self.numbers = constant.value
        frozen = ufl.Coefficient(space.ufl_function_space())

        def lagged(coefficient: Any) -> Any:
            # Newton's linearisation overshoots in the cells where the last iteration changed the gradient much.
            change, slope = ufl.grad(frozen - earlier), ufl.grad(frozen)
            square = ufl.inner(slope, slope) + constant[SLOPE] * constant[SLOPE]
            trust = constant[NEWTON] * square / (square + ufl.inner(change, change))
            return trust * coefficient + (1 - trust) * ufl.replace(coefficient, {field: frozen})

        with together(space.mesh.comm):
            residual, linearised = self._form(lambda coefficient: coefficient), self._form(lagged)
        degrees = [_degree(integral, space) for integral in residual.integrals()]
        jacobian = ufl.derivative(self._finish(linearised, degrees), field, ufl.TrialFunction(space))
        jacobian = ufl.replace(ufl.algorithms.expand_derivatives(jacobian), {frozen: field})
        if jacobian.empty():
            raise InputError(f"the form of operator {operator!r} does not depend on u; give a fixed term as source")
        self.residual, self.jacobian = jit.form(self._finish(residual, degrees)), jit.form(jacobian)
        # Packing the field ourselves is three times quicker, and simple when it is the form's only coefficient.
        self._packed = fem.pack_coefficients(self.residual)
        self._cell_dofs = None
        if residual.coefficients() == (field,) and [
            (i.integral_type(), i.subdomain_id()) for i in residual.integrals()
        ] == [("cell", "everywhere")]:
            (self._values,) = self._packed.values()
            self._cell_dofs = space.dofmap.list[: len(self._values)].astype(np.intp)

    def _form(self, lagged: Callable) -> Any:
        w, constant, space = self.field, self._constant, self.field.function_space
        size = 1 if self.operator.homogeneous else constant[SIZE]
        slope = ufl.grad(w) + 1e-6 * constant[SLOPE] * ufl.as_vector([0.61, 0.53, 0.59][: space.mesh.geometry.dim])
        slope *= ufl.sqrt(1 + constant[SLOPE] * constant[SLOPE] / ufl.inner(slope, slope))
        context = Context(
            x=ufl.SpatialCoordinate(space.mesh),
            t=constant[TIME],
            epsilon=size * constant[EPSILON],
            grad_epsilon=size * constant[SLOPE],
            lagged=lagged,
            _nonzero=(size * (w + 1e-6 * constant[EPSILON]), size * slope),
            material=self._material,
            _mass_measure=lumping("dx", space.mesh, self._lumped),
        )
        v = ufl.TestFunction(space)
        form = self.operator.form(size * w, v, context)
        if not isinstance(form, ufl.Form) or form.arguments() != (v,):
            raise InputError(
                f"operator {self.operator!r} must return a form in v, such as inner(grad(u), grad(v)) * dx"
            )
        if any(integral.integral_type() not in ("cell", "exterior_facet") for integral in form.integrals()):
            raise InputError(f"the form of operator {self.operator!r} may integrate over dx and ds only")
        return form

    def _finish(self, form: Any, degrees: list[dict[str, int]]) -> Any:
        """Apply the factor, and give the residual and its Jacobian the same quadrature."""
        return ufl.Form(
            [
                integral.reconstruct(
                    self._constant[FACTOR] * integral.integrand(), metadata=degree | integral.metadata()
                )
                for integral, degree in zip(form.integrals(), degrees, strict=True)
            ]
        )

    def add_to(self, vector: Array) -> None:
        """Add this rank's share of the residual to `vector`, which has room for ghosts."""
        if self._cell_dofs is None:
            fem.assemble_vector(vector, self.residual)
        else:
            self.field.x.array.take(self._cell_dofs, out=self._values, mode="clip")
            fem.assemble_vector(vector, self.residual, None, self._packed)


def _degree(integral: Any, space: Any) -> dict[str, int]:
    """UFL's estimate of the quadrature degree, capped: it explodes for nonlinear coefficients."""
    integrand = ufl.algorithms.expand_derivatives(integral.integrand())
    if any(c.ufl_element().is_quadrature for c in ufl.algorithms.extract_coefficients(integrand)):
        return {}
    estimate = ufl.algorithms.estimate_total_polynomial_degree(integrand)
    curved = not space.mesh.ufl_domain().is_piecewise_linear_simplex_domain()
    element_degree = space.ufl_element().degree
    return {"quadrature_degree": min(max(estimate, 2 * element_degree * curved), 2 * element_degree + 2)}
