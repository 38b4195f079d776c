"""The sweep over drawn problems. Each is solved on defaults, and compared with other ways to the same answer.

mpirun -n 2 python tests/draws.py --count 2000     each rank takes its share
mpirun -n 2 python tests/draws.py --shared          all ranks solve each together, against one rank
python tests/draws.py --first 17 --count 1          one seed
"""

import argparse
import math
import random
import shutil
import signal
import sys
import tempfile
import time
import traceback
import warnings
from collections import Counter
from functools import partial

from mpi4py import MPI

import drawn_studies
import drawn_terms
import numpy as np
from drawn_models import DIMS, Frame, Model, ODEModel

import fracpde as fp

PLAIN = Frame()
MOST_UNJUDGED = 0.05  # the share of the draws that may give up or warn, and so be held to nothing
PATIENCE = 300  # seconds for one draw


class Warned(Exception):
    """The run said that its numbers may be off, so there is nothing to hold it to."""


def solved(model, frame=PLAIN, comm=MPI.COMM_SELF, until=1.0, **options):
    record, names = {}, "pq" if len(model.fields) > 1 else [None]
    for name in names:
        record[f"mass {name}"] = fp.Mass(field=name)
        for side in (
            (None, "left", "right", ["top", "bottom"], ["back", "front"])[: 2 + model.dim]
            if model.scheme != "Adaptive" or model.dim > 1
            else ()
        ):
            record[f"out {name} {side}"] = fp.Outflow(side, field=name)
    with warnings.catch_warnings(action="ignore", category=fp.AccuracyWarning):
        result = fp.solve(model.problem(frame, comm), *model.stepping(frame, until), record=record, **options)
    if doubts := [one for one in result.warnings if "mass is not conserved" not in one]:
        raise Warned(doubts[0])
    return result


def nodal(model, result, frame=PLAIN):
    """Each field's last values in the plain variables, in an order that does not depend on the frame or the ranks."""
    rows = []
    for part in [result[name] for name in "pq"] if len(model.fields) > 1 else [result]:
        owned, comm = part.final.x.index_map.size_local, part.problem.mesh.comm
        x, u = (np.concatenate(comm.allgather(values[:owned])) for values in (part.problem.points, part.final.x.array))
        rows.append(frame.down(u[np.lexsort(np.round([frame.x(x.T), *x.T[1:] / frame.length], 9))]))
    return np.array(rows)


def assert_same(model, what, found, expected, offset=0.0):
    """Each may be off by 10 rtol in the mean square, and a little more at single nodes."""
    tolerance = 3e-3 if model.scheme == "Adaptive" else 1e-7
    for one, other in zip(found, expected, strict=True):
        error = math.sqrt(np.mean((one - other) ** 2)) / (np.abs(other).max() + offset + 1e-200)
        assert error <= tolerance, f"{what}: off by {error:.1e}"


def assert_balanced(model, result):
    """The parts of the outflow add up, and D^α Mass = ∫ f − Outflow, with the scheme's weights written out here."""
    t, found = result.times, result.records
    for name, field in zip("pq" if len(model.fields) > 1 else [None], model.fields, strict=True):
        if f"out {name} None" not in found:
            continue
        whole, *parts = (values[1:] for key, values in found.items() if key.startswith(f"out {name} "))
        assert (np.abs(sum(parts) - whole) <= 1e-9 * np.abs(parts).sum(axis=0) + 1e-12).all(), "the parts do not add up"
        sinks = name or {"absorption", "decay", "logistic", "pulsed"} & {*field.extras}
        if model.scheme == "Adaptive" or sinks or field.kernel not in ("caputo", "first"):
            continue
        alpha, lag = field.alpha if field.kernel == "caputo" else 1, np.maximum(t[1:, None] - t, 0)
        if model.scheme == "L1":
            weights = -np.diff(np.where(lag > 0, lag ** (1 - alpha), 0)) / np.diff(t) / math.gamma(2 - alpha)
        else:
            sums = np.cumprod(np.append(1, 1 - alpha / np.arange(1, t.size))) / t[1] ** alpha
            weights = np.tril(sums[np.subtract.outer(*[np.arange(t.size - 1)] * 2)])
        factor, power = {None: (1, 1), "cylindrical": (np.pi, 2), "spherical": (4 * np.pi / 3, 3)}[model.symmetry]
        volume = {None: 0, "point": 1, "region": factor * (1 - model.seam**power)}.get(field.source, factor)
        change, supply = (
            weights @ np.diff(found["mass None"]),
            volume * np.array([field.strength(one) for one in t[1:]]),
        )
        size = np.abs([change, supply, *parts]).max() + 1e-2 * np.abs(found["mass None"]).max() * weights.diagonal()
        assert (np.abs(change - supply + whole) <= 1e-7 * size).all(), (
            f"unbalanced by {(np.abs(change - supply + whole) / size).max():.1e}"
        )


