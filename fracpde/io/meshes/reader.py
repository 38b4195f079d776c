"""From a mesh file to a distributed mesh with named parts."""

import os
import traceback
import zlib
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from mpi4py import MPI

import numpy as np
from dolfinx import mesh as dmesh

from ...backend.partition import cell_partitioner
from ...backend.types import Indices, Mesh
from ...errors import InputError
from ...model.meshes import NamedMesh, Parts, as_comm, facet_nodes, room_for_mesh
from ...notices import warn
from ...parallel import Comm, together
from . import abaqus, dolfin, exodus, foreign, gmsh, xdmf
from .blocks import SHAPES, BadMesh, Contents, row_keys
from .cells import geometry_element
from .joining import facet_blocks
from .seams import seam_notices
from .whole import Whole, assemble

type FileName = str | os.PathLike[str]

_DOLFIN = (".xml", ".xml.gz")
_READERS = {  # messages name the first ending of each
    (".msh", ".msh2", ".msh4", ".msh22", ".msh41"): gmsh.read,
    (".xdmf", ".xmf"): xdmf.read,
    (".vtu",): foreign.read_vtu,
    (".vtk",): foreign.read_vtk,
    (".inp",): abaqus.read,
    (".mesh", ".meshb"): foreign.read_medit,
    (".med",): foreign.read_med,
    (".exo", ".e", ".ex2", ".g", ".gen"): exodus.read,
    _DOLFIN: dolfin.read,
}


def read_mesh(path: FileName, comm: Comm | FileName = MPI.COMM_WORLD, boundaries: FileName | None = None) -> NamedMesh:
    """The mesh in a file, with its named regions and boundaries. Rank 0 reads the file.

    `boundaries` is a second file that holds the tags of facets. It may also be given in place of `comm`.
    """
    if boundaries is None and isinstance(comm, str | os.PathLike):
        comm, boundaries = MPI.COMM_WORLD, comm
    ranks, file = as_comm(comm), _as_path("path", path)
    second = None if boundaries is None else _as_path("boundaries", boundaries)
    with together(ranks):
        whole = _read(file, second) if ranks.rank == 0 else None
    mesh, whole = distribute(whole, ranks)
    remarks = [*whole.notices, *_strays(mesh, whole.boundaries, mesh.boundaries), *seam_notices(mesh)]
    notices = tuple(f"the mesh file {file} {remark}" for remark in remarks)
    with together(ranks):  # a filter may turn a warning into an exception
        for notice in notices if ranks.rank == 0 else ():
            warn(notice)
    mesh.notices, mesh.hint = notices, whole.hint
    return mesh


def distribute(whole: Whole | None, comm: Comm) -> tuple[NamedMesh, Whole]:
    """Divide the mesh that rank 0 holds. Every rank also gets its description, which may lack the points and cells."""
    outline = comm.bcast(whole and whole._replace(points=whole.points[:0], cells=whole.cells[:0]))
    whole = whole or outline
    with room_for_mesh(comm, comm.bcast(len(whole.cells)), SHAPES[whole.shape].dim):
        mesh = _distributed(whole, comm)
    original = mesh.topology.original_cell_index
    regions: Parts = {
        key: np.flatnonzero(np.isin(original, rows)).astype(np.int32) for key, rows in whole.regions.items()
    }
    return NamedMesh(mesh, regions, _local_facets(mesh, whole.boundaries, whole.node_sets)), whole


def _as_path(name: str, path: object) -> Path:
    if not isinstance(path, str | os.PathLike):
        raise InputError(f"{name} must be the name of a mesh file, not {path!r}")
    return Path(path).expanduser()


