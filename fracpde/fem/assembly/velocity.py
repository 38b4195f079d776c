"""A velocity, in any of the ways that a user may give it, becomes a vector in UFL."""

import numbers
from collections.abc import Callable, Mapping

import numpy as np
import ufl
from dolfinx import fem
from numpy.typing import ArrayLike

from ... import checks
from ...backend.types import Datum, Expr, Indices
from ...callables import accepts, by_name, may_read, parameters_of
from ...checks import Array
from ...errors import InputError
from ...model import data, parts
from ...model.problem import Problem

type Bind = Callable[[Datum, bool, Indices | slice], Expr]  # it gives the nodal values of a datum, which may read t


class _Component:
    """It presents one component of a user's function as a datum."""

    def __init__(self, function: Callable[..., ArrayLike], axis: int, dim: int) -> None:
        self._axis, self._dim = axis, dim
        usual = ("x", "t") if "t" in parameters_of(function) or not accepts(function, 1) else ("x",)
        self._function, self._count = by_name("velocity", function, usual), len(usual)
        self.reads_time = len(usual) > 1 and may_read(self._function, 1)
        self.jump_times = getattr(function, "jump_times", None)

    def __call__(self, x: Array, t: float = 0.0) -> ArrayLike:
        value = self._function(*(x, t)[: self._count])
        listed = isinstance(value, list | tuple) or np.ndim(value) == 2 or (self._dim > 1 and np.ndim(value) == 1)
        rows: list[ArrayLike] = list(value) if listed else [value]
        if len(rows) not in (self._dim, 3):
            raise InputError(f"velocity must return {self._dim} components, each a number or one value for each x[0]")
        return rows[self._axis]


def as_velocity(value: object, problem: Problem, bind: Bind, dofs: Indices | slice = slice(None)) -> Expr:
    """A function of x is read only at `dofs`."""
    mesh = problem.mesh
    dim = mesh.geometry.dim
    if isinstance(value, Mapping):
        regions, of_cells = parts.region_numbers(mesh, value, "velocity"), problem.function_space.dofmap.list
        each = enumerate(value.values())
        entries = [as_velocity(entry, problem, bind, np.unique(of_cells[regions == k])) for k, entry in each]
        return problem.materials.by_region(regions, entries)
    if isinstance(value, ufl.core.expr.Expr):
        data.require_mesh("velocity", value, mesh)
        vector = value if value.ufl_shape else ufl.as_vector([value])
    elif callable(value):
        components = [_Component(value, axis, dim) for axis in range(dim)]
        vector = ufl.as_vector([bind(one, one.reads_time, dofs) for one in components])
    elif isinstance(value, list | tuple) and not all(isinstance(entry, numbers.Real) for entry in value):
        vector = ufl.as_vector([_entry(entry, bind, dofs) for entry in value])
    else:
        vector = fem.Constant(mesh, np.atleast_1d(checks.array("velocity", value)))
        problem.materials.fixed.add(vector)
    if vector.ufl_shape != (dim,):
        raise InputError(f"velocity must have {dim} component(s) on this mesh, not the shape {vector.ufl_shape}")
    return vector


def _entry(value: object, bind: Bind, dofs: Indices | slice) -> Expr:
    if callable(value) and not data.is_symbolic(value):
        component = _Component(value, 0, 1)
        return bind(component, component.reads_time, dofs)
    return ufl.as_ufl(data.check("velocity", value))
