"""A system holds all the fields of a problem."""

from collections.abc import Sequence

import numpy as np

from ...backend.guard import ChangingConstant
from ...backend.types import Mat
from ...checks import Array
from ...model import meshes
from ...model.coupled import Coupled, fields_of
from ...model.problem import Problem
from ...notices import Notices
from ..base.matrices import Layout, Resources
from .field import Field
from .nodal import Variable


class System:
    """It stays the same throughout a run. An array over all unknowns holds the fields one after another."""

    def __init__(self, problem: Problem | Coupled, end: float, shortcuts: bool, resources: Resources) -> None:
        problems = list(fields_of(problem).values())
        self.names = list(problem.fields) if isinstance(problem, Coupled) else []
        self.mesh, self.comm, self.shortcuts, self.resources = problem.mesh, problem.mesh.comm, shortcuts, resources
        self.length = float(np.linalg.norm(np.subtract(*meshes.extent(self.mesh))))
        self.time, self.notices = ChangingConstant(self.mesh, 0.0), Notices()
        lumped = any(one.operator.lumped or one.storage is not None for one in problems)
        self.fields = [Field(k, one, lumped, shortcuts, resources) for k, one in enumerate(problems)]
        for field in self.fields:
            field.build_terms(self.fields, self.names, self.time, end, self.notices)
        self.terms = [term for field in self.fields for term in field.terms]
        ends = np.cumsum([0, *(field.layout.size for field in self.fields)]).tolist()
        self.slices = list(map(slice, ends, ends[1:]))
        self.coupled = len(self.fields) > 1
        self.layout = Layout(self.comm, ends[-1], resources) if self.coupled else self.fields[0].layout
        self.free = self.join([field.free for field in self.fields])
        self.constrained = np.flatnonzero(self.free == 0)
        self.active: object = None  # a token of the equation whose numbers the forms hold
        self._scratch: dict[tuple[int, int], Mat] = {}

    def scratch(self, row: int, column: int) -> Mat:
        if (row, column) not in self._scratch:
            self._scratch[row, column] = self.fields[row].new_block(self.fields[column])
        return self._scratch[row, column]

    @staticmethod
    def read_by(field: Field) -> list[Variable]:
        """Return the variables that a field's Jacobian has a part for, those of fluxes first."""
        ordered = sorted(field.terms, key=lambda term: not term.weak.has_flux)
        return list(dict.fromkeys(variable for term in ordered for variable in term.compiled))

    @property
    def symmetric(self) -> bool:
        """This is true if the terms declare a Jacobian that is symmetric and positive definite."""
        plain = all(field.is_unmapped and field.has_constant_orders for field in self.fields)
        return plain and not self.coupled and all(term.symmetric for term in self.terms)

    def join(self, pieces: Sequence[Array]) -> Array:
        return pieces[0] if len(pieces) == 1 else np.concatenate(pieces)

    def split(self, values: Array) -> list[Array]:
        return [values[part] for part in self.slices] if self.coupled else [values]
