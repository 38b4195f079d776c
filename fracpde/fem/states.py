"""How the fields lie in the state that the time half sees.

Each field gives its nodal values. If it has a storage function or several kernels, the values of θ(u) on each kernel's
cells follow, and those are what the time half remembers. A node between two kernels is then held once for each.
"""

from collections.abc import Sequence
from functools import partial

import numpy as np

from ..backend.cells import cell_nodes, owned_cells, summed
from ..backend.reductions import bounds, largest, total, totals
from ..checks import Array
from ..errors import InputError
from ..model.data import evaluate
from ..parallel import together
from ..timestepping.kernels import VariableOrder
from ..timestepping.protocols import Beta, Block, Index, Orders
from .field import Field
from .system import System


class States:
    """`nodal[i]` is where field i's values lie, and `stored[i][k]` where θ(u) lies for its block k."""

    def __init__(self, system: System) -> None:
        self._system, self.size = system, 0
        self.nodal: list[slice] = []
        self.stored: list[list[slice]] = []
        self.blocks: list[Block] = []
        self._quantities: list[tuple[slice, Array]] = []  # each column of `magnitudes`, with its entries' shares
        self.columns: list[int] = []
        """The column of each field's u."""
        for field in system.fields:
            masses, own = field.masses, self._take(field.layout.size)
            self.nodal.append(own)
            self.columns.append(len(self._quantities))
            volumes = masses.plain_weights if masses.lumped else field.layout.diagonal(masses.plain)
            self._add_quantity(own, volumes)
            if field.storage or len(masses.blocks) > 1:
                self.stored.append([self._take(block.weights.size) for block in masses.blocks])
                shares = np.concatenate([masses.diagonal[block.dofs] for block in masses.blocks])
                self._add_quantity(slice(own.stop, self.size), shares)
            else:
                self.stored.append([own])
            for (kernel, _), block, entries in zip(
                field.problem.kernel_cells, masses.blocks, self.stored[-1], strict=True
            ):
                orders = partial(_orders, kernel, field, block.dofs) if isinstance(kernel, VariableOrder) else None
                self.blocks.append(Block(kernel, entries, orders))
        self.quantities = len(self._quantities)
        self.is_plain = self.quantities == 1

    def _take(self, count: int) -> slice:
        self.size += count
        return slice(self.size - count, self.size)

    def _add_quantity(self, entries: slice, weights: Array) -> None:
        self._quantities.append((entries, weights / total(self._system.comm, weights.sum())))

    def compose(self, values: Sequence[Array], stored: Sequence[Array]) -> Array:
        """A state, from each field's nodal values and its θ(u)."""
        if self.is_plain:
            return values[0]
        state = np.empty(self.size)
        for number, field in enumerate(self._system.fields):
            for block, entries in zip(field.masses.blocks, self.stored[number], strict=True):
                state[entries] = stored[number][block.dofs]
            state[self.nodal[number]] = values[number]
        return state

    def of(self, values: Sequence[Array]) -> Array:
        pairs = zip(self._system.fields, values, strict=True)
        return self.compose(values, [field.storage.of(u) if field.storage else u for field, u in pairs])

    def values(self, state: Array) -> list[Array]:
        return [state[own] for own in self.nodal]

    def on_field(self, number: int, values: Array, stored: bool = False) -> Array:
        """A state that is 0 but for these values at a field's nodes: in its u, or once each in its θ(u)."""
        state = np.zeros(self.size)
        if not stored:
            state[self.nodal[number]] = values
            return state
        left = values.copy()
        for block, entries in zip(self._system.fields[number].masses.blocks, self.stored[number], strict=True):
            state[entries], left[block.dofs] = left[block.dofs], 0
        return state

    def by_field(self, betas: Sequence[Beta], b: Array) -> list[tuple[list[Beta], list[Array]]]:
        """The β and b of each field's blocks."""
        each = iter(betas)
        return [([next(each) for _ in stored], [b[entries] for entries in stored]) for stored in self.stored]

    def magnitudes(self, states: Array) -> Array:
        """Root mean squares over the domain."""
        comm, result = self._system.comm, np.empty((len(states), len(self._quantities)))
        for column, (entries, shares) in enumerate(self._quantities):
            scale = largest(comm, states[:, entries]) or 1.0
            scaled = states[:, entries] / scale
            result[:, column] = scale * np.sqrt(totals(comm, np.square(scaled, out=scaled) @ shares))
        return result

    def labels(self) -> Array:
        """For each entry: its position, and the mean centre of its cells, which tells apart the two sides of a slit.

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
            if self.stored[number][0] is not self.nodal[number]:
                pieces += [label[block.dofs] for block in field.masses.blocks]
        if self.is_plain:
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
