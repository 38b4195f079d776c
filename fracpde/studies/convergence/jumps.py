"""The error that a mesh makes in data which jumps inside its cells.

Two solves can get such data wrong by the same amount, so their difference says nothing of it. The amount is found here
by sampling the cells, or the facets, that a jump passes through.
"""

from collections.abc import Iterator, Mapping, Sequence
from functools import partial
from typing import NamedTuple

import numpy as np
import ufl

from ...backend.reductions import bounds, largest, total, totals
from ...backend.types import Expr, Indices
from ...callables import may_read
from ...checks import Array
from ...fem.diagnostics.coverage import as_function
from ...model import data, parts
from ...model.problem import Problem
from ...timestepping.kernels import VariableOrder
from .forms import OperatorForms
from .pieces import OfX, Pieces
from .selections import facets_with_cells

_NO_FALL = 0.1  # a jump leaves at least this much of its misfit to a quadratic in its misfit to a quartic
_NO_JUMP = 1e-12  # a smaller relative change is round-off
_INSIDE = 1e-9  # of a cell: how far from its sides data is read that may jump along them at no cost
_PATCHES = 4  # along each axis. Errors may cancel within one.
_MARGIN = 1.5  # on the amount, whose effect on the solution is only about as large


class _Kind(NamedTuple):
    nodal: bool  # whether it is interpolated, or else read at quadrature points
    powers: tuple[int, ...] = (1,)  # of it, whose amounts matter
    levelled: bool = False  # whether it counts only by how far it is from its mean


def jump_errors(
    problem: Problem, forms: OperatorForms, times: Sequence[float], volumes: Array, widths: Array, levelled: bool
) -> Array:
    """Each cell's part in the relative error. If `levelled`, the level of u does not count in its size."""
    errors = np.zeros(volumes.size)
    with np.errstate(all="ignore"):
        for pieces, kind, functions in _data(problem, forms, times, volumes, widths, levelled):
            each = [_misjudged(pieces, kind, *shape) for shape in _distinct(pieces, kind, functions)]
            errors += np.bincount(pieces.cells, np.max([0 * pieces.sizes, *each], axis=0), errors.size)
    return errors


def _data(
    problem: Problem, forms: OperatorForms, times: Sequence[float], volumes: Array, widths: Array, levelled: bool
) -> Iterator[tuple[Pieces, _Kind, list[OfX]]]:
    """All that is given as a function of x: where it acts, and what it is at each of the times."""
    mesh, dim = problem.mesh, problem.mesh.topology.dim
    diffusivity = _Kind(nodal=False, powers=(-1, 1)[:dim])
    materials, kernels = list(problem.materials.known.values()), [kernel for kernel, _ in problem.kernel_cells]
    inside: list[tuple[object, _Kind, Sequence[float]]] = [
        *((one.given, _Kind(nodal=True, levelled=levelled), ()) for one in (problem.initial_data, problem.rate_data)),
        *((source, _Kind(nodal=not data.is_symbolic(source)), times) for source in problem.sources),
        *((one, diffusivity if name == "diffusivity" else _Kind(nodal=False), ()) for name, one, _ in materials),
        *((one, _Kind(nodal=True), times) for one in forms.velocities),
        *((one, _Kind(nodal=False), times) for one in forms.formulas),
        *((kernel.order, _Kind(nodal=True), times) for kernel in kernels if isinstance(kernel, VariableOrder)),
    ]
    for given, kind, moments in inside:
        numbers = parts.region_numbers(mesh, given, None) if isinstance(given, Mapping) else np.zeros(volumes.size)
        for number, entry in enumerate(given.values() if isinstance(given, Mapping) else [given]):
            scalars = _along_directions(entry, mesh.geometry.dim) if kind is diffusivity else [entry]
            if found := [one for scalar in scalars for one in _at(scalar, moments)]:
                cells = np.flatnonzero(numbers[: volumes.size] == number).astype(np.int32)
                yield Pieces(problem, dim, cells, cells, volumes[cells]), kind, found
    for condition, facets in zip(problem.boundary, problem.facets, strict=True) if dim > 1 else ():
        for name, entry in vars(condition).items():
            if name != "on" and (found := _at(entry, times)):
                is_nodal = name == "value" or not data.is_symbolic(entry)
                kind = _Kind(nodal=is_nodal, levelled=levelled and name in ("value", "ambient"))
                own, beside = facets_with_cells(problem, facets)
                yield Pieces(problem, dim - 1, own, beside, (volumes / widths)[beside]), kind, found


def _along_directions(given: Expr, dim: int) -> list[object]:
    """A diffusivity, which may be a tensor, along the axes and the diagonals between them."""
    if not callable(given):
        return []
    directions = [np.eye(dim)[i] + np.eye(dim)[j] for i in range(dim) for j in range(i + 1)]
    if data.is_symbolic(given):
        return [ufl.dot(ufl.as_vector(n), given * ufl.as_vector(n)) for n in directions] if given.ufl_shape else [given]

    def along(x: Array, n: Array) -> Array:
        values = np.asarray(given(x))
        is_scalar = values.shape in ((), x[0].shape, x[:1].shape)
        return values if is_scalar else np.outer(n, n).ravel() @ values.reshape(dim**2, -1)

    return [partial(along, n=n) for n in directions]


def _at(given: object, times: Sequence[float]) -> list[OfX]:
    """With no times, it is a function of x alone."""
    if (function := as_function(given)) is None:
        return []

    def at(*t: float) -> OfX:
        return lambda x: data.evaluate("data", function, x, *t)

    timed = not data.is_symbolic(given) and may_read(function, 1)
    return [at(t) for t in (times if timed else times[:1])] or [at()]


def _distinct(pieces: Pieces, kind: _Kind, functions: list[OfX]) -> Iterator[tuple[OfX, Array]]:
    """Those that are no multiple of the one before, with their values on the lattice."""
    lattice, last = pieces.lattice, np.zeros(())
    if not kind.nodal:
        lattice = lattice + _INSIDE * (lattice.mean(axis=0) - lattice)
    for function in functions:
        values = pieces.values(function, lattice)
        shape = values / (largest(pieces.comm, np.nan_to_num(values, posinf=0, neginf=0)) or np.nan)
        if largest(pieces.comm, np.nan_to_num(shape - last)) > _NO_JUMP:
            last = shape
            yield function, values


def _misjudged(pieces: Pieces, kind: _Kind, function: OfX, values: Array) -> Array:
    """Each piece's part in the amount that is wrong, over the whole amount."""
    comm, heights = pieces.comm, pieces.misfits(values, 2)
    rounding = _NO_JUMP * np.abs(values).max(axis=1, initial=0)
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


def _amount(pieces: Pieces, means: Array, levelled: bool) -> float:
    amount, net, measure = totals(pieces.comm, [pieces.sizes @ np.abs(means), pieces.sizes @ means, pieces.sizes.sum()])
    return min(amount, total(pieces.comm, pieces.sizes @ np.abs(means - net / measure))) if levelled else amount


def _patches(pieces: Pieces, cut: Indices) -> Indices:
    """The number of each cut piece's box, in a grid over them all."""
    places = []
    for centres in pieces.vertices[cut].mean(axis=1).T:
        low, high = bounds(pieces.comm, centres)
        places.append(((centres - low) / ((high - low) or 1.0) * _PATCHES).astype(int))
    return np.ravel_multi_index(places, (_PATCHES,) * 3, mode="clip")
