"""Reasons not to take a fit at its word."""

import itertools
from collections.abc import Iterator

import numpy as np
from scipy.special import fdtrc

from ...checks import Array
from ...errors import FracPDEError
from ...run.discretisations import AnyProblem
from .derivatives import Linearisation
from .inputs import Ranges
from .trials import Evaluation, Evaluations

_ENTANGLED = 0.99  # a correlation that makes an error seven times what it would be alone
_VAGUE = 0.25  # a relative error from which that matters
_SIGNIFICANT = 2.33  # standard deviations of the correlation of independent residuals: one false alarm in 100
_HIGHEST_CORRELATION = 0.99  # keeps the estimated factor on the errors finite
_UNEVEN = 3.0  # a ratio of two columns' scatter from which their weights matter
_BY_CHANCE = 1e-3  # the most probability of such a ratio between columns of equal scatter
_SOLVER_ERROR = 30.0  # times rtol: residuals below this are the solver's, and smooth by nature
_TWO_SOLVES = 2.0  # times rtol: how far two solves may differ by their time steps alone
_SMALL_MESH_ERROR = 0.1  # of the residuals
_SMALL_SHIFT = 0.5  # standard errors; many measurements can make a small error in the model count
_MOST_UNKNOWNS = 2_000_000  # on the finer mesh, so that the check does not run out of memory


def on_bounds(local: Linearisation, ranges: Ranges) -> Iterator[str]:
    for name, side, *bounds in zip(ranges.names, local.newton_step(ranges)[1], *ranges[2:], strict=True):
        if side:
            which, bound = ("lower", bounds[0]) if side < 0 else ("upper", bounds[1])
            yield (
                f"{name} is on its {which} bound, {bound:g}, so the standard errors are only a guide; widen the bound, "
                f"or fix {name} there and fit the rest"
            )


def entangled(local: Linearisation, names: list[str], errors: Array, correlation: Array) -> Iterator[str]:
    if unfelt := [name for name, felt in zip(names, local.felt, strict=True) if not felt]:
        yield (
            f"the data cannot determine {', '.join(unfelt)}: near these values there is no effect on the model; "
            "fix what has none, or start elsewhere, or tighten rtol if the effect is a small change on a high level"
        )
    if lost := [name for name, error in zip(names, errors, strict=True) if error == np.inf and name not in unfelt]:
        yield (
            f"the data cannot tell {' and '.join(lost)} apart: a change in one is undone by the rest, so they have no "
            "standard errors; fix one of them"
        )
    vague = errors > _VAGUE * np.abs(local.trial.values)
    for i, j in itertools.combinations(range(len(names)), 2):
        if abs(correlation[i, j]) > _ENTANGLED and (vague[i] or vague[j]):
            yield (
                f"the data can hardly tell {names[i]} and {names[j]} apart (correlation {correlation[i, j]:.4f}); "
                "fix one of them, or measure more"
            )


def correlated_residuals(trials: Evaluations, best: Evaluation) -> Iterator[str]:
    """The factor is that of a first-order autoregression, for a parameter with a smooth effect."""
    if np.sqrt(best.cost) <= _SOLVER_ERROR * trials.rtol * best.data_size:
        return
    for name, residuals in trials.split(best.residuals).items():
        rho = min(float(residuals[1:] @ residuals[:-1] / (residuals @ residuals or 1)), _HIGHEST_CORRELATION)
        if rho > _SIGNIFICANT / np.sqrt(residuals.size):
            yield (
                f"neighbouring residuals of {name} are correlated ({rho:.2f}), so the standard errors are too small, "
                f"by a factor of about {np.sqrt((1 + rho) / (1 - rho)):.1f}; the model may miss a feature of the data"
            )


def uneven_scatter(trials: Evaluations, best: Evaluation) -> Iterator[str]:
    """The standard errors take one variance for all weighted residuals. An F test compares those of the columns."""
    if np.sqrt(best.cost) <= _SOLVER_ERROR * trials.rtol * best.data_size:
        return
    columns = trials.split(best.residuals)
    freedom = {name: column.size - len(trials.names) for name, column in columns.items()}
    scatter = {name: np.sqrt(np.mean(column**2)) for name, column in columns.items() if freedom[name] > 0}
    if len(scatter) < 2:
        return
    low, *_, high = sorted(scatter, key=scatter.__getitem__)
    ratio = scatter[high] / (max(scatter[low], trials.rtol * scatter[high]) or 1)
    if ratio > _UNEVEN and fdtrc(freedom[high], freedom[low], ratio**2) < _BY_CHANCE:
        yield (
            f"the weighted residuals of {high} are {ratio:.3g} times those of {low}, so the standard errors "
            "may be far off; give each column a sigma of about its own scatter"
        )


def mesh_error(trials: Evaluations, best: Evaluation, local: Linearisation, errors: Array) -> Iterator[str]:
    """Solves once more, with each cell halved. At the same degree, that compiles nothing."""
    problem = best.result.problem
    if problem is None or not hasattr(problem, "mesh"):
        return
    try:
        finer, degree = _refined(problem)
        change = trials.solved(best.values, finer, best.record).residuals - best.residuals
    except FracPDEError as error:
        yield f"the error of the mesh was not checked, so fit again on a finer one and compare ({error})"
        return
    change /= 1 - 2.0 ** -(degree + 1)  # Richardson's estimate of the whole error
    if np.linalg.norm(change) <= _TWO_SOLVES * trials.rtol * best.data_size:
        return
    share = np.linalg.norm(change) / (np.sqrt(best.cost) or np.finfo(float).tiny ** 0.5)
    shifts = np.abs(local.inverse()[0] @ local.jacobian.T @ change) / np.where(errors > 0, errors, np.inf)
    if share > _SMALL_MESH_ERROR or shifts.max(initial=0) > _SMALL_SHIFT:
        moves = (
            f", and moves {trials.names[shifts.argmax()]} by {shifts.max():.2g} standard errors" if shifts.any() else ""
        )
        yield f"the error of the mesh is about {share:.2g} times the residuals{moves}; refine it, or raise the degree"


def _refined(problem: AnyProblem) -> tuple[AnyProblem, int]:
    """The problem on a finer mesh, and its lowest degree."""
    from ...model.coupled import Coupled, fields_of
    from ...model.problem import Problem
    from ...model.refinement import refine
    from ..convergence.carrying import field_on

    assert isinstance(problem, Problem | Coupled)
    fields = fields_of(problem)
    unknowns = sum(one.function_space.dofmap.index_map.size_global for one in fields.values())
    if unknowns * 2**problem.mesh.topology.dim > _MOST_UNKNOWNS:
        raise FracPDEError(f"it would have more than {_MOST_UNKNOWNS:,} unknowns")
    mesh = refine(problem.mesh)
    finer = {name: field_on(one, mesh, one.degree) for name, one in fields.items()}
    return Coupled(**finer) if isinstance(problem, Coupled) else finer[""], min(one.degree for one in fields.values())
