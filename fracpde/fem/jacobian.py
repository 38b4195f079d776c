"""Assembling the Jacobian of an equation, and what is worth remembering of it."""

from typing import NamedTuple

import numpy as np

from ..backend.cells import fill
from ..backend.reductions import largest
from ..checks import Array
from .equation import Equation, FieldEquation
from .matrices import SAME, SUBSET
from .nodal import NodalMap, UserMap
from .terms import assemble_jacobian

_SHIFT = 1e-14  # of the diagonal: with no Dirichlet part, a long step can round the mass away and leave it singular
_MOST_GAIN = 1e3  # on a relative change in u. A function may be 0 where u is not, and then holds only u's rounding.
_EPS = float(np.finfo(float).eps)
_COUPLING_ROUNDING = 16 * _EPS  # the inverse of a mass matrix magnifies it a few times


class Diagonal(NamedTuple):
    """Node i's own equation is Σ coefficient_i · map(w_i), and `slopes` were those of the map."""

    map: NodalMap
    coefficient: Array
    slopes: Array | float


class Jacobian:
    """Made by assembling into the system's matrix, at w. `earlier` is the iterate before w."""

    def __init__(self, equation: Equation, w: Array, earlier: Array | None = None) -> None:
        system, self.equation = equation.system, equation
        equation.load(w)
        self._w = system.split(w)
        for part, before in equation.each(w if earlier is None else earlier):
            for variable in part.field.variables.values():
                fill(variable.earlier, variable.map.values(before, part.scaling))
        self.diagonals: list[list[Diagonal]] = []
        """For each field: its inertia, and then each of its own variables."""
        self.conductances: list[Array] = []
        """For each field, the diagonal of β N."""
        extra = system.join([self._assemble(part) for part in equation.parts])
        system.gather_blocks()
        self.row_sums = system.layout.times(system.matrix, 1.0) + extra if system.may_grow else None
        diagonal = system.layout.diagonal(system.matrix)
        self.diagonal = diagonal + extra
        for field, own in zip(system.fields, system.slices, strict=True):
            extra[own] += (0 if field.problem.held else _SHIFT) * np.abs(diagonal[own])
        extra[system.fixed] = 1
        extra[(extra == 0) & (diagonal == 0)] = 1e-100
        system.layout.constrain(system.matrix, system.free, extra)
        self.couplings = [self._coupling(row, own) for row, own in enumerate(system.split(self.diagonal))]
        """How far the other fields would move each one, over its size, if nothing that they give cancelled."""
        self._rulers = [self._ruler(part, own) for part, own in equation.each(self.diagonal)]

    def _assemble(self, part: FieldEquation) -> Array:
        """Fill a field's row of blocks, and return what is still to be added to the diagonal."""
        system, field = self.equation.system, part.field
        row, w, masses = field.number, self._w[field.number], field.masses
        slopes = field.inertia.slopes(w, part.scaling)
        diagonals = [Diagonal(field.inertia, part.ratio * masses.diagonal_for(part.posed.shares), slopes)]
        conductance, filled = np.zeros(w.size), set()
        for variable in system.read_by(field):
            column = variable.field
            block = field.block if column == row else system.blocks[row, column]
            piece = assemble_jacobian(system.scratch(row, column) if column in filled else block, field.terms, variable)
            stretch = variable.map.slopes(self._w[column], self.equation.parts[column].scaling)
            if column == row:
                diagonals.append(Diagonal(variable.map, field.layout.diagonal(piece), stretch))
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
        extra = masses.add_to(field.block, part.posed.shares, part.ratio * slopes)
        if field.stabiliser:
            self._stabilise(part, w)
        return extra

    def _stabilise(self, part: FieldEquation, w: Array) -> None:
        field, (_, blur, picard) = part.field, part.softness
        wide, plain = self.equation.system.blocks[field.number, field.number], field.variable().map
        wide.zeroEntries()
        wide.axpy(1.0, field.block, SUBSET)
        if field.stabiliser and field.stabiliser.active:
            matrix = field.stabiliser.jacobian(plain.values(w, part.scaling), blur, picard)
            matrix.diagonalScale(None, field.layout.loaded(plain.slopes(w, part.scaling)))
            wide.axpy(part.gain, matrix, SUBSET)
            matrix.destroy()

    def _ruler(self, part: FieldEquation, diagonal: Array) -> tuple[Array | float, Array | float]:
        """What turns a correction into a relative change, and the correction that rounding alone may cause.

        A steep function of u can change much while u does not. Where a storage function is flat, u is ill determined.
        """
        field, w = part.field, self._w[part.field.number]
        gain: Array | float = field.exponent
        noise: Array | float = _COUPLING_ROUNDING * self.couplings[field.number]
        for nodal, coefficient, slopes in self.diagonals[field.number]:
            if isinstance(nodal, UserMap):
                values = nodal.values(w, part.scaling)
                size = max(
                    largest(field.comm, values),
                    largest(field.comm, part.target) / part.ratio * (nodal is field.inertia),
                )
                gain = np.maximum(gain, np.abs(slopes) / (np.maximum(size or 1.0, np.abs(slopes * w) / _MOST_GAIN)))
                noise = noise + 4 * _EPS * np.abs(coefficient * values) / (np.abs(diagonal) + 1e-300) * field.free
        return gain, noise

    def _coupling(self, row: int, diagonal: Array) -> float:
        system, field = self.equation.system, self.equation.system.fields[row]
        given = (
            np.abs(field.layout.times(system.blocks[row, column], np.abs(w), system.fields[column].layout))
            for column, w in enumerate(self._w)
            if column != row and (row, column) in system.blocks
        )
        resistance = np.where(diagonal * field.free, np.abs(diagonal), np.inf)
        return sum(largest(field.comm, one / resistance) for one in given)

    def change(self, correction: Array) -> float:
        """The largest relative change that a correction makes in any field, beyond rounding."""
        system, worst = self.equation.system, 0.0
        for (gain, noise), own in zip(self._rulers, system.split(correction), strict=True):
            if isinstance(gain, float):
                worst = max(worst, gain * (largest(system.comm, own) - float(noise)))
            else:
                worst = max(worst, largest(system.comm, gain * np.maximum(np.abs(own) - noise, 0)))
        return worst

    def noise(self, field: int) -> Array | float:
        """How far rounding may move a field's u."""
        return self._rulers[field][1] * self.equation.sizes[field]

    def inertia_times(self, x: Array) -> Array:
        """The part of the Jacobian that comes from the time derivative, times x."""
        pieces = []
        for (part, own), (inertia, *_) in zip(self.equation.each(x), self.diagonals, strict=True):
            masses = part.field.masses
            pieces.append(masses.times(masses.weighed(part.posed.shares, part.ratio * inertia.slopes * own)))
        return self.equation.system.join(pieces) * self.equation.system.free
