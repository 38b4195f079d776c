"""All the fields of a problem, and the one matrix that their Jacobians go into."""

from collections.abc import Sequence

import numpy as np
from dolfinx import fem
from dolfinx.fem.petsc import create_matrix
from petsc4py import PETSc

from ..backend.types import Mat
from ..checks import Array
from ..model import meshes
from ..model.coupled import Coupled, fields_of
from ..model.problem import Problem
from .field import Field
from .masses import mass_form
from .matrices import Layout, Resources, assemble_into
from .nodal import Variable


class System:
    """What stays the same throughout a run. An array over all unknowns holds the fields one after another."""

    def __init__(self, problem: Problem | Coupled, shortcuts: bool, resources: Resources) -> None:
        problems = list(fields_of(problem).values())
        self.names = list(problem.fields) if isinstance(problem, Coupled) else []
        self.mesh, self.comm, self.shortcuts, self.resources = problem.mesh, problem.mesh.comm, shortcuts, resources
        self.length = float(np.linalg.norm(np.subtract(*meshes.extent(self.mesh))))
        self.clock = fem.Constant(self.mesh, 0.0)
        lumped = any(one.operator.lumped or one.storage is not None for one in problems)
        self.fields: list[Field] = []
        for number, one in enumerate(problems):
            form = mass_form(one)
            block = resources.own(create_matrix(form))
            self.fields.append(Field(number, one, assemble_into(block, form), lumped and one.degree == 1, resources))
        for field in self.fields:
            field.build_terms(self.fields, self.names, self.clock, shortcuts)
        self.terms = [term for field in self.fields for term in field.terms]
        ends = np.cumsum([0, *(field.layout.size for field in self.fields)]).tolist()
        self.slices = list(map(slice, ends, ends[1:]))
        self.coupled = len(self.fields) > 1
        self.layout = Layout(self.comm, ends[-1], resources) if self.coupled else self.fields[0].layout
        self.free = self.join([field.free for field in self.fields])
        self.fixed = np.flatnonzero(self.free == 0)
        self.may_grow = any(not term.trusted and (self.coupled or not term.weak.conservative) for term in self.terms)
        """Whether some mode may grow. In one field, none does under a monotone term or a divergence."""
        self.active: object = None
        """The equation whose numbers the forms hold."""
        self._scratch: dict[tuple[int, int], Mat] = {}

    def prepare(self) -> None:
        """Make all that ordinary steps need."""
        for field in self.fields:
            for term in field.terms:
                term.prepare(anchored=field.problem.held or field.floating)
        self.blocks: dict[tuple[int, int], Mat] = {}
        """The Jacobian of each field by each field that it reads."""
        for field in self.fields:
            self.blocks[field.number, field.number] = self._diagonal_block(field)
            for other in sorted({variable.field for variable in self.read_by(field)} - {field.number}):
                self.blocks[field.number, other] = field.new_matrix(self.fields[other])
        self.matrix = self.blocks[0, 0]
        if self.coupled:
            numbers = range(len(self.fields))
            nested = [[self.blocks.get((row, column)) for column in numbers] for row in numbers]
            self._nest = self.resources.own(PETSc.Mat().createNest(nested, comm=self.comm))
            self.matrix = self.resources.own(self._nest.convert("aij", PETSc.Mat()))

    def _diagonal_block(self, field: Field) -> Mat:
        if not field.stabiliser:
            return field.block
        return self.resources.own(field.masses.plain.matMult(field.masses.plain))  # neighbours of neighbours

    def gather_blocks(self) -> None:
        """Put the blocks into `matrix`."""
        if self.coupled:
            self._nest.convert("aij", self.matrix)

    def scratch(self, row: int, column: int) -> Mat:
        if (row, column) not in self._scratch:
            self._scratch[row, column] = self.fields[row].new_matrix(self.fields[column])
        return self._scratch[row, column]

    @staticmethod
    def read_by(field: Field) -> list[Variable]:
        """The variables that a field's Jacobian has a part for, those of fluxes first."""
        ordered = sorted(field.terms, key=lambda term: not term.weak.has_flux)
        return list(dict.fromkeys(variable for term in ordered for variable in term.compiled))

    @property
    def symmetric(self) -> bool:
        """Whether the Jacobian is symmetric and positive definite."""
        (field, *others) = self.fields
        plain = not (others or field.stabiliser) and all(nodal.is_identity for nodal in field.maps)
        return plain and field.has_constant_orders and all(term.symmetric for term in self.terms)

    def join(self, pieces: Sequence[Array]) -> Array:
        return pieces[0] if len(pieces) == 1 else np.concatenate(pieces)

    def split(self, values: Array) -> list[Array]:
        return [values[part] for part in self.slices] if self.coupled else [values]
