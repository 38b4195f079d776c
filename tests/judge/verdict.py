"""A draw fails on a wrong number, a needless warning, an error, or ten times the usual number of steps."""

import tempfile
import warnings
from copy import copy
from itertools import pairwise

from mpi4py import MPI

import numpy as np

import fracpde as fp

from . import reference
from .spellings import InPython, Statement, spellings_of

RTOL, CONVERGE_RTOL = 1e-4, 3e-3
USUAL_STEPS = 150  # between two jumps or kinks in the data
TAIL = 0.7  # times as many more for the twelve decades of a long run, as in the median draw
# The error in time, as a share of a record's range. L1 is of first order here, and an adaptive loop's data lags.
ALLOWED = {"Adaptive": 20 * RTOL, "L1": 3e-2, "converge": 2 * CONVERGE_RTOL, "loop": 0.1}
# These shares of the field's change are what the manual allows a user's flow, and what data that lags is warned of.
RIPPLE, LAG = 0.02, 0.01
FAR_END = 100  # of a run that is stopped at t = 1
COARSE = "the mesh is too coarse"
NEAR_MISS = 4  # times the allowed error, which a mesh half as wide can cure
LEAST_RANGE = 5e-3  # of its unit: a record that changes by less does not weigh more in a fit
MOST_DOUBT = 0.2  # of a record's range; where the reference's own error allows more, it does not judge


def is_lagging(drawn):
    return drawn.where == "loop" and drawn.scheme == "Adaptive"


def apt_warnings(drawn):
    """Return words from each warning that a problem deserves."""
    apt = {"mass is not conserved": drawn.order == "by region", "set between the steps": is_lagging(drawn)}
    apt["alternates from step to step"] = drawn.scheme == "L1" and drawn.alpha > 1 and drawn.drive == "exchange"
    is_steep = drawn.far_side == "held" or drawn.start in ("step", "random")  # a layer or a front, narrower than a cell
    is_fast = drawn.flow == "fast" or (drawn.flow, drawn.body, drawn.flux) == ("slow", "well", "falling")  # Péclet 1.5
    apt["too coarse for the flow"] = drawn.degree == 2 and is_fast and is_steep
    return [words for words, is_apt in apt.items() if is_apt]


def grid_for(drawn, fineness):
    edges = [0, *drawn.jumps, 1]
    pieces = [
        start + (end - start) * np.linspace(0, 1, fineness * (60 + int(140 * (end - start))))[1:-1] ** 1.5
        for start, end in pairwise(edges)
    ]
    inner = np.concatenate(pieces)
    return np.unique(np.concatenate([edges, drawn.requested, inner]))


def stated(statement, spelling, mesh):
    return statement.as_case(mesh) if spelling == "case file" else InPython(statement, mesh, spelling).problem()


def fitted(statement, spelling, mesh, times):
    """Return the result with which `fit` ends, when it seeks the diffusivity from the problem's own records."""

    def model(d):
        drawn = copy(statement.drawn)
        drawn.d = d
        return stated(Statement(drawn, statement.fineness), spelling, mesh), statement.records()

    problem, record = model(statement.drawn.d)
    columns = fp.solve(problem, times, fp.Adaptive(RTOL), record=record).sample([0, *times])
    data = {name: columns[name][1:] for name in ("t", *record)}
    ranges = {name: np.ptp(data[name] if name == "outflow" else columns[name]) for name in record}
    sigma = {name: max(ranges[name], LEAST_RANGE * statement.unit_of(name)) for name in record}
    found = fp.fit(model, data, {"d": 1.1 * statement.drawn.d}, sigma=sigma, rtol=RTOL)
    assert found.converged, f"as {spelling}: the fit did not converge"
    return found.result


def run(statement, spelling, comm):
    """Solve a problem in the place where it was drawn to be solved, and return the result."""
    drawn, (_, size, _, time), record = statement.drawn, statement.units, statement.records()
    times = time * np.array(drawn.requested)
    if drawn.where == "fit":
        return fitted(statement, spelling, statement.mesh(comm), times)
    if drawn.body == "stirred":
        problem = statement.as_ode()
    elif spelling == "case file":
        problem = statement.as_case(statement.mesh(comm))
    else:
        problem = (built := InPython(statement, statement.mesh(comm), spelling)).problem()
    # Without atol, a solution that dies out is followed through 280 orders of magnitude.
    dies_out = drawn.times == "long" or drawn.reaction in ("uptake", "root")
    if drawn.where == "converge":
        return fp.converge(problem, times, CONVERGE_RTOL, atol=1e-8 * size * dies_out, record=record)
    grid, scheme = (
        (time * grid_for(drawn, statement.fineness), fp.L1())
        if drawn.scheme == "L1"
        else (times, fp.Adaptive(RTOL, 1e-8 * size * dies_out))
    )
    if drawn.where == "loop":  # on a grid, a user knows the next time, and sets the data for that
        following = dict(pairwise(grid)) if drawn.scheme == "L1" else {}
        built.update(following.get(0, 0))
        return fp.solve(problem, grid, scheme, record=record, stop=lambda s: built.update(following.get(s.t, s.t)))
    if drawn.where == "stop":
        return fp.solve(problem, [*times, FAR_END * time], scheme, record=record, stop=lambda s: s.t >= times[-1])
    if drawn.where in ("solve", "own record"):
        return fp.solve(problem, grid, scheme, record=record)
    with tempfile.TemporaryDirectory() as own:
        options = {"record": record, "checkpoint": comm.bcast(own) if drawn.body != "stirred" else own}
        fp.solve(problem, grid[grid <= times[0]], scheme, **options)
        result = fp.solve(problem, grid, scheme, resume=True, **options)
        comm.Barrier()
        return result


