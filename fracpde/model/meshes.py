"""Built-in meshes, and the named parts of a mesh."""

import math
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from typing import TYPE_CHECKING

from mpi4py import MPI

import numpy as np
import numpy.typing as npt
from dolfinx import mesh as dmesh

from .. import checks
from ..backend.freeing import free_safely
from ..backend.internals import cpp_mesh
from ..backend.partition import cell_partitioner
from ..backend.types import Indices, Mesh, Predicate
from ..checks import Array
from ..errors import InputError
from ..memory import require_memory
from ..parallel import Comm, note_ranks, together

if TYPE_CHECKING:
    from dolfinx.io.gmsh import MeshData

type Parts = dict[str | int, Indices]

_SIDES = (("left", "right"), ("bottom", "top"), ("back", "front"))
ASKEW = (0.61, 0.53, 0.59)  # a direction that no symmetry of a problem singles out
_CELL_BYTES = {1: 185, 2: 235, 3: 300}  # by dimension: the peak that was measured while DOLFINx builds a mesh
_OFF_CENTRE = 1e-4  # of a cell: a new midpoint may fall between x < c and x > c, so it is moved by this much


class NamedMesh(dmesh.Mesh):
    """A DOLFINx mesh whose `regions` and `boundaries` map each name and tag to this rank's cells or facets.

    The indices are sorted, and include ghosts. `notices` holds the warnings that reading the mesh gave, and `hint` says
    why a name may be missing. The names, the notices and the hint are the same on every rank.
    """

    def __init__(
        self, mesh: Mesh, regions: Parts, boundaries: Parts, notices: tuple[str, ...] = (), hint: str = ""
    ) -> None:
        super().__init__(cpp_mesh(mesh), mesh.ufl_domain())
        self.regions, self.boundaries = regions, boundaries
        self.notices, self.hint = notices, hint
        self._predicates: Mapping[str, Predicate] = {}  # of the regions that were given so
        free_safely(self.ufl_domain())


def unit_interval(n: int, comm: Comm = MPI.COMM_WORLD) -> NamedMesh:
    """[0, 1] in n cells, with the sides of `box_mesh`."""
    return _unit_box(checks.count("n", n), 1, comm)


def unit_square(n: int, comm: Comm = MPI.COMM_WORLD) -> NamedMesh:
    """[0, 1]² in n × n squares, each cut into two triangles, with the sides of `box_mesh`."""
    return _unit_box(checks.count("n", n), 2, comm)


def unit_cube(n: int, comm: Comm = MPI.COMM_WORLD) -> NamedMesh:
    """[0, 1]³ in n × n × n cubes, each cut into six tetrahedra, with the sides of `box_mesh`."""
    return _unit_box(checks.count("n", n), 3, comm)


def box_mesh(
    x: npt.ArrayLike,
    y: npt.ArrayLike | None = None,
    z: npt.ArrayLike | None = None,
    *,
    regions: Mapping[str, Predicate] | None = None,
    comm: Comm = MPI.COMM_WORLD,
) -> NamedMesh:
    """Simplices on the given coordinates along each axis, evenly spaced or not.

    The sides are "left" and "right" (x), "bottom" and "top" (y), "back" and "front" (z). Each of the `regions` holds
    the cells at whose midpoints its predicate is true.
    """
    if y is None and z is not None:
        raise InputError("z needs y: give x, or x and y, or x, y and z")
    axes = [_axis(name, values) for name, values in (("x", x), ("y", y), ("z", z)) if name == "x" or values is not None]
    mesh, steps = _lattice([len(axis) - 1 for axis in axes], comm)
    for number, axis in enumerate(axes):
        mesh.geometry.x[:, number] = axis[steps[:, number]]
    if regions is not None:
        mesh.regions, mesh._predicates = _regions(mesh, regions), dict(regions)
    return mesh


def _axis(name: str, values: npt.ArrayLike | None) -> Array:
    axis = checks.array(name, values)
    if axis.ndim != 1 or axis.size < 2:
        raise InputError(
            f"{name} must list two or more coordinates of nodes, such as np.linspace(0, 1, 33), not {values!r:.80}"
        )
    if (falls := np.flatnonzero(np.diff(axis) <= 0)).size:
        at = falls[0] + 1
        raise InputError(f"{name} must increase, but {name}[{at}] = {axis[at]} follows {axis[at - 1]}; use np.unique")
    return axis


def _unit_box(n: int, dim: int, comm: Comm) -> NamedMesh:
    mesh, steps = _lattice([n] * dim, comm)
    x = mesh.geometry.x[:, :dim]
    x[steps == 0], x[steps == n] = 0, 1  # DOLFINx misses them by a rounding error
    return mesh


@contextmanager
def room_for_mesh(comm: Comm, cells: int, dim: int) -> Iterator[None]:
    """Refuse a mesh that cannot fit: at once, or near the limit when the block that builds it runs out of memory."""
    what, advice = f"a mesh of {cells:,} cells", "use fewer cells at a higher degree, or more machines"
    require_memory(comm, size := _CELL_BYTES[dim] * cells / comm.size, what, advice)
    try:
        yield
    except MemoryError:
        raise InputError(f"{what} needs over {size / 1e9:.3g} GB of memory, more than is free; {advice}") from None


