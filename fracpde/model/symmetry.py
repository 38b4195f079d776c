"""Problems that are the same at every angle, with x[0] the radius."""

import math
from typing import Literal

import ufl
from dolfinx import fem
from dolfinx.mesh import compute_midpoints

from .. import checks
from ..backend.types import Expr, FunctionSpace, Indices, Mesh
from ..errors import InputError
from . import meshes

type Symmetry = Literal["cylindrical", "spherical"] | None

WEIGHTS: dict[Symmetry, tuple[float, int]] = {
    None: (1.0, 0),
    "cylindrical": (2 * math.pi, 1),
    "spherical": (4 * math.pi, 2),
}
"""Every integral carries factor · r^power."""
_ON_AXIS = 1e-12  # of the largest radius
_MOST_DIMENSIONS = {"cylindrical": 2, "spherical": 1}


def lagrange_space(mesh: Mesh, degree: int, symmetry: Symmetry) -> FunctionSpace:
    """A function space that remembers the symmetry, so that `norm` and `distance` of its functions carry it too."""
    if symmetry is not None:
        if not isinstance(symmetry, str) or symmetry not in _MOST_DIMENSIONS:
            raise InputError(
                f"symmetry = {symmetry!r} is unknown; {checks.suggestion(str(symmetry), _MOST_DIMENSIONS)}"
            )
        if mesh.geometry.dim > _MOST_DIMENSIONS[symmetry]:
            axes = "(r) or (r, z)" if symmetry == "cylindrical" else "(r)"
            raise InputError(f'symmetry = "{symmetry}" needs a mesh in {axes}, not in {mesh.geometry.dim} dimensions')
        low, high = meshes.extent(mesh)
        if low[0] < -_ON_AXIS * high[0]:
            raise InputError(f"with a symmetry, x[0] is the radius, but the mesh has the negative radius {low[0]:g}")
    space = fem.functionspace(mesh, ("Lagrange", degree))
    space.symmetry = symmetry
    return space


def off_the_axis(mesh: Mesh, facets: Indices) -> Indices:
    """Without the facets at r = 0, which bound the mesh but lie inside the body."""
    reach = _ON_AXIS * meshes.extent(mesh)[1][0]
    return facets[compute_midpoints(mesh, mesh.topology.dim - 1, facets)[:, 0] > reach]


def symmetry_of(space: FunctionSpace) -> Symmetry:
    return getattr(space, "symmetry", None)


def weight(space: FunctionSpace) -> Expr:
    """1, 2πr or 4πr²."""
    factor, power = WEIGHTS[symmetry_of(space)]
    return factor * ufl.SpatialCoordinate(space.mesh)[0] ** power if power else ufl.as_ufl(1)
