"""For a plot, a field on a distributed mesh is sampled along a curve or at pixels, and gathered on rank 0.

Cells are cut into simplices, on which the field counts as linear. Each rank fills the pixels of its own, so what goes
to rank 0 and to Matplotlib does not grow with the mesh.
"""

import itertools
from typing import NamedTuple

import numpy as np
from dolfinx import fem

from ..backend.types import Function, Indices, Mesh
from ..checks import Array
from ..errors import InputError
from ..model.meshes import extent

_PIXELS = 800  # along each side: a little more than a panel has
_SIMPLICES = {1: 4_000, 2: 30_000, 3: 100_000}  # by dimension: with so many pieces, each is a few pixels wide
_MOST_CUTS = 32  # along an edge, which makes a single cell of high degree look smooth
_GRADED = 0.1  # of an axis: if half of the nodes lie this near to its origin, a linear scale hides what they resolve
_GRADED_FROM_ZERO = 0.02  # the same, where the axis includes 0, which a logarithmic scale must leave out
_ON_AXIS = 1e-14  # of an axis: a node this near to 0 is there but for rounding
_SLACK = 1e-7  # of a cell or a pixel, so that rounding leaves no pixel between two cells


class Curve(NamedTuple):
    places: Array  # NaN where the line breaks
    values: Array
    axis: str
    is_graded: bool  # so strongly that the axis should be logarithmic


class Image(NamedTuple):
    values: Array  # NaN outside the mesh
    limits: tuple[float, float]  # of the field, which may peak between pixels
    extent: tuple[float, float, float, float]
    axes: tuple[str, str]
    remark: str
    is_graded: bool  # along the first axis, so strongly that the pixels are evenly spaced in its logarithm


def check_drawable(u: object) -> None:
    if not isinstance(u, fem.Function):
        raise InputError(f"u must be a DOLFINx Function, such as result.final, or a dictionary of them, not {u!r:.80}")
    if u.ufl_shape:
        raise InputError(f"u must be a scalar field, but has shape {u.ufl_shape}; draw one component, such as u.sub(0)")
    element = u.function_space.ufl_element()
    if element.is_quadrature or element.is_mixed or u.function_space.element.needs_dof_transformations:
        raise InputError("u has an element that cannot be drawn; interpolate it into a Lagrange space first")


def view(u: Function) -> Curve | Image | None:
    """Sample a field on all ranks together. Ranks other than 0 get None."""
    mesh = u.function_space.mesh
    low, high = extent(mesh)
    cells = np.arange(mesh.topology.index_map(mesh.topology.dim).size_local)
    if mesh.topology.dim == 1:
        return _curve(u, cells, int(np.argmax(high - low)))
    # Look along the shortest side of the bounding box; of equal ones, along the last.
    normal = 2 - int(np.argmin(np.round((high - low) / (high - low).max(), 6)[::-1]))
    first, second = (axis for axis in range(3) if axis != normal)
    level, remark = 0.0, f", seen along {'xyz'[normal]}" * bool(high[normal] > low[normal])
    if mesh.topology.dim == 3:
        level, cells = _slice(u, cells, normal, (low[normal] + high[normal]) / 2)
        remark = f" at {'xyz'[normal]} = {level:.4g}"
    x, values = _pieces(u, cells)
    shares = (x - low)[..., [first, second]] / (high - low)[[first, second]]
    left = low[first]
    if is_graded := _is_graded(mesh, first):
        places = mesh.geometry.x[:, first]  # a logarithmic axis cannot begin at 0, so it begins within the first cell
        left = left or min(mesh.comm.allgather(places[places > _ON_AXIS * high[first]].min(initial=np.inf))) / 2
        shares[..., 0] = np.log(x[..., first].clip(left) / left) / np.log(high[first] / left)
    in_pixels = shares * _PIXELS - 1 / 2
    height = (x[..., normal] - level) / (high - low).max() * _PIXELS
    height[np.abs(height) < _SLACK] = 0  # or rounding could lift a face in the plane out of it, on both of its sides
    if mesh.topology.dim == 3:
        cut = (height.min(axis=1) <= 0) & (height.max(axis=1) >= 0)
        pixels, shown = _fill(np.dstack([in_pixels, height])[cut], np.dstack([values, height])[cut])
        peaks = np.append(shown[:, 0], values[height == 0])
    else:
        (pixels, shown), peaks = _fill(in_pixels, np.dstack([values, height])), values
    peaks = peaks[np.isfinite(peaks)]
    gathered = mesh.comm.gather((pixels, shown, [peaks.min(), peaks.max()] if peaks.size else []))
    if gathered is None:
        return None
    pixels, shown, peaks = map(np.concatenate, zip(*gathered, strict=True))
    nearest_last = np.argsort(shown[:, 1], kind="stable")  # matters on a surface that covers itself
    image = np.full(_PIXELS**2, np.nan)
    image[pixels[nearest_last]] = shown[nearest_last, 0]
    limits = (peaks.min(), peaks.max()) if peaks.size else (0, 0)
    box = (left, high[first], low[second], high[second])
    return Image(image.reshape(_PIXELS, _PIXELS), limits, box, ("xyz"[first], "xyz"[second]), remark, is_graded)


