"""An operator's weak form, and what can be read from it."""

from collections.abc import Callable, Iterator, Mapping
from contextlib import ExitStack
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import ufl
from dolfinx import fem
from ufl.algorithms import estimate_total_polynomial_degree, expand_derivatives

from .. import checks
from ..backend import symbolic
from ..backend.cells import is_straight_simplex
from ..backend.guard import symbolic_in
from ..backend.numbers import kept_apart, lift_numbers
from ..backend.types import Expr, Form, Measure
from ..errors import InputError
from ..model.data import require_mesh
from ..model.problem import Problem
from ..model.symmetry import WEIGHTS, weight
from ..operators.base import Context, Operator, is_built_in
from ..operators.diffusion import Diffusion, is_linear_diffusion
from ..operators.reaction import Reaction
from ..parallel import together
from .masses import Masses
from .measures import AT_VERTICES
from .nodal import Variable

FACTOR, SIZE, FIELD_SIZES = range(3)
"""The entries of a form's `scales`: a factor on it all, the unit of its own u, and then that of each field."""
EPSILON, SLOPE, NEWTON = range(3)
"""The entries of a field's `softness`: negligible values of w and |∇w|, and 0 for Picard's iteration."""
_OFF_ZERO = 1e-6  # of the negligible value: how far `Diffusion`'s arguments are moved from 0
_ASKEW = (0.61, 0.53, 0.59)  # a direction that no symmetry of a problem singles out


@dataclass(frozen=True)
class Setting:
    """What the forms of one field are built from."""

    problem: Problem
    masses: Masses
    clock: fem.Constant
    softness: fem.Constant
    mass_measure: Measure
    velocity: Callable[[object], Expr]
    field_names: list[str]
    field_variable: Callable[[int], Variable]


class _Fields(Mapping[str, Expr]):
    def __init__(self, names: list[str], expression: Callable[[int], Expr]) -> None:
        self._names, self._expression = names, expression

    def __getitem__(self, name: str) -> Expr:
        if name not in self._names:
            known = checks.suggestion(str(name), self._names) if self._names else "only a Coupled problem has fields"
            raise InputError(f"an operator asks for the unknown field {name!r}; {known}")
        return self._expression(self._names.index(name))

    def __contains__(self, name: object) -> bool:
        return name in self._names

    def __iter__(self) -> Iterator[str]:
        return iter(self._names)

    def __len__(self) -> int:
        return len(self._names)


