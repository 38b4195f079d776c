"""L^s norms in parallel. The function is divided by its largest value first, so no power overflows or underflows."""

import math
from typing import Any

import basix
import numpy as np
import ufl
from dolfinx import fem

from .. import checks
from ..backend import jit
from ..backend.reductions import largest, total
from ..checks import Array
from ..errors import InputError


def power_measure(space: Any, s: float) -> Any:
    """dx with a quadrature that is exact for |u|^s when s is a small whole number and u keeps its sign."""
    curved = not space.mesh.ufl_domain().is_piecewise_linear_simplex_domain()
    degree = (min(int(s), 8) if s % 2 == 0 else 6) * max(space.ufl_element().degree, 1) + 2 * curved
    return ufl.dx(domain=space.mesh, degree=min(degree, 30 if space.mesh.topology.dim < 3 else 14))


class Norms:
    """The norms of functions in one space, for the exponents that have been prepared."""

    def __init__(self, space: Any) -> None:
        self._space, self._comm = space, space.mesh.comm
        self._u = fem.Function(space)
        self._owned = space.dofmap.index_map.size_local
        self._forms: dict[float, Any] = {}
        self._table = None
        element = space.ufl_element()
        if element.degree > 1:  # the largest value may lie between the nodes
            points = basix.create_lattice(element.cell_type, 4 * element.degree, basix.LatticeType.equispaced, True)
            self._table = element.tabulate(0, points)[0].T

    def prepare(self, s: float) -> None:
        if s < math.inf and s not in self._forms:
            power = self._u * self._u if s == 2 else abs(self._u) ** fem.Constant(self._space.mesh, s)
            self._forms[s] = jit.form(power * power_measure(self._space, s))

    def __call__(self, values: Array, s: float) -> float:
        """The norm of the function with these owned values."""
        scale = largest(self._comm, values)
        if not 0 < scale < math.inf:
            return scale and math.nan
        array = self._u.x.array
        array[: self._owned] = values / scale
        self._u.x.scatter_forward()
        if self._table is not None and s > 100:
            cells = self._space.dofmap.list
            pieces = np.array_split(cells, len(cells) // 2000 + 1)
            peak = largest(self._comm, [np.abs(array[piece] @ self._table).max(initial=0) for piece in pieces])
            array /= peak
            scale *= peak
        if s == math.inf:
            return scale
        integral = float(total(self._comm, fem.assemble_scalar(self._forms[s])))
        # For s in the tens of thousands every quadrature point can underflow; the norm is then all but the maximum.
        return scale * integral ** (1 / s) if 0 < integral < math.inf else scale


def norm(u: Any, s: float = 2) -> float:
    """The L^s norm of a scalar DOLFINx `Function`, for 1 ≤ s ≤ ∞. Every rank calls it, and gets the same number."""
    s = checks.exponent("s", s)
    if not isinstance(u, fem.Function) or u.ufl_shape:
        raise InputError(f"u must be a scalar DOLFINx Function, not {u!r}")
    norms = Norms(u.function_space)
    norms.prepare(s)
    return norms(u.x.array[: u.function_space.dofmap.index_map.size_local], s)
