"""One summand of N[u], compiled, with the quickest sound way to evaluate it."""

import math
from collections.abc import Callable, Sequence
from functools import cached_property

import numpy as np
from dolfinx import fem

from ..backend import jit
from ..backend.cells import assembled
from ..backend.reductions import bounds
from ..backend.symbolic import Watch
from ..backend.types import CompiledForm, Expr, Mat
from ..checks import Array
from ..errors import InputError
from ..operators.base import is_built_in
from ..operators.diffusion import Diffusion
from ..operators.reaction import Reaction
from .fluxes import FluxKernel, flux_kernel
from .forms import FACTOR, SIZE, SLOPE, Setting, WeakForm
from .matrices import SAME, Layout, assemble_into
from .nodal import Variable

_LARGEST_LOG = 709.0
_SAFE_LOG = 140.0  # of a power of u: its square, times a negligible value's, stays within floating point
_MOST_CONTRAST = 1e6  # in a stiffness matrix; past it, the rounding in a stiff row outweighs the flux in a soft one


def _exp(x: float) -> float:
    return math.exp(min(x, _LARGEST_LOG))


class Term:
    """A linear term keeps its matrices. `new_matrix(field)` makes one with the columns of that field."""

    def __init__(
        self,
        weak: WeakForm,
        setting: Setting,
        fixed: set[Expr],
        layout: Layout,
        new_matrix: Callable[[int], Mat],
        shortcuts: bool,
    ) -> None:
        self.weak, self.operator, self.variable = weak, weak.operator, weak.variable
        self._setting, self._layout, self._new_matrix, self._shortcuts = setting, layout, new_matrix, shortcuts
        operator = weak.operator
        if operator.homogeneous and operator.gamma is None:
            raise InputError(f"operator {operator!r} is declared homogeneous, so it must give its gamma")
        self.trusted = is_built_in(operator) and not isinstance(operator, Diffusion | Reaction)
        """Whether it is monotone, vanishes at u = 0, and is all that it declares."""
        self.homogeneous = operator.homogeneous and len(weak.units) == 1
        self.symmetric = operator.symmetric and shortcuts
        self.changing = weak.inputs - weak.unknowns - fixed
        """Its inputs that may change during the run: the time, and the user's functions and constants."""
        self.watch = Watch(self.changing & weak.jacobian_inputs if weak.linear else (), self._layout.comm)
        self._matrices: dict[Variable, Mat] = {}
        self._revisions: dict[Variable, int] = {}
        self.compiled = {variable: jit.form(form) for variable, form in weak.jacobians.items()}
        self._by_matrix = False
        self._kernel: FluxKernel | None = None
        self.gains = dict.fromkeys(weak.units, 1.0)
        """What the matrices of a linear term are multiplied by."""

    def prepare(self, anchored: bool) -> None:
        """Choose how to evaluate the residual. A field is `anchored` if something else than N holds its mean."""
        if self._shortcuts and not self.changing:
            # In k (a − b), the difference must come first: two products would round apart, and mass would leak.
            single = self.weak.linear and len(self.weak.units) == 1
            self._by_matrix = single and (not self.weak.has_flux or (anchored and self._is_even()))
            if not self._by_matrix:
                self._kernel = flux_kernel(self.operator, self._setting.problem)
        if self._by_matrix:
            self._constant = None if self.trusted else self._at_zero()
            for variable in self.compiled:
                self.matrix(variable)
        elif self._kernel is None:
            _ = self._residual

    def _is_even(self) -> bool:
        if self.variable not in self.compiled:
            return False
        diagonal = np.abs(self._layout.diagonal(self.matrix(self.variable)))
        least, most = bounds(self._layout.comm, diagonal)
        return most <= _MOST_CONTRAST * least or not self.weak.conservative

    @cached_property
    def _residual(self) -> CompiledForm:
        return jit.form(self.weak.residual)

    def _at_zero(self) -> Array:
        saved = self.weak.scales.copy()
        self.weak.scales[:] = 0
        self.weak.scales[FACTOR] = 1
        vector = assembled(self.variable.function, self._residual)
        self.weak.scales[:] = saved
        return vector

    def matrix(self, variable: Variable) -> Mat:
        """The derivative of a linear term by a variable, unscaled. It is assembled again if an input has changed."""
        revision = self.watch.revision()
        if self._revisions.get(variable) != revision:
            if variable not in self._matrices:
                self._matrices[variable] = self._new_matrix(variable.field)
            saved = self.weak.scales.copy()
            self.weak.scales[:] = 1
            assemble_into(self._matrices[variable], self.compiled[variable])
            self.weak.scales[:], self._revisions[variable] = saved, revision
        return self._matrices[variable]

    def scale(self, log_factor: float, log_sizes: Sequence[float]) -> None:
        """Let the term stand for e^log_factor · N, where w = 1 in each field stands for u = e^log_size."""
        scales, own = self.weak.scales, log_sizes[self.variable.field]
        scales[FACTOR] = self._factor = _exp(log_factor)
        for variable, place in self.weak.units.items():
            log_unit = variable.map.power * log_sizes[variable.field]
            scales[place], self.gains[variable] = _exp(log_unit), _exp(log_factor + log_unit)
        if self.homogeneous:
            gamma = self.operator.gamma or 0.0
            extreme = abs(own) * max(gamma, self.variable.map.power) > _SAFE_LOG
            if extreme or (self.trusted and self._shortcuts):
                scales[FACTOR], scales[SIZE] = _exp(log_factor + gamma * own), 1.0

    def add_to(self, vector: Array) -> None:
        """Add this rank's share of the residual to `vector`, which has room for ghosts."""
        if self._by_matrix:
            owned = vector[: self._layout.size]
            for variable, matrix in self._matrices.items():  # one, or none for a term that does not read u
                owned += self.gains[variable] * self._layout.times(matrix, variable.function.x.array[: owned.size])
            if self._constant is not None:
                owned += self._factor * self._constant
        elif self._kernel:
            scales, slope = self.weak.scales, self._setting.softness.value[SLOPE]
            self._kernel.add_to(vector, self.variable.function.x.array, scales[FACTOR], scales[SIZE], slope)
        else:
            fem.assemble_vector(vector, self._residual)

    @property
    def keeps_matrices(self) -> bool:
        return self.weak.linear and self._shortcuts

    def stiffness(self, slopes: Array | float) -> Array | float | None:
        """Local sizes of the Jacobian at the last residual, beside a mass of 1. None if they are not known.

        `slopes` are those of its variable by w.
        """
        if self._kernel and not self.weak.linear:
            return self._kernel.stiffness if self.variable.map.is_identity else None
        if not self.keeps_matrices or len(self.weak.units) > 1:
            return None
        if self.variable not in self.compiled:
            return 0.0
        if self.watch.revision() != self._revisions.get(self.variable):
            return None
        return self.gains[self.variable] * slopes * (self._diagonal if np.ndim(slopes) else self._largest_diagonal)

    @cached_property
    def _diagonal(self) -> Array:
        return np.abs(self._layout.diagonal(self.matrix(self.variable))) / self._setting.masses.diagonal

    @cached_property
    def _largest_diagonal(self) -> float:
        return bounds(self._layout.comm, self._diagonal)[1]


def assemble_jacobian(matrix: Mat, terms: Sequence[Term], variable: Variable) -> Mat:
    """Put the derivative of some terms by one variable into `matrix`."""
    terms = [term for term in terms if variable in term.weak.jacobians]
    assemble_into(matrix, *(term.compiled[variable] for term in terms if not term.keeps_matrices))
    for term in terms:
        if term.keeps_matrices:
            matrix.axpy(term.gains[variable], term.matrix(variable), SAME)
    return matrix
