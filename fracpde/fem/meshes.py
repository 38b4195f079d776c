"""Built-in meshes, and the named parts of a mesh."""

import numbers
import unicodedata
from typing import Any

from mpi4py import MPI

import numpy as np
from dolfinx import mesh as dmesh

from .. import checks
from ..errors import InputError
from ..parallel import together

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


def named(mesh: Any, kind: str, name: Any) -> np.ndarray:
    """The cells (kind "regions") or facets ("boundaries") with a name, in any letter case, or a tag."""
    parts: Parts = getattr(mesh, kind, {})
    if name in parts:
        return parts[name]
    alike = [key for key in parts if _plain(key) == _plain(name)]
    if len(alike) == 1:
        return parts[alike[0]]
    raise InputError(f"{name!r} is not among the mesh's {kind}; {checks.suggestion(str(name), map(str, parts))}")


def _plain(name: Any) -> str:
    return unicodedata.normalize("NFC", str(name)).casefold()


def facets(mesh: Any, on: Any) -> np.ndarray:
    """The facets that `on` selects: a name, a tag, a predicate on x, or None for the whole boundary."""
    if on is None:
        return dmesh.exterior_facet_indices(mesh.topology)
    if callable(on):
        found = _where(mesh, on)
    elif isinstance(on, str | numbers.Integral):
        found = named(mesh, "boundaries", on)
    else:
        raise InputError(f"on must be a name, a tag, a function of x or None, not {on!r}")
    if not mesh.comm.allreduce(len(found)):
        raise InputError(f"on = {on!r} selects no facet of the boundary; a predicate must hold at all its vertices")
    return found


def outer_facets(mesh: Any, on: Any) -> np.ndarray:
    """`facets`, which must all lie on the boundary."""
    found = facets(mesh, on)
    owned = found[found < mesh.topology.index_map(mesh.topology.dim - 1).size_local]
    if mesh.comm.allreduce(np.setdiff1d(owned, dmesh.exterior_facet_indices(mesh.topology)).size):
        raise InputError(f"on = {on!r} lies inside the mesh, where only Dirichlet values can be set")
    return found


def _where(mesh: Any, predicate: Any) -> np.ndarray:
    errors = []

    def guarded(x: np.ndarray) -> np.ndarray:  # DOLFINx calls this between collective calls
        try:
            return np.broadcast_to(predicate(x), x.shape[1:]).astype(bool) if x.size else np.zeros(0, bool)
        except Exception as error:
            errors.append(error)
            return np.zeros(x.shape[1], bool)

    found = dmesh.locate_entities_boundary(mesh, mesh.topology.dim - 1, guarded)
    with together(mesh.comm):
        if errors:
            raise errors[0]
    return found


def extent(mesh: Any) -> tuple[np.ndarray, np.ndarray]:
    """The two corners of the mesh's bounding box."""
    x = mesh.geometry.x
    corners = np.array(mesh.comm.allgather((x.min(axis=0, initial=np.inf), x.max(axis=0, initial=-np.inf))))
    return corners[:, 0].min(axis=0), corners[:, 1].max(axis=0)
