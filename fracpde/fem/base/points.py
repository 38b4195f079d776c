"""The value of a finite element function at a point is a weighted sum of its unknowns."""

import math

import numpy as np
from numpy.typing import ArrayLike

from ... import checks
from ...backend.cells import cell_nodes, summed
from ...backend.types import Mesh
from ...checks import Array
from ...errors import InputError
from ...model import meshes
from ...model.problem import Problem

_OUTSIDE = 1e-6  # of a cell: a point further than this from every cell is not in the mesh
_BULGE = 0.3  # of a cell: how far a curved one may reach past its nodes


def point_weights(name: str, x: ArrayLike, problem: Problem) -> Array:
    """Return each owned basis function's value at x. One rank evaluates them, so a point between ranks counts once."""
    mesh, space, given = problem.mesh, problem.function_space, checks.array(name, x).ravel()
    if not mesh.geometry.dim <= given.size <= 3:
        raise InputError(f"{name} must have {mesh.geometry.dim} coordinates, not {given.size}")
    cell, local, distance = _nearest_cell(mesh, given[: mesh.geometry.dim])
    distances = mesh.comm.allgather(distance)
    low, high = meshes.extent(mesh)
    off_plane = np.abs(given[mesh.geometry.dim :]).max(initial=0) > 1e-3 * np.linalg.norm(high - low)
    if min(distances) > _OUTSIDE or off_plane:
        raise InputError(f"{name} = {given.tolist()} lies outside the mesh, which spans {low} to {high}")
    if int(np.argmin(distances)) != mesh.comm.rank:
        return summed(problem.initial, np.zeros(0, np.int32), 0.0)
    return summed(problem.initial, space.dofmap.list[cell], space.ufl_element().tabulate(0, local)[0, 0])


def _nearest_cell(mesh: Mesh, point: Array) -> tuple[int, Array, float]:
    """Return this rank's cell nearest to a point, the point in its coordinates, and how far outside it lies."""
    every, shape = cell_nodes(mesh)[..., : point.size], mesh.geometry.cmaps[0]
    low, high = np.minimum.reduce(every.swapaxes(0, 1).copy()), np.maximum.reduce(every.swapaxes(0, 1).copy())
    sizes = np.maximum.reduce((high - low).T.copy())
    near = ((low - _BULGE * sizes[:, None] <= point) & (point <= high + _BULGE * sizes[:, None])).all(axis=1)
    best = 0, np.zeros(0), math.inf
    for cell in np.flatnonzero(near).tolist():
        origin, size = every[cell, 0], sizes[cell]
        target, nodes = (point[None] - origin) / size, (every[cell] - origin) / size
        try:
            local = shape.pull_back(target, nodes)
        except RuntimeError:  # far outside a curved cell
            continue
        missed = np.abs(shape.push_forward(local, nodes) - target).max()  # off an embedded surface
        beyond = local.sum() if mesh.ufl_cell().is_simplex else local.max()
        distance = max(missed, -local.min(), beyond - 1)
        if distance < best[2]:
            best = cell, local, distance
    return best
