"""A user's data: a number, a `Function`, a UFL expression, or a function of x (and t)."""

import inspect
import numbers
from typing import Any

import numpy as np
import ufl
from dolfinx import fem

from .. import checks
from ..backend import jit
from ..backend.reductions import largest
from ..checks import Array
from ..errors import InputError, StepFailure
from ..parallel import together


def check(name: str, value: Any, arguments: tuple[str, ...] = ("x", "t")) -> Any:
    """`value`, if it is scalar data of one of the four kinds."""
    if isinstance(value, ufl.core.expr.Expr):
        if value.ufl_shape:
            raise InputError(f"{name} must be a scalar, not of shape {value.ufl_shape}")
        return value if ufl.domain.extract_domains(value) else checks.number(name, float(value))
    if callable(value):
        try:
            inspect.signature(value).bind(*arguments)
        except TypeError:
            raise InputError(f"{name} must be a function of ({', '.join(arguments)})") from None
        except ValueError:  # a compiled function with no signature
            pass
        return value
    if isinstance(value, numbers.Number):
        return checks.number(name, value)
    raise InputError(f"{name} must be a number, a Function, a UFL expression or a callable, not {value!r:.80}")


def require_mesh(name: str, value: Any, mesh: Any) -> None:
    """Refuse a UFL expression that lives on another mesh."""
    if any(domain.ufl_cargo() is not mesh._cpp_object for domain in ufl.domain.extract_domains(value)):
        raise InputError(f"{name} is defined on another mesh; interpolate it onto the problem's mesh first")


def is_zero(value: Any) -> bool:
    """Whether data is the number 0, or absent."""
    return value is None or (isinstance(value, float) and value == 0)


class Datum:
    """Data bound to a function space. `update(t)` puts its nodal values at `dofs` into `function`."""

    def __init__(self, name: str, value: Any, space: Any, points: Array, dofs: Any = slice(None)) -> None:
        self.name, self._value, self._dofs, self._comm = name, value, dofs, space.mesh.comm
        self.function = fem.Function(space)
        self.symbolic = isinstance(value, ufl.core.expr.Expr)
        self.varies = not isinstance(value, float)  # a Function or a Constant may be changed between steps
        self._fresh = True
        if self.symbolic:
            require_mesh(name, value, space.mesh)
            self._source = value if isinstance(value, fem.Function) else jit.expression(value, space)
        elif self.varies:
            self._x = np.ascontiguousarray(points[dofs].T)

    @property
    def values(self) -> Array:
        return self.function.x.array[self._dofs]

    def update(self, *t: float) -> None:
        """Evaluate at time t, which is left out for initial data."""
        array = self.function.x.array
        if self.varies or self._fresh:
            if self.symbolic:
                self.function.interpolate(self._source)
                self.function.x.scatter_forward()
            else:
                with together(self._comm):
                    array[self._dofs] = self._evaluate(*t)
            require_finite(self.name, self._comm, self.values, self._fresh)
            self._fresh = False

    def _evaluate(self, *t: float) -> Any:
        if not self.varies:
            return self._value
        points = self._x.shape[1]
        values = checks.real_array(self.name, self._value(self._x.copy(), *t) if points else 0.0)
        if values.shape not in ((), (points,), (1, points)):
            raise InputError(f"{self.name} returned shape {values.shape}; it must return one value for each x[0]")
        return values


def require_finite(name: str, comm: Any, values: Array, first: bool) -> None:
    """Bad data is bad input if it is so from the start, and a failed step if it turns bad later."""
    if largest(comm, values) == np.inf:
        raise (InputError if first else StepFailure)(f"{name} has NaN or infinite values")