class WeakForm:
    """The residual and the Jacobians of one operator, as forms in variables of size 1.

    Every number is a constant, so the forms compile once, whatever the values.
    """

    def __init__(self, operator: Operator, variable: Variable, setting: Setting) -> None:
        self.operator, self.variable, self._setting = operator, variable, setting
        self._space, self._mesh = setting.problem.function_space, setting.problem.mesh
        self._scales = fem.Constant(self._mesh, np.ones(FIELD_SIZES + len(setting.field_names)))
        self.scales = self._scales.value
        self.units = {variable: SIZE}
        """The variables that it reads, each with the place of its unit in `scales`."""
        self._lags = False
        with together(self._mesh.comm):
            self.stated = self._stated(self._unlagged)
        expressions = symbolic.integrands(self.stated)
        self.inputs = symbolic.inputs(expressions) - {self._scales}
        tested = [symbolic.test_function_uses(expression) for expression in expressions]
        self.conservative = not any(by_value for by_value, _ in tested)
        """Whether it vanishes for v = 1."""
        self.has_flux = any(by_gradient for _, by_gradient in tested)
        self._degrees = [self._degree(expression) for expression in expressions]
        self.jacobians = self._differentiate()
        if not (self.jacobians or isinstance(operator, Reaction) or self._switches_on_u()):
            raise InputError(f"the form of operator {operator!r} does not depend on u; give a fixed term as source")
        self.jacobian_inputs = self.inputs & symbolic.inputs(
            expression for form in self.jacobians.values() for expression in symbolic.integrands(form)
        )
        self.unknowns = {one.function for one in self.units} | {setting.softness}
        self.linear = not (self.jacobian_inputs & self.unknowns or setting.softness in self.inputs)
        """Whether it is a matrix times its variables, plus a vector."""
        self.linear = self.linear and not self._switches_on_u()
        if self.has_flux and variable in self.jacobians and not (self.linear or self._lags or is_built_in(operator)):
            # It has marked no coefficient as lagged, so Picard's iteration freezes all that depends on the value of u.
            self.jacobians[variable] = symbolic.scale_trial_values(self.jacobians[variable], setting.softness[NEWTON])

    @cached_property
    def residual(self) -> Form:
        return self._finished(self.stated)

    def _unlagged(self, coefficient: Expr) -> Expr:
        self._lags |= self.variable.function in symbolic.inputs([ufl.as_ufl(coefficient)])
        return coefficient

    def _field(self, number: int) -> Expr:
        variable = self._setting.field_variable(number)
        return self._scales[self.units.setdefault(variable, FIELD_SIZES + number)] * variable.function

    def _nonzero(self) -> tuple[Expr, Expr]:
        w, size, softness = self.variable.function, self._scales[SIZE], self._setting.softness
        slope = ufl.grad(w) + _OFF_ZERO * softness[SLOPE] * ufl.as_vector(_ASKEW[: self._mesh.geometry.dim])
        slope *= ufl.sqrt(1 + softness[SLOPE] * softness[SLOPE] / ufl.inner(slope, slope))
        return size * (w + _OFF_ZERO * softness[EPSILON]), size * slope

    def _stated(self, lagged: Callable[[Expr], Expr]) -> Form:
        setting, size, name = self._setting, self._scales[SIZE], repr(self.operator)
        context = Context(
            x=ufl.SpatialCoordinate(self._mesh),
            t=setting.clock,
            epsilon=size * setting.softness[EPSILON],
            grad_epsilon=size * setting.softness[SLOPE],
            lagged=lagged,
            material=setting.problem.materials,
            fields=_Fields(setting.field_names, self._field),
            velocity=setting.velocity,
            nonzero=self._nonzero,
            mass_measure=setting.mass_measure,
        )
        v = ufl.TestFunction(self._space)
        is_ours = is_linear_diffusion(self.operator)
        with ExitStack() as tracing:
            if not is_ours:
                tracing.enter_context(symbolic_in(f"operator {name}", {setting.clock, self._scales}))
            if isinstance(self.operator, Diffusion | Reaction) or not is_built_in(self.operator):
                tracing.enter_context(kept_apart())
            form = self.operator.form(size * self.variable.function, v, context)
        if not isinstance(form, ufl.Form) or form.arguments() != (v,):
            raise InputError(f"operator {name} must return a form in v, such as inner(grad(u), grad(v)) * dx")
        if any(integral.integral_type() not in ("cell", "exterior_facet") for integral in form.integrals()):
            raise InputError(f"the form of operator {name} may integrate over dx and ds only")
        for expression in symbolic.integrands(form):
            require_mesh(f"a coefficient of operator {name}", expression, self._mesh)
        return form if is_ours else symbolic.map_integrands(form, expand_derivatives)

    def _differentiate(self) -> dict[Variable, Form]:
        field, earlier, softness = self.variable.function, self.variable.earlier, self._setting.softness
        frozen = ufl.Coefficient(self._space.ufl_function_space())

        def lagged(coefficient: Expr) -> Expr:
            # Newton's linearisation overshoots in the cells where the last iteration changed the gradient much.
            change, slope = ufl.grad(frozen - earlier), ufl.grad(frozen)
            square = ufl.inner(slope, slope) + softness[SLOPE] * softness[SLOPE]
            trust = softness[NEWTON] * square / (square + ufl.inner(change, change))
            return trust * coefficient + (1 - trust) * ufl.replace(ufl.as_ufl(coefficient), {field: frozen})

        if is_linear_diffusion(self.operator):  # UFL's differentiation would take a quarter of a small solve's time
            return {self.variable: symbolic.substitute(self.residual, field, ufl.TrialFunction(self._space))}
        form = self._finished(self._stated(lagged)) if self._lags else self.residual
        jacobians = {}
        for variable in self.units:
            trial = ufl.TrialFunction(variable.function.function_space)
            jacobian = expand_derivatives(ufl.derivative(form, variable.function, trial))
            if isinstance(jacobian, ufl.Form) and not jacobian.empty():
                jacobians[variable] = ufl.replace(jacobian, {frozen: field}) if self._lags else jacobian
        return jacobians

    def _switches_on_u(self) -> bool:
        """A step function of u has the derivative 0, but is not linear."""
        every = (node for expression in symbolic.integrands(self.stated) for node in symbolic.nodes(expression))
        conditions = [node for node in every if isinstance(node, ufl.classes.Condition)]
        return any(variable.function in symbolic.inputs(conditions) for variable in self.units)

    def _degree(self, integrand: Expr) -> dict[str, int]:
        """UFL's estimate of the quadrature degree, capped: it explodes for nonlinear coefficients."""
        if any(isinstance(c, ufl.Coefficient) and c.ufl_element().is_quadrature for c in symbolic.inputs([integrand])):
            return {}
        problem = self._setting.problem
        least = 0 if is_straight_simplex(self._mesh) else 2 * problem.degree
        degree = min(max(estimate_total_polynomial_degree(integrand), least), 2 * problem.degree + 2)
        return {"quadrature_degree": degree + WEIGHTS[problem.symmetry][1]}

    def _finished(self, form: Form) -> Form:
        """With the factor and the weight of a symmetry, and with one quadrature for the residual and its Jacobian."""
        integrals = []
        lifted = lift_numbers(symbolic.integrands(form), self._mesh)
        for integral, integrand, degree in zip(form.integrals(), lifted, self._degrees, strict=True):
            lumped = integral.metadata() == AT_VERTICES and integral.integral_type() == "cell"
            density = self._setting.masses.vertex_weight if lumped else weight(self._space)
            integrand = self._scales[FACTOR] * density * integrand
            integrals.append(integral.reconstruct(integrand, metadata=degree | integral.metadata()))
        return ufl.Form(integrals)