def measured(statement, result):
    """Return the records as the reference gives them."""
    drawn = statement.drawn
    times = statement.units.time * np.array(drawn.requested)
    rows = result.times.searchsorted(times * (1 - 1e-12 * (drawn.where == "fit")))  # it lands on one of two close times
    found = {name: values[rows] - (0 if name == "outflow" else values[0]) for name, values in result.records.items()}
    if drawn.where == "converge" and drawn.start == "random":  # its mesh need not resolve the noise at t = 0
        level, size, *_ = statement.units
        found["point"] = result.records["point"][rows] - (level + size * drawn.initial(drawn.probe))
    if drawn.body != "stirred" and drawn.units != "level":
        found["norm"] = (result["c"] if result.fields else result).norms[2][rows]
    return {name: values / statement.unit_of(name) for name, values in found.items()}


def is_beyond_its_data(statement, result):
    """No drawn solution falls below 0, but for a wave's."""
    u = (result.final["c"] if result.fields else result.final).x.array
    lowest = result.problem.mesh.comm.allreduce(u.min(initial=np.inf), MPI.MIN)
    return not statement.drawn.swings and lowest < statement.units.level - RIPPLE / 2 * statement.units.size


def faults_of(drawn, result):
    yield from (f"needless warning: {one}" for one in result.warnings if not any(w in one for w in apt_warnings(drawn)))
    stretches = 1 + len(drawn.jumps) + 2 * (drawn.signal in ("log", "wave", "bell")) + TAIL * (drawn.times == "long")
    if drawn.scheme == "Adaptive" and result.stats.steps > 10 * USUAL_STEPS * stretches:
        yield f"crawl: {result.stats.steps} steps"


def wrong_numbers(statement, spelling, result, expected):
    """Yield a message for each record that is off, and its error over the allowed one."""
    drawn = statement.drawn
    share = ALLOWED.get(drawn.where if drawn.scheme == "Adaptive" else "L1", ALLOWED["Adaptive"])
    of_field = RIPPLE * (drawn.flow == "fast" and spelling == "own operator") + LAG * is_lagging(drawn)
    for name, values in measured(statement, result).items():
        right = expected[name]
        if any(f"record {name!r} alternates" in one for one in result.warnings):
            continue
        allowed = right.error + share * right.range + of_field * right.change
        if (
            right.error < MOST_DOUBT * right.range
            and not (excess := np.abs(values - right.values).max() / allowed) <= 1
        ):
            yield f"wrong number: {name} is {values.round(5)}, not {right.values.round(5)} ± {allowed:.1e}", excess


def check(drawn, spellings=None, comm=MPI.COMM_SELF):
    """Raise `AssertionError` for a fault. Return the share of the records that the reference could judge.

    The allowance for the mesh is the reference's, whose method is another. So a near miss is solved again with half
    the cells' width and half a grid's steps. That cures an error of discretisation, but no fault.
    """
    expected = reference.expected(drawn)
    for spelling in spellings or spellings_of(drawn):
        for statement in Statement(drawn), Statement(drawn, fineness=2):
            with warnings.catch_warnings(action="ignore", category=fp.AccuracyWarning):
                try:
                    result = run(statement, spelling, comm)
                except fp.FracPDEError as error:
                    raise AssertionError(f"as {spelling}: error: {error}") from None
            faults = list(faults_of(drawn, result)) if statement.fineness == 1 else []
            wrong = dict(wrong_numbers(statement, spelling, result, expected))
            if any(COARSE in one for one in result.warnings) and (wrong or is_beyond_its_data(statement, result)):
                return 0.0  # the user is told, and rightly
            if faults or not wrong or drawn.where == "converge" or not max(wrong.values()) < NEAR_MISS:
                break
        assert not (faults or wrong), f"as {spelling}: " + "; ".join([*faults, *wrong])
    return np.mean([expected[name].error < MOST_DOUBT * expected[name].range for name in result.records])
