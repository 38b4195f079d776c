"""The error that a mesh makes in data which jumps inside its cells.

Two solves can get such data wrong by the same amount, so their difference says nothing of it. The amount is found here
by sampling the cells, or the facets, that a jump passes through.
"""

from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import suppress
from functools import cached_property, partial
from typing import NamedTuple

import basix
import numpy as np
import ufl
from dolfinx.mesh import entities_to_geometry

from ...backend.cells import owned_cells
from ...backend.reductions import bounds, largest, total, totals
from ...backend.types import Expr, Indices
from ...callables import may_read
from ...checks import Array
from ...fem.coverage import as_function
from ...model import data, parts
from ...model.boundary import Neumann, Robin
from ...model.problem import Problem

_SEARCH_POINTS = {1: 4000, 2: 60_000, 3: 60_000}  # in all, by dimension, unless that leaves too few for each cell
_LEAST_LATTICE, _MOST_LATTICE = 6, {1: 2000, 2: 16, 3: 8}  # intervals along an edge
_NO_FALL = 0.1  # a jump leaves at least this much of its misfit to a quadratic in its misfit to a quartic
_ROUNDING = 1e-12
_INSIDE = 1e-9  # of a cell: how far from its sides data is read that may jump along them at no cost
_DRAWS, _LEAST_DRAWS = 30_000, 64  # random points: in all, and in each cell with a jump
_PATCHES = 4  # along each axis. Errors may cancel within one.
_MARGIN = 1.5  # on the amount, whose effect on the solution is only about as large

type _Function = Callable[[Array], Array]


class _Kind(NamedTuple):
    nodal: bool  # whether it is interpolated, or else read at quadrature points
    powers: tuple[int, ...] = (1,)  # of it, whose amounts matter
    levelled: bool = False  # whether it counts only by how far it is from its mean