def check(seed, dims=DIMS):
    model = Model(seed, dims)
    result = solved(model)
    expected, frame = nodal(model, result), model.image()
    assert_balanced(model, result)
    assert_same(model, "against the plain path", expected, nodal(model, solved(model, shortcuts=False)))
    assert_same(
        model, f"against {frame}", nodal(model, solved(model, frame), frame), expected, abs(frame.offset / frame.size)
    )
    with tempfile.TemporaryDirectory() as folder:
        solved(model, until=0.5, checkpoint=folder)
        assert_same(model, "after a restart", nodal(model, solved(model, checkpoint=folder, resume=True)), expected)


def check_shared(seed, dims=DIMS):
    """On all ranks together, and then from their checkpoint on each rank alone."""
    model, world = Model(seed, dims), MPI.COMM_WORLD
    expected, result = nodal(model, solved(model)), solved(model, comm=world)
    assert_balanced(model, result)
    assert_same(model, "on several ranks", nodal(model, result), expected)
    with tempfile.TemporaryDirectory() as folder:
        solved(model, comm=world, until=0.5, checkpoint=(shared := world.bcast(f"{folder}/shared")))
        shutil.copytree(shared, f"{folder}/own")
        world.Barrier()
        assert_same(
            model, "resumed on one rank", nodal(model, solved(model, checkpoint=f"{folder}/own", resume=True)), expected
        )


def check_ode(seed):
    model = ODEModel(seed)
    expected, order = (
        fp.solve(model.problem(), *model.stepping()).final,
        np.random.default_rng(seed).permutation(model.size),
    )
    units = 10.0 ** np.random.default_rng(seed).choice([-9, 0, 20], model.size)
    with tempfile.TemporaryDirectory() as folder:
        fp.solve(model.problem(), *model.stepping(0.5), checkpoint=folder)
        others = {
            "after a restart": fp.solve(model.problem(), *model.stepping(), checkpoint=folder, resume=True).final,
            "against the plain path": fp.solve(model.problem(), *model.stepping(), shortcuts=False).final,
            "in other units and another order": fp.solve(model.problem(units, order), *model.stepping()).final[
                np.argsort(order)
            ]
            / units,
        }
    rounding = (
        1e-14 * max(*model.before, *model.after) * (not np.allclose(model.mixing, np.eye(model.size)))
    )  # in rhs itself
    for what, found in others.items():
        error = np.abs(found - expected).max() / np.abs(expected).max()
        assert error <= (1e-8 if model.fixed else 2e-4) + rounding, f"{what}: off by {error:.1e}"


def check_linear_ode(seed):
    """A network of first-order reactions, with leaks, feeds and a level to rest at, whose rhs does not read t."""
    rng, pick = np.random.default_rng(seed), random.Random(seed).choice
    size, alpha, end = pick([1, 2, 3, 6]), pick([0.2, 0.6, 0.95, 1]), 10 ** rng.uniform(-2, 4)
    rates = 10 ** rng.uniform(-2, 4, (size, size)) * (rng.random((size, size)) < 0.5)
    matrix = rates - np.diag(rates.sum(axis=0) + pick([0, 1, -1 / end**alpha]) * rng.random(size))
    feed, level, units = pick([0, 1]) * rng.random(size), pick([0, 0, 300]), 10.0 ** rng.choice([-9, 0, 0, 12], size)
    problem = fp.ODEProblem(
        lambda t, y: units * (matrix @ (y / units - level) + feed),
        kernel=pick([fp.Caputo(alpha), fp.Caputo(alpha), fp.MultiTerm({alpha / 2: 1, alpha: 2})]),
        initial=units * (level + np.append(1, rng.choice([0, 2], size - 1))),
    )
    found, plain = (
        fp.solve(problem, [end / 100, end], fp.Adaptive(rtol), shortcuts=on)
        for rtol, on in ((1e-5, True), (1e-6, False))
    )
    times = end * np.linspace(0.01, 1, 40)
    values, expected = (np.array([one.sample(times)[f"y{i}"] for i in range(size)]) for one in (found, plain))
    assert (np.abs(values - expected) <= 2e-4 * np.abs(expected).max(axis=1, keepdims=True)).all(), "the samples differ"


