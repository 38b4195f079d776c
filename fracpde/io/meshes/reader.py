"""From a mesh file to a distributed mesh with named parts."""

import os
from pathlib import Path
from typing import Any

from mpi4py import MPI

import basix.ufl
import numpy as np
import ufl
from dolfinx import mesh as dmesh
from dolfinx.io.utils import cell_perm_gmsh, cell_perm_vtk

from ...checks import Array
from ...errors import InputError
from ...model.meshes import NamedMesh, Parts
from ...parallel import together
from . import gmsh, xdmf
from .blocks import SHAPES, BadMesh, Block


def read_mesh(path: str | os.PathLike, comm: Any = MPI.COMM_WORLD) -> NamedMesh:
    """A Gmsh (.msh) or XDMF (.xdmf) mesh, with its named regions and boundaries. Rank 0 reads the file."""
    if not isinstance(path, str | os.PathLike):
        raise InputError(f"path must be the name of a mesh file, not {path!r}")
    with together(comm):
        whole = _read(Path(path).expanduser()) if comm.rank == 0 else None
    shape, size, dim, regions, boundaries = comm.bcast(
        whole and (whole.shape, whole.cells.shape[1], whole.points.shape[1], whole.regions, whole.boundaries)
    )
    cells, points = (whole.cells, whole.points) if whole else (np.zeros((0, size), np.int64), np.zeros((0, dim)))
    element = basix.ufl.element("Lagrange", shape, 1 + (size > SHAPES[shape][1]), shape=(dim,))
    mesh = dmesh.create_mesh(comm, np.ascontiguousarray(cells), ufl.Mesh(element), np.ascontiguousarray(points))
    original = mesh.topology.original_cell_index
    regions = {key: np.flatnonzero(np.isin(original, rows)).astype(np.int32) for key, rows in regions.items()}
    return NamedMesh(mesh, regions, _local_facets(mesh, boundaries))


def _read(path: Path) -> "_Whole":
    try:
        if path.suffix.lower() in (".xdmf", ".xmf"):
            return _Whole(*xdmf.read(path), cell_perm_vtk)
        if path.suffix.lower() in (".msh", ".msh2", ".msh4", ".msh22", ".msh41"):
            return _Whole(*gmsh.read(path.read_bytes()), cell_perm_gmsh)
        raise BadMesh("has no supported format; give a Gmsh file (.msh) or an XDMF file (.xdmf)")
    except BadMesh as error:
        reason = str(error)
    except OSError as error:
        reason = f"cannot be read ({error.strerror or error})"
    except (ValueError, LookupError, OverflowError, TypeError) as error:
        reason = f"is damaged ({error})"
    raise InputError(f"the mesh file {path} {reason if path.exists() else 'does not exist; check the path'}")


def _keys(vertices: np.ndarray) -> np.ndarray:
    """One comparable value for each row, whatever the order within it."""
    rows = np.ascontiguousarray(np.sort(vertices, axis=1), dtype=np.int64)
    return rows.view(f"V{8 * rows.shape[1]}").ravel()


class _Whole:
    """The undivided mesh. `regions` lists cells by number, and `boundaries` lists facets by their vertices."""

    def __init__(self, points: Array, blocks: list[Block], node_order: Any) -> None:
        blocks = [block for block in blocks if len(block.nodes)]
        dim = max((SHAPES[block.shape][0] for block in blocks), default=0)
        if dim == 0:
            raise BadMesh("has no cells")
        if any(block.nodes.min() < 0 or block.nodes.max() >= len(points) for block in blocks):
            raise BadMesh("uses nodes that it does not define")
        solid = [block for block in blocks if SHAPES[block.shape][0] == dim]
        kinds = sorted({f"{block.shape} with {block.nodes.shape[1]} nodes" for block in solid})
        if len(kinds) > 1:
            raise BadMesh(f"mixes cells ({', '.join(kinds)}); mesh it with one kind")
        self.shape, listed = solid[0].shape, np.concatenate([block.nodes for block in solid])
        corners = SHAPES[self.shape][1]
        # A cell is listed once for each group that it belongs to.
        _, first, cell_of = np.unique(_keys(listed[:, :corners]), return_index=True, return_inverse=True)
        used = np.unique(listed)
        number = np.full(len(points), -1)
        number[used] = np.arange(used.size)
        self.cells = number[listed[first]][:, node_order(dmesh.to_type(self.shape), listed.shape[1])]
        self.points = _flattened(points[used], dim)
        self._check(dim)
        cell_numbers = np.split(cell_of, np.cumsum([len(block.nodes) for block in solid])[:-1])
        self.regions = _merged(solid, cell_numbers)
        width = {"hexahedron": 4}.get(self.shape, dim)
        skin = [block for block in blocks if SHAPES[block.shape][:2] == (dim - 1, width)]
        self.boundaries = _merged(skin, [number[block.nodes[:, :width]] for block in skin])

    def _check(self, dim: int) -> None:
        if dim == 1 < self.points.shape[1] and np.bincount(self.cells[:, :2].ravel()).min(initial=2) == 2:
            raise BadMesh("holds only an outline; in Gmsh, put the surface in a physical group too, and mesh in 2-D")
        spanning = [1, 2, 4] if self.shape == "hexahedron" else [1, 2, 3][:dim]
        edges = self.points[self.cells[:, spanning]] - self.points[self.cells[:, :1]]
        edges /= np.linalg.norm(edges, axis=2, keepdims=True) + 1e-300
        if flat := int((np.linalg.det(edges @ edges.swapaxes(1, 2)) < 1e-24).sum()):
            raise BadMesh(f"has {flat} cells of zero size; mesh it again")


def _flattened(points: Array, dim: int) -> Array:
    """Without the last coordinates, where they are constant."""
    if not np.isfinite(points).all():
        raise BadMesh("has coordinates that are NaN or infinite")
    spread = np.ptp(points, axis=0)
    varying = np.flatnonzero(spread > 1e-10 * spread.max())
    return points[:, : max(dim, varying.max(initial=0) + 1)]


def _merged(blocks: list[Block], entries: list[np.ndarray]) -> Parts:
    pieces: dict[str | int, list[np.ndarray]] = {}
    for block, entry in zip(blocks, entries, strict=True):
        for key, rows in block.groups.items():
            pieces.setdefault(key, []).append(entry[rows])
    return {key: np.concatenate(piece) for key, piece in pieces.items()}


def _local_facets(mesh: Any, boundaries: Parts) -> Parts:
    """This rank's facets in each boundary, ghosts included."""
    if not boundaries:
        return {}
    topology, tagged = mesh.topology, np.concatenate(list(boundaries.values()))
    for link in ((topology.dim - 1, 0), (0, topology.dim), (topology.dim, 0)):
        topology.create_connectivity(*link)
    vertices = np.arange(topology.index_map(0).size_local + topology.index_map(0).num_ghosts, dtype=np.int32)
    in_file = mesh.geometry.input_global_indices[dmesh.entities_to_geometry(mesh, 0, vertices).ravel()]
    corners = topology.connectivity(topology.dim - 1, 0).array.reshape(-1, tagged.shape[1])
    candidates = np.flatnonzero(np.isin(in_file, tagged)[corners].all(axis=1)).astype(np.int32)
    keys = _keys(in_file[corners[candidates]])
    return {key: candidates[np.isin(keys, _keys(facets))] for key, facets in boundaries.items()}