def _lattice(counts: Sequence[int], comm: Comm) -> tuple[NamedMesh, Indices]:
    """The unit box with named sides, and for each node its number of steps along each axis."""
    dim = len(counts)
    create = (dmesh.create_unit_interval, dmesh.create_unit_square, dmesh.create_unit_cube)[dim - 1]
    with room_for_mesh(as_comm(comm), math.factorial(dim) * math.prod(counts), dim):
        mesh = create(comm, *counts, partitioner=cell_partitioner(comm))
        steps = np.rint(mesh.geometry.x[:, :dim] * counts).astype(np.int32)
        corners = facet_nodes(mesh)
    sides: Parts = {}
    for axis, count in enumerate(counts):
        for name, end in zip(_SIDES[axis], (0, count), strict=True):
            on_side = steps[:, axis] == end
            touching = np.flatnonzero(on_side[corners[:, 0]]).astype(np.int32)
            sides[name] = touching[on_side[corners[touching]].all(axis=1)]
    return NamedMesh(mesh, {}, sides), steps


def _regions(mesh: Mesh, predicates: Mapping[str, Predicate], off_centre: float = 0.0) -> Parts:
    if not isinstance(predicates, Mapping) or not all(map(callable, predicates.values())):
        raise InputError(f'regions must be like {{"clay": lambda x: x[0] < 0.5}}, not {predicates!r:.80}')
    nodes = mesh.geometry.x[mesh.geometry.dofmaps[0]]
    midpoints = (nodes.mean(axis=1) + off_centre * np.ptp(nodes, axis=1) * ASKEW).T
    regions: Parts = {}
    for name, predicate in predicates.items():
        with together(mesh.comm):
            inside = np.asarray(predicate(midpoints.copy()) if midpoints.size else False)
            if inside.dtype != bool or inside.shape not in ((), midpoints.shape[1:]):
                raise InputError(f"region {name!r} must give True or False for each point, as x[0] < 0.5 does")
        regions[name] = np.flatnonzero(np.broadcast_to(inside, midpoints.shape[1:])).astype(np.int32)
        if not mesh.comm.allreduce(regions[name].size):
            raise InputError(f"region {name!r} holds the midpoint of no cell; check its predicate, or add nodes there")
    return regions


def predicates_of(mesh: Mesh) -> Mapping[str, Predicate]:
    """Return the predicates by which the regions of a mesh were given, if they were."""
    return mesh._predicates if isinstance(mesh, NamedMesh) else {}


def inherit(mesh: NamedMesh, coarser: Mesh) -> NamedMesh:
    """Give a refined mesh what the coarser one knows beside its parts."""
    if isinstance(coarser, NamedMesh):
        mesh.notices, mesh.hint, mesh._predicates = coarser.notices, coarser.hint, coarser._predicates
    return mesh


def choose_regions_anew(finer: Mesh) -> None:
    """Apply the predicates of a mesh's regions to its refinement, which so comes nearer to their shapes."""
    if isinstance(finer, NamedMesh):
        finer.regions = finer.regions | _regions(finer, predicates_of(finer), _OFF_CENTRE)


def facet_nodes(mesh: Mesh) -> Indices:
    """For each of this rank's facets, the rows of `mesh.geometry.x` that are its vertices."""
    topology, dim = mesh.topology, mesh.topology.dim
    topology.create_connectivity(dim - 1, 0)
    of_cells = topology.connectivity(dim, 0).array
    per_cell, per_facet = {"quadrilateral": (4, 2), "hexahedron": (8, 4)}.get(topology.cell_name(), (dim + 1, dim))
    node = np.zeros(of_cells.max(initial=0) + 1, np.int32)
    node[of_cells] = mesh.geometry.dofmaps[0][:, :per_cell].ravel()
    return node[topology.connectivity(dim - 1, 0).array].reshape(-1, per_facet)


def as_comm(comm: object) -> Comm:
    if not isinstance(comm, MPI.Comm):
        raise InputError(f"comm must be an MPI communicator, such as MPI.COMM_WORLD, not {comm!r:.80}")
    note_ranks(comm)
    return comm


def as_mesh(mesh: "Mesh | MeshData") -> Mesh:
    """A DOLFINx mesh, from one or from the `MeshData` that DOLFINx's own Gmsh reader returns."""
    if hasattr(mesh, "physical_groups"):
        dim = mesh.mesh.topology.dim
        mesh = NamedMesh(mesh.mesh, _parts(mesh, mesh.cell_tags, dim), _parts(mesh, mesh.facet_tags, dim - 1))
    if not isinstance(mesh, dmesh.Mesh):
        raise InputError(f"mesh must be a DOLFINx mesh, such as unit_square(32) or read_mesh(path), not {mesh!r}")
    if mesh.geometry.x.dtype != np.float64:
        raise InputError("mesh must have float64 coordinates")
    mesh.topology.create_connectivity(mesh.topology.dim - 1, mesh.topology.dim)
    free_safely(mesh.ufl_domain())
    return mesh


def _parts(data: "MeshData", tags: dmesh.MeshTags, dim: int) -> Parts:
    groups = data.physical_groups.items()
    return {key: tags.find(group.tag) for name, group in groups if group.dim == dim for key in (name, group.tag)}


def extent(mesh: Mesh) -> tuple[Array, Array]:
    """The two corners of the mesh's bounding box."""
    x = mesh.geometry.x
    corners = np.array(mesh.comm.allgather((x.min(axis=0, initial=np.inf), x.max(axis=0, initial=-np.inf))))
    return corners[:, 0].min(axis=0), corners[:, 1].max(axis=0)