def _read(path: Path, second: Path | None) -> Whole:
    if second and path.name.lower().endswith(_DOLFIN) and second.name.lower().endswith(_DOLFIN):
        with _blaming(path):
            return assemble(dolfin.read(path, second))
    with _blaming(path):
        contents = _contents(path)
    if second and contents.dim and len(contents.points):
        with _blaming(second):
            facets = facet_blocks(contents, _contents(second))
        named = {key for block in facets for key in block.groups}
        for block in contents.blocks:  # where both files use a name, the second says what it means
            for key in named & block.groups.keys() if SHAPES[block.shape].dim < contents.dim else ():
                del block.groups[key]
        contents.blocks += facets
    with _blaming(path):
        return assemble(contents)


def _contents(path: Path) -> Contents:
    for endings, read in _READERS.items():
        if path.name.lower().endswith(endings):
            return read(path)
    raise BadMesh(f"has no supported format; its name must end in one of {', '.join(ends[0] for ends in _READERS)}")


@contextmanager
def _blaming(path: Path) -> Iterator[None]:
    """Turn whatever a bad file raises into an error that names it."""
    try:
        yield
    except BadMesh as error:
        reason = str(error)
        _free_parsers(error)
    except OSError as error:
        reason = f"cannot be read ({error})" if error.filename != str(path) else f"cannot be read ({error.strerror})"
    except MemoryError:
        reason = f"of {path.stat().st_size / 1e9:.3g} GB is damaged, or does not fit in memory; use fewer cells"
    except (ValueError, LookupError, OverflowError, TypeError, EOFError, zlib.error) as error:
        reason = f"is damaged ({error})"
    else:
        return
    raise InputError(f"the mesh file {path} {reason if path.exists() else 'does not exist; check the path'}") from None


def _free_parsers(error: BaseException) -> None:
    """Python before 3.12.2 crashes at exit if the cause of an uncaught error still holds an XML parser."""
    while cause := error.__context__:
        traceback.clear_frames(cause.__traceback__)
        error = cause


def _distributed(whole: Whole, comm: Comm) -> Mesh:
    element = geometry_element(whole.shape, whole.cells.shape[1])
    # A curve or a surface in space may branch. Elsewhere a facet has at most two cells.
    links = 2 if whole.points.shape[1] == SHAPES[whole.shape].dim else None
    return dmesh.create_mesh(comm, whole.cells, element, whole.points, cell_partitioner(comm, links), links)


def _local_facets(mesh: Mesh, boundaries: Parts, node_sets: Parts) -> Parts:
    """This rank's facets in each boundary. A set of nodes stands for the outer facets with all their vertices in it."""
    corners = mesh.geometry.input_global_indices[facet_nodes(mesh)]
    if node_sets:
        mesh.topology.create_connectivity(mesh.topology.dim - 1, mesh.topology.dim)
        outer = np.concatenate(mesh.comm.allgather(corners[dmesh.exterior_facet_indices(mesh.topology)]))
        spanned = {key: outer[np.isin(outer, nodes).all(axis=1)] for key, nodes in node_sets.items()}
        boundaries = boundaries | {key: facets for key, facets in spanned.items() if len(facets)}
    if not boundaries:
        return {}
    tagged: Indices = np.concatenate(list(boundaries.values()))
    candidates = np.flatnonzero(np.isin(corners, tagged).all(axis=1)).astype(np.int32)
    keys = row_keys(corners[candidates])
    return {key: candidates[np.isin(keys, row_keys(facets))] for key, facets in boundaries.items()}


def _strays(mesh: Mesh, listed: Parts, found: Parts) -> list[str]:
    """A remark on the boundaries of which only a part lies on the mesh. To use one that misses it is an error."""
    owned = mesh.topology.index_map(mesh.topology.dim - 1).size_local
    counts = mesh.comm.allreduce(np.array([(found[key] < owned).sum() for key in listed]))
    partial = [
        key for key, count in zip(listed, counts, strict=True) if 0 < count < np.unique(row_keys(listed[key])).size
    ]
    names = ", ".join(map(repr, partial))
    return [f"has facets that are sides of no cell; they are left out of the boundaries {names}"] if partial else []
