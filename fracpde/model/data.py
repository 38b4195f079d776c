"""A user's data: a number, a `Function`, a UFL expression, or a function of x (and t)."""

import numbers
import re

import numpy as np
import ufl
from dolfinx import fem

from .. import checks
from ..backend import jit
from ..backend.guard import refuse_comparison_as_number
from ..backend.numbers import lift_numbers
from ..backend.reductions import largest
from ..backend.types import Datum, Expr, Function, Indices, Mesh
from ..callables import by_name, may_read
from ..checks import Array
from ..errors import ForeignMeshError, InputError, StepFailure
from ..parallel import Comm, together

# What `math`, `if` and UFL say when they are given an array.
_NOT_FOR_ARRAYS = re.compile(r"converted to Python scalars|truth value of an array|Invalid type conversion")


def is_symbolic(value: object) -> bool:
    return isinstance(value, ufl.core.expr.Expr)


def check(name: str, value: Datum, arguments: tuple[str, ...] = ("x", "t")) -> Datum:
    """`value`, if it is scalar data of one of the four kinds. A callable then takes the `arguments` in their order."""
    if isinstance(value, ufl.core.expr.Expr):
        if value.ufl_shape:
            raise InputError(f"{name} must be a scalar, not of shape {value.ufl_shape}")
        refuse_comparison_as_number(name, value)
        return value if ufl.domain.extract_domains(value) else checks.number(name, float(value))
    if callable(value):
        return by_name(name, value, arguments)
    if isinstance(value, numbers.Number):
        return checks.number(name, value)
    raise InputError(f"{name} must be a number, a Function, a UFL expression or a callable, not {value!r:.80}")


def require_mesh(name: str, value: Expr, mesh: Mesh) -> None:
    """Refuse a UFL expression that lives on another mesh."""
    if any(domain.ufl_cargo() is not mesh.ufl_domain().ufl_cargo() for domain in ufl.domain.extract_domains(value)):
        raise ForeignMeshError(name)


def is_zero(value: object) -> bool:
    """Whether data is the number 0, or absent."""
    return value is None or (isinstance(value, float) and value == 0)


def evaluate(name: str, function: Datum, x: Array, *t: float) -> Array:
    """A callable's values at points of shape (3, n), or its one value for all of them."""
    assert callable(function)
    points = x.shape[1]
    try:
        returned = function(x.copy(), *t) if points else 0.0
    except (TypeError, ValueError) as error:
        if not _NOT_FOR_ARRAYS.search(str(error)):
            raise
        raise InputError(
            f"{name} gets all points at once, so x[0] is an array; write it with np.sin, np.maximum and np.where in "
            "place of math, UFL, max and if"
        ) from error
    values = checks.real_array(name, returned)
    if values.shape not in ((), (points,), (1, points)):
        hint = ". If it is a function of time, write lambda t: f(t)" if values.shape == x.shape else ""
        raise InputError(f"{name} returned shape {values.shape}; it must return one value for each x[0]{hint}")
    return values[0] if values.ndim == 2 else values


class NodalData:
    """A datum at some unknowns. `update(t)` puts its values there into `function`, a copy of `template`."""

    def __init__(
        self, name: str, value: Datum, template: Function, points: Array, dofs: Indices | slice = slice(None)
    ) -> None:
        space = template.function_space
        self.name, self.given, self.dofs, self._comm = name, value, dofs, space.mesh.comm
        self.function = template.copy()
        self.function.x.array[:] = 0
        self.varies = not isinstance(value, float)  # a Function or a Constant may be changed between steps
        self.reads_time = callable(value) and not is_symbolic(value) and may_read(value, 1)
        self._fresh = True
        if isinstance(value, fem.Function):
            require_mesh(name, value, space.mesh)
            self._source = value
        elif is_symbolic(value):
            require_mesh(name, value, space.mesh)
            self._source = jit.expression(lift_numbers([value], space.mesh)[0], space)
        elif self.varies:
            self.x = np.ascontiguousarray(points[dofs].T)

    @property
    def values(self) -> Array:
        return self.function.x.array[self.dofs]

    def update(self, *t: float) -> None:
        """Evaluate at time t, which is left out for initial data."""
        if not (self.varies or self._fresh):
            return
        if is_symbolic(self.given):
            self.function.interpolate(self._source)
            self.function.x.scatter_forward()
        elif self.varies:
            with together(self._comm):
                self.function.x.array[self.dofs] = evaluate(self.name, self.given, self.x, *t)
        else:
            self.function.x.array[self.dofs] = self.given
        require_finite(self.name, self._comm, self.values, self._fresh)
        self._fresh = False


def require_finite(name: str, comm: Comm, values: Array, first: bool) -> None:
    """Bad data is bad input if it is so from the start, and a failed step if it turns bad later."""
    if largest(comm, values) == np.inf:
        raise (InputError if first else StepFailure)(f"{name} has NaN or infinite values")