def _is_graded(mesh: Mesh, axis: int) -> bool:
    """Say whether the nodes crowd towards 0 over several decades, as they do along the radius of a well."""
    (low, high), places = extent(mesh), np.unique(mesh.geometry.x[:, axis])
    near = (_GRADED if low[axis] > 0 else _GRADED_FROM_ZERO) * high[axis]
    return bool(low[axis] >= 0 and mesh.comm.allreduce(2 * int((places < near).sum()) - places.size) > 0)


def _curve(u: Function, cells: Indices, axis: int) -> Curve | None:
    (x, values), is_graded = _pieces(u, cells), _is_graded(u.function_space.mesh, axis)
    gathered = u.function_space.mesh.comm.gather(np.dstack([x[..., axis], values]))
    if gathered is None:
        return None
    segments = np.concatenate(gathered)
    segments = np.where(segments[:, :1, :1] <= segments[:, 1:, :1], segments, segments[:, ::-1])
    segments = segments[np.argsort(segments[:, 0, 0], kind="stable")]
    start, end = segments[..., 0].T
    breaks = np.flatnonzero(np.abs(start[1:] - end[:-1]) > _SLACK * (end - start)[1:]) + 1
    places, heights = np.insert(segments.reshape(-1, 2), 2 * breaks, np.nan, axis=0).T
    shown = (places != 0) | (not is_graded)
    return Curve(places[shown], heights[shown], "xyz"[axis], is_graded)


def _slice(u: Function, cells: Indices, normal: int, middle: float) -> tuple[float, Indices]:
    """Return the middle plane, or the nearest through a cell's centre if that cuts none, and the cells it cuts."""
    mesh = u.function_space.mesh
    heights = mesh.geometry.x[:, normal][mesh.geometry.dofmaps[0][cells]]
    lowest, highest = heights.min(axis=1), heights.max(axis=1)
    if not mesh.comm.allreduce(int(((lowest <= middle) & (middle <= highest)).sum())):
        centres = np.concatenate(mesh.comm.allgather(np.unique(lowest + highest) / 2))
        middle = centres[np.abs(centres - middle).argmin()]
    return middle, cells[(lowest <= middle) & (middle <= highest)]


