"""This module lays out the fields in the one array that the time half takes as the state.

Each field gives its nodal values. Unless it has just one derivative, which acts on u itself, the values of θ(u) follow
for each derivative, and those are what the time half remembers. A node between two kernels is then held once for each.
"""

from collections.abc import Sequence
from functools import partial
from typing import NamedTuple

import numpy as np

from ...backend.cells import cell_nodes, owned_cells, summed
from ...backend.reductions import bounds, largest, largest_of_each, total, totals
from ...checks import Array
from ...errors import InputError
from ...model.data import evaluate
from ...parallel import together
from ...timestepping.kernels import VariableOrder, highest_order
from ...timestepping.protocols import Beta, Derivative, Index, Orders
from .field import Field
from .lifting import Lifting
from .nodal import NodalMap, UserMap
from .system import System


class _Stored(NamedTuple):
    """The values of a map of u at some of a field's unknowns lie in these entries of the state."""

    map: NodalMap
    dofs: Index
    entries: slice


class States:
    """`nodal[i]` is where the values of field i lie, and `stored[i][k]` is where θ(u) lies for its derivative k."""

    def __init__(self, system: System) -> None:
        self._system, self.size = system, 0
        self.nodal: list[slice] = []
        self.stored: list[list[_Stored]] = []
        self.derivatives: list[Derivative] = []
        self._quantities: list[tuple[slice, Array]] = []  # each column of `magnitudes`, with its entries' shares
        self.columns: list[int] = []  # the column of each field's u
        for field in system.fields:
            mass, own = field.mass, self._take(field.layout.size)
            self.nodal.append(own)
            self.columns.append(len(self._quantities))
            self._add_quantity(own, mass.plain_weights if mass.lumped else field.layout.diagonal(mass.plain))
            parts = [(term, part, dofs) for term in field.memory for part, dofs in term.each(term.parts)]
            is_copied = len(parts) > 1 or not all(term.variable.map.is_u for term in field.memory)
            self.stored.append([])
            for term, (kernel, _, matrix), dofs in parts:
                entries = self._take(field.free[dofs].size) if is_copied else own
                self.stored[-1].append(_Stored(term.variable.map, dofs, entries))
                orders = partial(_orders, kernel, field, dofs) if isinstance(kernel, VariableOrder) else None
                has_prescribed_rate = term is mass and field.problem.has_dirichlet and highest_order(kernel) > 1
                lift = Lifting(field, matrix, dofs, term.lumped) if has_prescribed_rate else None
                self.derivatives.append(Derivative(kernel, entries, orders, lift))
            if is_copied:
                shares = np.concatenate([mass.diagonal[dofs] for _, _, dofs in parts])
                self._add_quantity(slice(own.stop, self.size), shares)
        self.quantities = len(self._quantities)
        self.is_single = self.quantities == 1  # the state is just the nodal values of one field

    def _take(self, count: int) -> slice:
        self.size += count
        return slice(self.size - count, self.size)

    def _add_quantity(self, entries: slice, weights: Array) -> None:
        self._quantities.append((entries, weights / total(self._system.comm, weights.sum())))

    def of(self, values: Sequence[Array], rates_at: Sequence[Array] | None = None) -> Array:
        """Return the state with these nodal values of each field, or with these rates where u is `rates_at`."""
        if self.is_single:
            return values[0]
        state = np.empty(self.size)
        for number, u in enumerate(values):
            for nodal, dofs, entries in self.stored[number]:
                if isinstance(nodal, UserMap):
                    state[entries] = (nodal.slope_of(rates_at[number], 1.0) * u if rates_at else nodal.of(u))[dofs]
                else:
                    state[entries] = u[dofs]
            state[self.nodal[number]] = u
        return state

    def values(self, state: Array) -> list[Array]:
        return [state[own] for own in self.nodal]

    def on_field(self, number: int, values: Array, stored: bool = False) -> Array:
        """Return a state that is 0 but for these values at a field's nodes: in its u, or once each in its θ(u)."""
        state = np.zeros(self.size)
        if not (stored and self.stored[number]):
            state[self.nodal[number]] = values
            return state
        left = values.copy()
        for _, dofs, entries in self.stored[number]:
            state[entries], left[dofs] = left[dofs], 0
        return state

    def by_field(self, betas: Sequence[Beta], b: Array) -> list[tuple[list[Beta], list[Array]]]:
        """Return the β and b of each field's derivatives."""
        each = iter(betas)
        return [([next(each) for _ in stored], [b[one.entries] for one in stored]) for stored in self.stored]

    def magnitudes(self, states: Array) -> Array:
        """Return the root mean square over the domain of each quantity in each state."""
        comm, result = self._system.comm, np.empty((len(states), len(self._quantities)))
        for column, (entries, shares) in enumerate(self._quantities):
            scale = largest(comm, states[:, entries]) or 1.0
            scaled = states[:, entries] / scale
            result[:, column] = scale * np.sqrt(totals(comm, np.square(scaled, out=scaled) @ shares))
        return result

    def peaks(self, states: Array) -> Array:
        """Return the largest absolute value of each quantity in each state."""
        pieces = (state[entries] for state in states for entries, _ in self._quantities)
        return largest_of_each(self._system.comm, pieces).reshape(-1, self.quantities)

    def sizes(self, state: Array) -> Array:
        """Return for each entry the largest value of its quantity, since a solve spreads rounding over the mesh."""
        result = np.empty_like(state)
        for (entries, _), peak in zip(self._quantities, self.peaks(state[None])[0], strict=True):
            result[entries] = peak
        return result

    def labels(self) -> Array:
        """Label each entry by its position and the mean centre of its cells, which tells apart the sides of a slit.

        Unless the state is one field's values, a last column tells apart the pieces.
        """
        pieces = []
        for number, field in enumerate(self._system.fields):
            problem = field.problem
            centres = cell_nodes(problem.mesh).mean(axis=1)
            dofs = problem.function_space.dofmap.list[: owned_cells(problem.mesh)]
            sums = [summed(problem.initial, dofs, axis[:, None]) for axis in centres.T]
            label = np.column_stack((problem.points[: field.layout.size], *(sums / summed(problem.initial, dofs, 1.0))))
            pieces.append(label)
            pieces += [label[one.dofs] for one in self.stored[number] if one.entries is not self.nodal[number]]
        if self.is_single:
            return pieces[0]
        return np.vstack([np.insert(piece, 6, k * self._system.length, axis=1) for k, piece in enumerate(pieces)])


def _orders(kernel: VariableOrder, field: Field, dofs: Index, t: float) -> Orders:
    x = field.problem.points[: field.layout.size][dofs].T
    with together(field.comm):
        values = np.broadcast_to(evaluate("order", kernel.order, x, t), x.shape[1])
        if (wrong := np.flatnonzero(~((values > 0) & (values <= 1)))).size:
            where = x[: field.problem.mesh.geometry.dim, wrong[0]].tolist()
            raise InputError(
                f"a VariableOrder must lie in (0, 1], but is {values[wrong[0]]:.10g} at x = {where}, t = {t:.10g}"
            )
    lowest, highest = bounds(field.comm, values)
    return Orders(highest if lowest == highest else values, highest)
