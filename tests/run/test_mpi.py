"""Runs under mpirun, each with a time limit."""

import json

import meshio
import numpy as np
import pytest
from support import run

pytestmark = pytest.mark.mpi

CASES = """
import json, sys, numpy as np, fracpde as fp
from mpi4py import MPI
from support import MESHES, sine
slab, found = fp.read_mesh(MESHES / "tetrahedron-1-v4-binary.msh"), {}
mixed = [fp.Dirichlet(lambda x, t: t * x[1], "inlet"), fp.Robin(2, 1, "outlet")]
left = lambda x: x[0] < 1e-9
ends = [fp.Dirichlet(0, left), fp.Neumann(1)]
problems = {
    "square": fp.Problem(fp.unit_square(10), fp.PLaplace(3), alpha=0.7, initial=sine),
    "porous": fp.Problem(fp.unit_square(10), fp.PorousMedium(0.5), alpha=0.7, initial=sine, boundary=[]),
    "multigrid": fp.Problem(fp.unit_cube(16), fp.PLaplace(3), alpha=0.5, initial=lambda x: sine(x, 3)),
    "one cell": fp.Problem(fp.unit_interval(1), fp.PLaplace(3, lambda x: 1 + x[0]), alpha=0.5, degree=3,
                           initial=lambda x: x[0], source=lambda x, t: t, boundary=ends),
    "file": fp.Problem(slab, fp.Laplace({"left": 1, 2: 5}), alpha=0.4, initial=0, boundary=mixed, degree=2),
}
for name, problem in problems.items():
    record = {"mass": fp.Mass(), "out": fp.Outflow(left), "point": fp.PointValue([0.5] * problem.mesh.geometry.dim)}
    result = fp.solve(problem, fp.uniform(0.5, 0.1), fp.L1(), norms=[1, 2, np.inf], record=record, output=name,
                      checkpoint=name + "/saved")
    found[name] = [values.tolist() for values in [*result.norms.values(), *result.records.values()]]
found["adaptive"] = fp.solve(problems["one cell"], 0.01, fp.Adaptive(1e-2)).norms[2][-1]
found["profile"] = fp.norm(fp.asymptotic_profile(problems["square"]), 3)
found["energy"] = fp.energy_estimate(problems["square"], [1, 2], fp.L1(), 4).constant
assert all(other == found for other in MPI.COMM_WORLD.allgather(found))
if MPI.COMM_WORLD.rank == 0:
    json.dump(found, open("found.json", "w"))
"""


def test_the_same_answers_on_one_two_and_three_ranks(tmp_path):
    for ranks in (1, 2, 3):
        (folder := tmp_path / str(ranks)).mkdir()
        run("-c", CASES, ranks=ranks, cwd=folder)
        serial, found = (json.loads((path / "found.json").read_text()) for path in (tmp_path / "1", folder))
        for name in serial:
            np.testing.assert_allclose(found[name], serial[name], rtol=1e-8, atol=1e-13, err_msg=name)
        field = meshio.read(folder / "square/fields/u-00000.vtu")
        np.testing.assert_allclose(field.point_data["u"], np.sin(np.pi * field.points[:, :2]).prod(axis=1), atol=1e-14)
        sides = np.diff(field.points[field.cells[0].data][..., :2], axis=1)
        np.testing.assert_allclose(np.abs(np.linalg.det(sides)), np.full(200, 0.01))


