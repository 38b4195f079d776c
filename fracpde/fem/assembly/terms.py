"""A term is one summand of N[u]. It is compiled here, and evaluated in the quickest way that is sound."""

import math
from collections.abc import Sequence
from functools import cached_property
from typing import NamedTuple

import numpy as np
import ufl
from dolfinx import fem

from ...backend import jit
from ...backend.cells import assembled
from ...backend.integrals import mixes_rules
from ...backend.reductions import bounds
from ...backend.symbolic import Watch, uses
from ...backend.types import CompiledForm, Expr, Mat
from ...checks import Array
from ...errors import InputError, Unsuitable
from ...notices import log
from ..base.matrices import SAME, Layout, assemble_into
from .fluxes import FluxKernel, flux_kernel
from .forms import FACTOR, SIZE, WeakForm
from .nodal import Variable

_LARGEST_LOG = 709.0
_HIGH_LEVEL = 10.0  # times the range of a variable
_SAFE_LOG = 140.0  # of a power of u: its square, times a negligible value's, stays within floating point
_MOST_CONTRAST = 1e6  # in a stiffness matrix; past it, the rounding in a stiff row outweighs the flux in a soft one


def _exp(x: float) -> float:
    return math.exp(min(x, _LARGEST_LOG))


class _KeptMatrix(NamedTuple):
    """A linear term had this matrix at one revision of its inputs."""

    matrix: Mat
    revision: int
    stiffness: Array  # its diagonal over that of the mass
    extremes: tuple[float, float]  # of the stiffness, on any rank


