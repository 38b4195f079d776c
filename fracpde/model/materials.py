"""A diffusivity or a capacity as UFL: a number or a tensor, given everywhere, by region or as a field."""

from collections.abc import Callable, Mapping

import basix.ufl
import numpy as np
import ufl
from dolfinx import fem
from numpy.typing import ArrayLike

from .. import checks
from ..backend import jit
from ..backend.guard import refuse_comparison_as_number
from ..backend.numbers import lift_numbers
from ..backend.types import Expr, Function, FunctionSpace, Indices, Material
from ..callables import by_name, mentions, parameters_of
from ..checks import Array
from ..errors import InputError
from ..parallel import together
from . import data, parts


class Materials:
    """Turns each material of a problem into UFL once, after checking that it is positive."""

    def __init__(self, space: FunctionSpace) -> None:
        self._space, self._mesh = space, space.mesh
        self.known: dict[int, tuple[str, Material, Expr]] = {}  # by id; holding the value keeps that from being reused
        self.fixed: set[Expr] = set()  # the functions and constants made here, which nobody else can change

    def __call__(self, value: Material, name: str = "diffusivity") -> Expr:
        if id(value) not in self.known:
            self.known[id(value)] = name, value, self._convert(name, value)
        return self.known[id(value)][2]

    def _own(self, expression: Expr) -> Expr:
        self.fixed.add(expression)
        return expression

    def _convert(self, name: str, value: Material, cells: Indices | slice = slice(None)) -> Expr:
        """The value is read and checked only in these cells."""
        mesh = self._mesh
        if isinstance(value, Mapping):
            regions = parts.region_numbers(mesh, value, name)
            values = [self._convert(name, one, np.flatnonzero(regions == k)) for k, one in enumerate(value.values())]
            if any(entry.ufl_shape for entry in values):
                values = [entry if entry.ufl_shape else entry * ufl.Identity(mesh.geometry.dim) for entry in values]
            return self.by_region(regions, values)
        if isinstance(value, ufl.core.expr.Expr):
            data.require_mesh(name, value, mesh)
            refuse_comparison_as_number(name, value)
            if not ufl.domain.extract_domains(value):
                entries = [float(value[i]) for i in np.ndindex(value.ufl_shape)]
                return self._convert(name, np.reshape(entries, value.ufl_shape))
            sample = self._at_midpoints(value)[cells]
            with together(mesh.comm):
                self._check(name, sample)
            return value
        if callable(value):
            time = parameters_of(value).get("t")
            if time and time.default in (0, None) and mentions(value, "t"):
                raise InputError(
                    f"{name} cannot depend on t; use Diffusion(lambda u, x, t: …) for a coefficient that does"
                )
            return self._own(self._field(name, by_name(name, value, ("x",)), cells))
        numbers = checks.real_array(name, value)
        self._check(name, numbers[None])
        return self._own(fem.Constant(mesh, numbers))

    def _at_midpoints(self, value: Expr) -> Array:
        """A row for each cell."""
        sample = fem.Function(fem.functionspace(self._mesh, ("DG", 0, value.ufl_shape)))
        sample.interpolate(jit.expression(lift_numbers([value], self._mesh)[0], sample.function_space))
        return sample.x.array.reshape(-1, *value.ufl_shape)[sample.function_space.dofmap.list[:, 0]]

    def _check(self, name: str, values: Array) -> None:
        """`values` has a scalar or a matrix in each row."""
        dim = self._mesh.geometry.dim
        if values.shape[1:] not in ((), (dim, dim)):
            raise InputError(f"{name} must be a scalar or a {dim} × {dim} tensor, not of shape {values.shape[1:]}")
        checks.array(name, values)
        least = values if values.ndim == 1 else np.linalg.eigvalsh(values + values.swapaxes(1, 2))
        if (least <= 0).any():
            raise InputError(f"{name} must be positive everywhere (positive definite, if it is a tensor)")

    def _field(self, name: str, function: Callable[[Array], ArrayLike], cells: Indices | slice) -> Function:
        """Sampled at quadrature points, which lie inside the cells, so that a jump along their sides stays sharp."""
        mesh = self._mesh
        dim = mesh.geometry.dim

        def sampled(shape: tuple[int, ...]) -> FunctionSpace:
            degree = 2 * self._space.ufl_element().degree
            return fem.functionspace(mesh, basix.ufl.quadrature_element(mesh.basix_cell(), shape, degree=degree))

        dofs = (scalars := sampled(())).dofmap.list[cells].ravel()
        x = scalars.tabulate_dof_coordinates()[dofs].T.copy()
        points = x.shape[1]
        with together(mesh.comm):
            values = checks.real_array(name, function(x)) if points else np.zeros(0)
            if values.shape in ((), (dim, dim)):
                values = np.repeat(values[..., None], points, axis=-1)
            if values.shape[-1] != points:
                raise InputError(f"{name} returned shape {values.shape}; its last axis must run over x[0]")
            values = values.reshape(dim, dim, -1) if dim > 1 and values.shape[:-1] == (dim * dim,) else values
            values = np.moveaxis(values, -1, 0)
            self._check(name, values)
        field = fem.Function(sampled(max(mesh.comm.allgather(values.shape[1:]))))
        if points:
            field.x.array.reshape(-1, *values.shape[1:])[dofs] = values
        return field

    def by_region(self, numbers: Indices, values: list[Expr]) -> Expr:
        """values[numbers[cell]] in each cell."""
        region = fem.Function(fem.functionspace(self._mesh, ("DG", 0)))
        region.x.array[region.function_space.dofmap.list[:, 0]] = numbers
        self._own(region)
        result = values[0]
        for number, value in enumerate(values[1:], 1):
            result = ufl.conditional(ufl.gt(region, number - 0.5), value, result)
        return result
