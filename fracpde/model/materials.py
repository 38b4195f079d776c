"""A diffusivity as UFL: a number or a tensor, given everywhere, by region or as a field."""

from collections.abc import Mapping
from typing import Any

import basix.ufl
import numpy as np
import ufl
from dolfinx import fem

from .. import checks
from ..backend import jit
from ..checks import Array
from ..errors import InputError
from ..parallel import together
from . import data, parts


def material(value: Any, space: Any) -> Any:
    """`value` as a scalar or a matrix in UFL, after checking that it is positive."""
    mesh = space.mesh
    dim = mesh.geometry.dim
    if isinstance(value, Mapping):
        return _by_region(value, space)
    if isinstance(value, ufl.core.expr.Expr):
        data.require_mesh("diffusivity", value, mesh)
        if not ufl.domain.extract_domains(value):
            return material(np.reshape([float(value[i]) for i in np.ndindex(value.ufl_shape)], value.ufl_shape), space)
        sample = fem.Function(fem.functionspace(mesh, ("DG", 0, value.ufl_shape)))
        sample.interpolate(jit.expression(value, sample.function_space))
        with together(mesh.comm):
            _check(sample.x.array.reshape(-1, *value.ufl_shape), dim)
        return value
    if callable(value):
        return _field(data.check("diffusivity", value, ("x",)), space)
    values = checks.real_array("diffusivity", value)
    _check(values[None], dim)
    return 1 if values.shape == () and values == 1 else fem.Constant(mesh, values)


def _check(values: Array, dim: int) -> None:
    """`values` has a scalar or a matrix in each row."""
    if values.shape[1:] not in ((), (dim, dim)):
        raise InputError(f"diffusivity must be a scalar or a {dim} × {dim} tensor, not of shape {values.shape[1:]}")
    checks.array("diffusivity", values)
    least = values if values.ndim == 1 else np.linalg.eigvalsh(values + values.swapaxes(1, 2))
    if (least <= 0).any():
        raise InputError("diffusivity must be positive everywhere (positive definite, if it is a tensor)")


def _field(function: Any, space: Any) -> Any:
    """Sampled at quadrature points, which lie inside the cells, so that a jump along their sides stays sharp."""
    mesh = space.mesh
    dim = mesh.geometry.dim

    def sampled(shape: tuple[int, ...]) -> Any:
        degree = 2 * space.ufl_element().degree
        return fem.functionspace(mesh, basix.ufl.quadrature_element(mesh.basix_cell(), shape, degree=degree))

    x = sampled(()).tabulate_dof_coordinates().T.copy()
    points = x.shape[1]
    with together(mesh.comm):
        values = checks.real_array("diffusivity", function(x)) if points else np.zeros(0)
        if values.shape in ((), (dim, dim)):
            values = np.repeat(values[..., None], points, axis=-1)
        if values.shape[-1] != points:
            raise InputError(f"diffusivity returned shape {values.shape}; its last axis must run over x[0]")
        values = values.reshape(dim, dim, -1) if dim > 1 and values.shape[:-1] == (dim * dim,) else values
        values = np.moveaxis(values, -1, 0)
        _check(values, dim)
    field = fem.Function(sampled(max(mesh.comm.allgather(values.shape[1:]))))
    field.x.array[:] = values.ravel()
    return field


def _by_region(table: Mapping, space: Any) -> Any:
    mesh = space.mesh
    cells = fem.functionspace(mesh, ("DG", 0))
    region = fem.Function(cells)
    region.x.array[:] = -1
    for number, name in enumerate(table):
        region.x.array[cells.dofmap.list[parts.named(mesh, "regions", name), 0]] = number
    if missing := mesh.comm.allreduce(int((region.x.array[: cells.dofmap.index_map.size_local] < 0).sum())):
        known = ", ".join(map(str, getattr(mesh, "regions", {})))
        raise InputError(f"diffusivity gives no value for {missing} cells; the mesh's regions are: {known}")
    values = [ufl.as_ufl(material(value, space)) for value in table.values()]
    if any(value.ufl_shape for value in values):
        values = [value if value.ufl_shape else value * ufl.Identity(mesh.geometry.dim) for value in values]
    result = values[0]
    for number, value in enumerate(values[1:], 1):
        result = ufl.conditional(ufl.gt(region, number - 0.5), value, result)
    return result