def _pieces(u: Function, cells: Indices) -> tuple[Array, Array]:
    """Return the coordinates and the field at the vertices of small simplices that fill some cells."""
    space, mesh = u.function_space, u.function_space.mesh
    dim, element = mesh.topology.dim, space.element.basix_element
    geometry = mesh.ufl_domain().ufl_coordinate_element().basix_element
    is_simplex = mesh.topology.cell_name() in ("interval", "triangle", "tetrahedron")
    cuts = 1
    if not is_simplex or max(element.embedded_superdegree, geometry.degree) > 1:
        boxes = _SIMPLICES[dim] / max(mesh.comm.allreduce(len(cells)), 1) / (1 if is_simplex else dim)
        cuts = int(np.clip(np.ceil(boxes ** (1 / dim)), 1, _MOST_CUTS))
    points, simplices = _lattice(dim, cuts, is_simplex)
    x = geometry.tabulate(0, points)[0, :, :, 0] @ mesh.geometry.x[mesh.geometry.dofmaps[0][cells]]
    coefficients = u.x.array[space.dofmap.list[cells]]
    values = np.where(np.isfinite(coefficients), coefficients, np.nan) @ element.tabulate(0, points)[0, :, :, 0].T
    return x[:, simplices].reshape(-1, dim + 1, 3), values[:, simplices].reshape(-1, dim + 1)


def _lattice(dim: int, cuts: int, is_simplex: bool) -> tuple[Array, Indices]:
    """Return points in the reference cell and simplices on them, from Kuhn's triangulation of a grid of boxes."""
    steps = np.eye(dim, dtype=int)
    paths = np.array([np.cumsum([0 * steps[0], *order], axis=0) for order in itertools.permutations(steps)])
    corners = (np.indices([cuts] * dim).reshape(dim, -1).T[:, None, None] + paths).reshape(-1, dim + 1, dim)
    if is_simplex:  # the part x ≥ y ≥ z of the box, sheared onto the reference simplex
        corners = -np.diff(corners, axis=2, append=0)
        corners = corners[(corners >= 0).all(axis=(1, 2))]
    points, simplices = np.unique(corners.reshape(-1, dim), axis=0, return_inverse=True)
    return points / cuts, simplices.reshape(-1, dim + 1)


def _fill(corners: Array, data: Array) -> tuple[Indices, Array]:
    """Return the pixels inside triangles, or inside tetrahedra at height 0, with the data interpolated there.

    Pixel centres are at whole coordinates. Along a row of pixels each barycentric coordinate is linear, so the pixels
    where none is negative are one run.
    """
    first = np.ceil(corners[..., :2].min(axis=1) - _SLACK).clip(0).astype(int)
    last = np.floor(corners[..., :2].max(axis=1) + _SLACK).clip(max=_PIXELS - 1).astype(int)
    seen = np.flatnonzero((first <= last).all(axis=1))
    frames = np.insert(corners[seen], 0, 1, axis=2)
    solid = np.linalg.det(frames) != 0  # a surface may be seen on edge
    seen, inverse = seen[solid], np.linalg.inv(frames[solid])
    simplex, row = _runs(first[seen, 1], last[seen, 1])
    slope, at_zero = inverse[simplex, 1], inverse[simplex, 0] + row[:, None] * inverse[simplex, 2]
    with np.errstate(divide="ignore", invalid="ignore", over="ignore"):
        root = -(at_zero + _SLACK) / slope
    start = np.maximum(np.where(slope > 0, root, 0).max(axis=1), first[seen[simplex], 0])
    end = np.minimum(np.where(slope < 0, root, _PIXELS).min(axis=1), last[seen[simplex], 0])
    end[((slope == 0) & (at_zero < -_SLACK)).any(axis=1)] = -1
    run, column = _runs(np.ceil(start.clip(max=_PIXELS)).astype(int), np.floor(end.clip(-1)).astype(int))
    offset, gradient = np.einsum("srv,rvd->srd", [at_zero, slope], data[seen[simplex]])
    return row[run] * _PIXELS + column, offset[run] + column[:, None] * gradient[run]


def _runs(first: Indices, last: Indices) -> tuple[Indices, Indices]:
    """Return every whole number from each `first` to its `last`, after the place of the pair that it comes from."""
    lengths = (last - first + 1).clip(0)
    pair = np.repeat(np.arange(len(lengths)), lengths)
    return pair, np.arange(len(pair)) - (np.cumsum(lengths) - lengths - first)[pair]
