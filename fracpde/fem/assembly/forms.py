"""An operator's weak form is traced here, and all that the solver needs to know is read from it."""

from collections import UserDict
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from copy import copy
from dataclasses import dataclass
from functools import cached_property, partial

import numpy as np
import ufl
from dolfinx import fem
from dolfinx.mesh import MeshTags
from ufl.algorithms import estimate_total_polynomial_degree, expand_derivatives

from ... import checks
from ...backend import symbolic
from ...backend.cells import is_straight_simplex
from ...backend.guard import ZERO_TERM, ChangingConstant, refuse_comparison_as_number, symbolic_in
from ...backend.internals import apply_derivatives
from ...backend.numbers import lift_numbers
from ...backend.types import Expr, Form, Mat, Material, Measure
from ...errors import InputError
from ...model.data import require_mesh
from ...model.meshes import ASKEW
from ...model.problem import Problem
from ...model.symmetry import WEIGHTS, weight
from ...operators.base import Context, Operator
from ...parallel import together
from ..base.measures import AT_VERTICES
from .flows import Flows
from .memory import MassTerm
from .nodal import Variable
from .singularities import Iterates, guarded, needs_bounds

FACTOR, SIZE, FIELD_SIZES = range(3)
"""These index a form's `scales`: a factor on it all, the unit of its own u, and then that of each field."""
EPSILON, SLOPE, NEWTON = range(3)
"""These index a field's `regularisation`: negligible values of w and |∇w|, and 0 for Picard's iteration."""
_OFF_ZERO = 1e-6  # of the negligible value: how far `Diffusion`'s arguments are moved from 0


@dataclass(frozen=True)
class Setting:
    """The forms of one field are built from these."""

    problem: Problem
    mass: MassTerm
    time: fem.Constant
    regularisation: fem.Constant
    mass_measure: Measure
    flows: Flows
    fields: Mapping[str, Callable[[], Variable]]  # each gives the u of a coupled field
    new_block: Callable[[int], Mat]  # makes a matrix with the columns of that field
    shortcuts: bool


class _CoupledFields(UserDict[str, Expr]):
    """Each entry is made only when an operator asks for it, which shows what fields the operator reads."""

    def __getitem__(self, name: str) -> Expr:
        if name not in self.data:
            known = checks.suggestion(str(name), self.data) if self.data else "only a Coupled problem has fields"
            raise InputError(f"an operator asks for the unknown field {name!r}; {known}")
        return self.data[name]()


def _has_own_rule(integrand: Expr) -> bool:
    """A material that is a function of x is known only at its own quadrature points, which overrule any measure's."""
    return any(isinstance(c, ufl.Coefficient) and c.ufl_element().is_quadrature for c in symbolic.inputs([integrand]))


def _is_lumped(integral: ufl.Integral) -> bool:
    if integral.metadata().get("quadrature_rule") != "vertex" or integral.integral_type() != "cell":
        return False
    return not _has_own_rule(integral.integrand()) and ufl.Form([integral]).arguments()[0].ufl_element().degree == 1


def _is_lumped_in_checkpoints(integral: ufl.Integral) -> bool:
    return integral.metadata() == AT_VERTICES and integral.integral_type() == "cell"


