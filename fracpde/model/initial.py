"""Initial data, as a finite element function."""

from collections.abc import Mapping

import numpy as np
import ufl
from dolfinx import fem

from ..backend import jit
from ..backend.cells import fill, owned_cells, summed
from ..backend.reductions import anywhere
from ..backend.types import Datum, Expr, Function
from ..checks import Array
from . import data, parts
from .sources import ByRegion, check_by_region
from .symmetry import weight


class InitialData:
    """The nodal values of what is `given`. A node between regions takes their mean, which keeps the mass."""

    def __init__(self, name: str, given: Datum | ByRegion, template: Function, points: Array, capacity: Expr) -> None:
        self.given = check_by_region(name, given, ("x",))
        self.function = template.copy()
        self._shares: list[Array] = []
        if not isinstance(self.given, Mapping):
            self.pieces = [data.NodalData(name, self.given, template, points)]
        else:
            space = template.function_space
            cells = owned_cells(space.mesh)
            numbers = parts.region_numbers(space.mesh, self.given, name)[:cells]
            cell = ufl.TestFunction(fem.functionspace(space.mesh, ("DG", 0)))
            sizes = fem.assemble_vector(jit.form(capacity * weight(space) * cell * ufl.dx)).array[:cells, None]
            dofs = space.dofmap.list[:cells]
            around = [summed(template, dofs[numbers == k], sizes[numbers == k]) for k in range(len(self.given))]
            self._shares = [one / sum(around) for one in around]
            each = zip(self.given.values(), map(np.flatnonzero, self._shares), strict=True)
            self.pieces = [data.NodalData(name, value, template, points, own) for value, own in each]
        for piece in self.pieces:
            piece.update()
        self._last = self._values()
        fill(self.function, self._last)

    def _values(self) -> Array:
        arrays = [piece.function.x.array[: self.function.x.index_map.size_local] for piece in self.pieces]
        if not self._shares:
            return arrays[0].copy()
        return np.sum([np.where(share > 0, share * one, 0) for share, one in zip(self._shares, arrays, strict=True)], 0)

    def current(self) -> Array:
        """The owned values for a run that starts now: a `Function` or `Constant` in the data may have been changed."""
        symbolic = [piece for piece in self.pieces if data.is_symbolic(piece.given)]
        for piece in symbolic:
            piece.update()
        if symbolic and anywhere(self.function.function_space.mesh.comm, (self._values() != self._last).any()):
            self._last = self._values()
            fill(self.function, self._last)
        return self.function.x.array[: self._last.size].copy()

    def as_stated(self) -> Datum | ByRegion:
        """What was given, unless the values of `function` have been overwritten since."""
        changed = (self.current() != self._last).any()
        return self.function if anywhere(self.function.function_space.mesh.comm, changed) else self.given
