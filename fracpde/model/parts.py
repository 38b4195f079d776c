"""Selecting parts of a mesh by name, tag or predicate."""

import numbers
import unicodedata
from collections.abc import Callable, Iterable

import numpy as np
from dolfinx import mesh as dmesh

from .. import checks
from ..backend.cells import owned_cells
from ..backend.types import Indices, Mesh, Part, Predicate
from ..checks import Array
from ..errors import InputError
from ..parallel import together
from .meshes import Parts


def named(mesh: Mesh, kind: str, name: str | int) -> Indices:
    """The cells (kind "regions") or facets ("boundaries") with a name, in any letter case, or a tag."""
    parts: Parts = getattr(mesh, kind, {})
    if name in parts:
        return parts[name]
    alike = [key for key in parts if plain(key) == plain(name)]
    if len(alike) == 1:
        return parts[alike[0]]
    hint = f". {mesh.hint}" if getattr(mesh, "hint", "") else ""
    raise InputError(f"{name!r} is not among the mesh's {kind}; {checks.suggestion(str(name), map(str, parts))}{hint}")


def plain(name: str | int) -> str:
    """Return the spelling by which names are compared."""
    return unicodedata.normalize("NFC", str(name)).casefold()


def _select(mesh: Mesh, kind: str, on: Part, where: Callable[[Mesh, Predicate], Indices], nothing: str) -> Indices:
    if isinstance(on, list | tuple | set) and on:
        return np.unique(np.concatenate([_select(mesh, kind, one, where, nothing) for one in on]))
    if callable(on):
        found = where(mesh, on)
    elif isinstance(on, str | numbers.Integral):
        found = named(mesh, kind, on)
    else:
        raise InputError(f"on must be a name, a tag, a function of x, a list of those or None, not {on!r}")
    if not mesh.comm.allreduce(len(found)):
        raise InputError(f"on = {on!r} selects no {nothing}")
    return found


def facets(mesh: Mesh, on: Part) -> Indices:
    """The facets that `on` selects; None is the whole boundary."""
    if on is None:
        return dmesh.exterior_facet_indices(mesh.topology)
    nothing = "facet of the boundary; a predicate must hold at all its vertices"
    return _select(mesh, "boundaries", on, _facets_where, nothing)


def outer_facets(mesh: Mesh, on: Part, also: Indices | None = None) -> Indices:
    """`facets`, which must all lie on the boundary or among `also`."""
    found = facets(mesh, on)
    owned = found[found < mesh.topology.index_map(mesh.topology.dim - 1).size_local]
    inner = np.setdiff1d(owned, dmesh.exterior_facet_indices(mesh.topology))
    if mesh.comm.allreduce(np.setdiff1d(inner, [] if also is None else also).size):
        raise InputError(f"on = {on!r} lies inside the mesh, where only Dirichlet values can be set")
    return found


def _facets_where(mesh: Mesh, predicate: Predicate) -> Indices:
    errors = []

    def guarded(x: Array) -> np.ndarray:  # DOLFINx calls this between collective calls
        try:
            return verdicts(predicate, x)
        except Exception as error:
            errors.append(error)
            return np.zeros(x.shape[1], bool)

    found = dmesh.locate_entities_boundary(mesh, mesh.topology.dim - 1, guarded)
    with together(mesh.comm):
        if errors:
            raise errors[0]
    return found


def verdicts(predicate: Predicate, x: Array) -> np.ndarray:
    return np.broadcast_to(predicate(x), x.shape[1:]).astype(bool) if x.size else np.zeros(0, bool)


def cells(mesh: Mesh, on: Part) -> Indices:
    """The cells that `on` selects. A predicate is tried at their midpoints."""
    return _select(mesh, "regions", on, _cells_where, "cell; a predicate must hold at its midpoint")


def _cells_where(mesh: Mesh, predicate: Predicate) -> Indices:
    middles = mesh.geometry.x[mesh.geometry.dofmaps[0]].mean(axis=1)
    with together(mesh.comm):
        return np.flatnonzero(verdicts(predicate, middles.T.copy())).astype(np.int32)


def region_numbers(mesh: Mesh, names: Iterable[Part], what: str | None) -> Indices:
    """For each cell, the place in `names` of the last region that holds it, or −1.

    If `what` names the argument, every cell must be in one.
    """
    numbers = np.full(len(mesh.geometry.dofmaps[0]), -1)
    for number, name in enumerate(names):
        numbers[cells(mesh, name)] = number
    if what and (missing := mesh.comm.allreduce(int((numbers[: owned_cells(mesh)] < 0).sum()))):
        known = ", ".join(map(str, getattr(mesh, "regions", {})))
        raise InputError(f"{what} gives no value for {missing} cells; the mesh's regions are: {known}")
    return numbers
