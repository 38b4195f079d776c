"""A velocity, in any of the ways that a user may give it, becomes a vector in UFL."""

import numbers
from collections.abc import Callable, Mapping

import numpy as np
import ufl
from dolfinx import fem
from numpy.typing import ArrayLike

from ... import checks
from ...backend.types import Expr, Indices
from ...callables import accepts, by_name, may_read, parameters_of
from ...checks import Array
from ...errors import InputError
from ...model import data, parts
from ...model.problem import Problem

type Bind = Callable[[list[Component | Expr], Indices | None], list[Expr]]  # it interpolates, in some cells or all


class Component:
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


def as_velocity(value: object, problem: Problem, bind: Bind, cells: Indices | None = None) -> Expr:
    """A function of x is read only in the `cells`, if those are given."""
    mesh = problem.mesh
    dim = mesh.geometry.dim
    if isinstance(value, Mapping):
        regions, each = parts.region_numbers(mesh, value, "velocity"), enumerate(value.values())
        entries = [as_velocity(entry, problem, bind, np.flatnonzero(regions == k)) for k, entry in each]
        return problem.materials.by_region(regions, entries)
    if isinstance(value, ufl.core.expr.Expr):
        data.require_mesh("velocity", value, mesh)
        vector = value if value.ufl_shape else ufl.as_vector([value])
    elif callable(value):
        vector = ufl.as_vector(bind([Component(value, axis, dim) for axis in range(dim)], cells))
    elif isinstance(value, list | tuple) and not all(isinstance(entry, numbers.Real) for entry in value):
        vector = ufl.as_vector(bind(list(map(_entry, value)), cells))
    else:
        vector = fem.Constant(mesh, np.atleast_1d(checks.array("velocity", value)))
        problem.materials.fixed.add(vector)
    if vector.ufl_shape != (dim,):
        raise InputError(f"velocity must have {dim} component(s) on this mesh, not the shape {vector.ufl_shape}")
    return vector


def _entry(value: object) -> Component | Expr:
    if callable(value) and not data.is_symbolic(value):
        return Component(value, 0, 1)
    return ufl.as_ufl(data.check("velocity", value))