ERRORS = """
import numpy as np, pytest, fracpde as fp
from mpi4py import MPI
mesh, rank = fp.unit_square(6), MPI.COMM_WORLD.rank

def on_rank_1(*arguments):
    if rank == 1:
        raise ZeroDivisionError("only here")
    return 0.5

def problem(operator=fp.Laplace(), **changes):
    return fp.Problem(mesh, operator, **{"alpha": 0.5, "initial": 1} | changes)

late_nan = lambda x, t: np.where((x[0] + x[1] < 1e-9) & (t > 1), np.nan, 0)
for error, attempt in [
    (ZeroDivisionError, lambda: problem(initial=on_rank_1)),
    (ZeroDivisionError, lambda: problem(fp.Laplace(on_rank_1))),
    (ZeroDivisionError, lambda: problem(boundary=[fp.Dirichlet(0, on_rank_1)])),
    (ZeroDivisionError, lambda: fp.solve(problem(fp.Diffusion(on_rank_1)), 1)),
    (ZeroDivisionError, lambda: fp.solve(problem(source=lambda x, t: on_rank_1() if t > 0.5 else 0), 1)),
    (ZeroDivisionError, lambda: fp.solve(problem(), 1, stop=on_rank_1)),
    (ZeroDivisionError, lambda: fp.solve(problem(), 1, record={"a": on_rank_1})),
    (fp.InputError, lambda: problem(initial=lambda x: np.where(x[0] + x[1] < 1e-9, np.nan, 0))),
    (fp.InputError, lambda: fp.read_mesh("missing.msh")),
    (fp.InputError, lambda: fp.solve(problem(), 1, output="/dev/null/a")),
    (fp.InputError, lambda: fp.solve(problem(), 1, record={"a": fp.PointValue([2, 2])})),
    (fp.ConvergenceError, lambda: fp.solve(problem(source=late_nan), [1, 2], fp.L1())),
]:
    with pytest.raises(error):
        attempt()
assert fp.solve(problem(), [1, 2, 3], fp.L1(), stop=lambda state: rank == 1 and state.t == 2).times[-1] == 2
kept = [state.u for state in fp.steps(problem(), fp.uniform(25, 0.01), fp.L1()) if rank == 0]
for _ in range(2):
    assert next(state.t for state in fp.steps(problem(), [1, 2, 3], fp.L1()) if state.t > 1) == 2
print("survived")
"""


def test_errors_reach_every_rank(tmp_path):
    assert run("-c", ERRORS, ranks=2, cwd=tmp_path).count("survived") == 2


@pytest.mark.parametrize(
    "ending",
    [
        "for state in fp.steps(problem, 1): state.t and 1 / (rank - 1)",
        "fp.solve(problem, 1, stop=lambda s: 1 / (rank - 1) > fp.norm(s.u))",
    ],
)
def test_one_rank_failing_in_its_own_code_ends_the_job(ending):
    program = f"""
import fracpde as fp
problem = fp.Problem(fp.unit_square(145), fp.Laplace(), alpha=0.5, initial=1)  # large enough for a parallel factor
rank = problem.mesh.comm.rank
{ending}
"""
    assert "ZeroDivisionError" in run("-c", program, ranks=2, status=None, limit=60)


@pytest.mark.parametrize("chosen", [None, "2"])
def test_ranks_use_one_blas_thread_unless_told_otherwise(chosen):
    program = """
import fracpde as fp, threadpoolctl
threads = lambda state=None: max(pool["num_threads"] for pool in threadpoolctl.threadpool_info())
problem = fp.Problem(fp.unit_square(4), fp.Laplace(), alpha=0.5, initial=1)
before, during = threads(), fp.solve(problem, [1], fp.L1(), record={"n": threads}).records["n"].max()
print("kept" if during == before else "changed", "single" if during == 1 else "many")
"""
    words = run("-c", program, ranks=2, env={"OMP_NUM_THREADS": chosen, "OPENBLAS_NUM_THREADS": None})
    assert words.count("kept" if chosen else "single") == 2