def check_linear(seed):
    """On meshes large enough that the reduced basis is far from complete."""
    rng = random.Random(seed)
    dim, power, seam = rng.choice([1, 1, 2]), rng.choice([1, 1, 2, 3, 5]), rng.uniform(0.2, 0.8)
    axis = np.linspace(0, 1, rng.randint(20, 150) if dim == 1 else rng.randint(6, 14)) ** power
    regions = {"a": lambda x: x[0] < seam, "b": lambda x: x[0] >= seam}
    mesh = fp.box_mesh(*[axis] * dim, regions=regions, comm=MPI.COMM_SELF)
    operator = fp.Laplace({"a": 10 ** rng.choice([rng.uniform(-2, 0), rng.uniform(-8, 8)]), "b": 1})
    end, level = 10 ** rng.uniform(-2, 3), rng.choice([0, 1, 300])
    pulse = lambda x, t: level + float(t < end / 3) + 0 * x[0]
    kinds = [partial(fp.Dirichlet, level), partial(fp.Dirichlet, pulse), partial(fp.Robin, 2, level + 2)]
    sides = rng.sample(["left", "right", None], 2)
    problem = fp.Problem(
        mesh,
        operator + fp.Absorption(1) if rng.random() < 0.3 else operator,
        alpha=rng.choice([0.3, 0.7, 0.9, 1]),
        initial=rng.choice([level + 1, lambda x: level + 1 + np.cos(3 * x[0])]),
        source=rng.choice([None, 1]),
        boundary=[rng.choice(kinds)(side) for side in sides],
        symmetry=rng.choice([None, None, None if "left" in sides else "cylindrical"]),
    )
    record = {"mass": fp.Mass()} | rng.choice([{}, {"left": fp.Outflow("left"), "right": fp.Outflow("right")}])
    found, plain = (
        fp.solve(problem, end, fp.Adaptive(rtol, 1e-30), record=record, shortcuts=on)
        for rtol, on in ((1e-5, True), (1e-6, False))
    )
    if len(record) > 1:
        fluxes, expected = (np.array([one.records[side][-1] for side in ("left", "right")]) for one in (found, plain))
        # Each is a small difference of values as large as the level, in cells that may be very stiff.
        allowed = 1e-3 * np.abs(expected).max() + 1e-5 * (level + 1) * (1 + 1 / end)
        assert np.abs(fluxes - expected).max() <= allowed, f"the outflows are {fluxes}, not {expected}"
    error = fp.distance(found.final, plain.final) / (fp.norm(plain.final) + 1e-25)
    assert error <= 2e-4, f"against the plain path: off by {error:.1e}"
    times = end * np.linspace(0.01, 1, 40)
    masses, expected = (result.sample(times)["mass"] for result in (found, plain))
    assert np.abs(masses - expected).max() <= 2e-4 * np.abs(expected).max(), "the samples differ"


SIMPLE = {3: check_linear, 4: check_ode}
RARE = {
    8: drawn_terms.check_own_flow,
    9: drawn_terms.check_own_sink,
    13: drawn_terms.check_balanced_fluxes,
    14: check_linear_ode,
    18: drawn_studies.check_converge,
    19: drawn_studies.check_fit,
    23: drawn_terms.check_memory_terms,
}


def out_of_time(*_):
    raise AssertionError(f"it takes more than {PATIENCE} s")


def main():
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--first", type=int, default=0)
    parser.add_argument("--count", type=int, default=100)
    parser.add_argument("--shared", action="store_true")
    parser.add_argument("--one-dimension", action="store_true", help="which needs fewer forms compiled")
    arguments, world, outcomes = parser.parse_args(), MPI.COMM_WORLD, Counter()
    seeds, dims = (
        range(arguments.first, arguments.first + arguments.count),
        (1,) if arguments.one_dimension else DIMS,
    )
    signal.signal(signal.SIGALRM, out_of_time)
    for seed in seeds if arguments.shared else seeds[world.rank :: world.size]:
        simple = None if arguments.shared else RARE.get(seed % 25, SIMPLE.get(seed % 5))
        start, detail = time.perf_counter(), ""
        signal.alarm(0 if arguments.shared else PATIENCE)
        try:
            simple(seed) if simple else (check_shared if arguments.shared else check)(seed, dims)
            outcome = "agreed"
        except (Warned, fp.ConvergenceError) as error:
            outcome, detail = "warned" if isinstance(error, Warned) else "gave up", str(error)
        except Exception as error:
            outcome, detail = "failed", str(error) if isinstance(error, AssertionError) else traceback.format_exc()
        signal.alarm(0)
        outcomes[outcome] += 1
        if world.rank == 0 or not arguments.shared:
            model = f"\n  {Model(seed, dims)}" if outcome in ("failed", "gave up") and not simple else ""
            print(f"{seed} {time.perf_counter() - start:.1f} s {outcome} {detail}{model}\n", end="", flush=True)
    outcomes = outcomes if arguments.shared else world.allreduce(outcomes)
    if world.rank == 0:
        print(f"{len(seeds)} draws:", ", ".join(f"{outcomes[key]} {key}" for key in ("failed", "gave up", "warned")))
    sys.exit(outcomes["failed"] > 0 or outcomes["gave up"] + outcomes["warned"] > 1 + MOST_UNJUDGED * len(seeds))


if __name__ == "__main__":
    main()