class _Pieces:
    """Some owned cells or facets, taken as straight. Each has a `cell`, and a `size` in proportion to its measure."""

    def __init__(self, problem: Problem, dim: int, entities: Indices, cells: Indices, sizes: Array) -> None:
        mesh = problem.mesh
        self.comm, self.dim, self.cells, self.sizes, self._degree = mesh.comm, dim, cells, sizes, problem.degree
        self._shape = basix.cell.subentity_types(mesh.basix_cell())[dim][0]
        self._linear = basix.create_element(basix.ElementFamily.P, self._shape, 1)
        mesh.topology.create_connectivity(dim, mesh.topology.dim)
        self.vertices = mesh.geometry.x[entities_to_geometry(mesh, dim, entities)[:, : self._linear.dim]]

    def values(self, function: _Function, points: Array, which: Indices | slice = slice(None)) -> Array:
        """At reference points that all share, or that each has of its own. NaN where the function fails."""
        table = self._linear.tabulate(0, points.reshape(-1, self.dim)).reshape(*points.shape[:-1], self._linear.dim)
        x = table @ self.vertices[which]
        with suppress(Exception):
            return np.broadcast_to(function(x.reshape(-1, 3).T), x.size // 3).reshape(x.shape[:-1])
        return np.full(x.shape[:-1], np.nan)

    @cached_property
    def lattice(self) -> Array:
        along = (_SEARCH_POINTS[self.dim] / max(total(self.comm, self.cells.size), 1)) ** (1 / self.dim)
        count = min(max(int(along), _LEAST_LATTICE), _MOST_LATTICE[self.dim])
        return basix.create_lattice(self._shape, count, basix.LatticeType.equispaced, True)

    def misfits(self, values: Array, degree: int) -> Array:
        """How far the values on the lattice lie from a polynomial."""
        polynomials = basix.tabulate_polynomials(basix.PolynomialType.legendre, self._shape, degree, self.lattice)
        basis = np.linalg.qr(polynomials.T)[0]
        return np.abs(values - values @ basis @ basis.T).max(axis=1, initial=0)

    def rules(self, nodal: bool) -> list[tuple[Array, Array]]:
        """The points at which a solve may read data, and their shares in its mean. The finest rule is the last."""
        rules = [basix.make_quadrature(self._shape, degree) for degree in range(self._degree, 2 * self._degree + 3)]
        if nodal:
            (points, weights), variant = rules[0], basix.LagrangeVariant.gll_warped
            element = basix.create_element(basix.ElementFamily.P, self._shape, self._degree, variant)
            rules = [(element.points, weights @ element.tabulate(0, points)[0, :, :, 0])]
        return [(points, weights / weights.sum()) for points, weights in rules]

    def draws(self, count: int) -> Array:
        """Random points for so many pieces."""
        shape = count, max(int(_DRAWS / max(total(self.comm, count), 1)), _LEAST_DRAWS)
        rng = np.random.default_rng(self.comm.rank)
        if self._linear.dim == self.dim + 1:
            return rng.dirichlet(np.ones(self.dim + 1), shape)[..., 1:]
        return rng.random((*shape, self.dim))


def jump_errors(problem: Problem, times: Sequence[float], volumes: Array, widths: Array, fluxes: bool) -> Array:
    """Each cell's part in the relative error. With `fluxes`, the level of the solution does not count in its size."""
    errors = np.zeros(volumes.size)
    with np.errstate(all="ignore"):
        for pieces, kind, functions in _data(problem, times, volumes, widths, fluxes):
            each = [_misjudged(pieces, kind, *shape) for shape in _distinct(pieces, kind, functions)]
            errors += np.bincount(pieces.cells, np.max([0 * pieces.sizes, *each], axis=0), errors.size)
    return errors


def _data(
    problem: Problem, times: Sequence[float], volumes: Array, widths: Array, fluxes: bool
) -> Iterator[tuple[_Pieces, _Kind, list[_Function]]]:
    """All that is given as a function of x: where it acts, and what it is at each of the times."""
    mesh, dim = problem.mesh, problem.mesh.topology.dim
    inside = [(one.given, _Kind(True, levelled=fluxes), [()]) for one in (problem.initial_data, problem.rate_data)]
    inside += [(source, _Kind(not data.is_symbolic(source)), [(t,) for t in times]) for source in problem.sources]
    diffusivity = _Kind(False, (-1, 1)[:dim])
    inside += [(one, diffusivity, [()]) for one in problem.diffusivities]
    for given, kind, moments in [*inside, (problem.capacity, _Kind(False), [()])]:
        numbers = parts.region_numbers(mesh, given, None) if isinstance(given, Mapping) else np.zeros(volumes.size)
        for number, entry in enumerate(given.values() if isinstance(given, Mapping) else [given]):
            scalars = _along_directions(entry, mesh.geometry.dim) if kind is diffusivity else [entry]
            if found := [one for scalar in scalars for one in _at(scalar, moments)]:
                cells = np.flatnonzero(numbers[: volumes.size] == number).astype(np.int32)
                yield _Pieces(problem, dim, cells, cells, volumes[cells]), kind, found
    for condition, facets in zip(problem.boundary, problem.facets, strict=True) if dim > 1 else ():
        listed = [(condition.flux, False)] if isinstance(condition, Neumann) else []
        listed += [(condition.coefficient, False), (condition.ambient, fluxes)] if isinstance(condition, Robin) else []
        for entry, levelled in listed:
            if found := _at(entry, [(t,) for t in times]):
                kind = _Kind(not data.is_symbolic(entry), levelled=levelled)
                links = mesh.topology.connectivity(dim - 1, dim)
                cells = links.array[links.offsets[facets]]
                own = cells < owned_cells(mesh)
                yield _Pieces(problem, dim - 1, facets[own], cells[own], (volumes / widths)[cells[own]]), kind, found


def _along_directions(given: Expr, dim: int) -> list[object]:
    """A diffusivity, which may be a tensor, along the axes and the diagonals between them."""
    if not callable(given):
        return []
    directions = [np.eye(dim)[i] + np.eye(dim)[j] for i in range(dim) for j in range(i + 1)]
    if data.is_symbolic(given):
        return [ufl.dot(ufl.as_vector(n), given * ufl.as_vector(n)) for n in directions] if given.ufl_shape else [given]

    def along(x: Array, n: Array) -> Array:
        values = np.asarray(given(x))
        return (
            values
            if values.shape in ((), x[0].shape, x[:1].shape)
            else np.outer(n, n).ravel() @ values.reshape(dim**2, -1)
        )

    return [partial(along, n=n) for n in directions]


def _at(given: object, moments: Sequence[tuple[float, ...]]) -> list[_Function]:
    if (function := as_function(given)) is None:
        return []
    timed = not data.is_symbolic(given) and may_read(function, 1)
    return [lambda x, t=t: data.evaluate("data", function, x, *t) for t in (moments if timed else moments[:1])]


def _distinct(pieces: _Pieces, kind: _Kind, functions: list[_Function]) -> Iterator[tuple[_Function, Array]]:
    """Those that are no multiple of the one before, with their values on the lattice."""
    lattice, last = pieces.lattice, 0.0
    for function in functions:
        values = pieces.values(
            function, lattice if kind.nodal else lattice + _INSIDE * (lattice.mean(axis=0) - lattice)
        )
        shape = values / (largest(pieces.comm, np.nan_to_num(values, posinf=0, neginf=0)) or np.nan)
        if largest(pieces.comm, np.nan_to_num(shape - last)) > _ROUNDING:
            last = shape
            yield function, values


def _misjudged(pieces: _Pieces, kind: _Kind, function: _Function, values: Array) -> Array:
    """Each piece's part in the amount that is wrong, over the whole amount."""
    comm, heights = pieces.comm, pieces.misfits(values, 2)
    rounding = _ROUNDING * np.abs(values).max(axis=1, initial=0)
    cut = np.flatnonzero(pieces.misfits(values, 4) > _NO_FALL * heights + rounding)
    result = np.zeros(pieces.cells.size)
    if not total(comm, cut.size):
        return result
    rules, drawn = pieces.rules(kind.nodal), pieces.values(function, pieces.draws(cut.size), cut)
    everywhere = pieces.values(function, rules[-1][0])
    read = [(pieces.values(function, points, cut), shares) for points, shares in rules]
    patches, sizes, count = _patches(pieces, cut), pieces.sizes[cut], drawn.shape[1]
    for power in kind.powers:
        means, true = everywhere**power @ rules[-1][1], (drawn**power).mean(axis=1)
        means[cut] = true
        sums = [np.bincount(patches, sizes * (true - seen**power @ shares), _PATCHES**3) for seen, shares in read]
        # A sliver at a cell's side may be missed by all the draws, which adds one draw's worth to their doubt.
        usual = bounds(comm, np.append(everywhere, drawn) ** power)
        spans = sizes * np.ptp(np.clip(values[cut] ** power, *usual), axis=1)
        doubt = np.sqrt(total(comm, (sizes**2 * (drawn**power).var(axis=1) + spans**2 / count).sum() / count))
        error = _MARGIN * (np.abs(totals(comm, sums)).sum(axis=1).max() + doubt) / _amount(pieces, means, kind.levelled)
        result[cut] = np.fmax(result[cut], error * spans / total(comm, spans.sum()))
    return result


def _amount(pieces: _Pieces, means: Array, levelled: bool) -> float:
    amount, net, measure = totals(pieces.comm, [pieces.sizes @ np.abs(means), pieces.sizes @ means, pieces.sizes.sum()])
    return min(amount, total(pieces.comm, pieces.sizes @ np.abs(means - net / measure))) if levelled else amount


def _patches(pieces: _Pieces, cut: Indices) -> Indices:
    """The number of each cut piece's box, in a grid over them all."""
    places = []
    for centres in pieces.vertices[cut].mean(axis=1).T:
        low, high = bounds(pieces.comm, centres)
        places.append(((centres - low) / ((high - low) or 1.0) * _PATCHES).astype(int))
    return np.ravel_multi_index(places, (_PATCHES,) * 3, mode="clip")
