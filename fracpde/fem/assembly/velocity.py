"""A velocity, in any of the ways that a user may give it, becomes a vector in UFL."""

import numbers
from collections.abc import Callable, Mapping

import numpy as np
import ufl
from dolfinx import fem
from numpy.typing import ArrayLike

from ... import checks
from ...backend.types import Expr
from ...callables import accepts, may_read, starts_with_time
from ...checks import Array
from ...errors import InputError
from ...model import data, parts
from ...model.problem import Problem


class _Component:
    """It presents one component of a user's function as a datum."""

    def __init__(self, function: Callable[..., ArrayLike], axis: int, dim: int) -> None:
        self._function, self._axis, self._dim = function, axis, dim
        self.timed = not accepts(function, 1)
        if not self.timed and starts_with_time(function):
            raise InputError("a velocity's first argument is x; for one that depends on t, write lambda x, t: …")
        self.jump_times = getattr(function, "jump_times", None)

    def __call__(self, x: Array, t: float = 0.0) -> ArrayLike:
        value = self._function(x, t) if self.timed else self._function(x)
        listed = isinstance(value, list | tuple) or np.ndim(value) == 2 or (self._dim > 1 and np.ndim(value) == 1)
        rows: list[ArrayLike] = list(value) if listed else [value]  # type: ignore[arg-type]
        if len(rows) not in (self._dim, 3):
            raise InputError(f"velocity must return {self._dim} components, each a number or one value for each x[0]")
        return rows[self._axis]


def as_velocity(value: object, problem: Problem, bind: Callable[[str, object, bool], Expr]) -> Expr:
    """`bind(name, datum, timed)` gives the function that holds a datum's nodal values."""
    mesh = problem.mesh
    dim = mesh.geometry.dim
    if isinstance(value, Mapping):
        entries = [as_velocity(entry, problem, bind) for entry in value.values()]
        return problem.materials.by_region(parts.region_numbers(mesh, value, "velocity"), entries)
    if isinstance(value, ufl.core.expr.Expr):
        data.require_mesh("velocity", value, mesh)
        vector = value if value.ufl_shape else ufl.as_vector([value])
    elif callable(value):
        if not (accepts(value, 1) or accepts(value, 2)):
            raise InputError("velocity must be a function of (x) or of (x, t)")
        components = [_Component(value, axis, dim) for axis in range(dim)]
        timed = components[0].timed
        vector = ufl.as_vector([bind("velocity", one, timed and may_read(value, 1)) for one in components])
    elif isinstance(value, list | tuple) and not all(isinstance(entry, numbers.Real) for entry in value):
        vector = ufl.as_vector([_entry(entry, bind) for entry in value])
    else:
        vector = fem.Constant(mesh, np.atleast_1d(checks.array("velocity", value)))
        problem.materials.fixed.add(vector)
    if vector.ufl_shape != (dim,):
        raise InputError(f"velocity must have {dim} component(s) on this mesh, not the shape {vector.ufl_shape}")
    return vector


def _entry(value: object, bind: Callable[[str, object, bool], Expr]) -> Expr:
    if callable(value) and not data.is_symbolic(value):
        component = _Component(value, 0, 1)
        return bind("velocity", component, component.timed and may_read(value, 1))
    return ufl.as_ufl(data.check("velocity", value))