class WeakForm:
    """It holds the residual and the Jacobians of one operator, as forms in variables of size 1.

    Every number is a constant, so the forms compile once, whatever the values.
    """

    def __init__(self, operator: Operator, variable: Variable, setting: Setting) -> None:
        self.operator, self.variable, self.setting = operator, variable, setting
        self._space, self._mesh = setting.problem.function_space, setting.problem.mesh
        self._scales = ChangingConstant(self._mesh, np.ones(FIELD_SIZES + len(setting.fields)))
        self.scales = self._scales.value
        self.units = {variable: SIZE}  # the variables that it reads, each with the place of its unit in `scales`
        self._lags, self._materials, self._is_lumped = False, list[Expr](), _is_lumped
        self._stand_ins: dict[Expr, Expr] = {}
        with together(self._mesh.comm):
            self.stated = self._stated(self._unlagged)
        self.materials = [one for one in self._materials if not {setting.time, self._scales} & symbolic.inputs([one])]
        """It asks for these in one call. Those that read t or a field are left out."""
        expressions = symbolic.integrands(self.stated)
        self.inputs = symbolic.inputs(expressions) - {self._scales}
        by_value, self.has_flux = symbolic.uses(expressions, self.stated.arguments()[0])
        self.conservative = not by_value  # it vanishes for v = 1
        self.reads_value = symbolic.uses(expressions, variable.function)[0]  # and not only the gradient of u
        is_alone = len(self.units) == 1 and setting.regularisation not in self.inputs  # then it may be a matrix times w
        self.proportional = is_alone and all(symbolic.is_proportional(one, variable.function) for one in expressions)
        self._degrees = [self._degree(expression) for expression in expressions]
        self._bounds = {one.function: one.bounds for one in self.units}
        self.is_guarded = not self.proportional and any(needs_bounds(one, self._bounds) for one in expressions)
        self.jacobians = self._differentiate()
        if not (self.jacobians or operator.solver_hints.may_ignore_u or self.switches_on_u):
            raise InputError(f"the form of operator {operator!r} does not depend on u; give a fixed term as source")
        derivatives = [one for form in self.jacobians.values() for one in symbolic.integrands(form)]
        self.jacobian_inputs = self.inputs & symbolic.inputs(derivatives)
        self.unknowns = {one.function for one in self.units} | {setting.regularisation}
        is_curved = self.jacobian_inputs & self.unknowns or setting.regularisation in self.inputs
        self.linear = not (is_curved or self.switches_on_u)  # it is a matrix times its variables, plus a vector
        if self.has_flux and variable in self.jacobians and not (self.linear or self._lags):
            # It has marked no coefficient as lagged, so Picard's iteration freezes all that depends on the value of u.
            trial = ufl.TrialFunction(self._space)
            frozen = {trial: setting.regularisation[NEWTON] * trial, ufl.grad(trial): ufl.grad(trial)}
            self.jacobians[variable] = symbolic.substituted(self.jacobians[variable], frozen)

    @contextmanager
    def scaled_by(self, size: float) -> Iterator[None]:
        """Within the block, the forms have no factor, and every variable is multiplied by `size`."""
        saved = self.scales.copy()
        self.scales[:], self.scales[FACTOR] = size, 1.0
        yield
        self.scales[:] = saved

    @cached_property
    def residual(self) -> Form:
        return self._finished(self.stated)

    def as_in_checkpoints(self) -> "WeakForm":
        """A checkpoint has nodal velocities, and its own rule for which integrals get a symmetry's lumped weight."""
        agree = (_is_lumped(one) == _is_lumped_in_checkpoints(one) for one in self.stated.integrals())
        nodal = {finer: one for finer, one in self.setting.flows.nodal.items() if finer in self.inputs}
        if not nodal and (not self.setting.problem.symmetry or all(agree)):
            return self
        stored = copy(self)
        stored._is_lumped, stored._stand_ins = _is_lumped_in_checkpoints, nodal
        stored.stated = stored._stated(stored._unlagged) if nodal else self.stated
        stored._degrees = [stored._degree(one) for one in symbolic.integrands(stored.stated)]
        stored.residual = stored._finished(stored.stated)
        stored.jacobians = stored._differentiate()
        return stored

    def _unlagged(self, coefficient: Expr) -> Expr:
        self._lags |= self.variable.function in symbolic.inputs([ufl.as_ufl(coefficient)])
        return coefficient

    def _material(self, value: Material, name: str = "diffusivity") -> Expr:
        self._materials.append(self.setting.problem.materials(value, name))
        return self._materials[-1]

    def _field(self, name: str) -> Expr:
        variable = self.setting.fields[name]()
        return self._scales[self.units.setdefault(variable, FIELD_SIZES + variable.field)] * variable.function

    def _nonzero(self) -> tuple[Expr, Expr]:
        w, size, regularisation = self.variable.function, self._scales[SIZE], self.setting.regularisation
        slope = ufl.grad(w) + _OFF_ZERO * regularisation[SLOPE] * ufl.as_vector(ASKEW[: self._mesh.geometry.dim])
        slope *= ufl.sqrt(1 + regularisation[SLOPE] * regularisation[SLOPE] / ufl.inner(slope, slope))
        return size * (w + _OFF_ZERO * regularisation[EPSILON]), size * slope

    def _stated(self, lagged: Callable[[Expr], Expr]) -> Form:
        setting, size, name = self.setting, self._scales[SIZE], repr(self.operator)
        epsilon, grad_epsilon = (size * setting.regularisation[place] for place in (EPSILON, SLOPE))
        fields = _CoupledFields({field: partial(self._field, field) for field in setting.fields})
        x, u, v = ufl.SpatialCoordinate(self._mesh), size * self.variable.function, ufl.TestFunction(self._space)
        helpers = lagged, self._material, fields, setting.flows.velocity, self._nonzero, setting.mass_measure
        context = Context(x, setting.time, epsilon, grad_epsilon, *helpers, call=(self.operator, u))
        with symbolic_in(f"operator {name}"):
            form = self.operator.form(u, v, context)
        if not isinstance(form, ufl.Form) or form.arguments() != (v,):
            example = "such as inner(grad(u), grad(v)) * dx"
            raise InputError(f"operator {name} must return a form in v, {example}. {ZERO_TERM}")
        if any(integral.integral_type() not in ("cell", "exterior_facet") for integral in form.integrals()):
            raise InputError(f"the form of operator {name} may integrate over dx and ds only")
        for integral in form.integrals():
            self._require_own_tags(integral.subdomain_data())
        for expression in symbolic.integrands(form):
            require_mesh(f"a coefficient of operator {name}", expression, self._mesh)
            refuse_comparison_as_number(f"operator {name}", expression)
        form = symbolic.map_integrands(form, expand_derivatives)
        if not all(symbolic.is_linear_in(one, v) for one in symbolic.integrands(form)):
            raise InputError(
                f"the form of operator {name} must be linear in v; give each summand one v, or one grad(v)"
            )
        return symbolic.substituted(form, self._stand_ins) if self._stand_ins else form

    def _require_own_tags(self, tags: object) -> None:
        """DOLFINx would read the numbers of another mesh's cells and facets as this one's."""
        dim = self._mesh.topology.dim
        cells = self._mesh.topology.index_map(dim).size_global
        if isinstance(tags, MeshTags) and tags.topology.index_map(dim).size_global != cells:
            raise InputError(
                f"the tags in a measure of operator {self.operator!r} belong to another mesh, as they do once converge "
                "has refined it; make them inside `form`, on the mesh of v, or use a ufl.conditional in context.x"
            )

    def _differentiate(self) -> dict[Variable, Form]:
        field, earlier, regularisation = self.variable.function, self.variable.earlier, self.setting.regularisation
        frozen = ufl.Coefficient(self._space.ufl_function_space())
        self._bounds[frozen] = self.variable.bounds

        def lagged(coefficient: Expr) -> Expr:
            # Newton's linearisation overshoots in the cells where the last iteration changed the gradient much.
            change, slope = ufl.grad(frozen - earlier), ufl.grad(frozen)
            square = ufl.inner(slope, slope) + regularisation[SLOPE] * regularisation[SLOPE]
            trust = regularisation[NEWTON] * square / (square + ufl.inner(change, change))
            return trust * coefficient + (1 - trust) * ufl.replace(ufl.as_ufl(coefficient), {field: frozen})

        if self.proportional and not self._lags:  # UFL's differentiation would take a quarter of a small solve's time
            return {self.variable: symbolic.substituted(self.residual, {field: ufl.TrialFunction(self._space)})}
        freezes = self._lags or self.is_guarded
        stated = self._stated(lagged) if self._lags else self.stated
        form = self._finished(stated, Iterates(field, frozen, earlier)) if freezes else self.residual
        jacobians = {}
        for variable in self.units:
            trial = ufl.TrialFunction(variable.function.function_space)
            jacobian = apply_derivatives(ufl.derivative(form, variable.function, trial))
            if isinstance(jacobian, ufl.Form) and not jacobian.empty():
                jacobians[variable] = symbolic.substituted(jacobian, {frozen: field}) if freezes else jacobian
        return jacobians

    @cached_property
    def switches_on_u(self) -> bool:
        """A step function of u has the derivative 0, but is not linear."""
        every = (node for expression in symbolic.integrands(self.stated) for node in symbolic.nodes(expression))
        conditions = [node for node in every if isinstance(node, ufl.classes.Condition)]
        return any(variable.function in symbolic.inputs(conditions) for variable in self.units)

    @cached_property
    def has_unlumped_rate(self) -> bool:
        """Say whether a term in u with no derivative is left unlumped beside a lumped mass, and so can undershoot."""
        u, v = self.variable.function, self.stated.arguments()[0]
        unlumped = [one.integrand() for one in self.stated.integrals_by_type("cell") if not _is_lumped(one)]
        by_value = (symbolic.uses([one], u)[0] and symbolic.uses([one], v)[0] for one in unlumped)
        return self.setting.mass.lumped and any(by_value)

    def _degree(self, integrand: Expr) -> dict[str, int]:
        """Return UFL's estimate of the quadrature degree, capped because it explodes for nonlinear coefficients."""
        if _has_own_rule(integrand):
            return {}
        problem = self.setting.problem
        least = 0 if is_straight_simplex(self._mesh) else 2 * problem.degree
        degree = min(max(estimate_total_polynomial_degree(integrand), least), 2 * problem.degree + 2)
        return {"quadrature_degree": degree + WEIGHTS[problem.symmetry][1]}

    def _finished(self, form: Form, iterates: Iterates | None = None) -> Form:
        """Put in the factor and the weight of a symmetry, and one quadrature for the residual and its Jacobian."""
        integrals = []  # one with no subdomain data borrows that of another, as in DOLFINx
        shared = {one.integral_type(): one.subdomain_data() for one in form.integrals() if one.subdomain_data()}
        epsilon = self.setting.regularisation[EPSILON]
        safe = symbolic.integrands(form)
        safe = safe if self.proportional else [guarded(one, self._bounds, epsilon, iterates) for one in safe]
        lifted = lift_numbers(safe, self._mesh)
        for integral, integrand, degree in zip(form.integrals(), lifted, self._degrees, strict=True):
            density = self.setting.mass.vertex_weight if self._is_lumped(integral) else weight(self._space)
            integrand = self._scales[FACTOR] * density * integrand
            data = integral.subdomain_data() or shared.get(integral.integral_type())
            metadata = degree | integral.metadata()
            integrals.append(integral.reconstruct(integrand, subdomain_data=data, metadata=metadata))
        return ufl.Form(integrals)
