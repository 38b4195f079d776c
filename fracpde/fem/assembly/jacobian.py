"""The Jacobian of a step is assembled here, along with what the nonlinear methods need to know of it."""

from functools import cached_property
from typing import NamedTuple

import numpy as np
from petsc4py import PETSc

from ...backend.cells import fill
from ...backend.reductions import anywhere, largest
from ...backend.types import Mat
from ...checks import EPS, Array
from ..base.matrices import SAME, SUBSET, assemble_into
from .equation import Equation, FieldEquation
from .nodal import NodalMap, UserMap
from .system import System
from .terms import assemble_jacobian

_SHIFT = 1e-14  # of the diagonal: with no Dirichlet part, a long step can round the mass away and leave it singular
_COUPLED_SHIFT = 2 * EPS  # a fast exchange can be all of the diagonal, and a larger shift would freeze the slow modes
_FAINT = 0.1  # of the diagonal of the memory terms: less rounding than this holds back no mode
_MOST_GAIN = 1e3  # on a relative change in u. A function may be 0 where u is not, and then holds only u's rounding.
_LEAST_GAIN = 1e-50  # a row with no slope at all is given the diagonal 1e-100, and must still count
_COUPLING_ROUNDING = 16 * EPS  # the inverse of a mass matrix magnifies it a few times


class Diagonal(NamedTuple):
    """Node i's own equation is Σ coefficient_i · map(w_i), and `slopes` were those of the map."""

    map: NodalMap
    coefficient: Array
    slopes: Array | float


class JacobianMatrix:
    """`blocks` holds the derivative of each field's rows by each field that they read, and `matrix` holds them all."""

    def __init__(self, system: System) -> None:
        self.blocks: dict[tuple[int, int], Mat] = {}
        for field in system.fields:
            own = field.block
            for _ in range(1, field.stabiliser.reach if field.stabiliser else 1):
                own = system.resources.own(field.mass.plain.matMult(own))
            self.blocks[field.number, field.number] = own
            for other in sorted({variable.field for variable in system.read_by(field)} - {field.number}):
                self.blocks[field.number, other] = field.new_block(system.fields[other])
        self.matrix, self._nest = self.blocks[0, 0], None
        if system.coupled:
            numbers = range(len(system.fields))
            nested = [[self.blocks.get((row, column)) for column in numbers] for row in numbers]
            self._nest = system.resources.own(PETSc.Mat().createNest(nested, comm=system.comm))
            self.matrix = system.resources.own(self._nest.convert("aij", PETSc.Mat()))

    def gather(self) -> None:
        if self._nest:
            self._nest.convert("aij", self.matrix)