class Term:
    """A term gives its residual, its Jacobian, and those of its operator's declarations that have not been refuted."""

    def __init__(self, weak: WeakForm, fixed: set[Expr], layout: Layout, anchored: bool, splits: bool = True) -> None:
        """The `fixed` inputs cannot change. The field is `anchored` if something else than N holds its mean."""
        self.weak, self.operator, self.variable, operator = weak, weak.operator, weak.variable, weak.operator
        self._layout, self._anchored, shortcuts = layout, anchored, weak.setting.shortcuts
        self._fixed, self._splits = fixed, splits
        if operator.homogeneous and operator.gamma is None:
            raise InputError(f"operator {operator!r} is declared homogeneous, so it must give its gamma")
        self.gamma, self.homogeneous = operator.gamma, operator.homogeneous and len(weak.units) == 1
        self.symmetric, self.keeps_matrices = operator.symmetric and shortcuts, weak.linear and shortcuts
        self.changing = weak.inputs - weak.unknowns - fixed  # t, and the user's own functions and constants
        self._obstacle = "shortcuts=False" if not shortcuts else "its data may change" if self.changing else ""
        self.watch = Watch(self.changing & weak.jacobian_inputs if weak.linear else (), layout.comm)
        self._kept: dict[Variable, _KeptMatrix] = {}
        self._sink: _KeptMatrix | None = None
        self.compiled = {variable: jit.form(form, splits) for variable, form in weak.jacobians.items()}
        self._factor, self.gains = 1.0, dict.fromkeys(weak.units, 1.0)  # on a linear term's constant part and matrices

    @cached_property
    def _residual(self) -> CompiledForm:
        return jit.form(self.weak.residual, self._splits)

    @cached_property
    def _stored(self) -> "Term | None":
        weak = self.weak.as_in_checkpoints()
        is_mixed = mixes_rules(weak.residual)
        differs = is_mixed or weak is not self.weak
        return Term(weak, self._fixed, self._layout, self._anchored, splits=not is_mixed) if differs else None

    def as_in_checkpoints(self) -> "Term":
        """Return the term, with its present scaling, as a checkpoint knows it: with all its rules in one kernel."""
        term = self._stored or self
        term.gains, term._factor = self.gains, self._factor
        return term

    @cached_property
    def _by_matrix(self) -> bool:
        """In k (a − b) the difference must come first, or mass would leak. So only one variable is taken this way."""
        if reason := self._obstacle_to_a_matrix():
            log.info("the residual of %r comes from no kept matrix: %s", self.operator, reason)
        else:
            log.info("the residual of %r comes from a kept matrix", self.operator)
        return not reason

    def _obstacle_to_a_matrix(self) -> str:
        weak = self.weak
        if self._obstacle or not weak.linear:
            return self._obstacle or "it is not linear"
        if len(weak.units) > 1:
            return "it reads another field"
        if weak.has_flux and not (self._anchored and self.compiled):
            return "the rounding in its rows would move the mean of u"
        for variable in self.compiled:
            least, most = bounds(self._layout.comm, np.abs(self._layout.diagonal(self.matrix(variable))))
            if weak.has_flux and weak.conservative and most > _MOST_CONTRAST * least:
                return "the rounding in its stiff rows would outweigh the flux in the soft ones"
        return ""

    @cached_property
    def _kernel(self) -> FluxKernel | None:
        try:
            if self._obstacle:
                raise Unsuitable(self._obstacle)
            kernel = flux_kernel(self.weak, self._residual)
        except Unsuitable as reason:
            log.info("the residual of %r comes from its UFL form: %s", self.operator, reason)
            return None
        log.info("the residual of %r comes from compiled fluxes", self.operator)
        return kernel

    @cached_property
    def _at_zero(self) -> Array:
        with self.weak.scaled_by(0.0):
            return assembled(self.variable.function, self._residual)

    def _assembled(self, kept: _KeptMatrix | None, form: CompiledForm, columns: int) -> _KeptMatrix:
        """Assemble a form with no scaling, unless the matrix that was kept is still up to date."""
        revision = self.watch.revision()
        if kept and kept.revision == revision:
            return kept
        with self.weak.scaled_by(1.0):
            matrix = assemble_into(kept.matrix if kept else self.weak.setting.new_block(columns), form)
        is_square = columns == self.variable.field
        stiffness = self._layout.diagonal(matrix) / self.weak.setting.mass.diagonal if is_square else np.zeros(0)
        return _KeptMatrix(matrix, revision, np.abs(stiffness), bounds(self._layout.comm, stiffness))

    def matrix(self, variable: Variable) -> Mat:
        """Return the derivative of a linear term by a variable, with no scaling."""
        self._kept[variable] = self._assembled(self._kept.get(variable), self.compiled[variable], variable.field)
        return self._kept[variable].matrix

    def scale(self, log_factor: float, log_sizes: Sequence[float]) -> None:
        """Let the term stand for e^log_factor · N, where w = 1 in each field stands for u = e^log_size."""
        scales, own = self.weak.scales, log_sizes[self.variable.field]
        scales[FACTOR] = self._factor = _exp(log_factor)
        for variable, place in self.weak.units.items():
            log_unit = variable.map.power * log_sizes[variable.field]
            scales[place], self.gains[variable] = _exp(log_unit), _exp(log_factor + log_unit)
        if self.homogeneous and (gamma := self.operator.gamma):
            extreme = max(abs(own) * max(gamma, self.variable.map.power), abs(log_factor) / 3) > _SAFE_LOG
            if extreme:
                scales[FACTOR], scales[SIZE] = _exp(log_factor + gamma * own), 1.0

    def add_to(self, vector: Array) -> None:
        """Add this rank's share of the residual to `vector`, which has room for ghosts."""
        if self._by_matrix:
            owned = vector[: self._layout.size]
            for variable, kept in self._kept.items():  # one, or none for a term that does not read u
                owned += self.gains[variable] * self._layout.times(kept.matrix, self._felt(variable))
            if not self.weak.proportional:
                owned += self._factor * self._at_zero
        elif self._kernel:
            self._kernel.add_to(vector, self.variable.function.x.array)
        else:
            fem.assemble_vector(vector, self._residual)

    def _felt(self, variable: Variable) -> Array:
        """Take a high level off values that enter only by their gradient, or the matrix's rounding acts as a source."""
        if variable is not self.variable or self.weak.reads_value:
            return variable.values
        low, high = bounds(self._layout.comm, variable.values)
        return variable.values - low if _HIGH_LEVEL * (high - low) < abs(low) else variable.values

    def stiffness(self, slopes: Array | float) -> Array | float | None:
        """Return local sizes of the Jacobian at the last residual, beside a mass of 1, or None if they are unknown.

        `slopes` are those of its variable by w.
        """
        if not self.weak.linear:
            return self._kernel.stiffness if self._kernel and self.variable.map.is_identity else None
        if not self.keeps_matrices or len(self.weak.units) > 1:
            return None
        if self.variable not in self.compiled:
            return 0.0
        if not (kept := self._kept.get(self.variable)) or kept.revision != self.watch.revision():
            return None
        largest = max(-kept.extremes[0], kept.extremes[1])
        return self.gains[self.variable] * slopes * (largest if isinstance(slopes, float) else kept.stiffness)

    @cached_property
    def _sink_form(self) -> CompiledForm | None:
        """These are the integrals of the Jacobian that can make or remove mass, if they are all of the kind c u v."""
        jacobian = self.weak.jacobians[self.variable]
        test, trial = jacobian.arguments()
        sinks = [one for one in jacobian.integrals() if uses([one.integrand()], test)[0]]
        has_gradient = any(uses([one.integrand()], argument)[1] for one in sinks for argument in (test, trial))
        return jit.form(ufl.Form(sinks)) if sinks and not has_gradient else None

    def may_grow(self) -> bool:
        """Say whether some mode could grow under this term. None does under a divergence, or under c u with c ≥ 0."""
        weak = self.weak
        if len(weak.units) > 1 or weak.conservative or not (weak.linear and self.compiled):
            return len(weak.units) > 1 or not weak.conservative
        if self._sink_form is None:
            return True
        if weak.has_flux:
            self._sink = self._assembled(self._sink, self._sink_form, self.variable.field)
        else:
            self.matrix(self.variable)
        return (self._sink or self._kept[self.variable]).extremes[0] < 0


def assemble_jacobian(matrix: Mat, terms: Sequence[Term], variable: Variable) -> Mat:
    """Put the derivative of some terms by one variable into `matrix`."""
    terms = [term for term in terms if variable in term.weak.jacobians]
    assemble_into(matrix, *(term.compiled[variable] for term in terms if not term.keeps_matrices))
    for term in terms:
        if term.keeps_matrices:
            matrix.axpy(term.gains[variable], term.matrix(variable), SAME)
    return matrix