SOLVES = """
import resource, sys, fracpde as fp
from support import communicators_left

def solve(k):
    mesh = fp.unit_interval(4)
    one = lambda operator, **more: fp.Problem(mesh, operator, alpha=0.5, initial=1, **more)
    record = {"out": fp.Outflow(field="a" if k % 3 == 2 else None)}
    if k % 3 == 0:
        return fp.solve(one(fp.Laplace(1 + k)), 1, fp.Adaptive(1e-2), norms=[1])
    if k % 3 == 1:
        problem = one(fp.PLaplace(3) + fp.Advection(1), source=1)
        return fp.solve(problem, [1, 2, 3], fp.L1(), record=record, stop=lambda s: False)
    return fp.solve(fp.Coupled(a=one(fp.Laplace()), b=one(fp.Reaction(lambda a: a))), [1], fp.L1(), record=record)

marks = []
for count in (48, int(sys.argv[1])):
    for k in range(count):
        solve(k)
    marks.append((communicators_left(), resource.getrusage(0).ru_maxrss))
(left, memory), (later, more) = marks
print(f"lost {left - later} communicators, grew by {(more - memory) / 1024:.0f} MB")
assert left - later < 10 and more < 1.1 * memory
"""


@pytest.mark.parametrize("ranks", [None, 2])
def test_solves_leave_nothing_behind(ranks):
    assert "lost" in run("-c", SOLVES, 96, ranks=ranks)


SLIPS = """
import fracpde as fp
from dolfinx import fem, mesh
from mpi4py import MPI

own = lambda: mesh.create_unit_interval(MPI.COMM_WORLD, 8)
heat = lambda mesh: fp.Problem(mesh, fp.Laplace(), alpha=0.5, initial=1)
def seen(look):
    look(u := fem.Function(fem.functionspace(own(), ("P", 1))))
    return u
for make in (
    lambda: heat(fp.unit_interval(8)),
    lambda: heat(own()),
    lambda: fp.solve(heat(own()), 1).final,
    lambda: seen(fp.norm),
    lambda: seen(lambda u: fp.distance(u, 1)),
):
    try:
        print(make(), fp.Adaptive(-1))
    except fp.InputError:
        heat(own())
print("survived")
"""


@pytest.mark.parametrize("ranks", [None, 2])
def test_an_error_in_a_later_argument_frees_a_mesh_safely(ranks):
    printed = run("-c", SLIPS, ranks=ranks, limit=90)
    assert printed.count("survived") == (ranks or 1) and "Exception ignored" not in printed


def test_an_ode_under_srun_writes_to_its_own_folder(tmp_path):
    program = (
        "import fracpde as fp; fp.solve(fp.PowerDecay(alpha=1, gamma=1, rate=1, initial=1), 1, checkpoint='saved')"
    )
    run("-c", program, cwd=tmp_path, env={"SLURM_PROCID": "3"})
    assert [path.name for path in (tmp_path / "saved").iterdir()] == ["rank-3"]


MODELS = """
import warnings, numpy as np, fracpde as fp
from mpi4py import MPI

def answers(comm):
    axis = np.linspace(0, 1, 7)
    mesh = fp.box_mesh(axis, axis, regions={"a": lambda x: x[0] < 0.5, "b": lambda x: x[0] > 0.5}, comm=comm)
    flow = fp.Laplace(1e-3) + fp.Advection([1, 0.3])
    inlet, well = [fp.Dirichlet(lambda x, t: x[1], "left")], fp.PointSource([0.5, 0.5], 0.1)
    data = dict(alpha={"a": 0.5, "b": 0.9}, initial=0, boundary=inlet, source=well)
    a = fp.Problem(mesh, flow + fp.Reaction(lambda a, b: b - a), **data)
    b = fp.Problem(mesh, flow + fp.Reaction(lambda a, b: a - b), alpha=1.5, initial={"a": 1, "b": 0}, degree=2)
    record = {"m": fp.Mass("b", field="a")}
    pair = fp.solve(fp.Coupled(a=a, b=b), fp.uniform(0.3, 0.1), fp.L1(), record=record, keep=True)
    half = fp.Dirichlet(0, lambda x: x[1] + (x[0] > 0.5) < 1e-9)
    corner = fp.Problem(mesh, fp.Laplace(), alpha=0.5, initial=1, boundary=[half])
    refined = fp.converge(corner, 1, 1e-3, record={"p": fp.PointValue([0.8, 0.4])})
    exact = [pair.records["m"][-1], fp.distance(pair["b"].at(0.2), lambda x: x[0])]
    return exact, refined.records["p"][-1], pair.warnings

with warnings.catch_warnings(record=True) as caught:
    warnings.simplefilter("always")
    exact, rough, said = answers(MPI.COMM_WORLD)
assert len(caught) == len(said) * (MPI.COMM_WORLD.rank == 0) and said
with warnings.catch_warnings(action="ignore"):
    alone = answers(MPI.COMM_SELF)
np.testing.assert_allclose(exact, alone[0], rtol=1e-8)
np.testing.assert_allclose(rough, alone[1], rtol=2e-3)
print("agreed")
"""


