"""The error that a mesh makes in a part which is given by a predicate.

A predicate takes whole cells or facets, so two degrees on one mesh agree on the same wrong part.
"""

from collections.abc import Iterable, Iterator, Mapping
from functools import partial
from typing import NamedTuple

import numpy as np

from ...backend.cells import owned_cells
from ...backend.reductions import total, totals
from ...backend.types import Indices, Part, Predicate
from ...checks import Array
from ...model import parts
from ...model.meshes import predicates_of
from ...model.problem import Problem
from ...model.records import Mass, Outflow
from ...operators.base import terms_of
from .pieces import Pieces

_MARGIN = 2.0  # on the share of a part that is wrong, since the solution may be larger there than elsewhere
_SLIVER = 0.02  # of a piece that the part touches: what the draws may have missed, if any of them show a cut


class LocalSizes(NamedTuple):
    """These have a row for each requested time, and a column for each cell."""

    size: Array  # that an error in u there is relative to
    variation: Array  # of u within the cell


def selection_errors(
    problem: Problem, records: Iterable[object], volumes: Array, widths: Array, local: LocalSizes
) -> Array:
    """Return each cell's part in the relative error: in the measure of a part, or in the solution along its edge."""
    mesh, dim, errors = problem.mesh, problem.mesh.topology.dim, np.zeros(volumes.size)
    records = list(records)
    regions = [*_region_keys(problem), *(one.on for one in records if isinstance(one, Mass))]
    taken = [(on, parts.cells(mesh, on)) for on in _with_predicates(regions)]
    names = {parts.plain(on) for on in _each(regions) if isinstance(on, str | int)}
    taken += [(one, parts.cells(mesh, name)) for name, one in predicates_of(mesh).items() if parts.plain(name) in names]
    for predicate, cells in taken:
        every = np.arange(volumes.size, dtype=np.int32)
        wrong, whole = _misplaced(Pieces(problem, dim, every, every, volumes), predicate, np.isin(every, cells))
        along_edge = totals(mesh.comm, local.size @ (volumes * (wrong > 0)))[:, None]
        shifted = (wrong * local.variation / np.where(along_edge, along_edge, np.inf)).max(axis=0)
        errors += _MARGIN * np.maximum(wrong / whole, shifted)
    sides = [one.on for one in (*problem.boundary, *(one for one in records if isinstance(one, Outflow)))]
    for on in _with_predicates(sides) if dim > 1 else ():
        facets, cells = facets_with_cells(problem, parts.facets(mesh, None))
        pieces = Pieces(problem, dim - 1, facets, cells, (volumes / widths)[cells])
        wrong, whole = _misplaced(pieces, on, np.isin(facets, parts.facets(mesh, on)))
        errors += np.bincount(cells, _MARGIN * wrong / whole, errors.size)
    return errors


def facets_with_cells(problem: Problem, facets: Indices) -> tuple[Indices, Indices]:
    """Return those of the facets whose first cell this rank owns, and those cells."""
    topology = problem.mesh.topology
    links = topology.connectivity(topology.dim - 1, topology.dim)
    cells = links.array[links.offsets[facets]]
    return facets[cells < owned_cells(problem.mesh)], cells[cells < owned_cells(problem.mesh)]


def _region_keys(problem: Problem) -> Iterator[Part]:
    given = [problem.kernel, problem.initial_data.given, problem.rate_data.given, *problem.sources]
    given += [value for _, value, _ in problem.materials.known.values()]
    given += [value for term in terms_of(problem.operator) for value in vars(term).values()]
    return (key for value in given if isinstance(value, Mapping) for key in value)


def _each(selections: Iterable[Part]) -> Iterator[Part]:
    return (one for on in selections for one in (on if isinstance(on, list | tuple | set) else [on]))


def _with_predicates(selections: Iterable[Part]) -> list[Predicate]:
    return list({id(one): one for one in _each(selections) if callable(one)}.values())


def _misplaced(pieces: Pieces, predicate: Predicate, is_taken: Array) -> tuple[Array, float]:
    """Return the measure of each piece that is taken or left wrongly, and that of the whole part."""
    holds = partial(parts.verdicts, predicate)
    inner = pieces.lattice + 1e-9 * (pieces.lattice.mean(axis=0) - pieces.lattice)
    cut = np.flatnonzero((pieces.values(holds, inner) != is_taken[:, None]).any(axis=1))
    wrong = np.zeros(pieces.sizes.size)
    drawn = pieces.values(holds, pieces.draws(cut.size), cut)
    wrong[cut] = pieces.sizes[cut] * ((drawn != is_taken[cut, None]).mean(axis=1) + _SLIVER)
    return wrong, total(pieces.comm, pieces.sizes @ is_taken + wrong.sum())
