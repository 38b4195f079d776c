"""The terms of one field's equation in a step are summed into the forms that DOLFINx's Newton solver is given."""

from collections.abc import Collection, Sequence

from ...backend import jit
from ...backend.types import CompiledForm
from .forms import WeakForm
from .memory import MemoryTerm
from .nodal import Variable


class StepForms:
    """`residual` holds all that UFL can state. A lumped mass, the stabiliser and the assembled load come on top."""

    def __init__(self, memory: Sequence[MemoryTerm], terms: Sequence[WeakForm]) -> None:
        stated = [(term.variable, *term.forms()) for term in memory]
        self.residual = jit.form(sum([*(form for _, form, _ in stated), *(term.residual for term in terms)]))
        self._derivatives = [(variable, jacobian) for variable, _, jacobian in stated]
        self._derivatives += [pair for term in terms for pair in term.jacobians.items()]
        self._jacobians: dict[frozenset[Variable], CompiledForm | None] = {}

    def jacobian(self, variables: Collection[Variable]) -> CompiledForm | None:
        """Return the sum of the residual's derivatives by some variables of one field, or None if it reads none."""
        if (key := frozenset(variables)) not in self._jacobians:
            forms = [form for variable, form in self._derivatives if variable in key]
            self._jacobians[key] = jit.form(sum(forms)) if forms else None
        return self._jacobians[key]