def test_the_models_and_converge_in_two_dimensions():
    assert run("-c", MODELS, ranks=2).count("agreed") == 2


LOPSIDED = """
import math, numpy as np, fracpde as fp
hat = lambda x: 1.0 * (x[0] > 0.05) * (x[0] < 0.11)
body = fp.Problem(fp.unit_interval(8), fp.Laplace(), alpha=1, initial=hat, boundary=[])
assert abs(fp.converge(body, 1, 1e-2, record={"m": fp.Mass()}).records["m"][-1] / 0.06 - 1) < 1e-2

walls = [fp.Dirichlet(1, "left"), fp.Dirichlet(0, "right")]
graded = fp.Problem(fp.box_mesh(np.linspace(0, 1, 41) ** 4), fp.Laplace(), alpha=1, initial=0, boundary=walls)
assert fp.distance(fp.solve(graded, 10, fp.Adaptive(1e-4)).final, lambda x: 1 - x[0]) < 1e-3

order = lambda x, t: 0.3 + 0.4 * x[0] + 0.2 * t
source = lambda x, t: t ** (1 - order(x, t)) / np.vectorize(math.gamma)(2 - order(x, t))
mesh, kernel = fp.unit_interval(8), fp.VariableOrder(order)
ageing = fp.Problem(mesh, fp.Laplace(), kernel=kernel, initial=1, source=source, boundary=[])
assert fp.distance(fp.solve(ageing, fp.uniform(1, 0.1), fp.L1()).final, 2) < 1e-8
print("agreed")
"""


def test_what_only_one_rank_holds():
    """A jump in the data, the tiny cells of a graded mesh, and the lowest values of an order."""
    assert run("-c", LOPSIDED, ranks=2).count("agreed") == 2


FLOWS = """
import warnings, numpy as np, ufl, fracpde as fp
from dolfinx import mesh as dmesh
from mpi4py import MPI

class Drift(fp.Operator):
    def form(self, u, v, context):
        return (1 + u) * u.dx(0) * v * ufl.dx

warnings.simplefilter("ignore")
for degree, ghosts in (1, "shared_facet"), (2, "shared_facet"), (2, "none"):
    mesh = dmesh.create_unit_square(MPI.COMM_WORLD, 16, 4, ghost_mode=dmesh.GhostMode[ghosts])
    ends = [fp.Dirichlet(1, lambda x: x[0] < 1e-9), fp.Dirichlet(0, lambda x: x[0] > 1 - 1e-9)]
    problem = fp.Problem(mesh, fp.Laplace(1e-3) + Drift(), alpha=0.9, initial=1, boundary=ends, degree=degree)
    result = fp.solve(problem, fp.uniform(2, 0.1), fp.L1(), norms=[np.inf])
    assert result.norms[np.inf][-1] < 1.02 if degree == 1 else "too coarse for the flow" in result.warnings[0]
print("bounded")
"""


def test_a_flow_that_oscillates_on_one_rank_is_stabilised_on_all():
    assert run("-c", FLOWS, ranks=2).count("bounded") == 2
