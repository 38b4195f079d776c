"""Built-in meshes, and the named parts of a mesh."""

from typing import Any

from mpi4py import MPI

import numpy as np
from dolfinx import mesh as dmesh

from .. import checks
from ..errors import InputError

type Parts = dict[str | int, np.ndarray]


def unit_interval(n: int, comm: Any = MPI.COMM_WORLD) -> Any:
    """[0, 1] in n cells."""
    return dmesh.create_unit_interval(comm, checks.count("n", n))


def unit_square(n: int, comm: Any = MPI.COMM_WORLD) -> Any:
    """[0, 1]² in n × n squares, each cut into two triangles."""
    n = checks.count("n", n)
    return dmesh.create_unit_square(comm, n, n)


def unit_cube(n: int, comm: Any = MPI.COMM_WORLD) -> Any:
    """[0, 1]³ in n × n × n cubes, each cut into six tetrahedra."""
    n = checks.count("n", n)
    return dmesh.create_unit_cube(comm, n, n, n)


class NamedMesh(dmesh.Mesh):
    """A DOLFINx mesh whose `regions` and `boundaries` map each name and tag to this rank's cells or facets."""

    def __init__(self, mesh: Any, regions: Parts, boundaries: Parts) -> None:
        super().__init__(mesh._cpp_object, mesh.ufl_domain())
        self.regions, self.boundaries = regions, boundaries


def as_mesh(mesh: Any) -> Any:
    """A DOLFINx mesh, from one or from the `MeshData` that DOLFINx's own Gmsh reader returns."""
    if hasattr(mesh, "physical_groups"):
        dim = mesh.mesh.topology.dim
        mesh = NamedMesh(mesh.mesh, _parts(mesh, mesh.cell_tags, dim), _parts(mesh, mesh.facet_tags, dim - 1))
    if not isinstance(mesh, dmesh.Mesh):
        raise InputError(f"mesh must be a DOLFINx mesh, such as unit_square(32) or read_mesh(path), not {mesh!r}")
    if mesh.geometry.x.dtype != np.float64:
        raise InputError("mesh must have float64 coordinates")
    mesh.topology.create_connectivity(mesh.topology.dim - 1, mesh.topology.dim)
    return mesh


def _parts(data: Any, tags: Any, dim: int) -> Parts:
    groups = data.physical_groups.items()
    return {key: tags.find(group.tag) for name, group in groups if group.dim == dim for key in (name, group.tag)}


def extent(mesh: Any) -> tuple[np.ndarray, np.ndarray]:
    """The two corners of the mesh's bounding box."""
    x = mesh.geometry.x
    corners = np.array(mesh.comm.allgather((x.min(axis=0, initial=np.inf), x.max(axis=0, initial=-np.inf))))
    return corners[:, 0].min(axis=0), corners[:, 1].max(axis=0)
