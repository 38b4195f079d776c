"""Selecting parts of a mesh by name, tag or predicate."""

import numbers
import unicodedata
from typing import Any

import numpy as np
from dolfinx import mesh as dmesh

from .. import checks
from ..errors import InputError
from ..parallel import together
from .meshes import Parts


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