class Jacobian:
    """Making one assembles the equation's Jacobian at w into `storage`. `earlier` is the iterate before w."""

    def __init__(self, storage: JacobianMatrix, equation: Equation, w: Array, earlier: Array | None = None) -> None:
        system, matrix = equation.system, storage.matrix
        self.equation, self.w, self._blocks, self._w = equation, w, storage.blocks, system.split(w)
        equation.load(w)
        for part, before in equation.each(w if earlier is None else earlier):
            for variable in part.field.variables.values():
                fill(variable.earlier, variable.map.values(before, part.scaling))
        self.diagonals: list[list[Diagonal]] = []  # for each field: its memory terms, then its operator's variables
        self.conductances: list[Array] = []  # for each field, the diagonal of β N
        extra = system.join([self._assemble(part) for part in equation.parts])
        storage.gather()
        may_grow = any(one.memory for one in equation.posed) and any(term.may_grow() for term in system.terms)
        self.row_sums = system.layout.times(matrix, 1.0) + extra if may_grow else None  # to estimate growth
        self.column_sums: Array | None = None  # for the same, since a flow adds nothing to them
        if may_grow and any(one.stabilising for one in equation.posed):
            self.column_sums = system.layout.transpose_times(matrix, np.ones(extra.size)) + extra
        diagonal = system.layout.diagonal(matrix)
        self.diagonal = diagonal + extra
        rounding = np.zeros(diagonal.size)
        for field, own in zip(system.fields, system.slices, strict=True):
            reads_others = any(len(term.weak.units) > 1 for term in field.terms)
            shift = (_COUPLED_SHIFT if reads_others else _SHIFT) * np.abs(diagonal[own])
            if not field.problem.has_dirichlet:
                extra[own] += shift
            if reads_others or not (field.problem.has_dirichlet or field.pure_neumann):
                rounding[own] = shift * field.free
        self.rounding = rounding if self._outweighs_memory(rounding) else None
        """This much of the diagonal is shift or rounding. It is None if that can freeze no mode."""
        extra[system.constrained] = 1
        extra[(extra == 0) & (diagonal == 0)] = 1e-100
        system.layout.constrain(matrix, system.free, extra)
        self.couplings = [self._coupling(row, own) for row, own in enumerate(system.split(self.diagonal))]
        """The other fields would move each one this far, over its size, if nothing that they give cancelled."""
        self._exchange_ratios: dict[int, list[tuple[int, Array]]] = {}  # kept, since a later Jacobian reuses the blocks
        self._error_weights = [self._error_weight(part, own) for part, own in equation.each(self.diagonal)]

    def _outweighs_memory(self, rounding: Array) -> bool:
        system, each = self.equation.system, zip(self.equation.parts, self.diagonals, strict=True)
        if not largest(system.comm, rounding):
            return False
        stored = [np.abs(own[0].coefficient * own[0].slopes) if part.posed.memory else np.inf for part, own in each]
        is_lost = [(own > _FAINT * mass).any() for own, mass in zip(system.split(rounding), stored, strict=True)]
        return anywhere(system.comm, any(is_lost))

    def _assemble(self, part: FieldEquation) -> Array:
        """Fill a field's row of blocks, and return what is still to be added to the diagonal."""
        system, field = self.equation.system, part.field
        row, w, memory = field.number, self._w[field.number], {term: shares for term, shares, _ in part.posed.memory}
        stored = {}
        for term, shares in memory.items():
            nodal = term.variable.map
            stored[term] = Diagonal(nodal, part.ratio * term.diagonal_for(shares), nodal.slopes(w, part.scaling))
        in_forms = [term for term in memory if term.is_form and not field.shortcuts]
        diagonals, conductance, filled = list(stored.values()), np.zeros(w.size), set()
        for variable in dict.fromkeys([*system.read_by(field), *(term.variable for term in in_forms)]):
            column = variable.field
            block = field.block if column == row else self._blocks[row, column]
            piece = system.scratch(row, column) if column in filled else block
            if field.shortcuts:
                assemble_jacobian(piece, field.terms, variable)
            else:
                assemble_into(piece, field.forms.jacobian([variable]))
            stretch = variable.map.slopes(self._w[column], self.equation.parts[column].scaling)
            if column == row:
                counted = sum(stored[term].coefficient for term in in_forms if term.variable is variable)
                diagonals.append(Diagonal(variable.map, field.layout.diagonal(piece) - counted, stretch))
                conductance += diagonals[-1].coefficient * stretch
            if not variable.map.is_identity:
                piece.diagonalScale(None, system.fields[column].layout.loaded(stretch))
            if column in filled:
                block.axpy(1.0, piece, SAME)
            filled.add(column)
        if row not in filled:
            field.block.zeroEntries()
        self.diagonals.append(diagonals)
        self.conductances.append(conductance)
        extra = np.zeros(w.size)
        for term in (term for term in memory if term not in in_forms):
            extra += term.add_to(field.block, memory[term], part.ratio * stored[term].slopes)
        if field.stabiliser:
            self._stabilise(part, w)
        return extra

    def _stabilise(self, part: FieldEquation, w: Array) -> None:
        field, (_, smoothing, picard) = part.field, self.equation.regularisation
        wide, plain = self._blocks[field.number, field.number], field.variable().map
        wide.zeroEntries()
        wide.axpy(1.0, field.block, SUBSET)
        if term := part.posed.stabilising:
            matrix = term.jacobian(plain.values(w, part.scaling), smoothing, picard)
            matrix.diagonalScale(None, field.layout.loaded(plain.slopes(w, part.scaling)))
            wide.axpy(part.gain, matrix, SUBSET)
            matrix.destroy()

    def _error_weight(self, part: FieldEquation, diagonal: Array) -> tuple[Array | float, Array | float]:
        """Return what turns a correction into a relative change, and the correction that rounding alone may cause.

        A steep function of u can change much while u does not. Where a storage function is flat, u is ill determined.
        """
        field, w = part.field, self._w[part.field.number]
        gain: Array | float = field.exponent
        if not part.posed.memory and (own := self.diagonals[field.number]):  # u^m is well determined, but not u near 0
            gain = gain * np.clip(sum(np.abs(one.slopes) for one in own), _LEAST_GAIN, 1)
        round_off: Array | float = _COUPLING_ROUNDING * self.couplings[field.number]
        for nodal, coefficient, slopes in self.diagonals[field.number]:
            if isinstance(nodal, UserMap):
                values = nodal.values(w, part.scaling)
                given = largest(field.comm, part.target) / part.ratio if nodal is field.storage else 0.0
                size = max(largest(field.comm, values), given)
                gain = np.maximum(gain, np.abs(slopes) / (np.maximum(size or 1.0, np.abs(slopes * w) / _MOST_GAIN)))
                round_off += 4 * EPS * np.abs(coefficient * values) / (np.abs(diagonal) + 1e-300) * field.free
        return gain, round_off

    def _coupling(self, row: int, diagonal: Array) -> float:
        system, field = self.equation.system, self.equation.system.fields[row]
        read = [column for column in range(len(self._w)) if column != row and (row, column) in self._blocks]
        given = (field.layout.times(self._blocks[row, k], np.abs(self._w[k]), system.fields[k].layout) for k in read)
        resistance = np.where(diagonal * field.free, np.abs(diagonal), np.inf)
        return sum(largest(field.comm, one / resistance) for one in given)

    def exchange_ratios(self, row: int) -> list[tuple[int, Array]]:
        """Return each field that a row reads at the same nodes, and how an error in it moves that row over its own."""
        if row in self._exchange_ratios:
            return self._exchange_ratios[row]
        system, parts, found = self.equation.system, self.equation.parts, self._exchange_ratios.setdefault(row, [])
        for other, (field, diagonal) in enumerate(zip(system.fields, system.split(self.diagonal), strict=True)):
            if (
                other != row
                and (row, other) in self._blocks
                and field.problem.degree == parts[row].field.problem.degree
            ):
                ratio = field.layout.diagonal(self._blocks[row, other]) / np.where(
                    diagonal * field.free, diagonal, np.inf
                )
                found.append((other, ratio * (parts[row].row_unit / parts[other].row_unit)))
        return found

    def change(self, correction: Array) -> float:
        """Return the largest relative change that a correction makes in any field, beyond rounding."""
        system, worst = self.equation.system, 0.0
        for (gain, round_off), own in zip(self._error_weights, system.split(correction), strict=True):
            if isinstance(gain, float):
                worst = max(worst, gain * (largest(system.comm, own) - float(round_off)))
            else:
                worst = max(worst, largest(system.comm, gain * np.maximum(np.abs(own) - round_off, 0)))
        return worst

    @cached_property
    def residual_round_off(self) -> Array:
        """Rounding in w moves each row of the residual by up to this much."""
        return _COUPLING_ROUNDING * np.abs(self.diagonal)

    def round_off(self, field: int) -> Array | float:
        """Return how far rounding may move a field's u."""
        return self._error_weights[field][1] * self.equation.sizes[field]

    def memory_times(self, x: Array) -> Array:
        """Apply the part of the Jacobian that comes from the memory terms to x."""
        system, product = self.equation.system, np.zeros_like(x)
        for (part, own), rows, diagonals in zip(self.equation.each(x), system.slices, self.diagonals, strict=True):
            for (term, shares, _), diagonal in zip(part.posed.memory, diagonals, strict=False):
                product[rows] += term.times(term.weighed(shares, part.ratio * diagonal.slopes * own))
        return product * system.free
