"""PETSc's options, and what is compiled and created when."""

import ast
import os
import time

from mpi4py import MPI

import numpy as np
import pytest
from dolfinx import mesh as dmesh
from petsc4py import PETSc
from support import kill, relaxation, run, sine, started

import fracpde as fp
from fracpde.fem.reduced.solver import ShiftedSolver
from fracpde.fem.solvers.options import DIRECT_LIMIT, HAS_HYPRE


def problem(alpha=0.7):
    return fp.Problem(fp.unit_square(8), fp.PLaplace(3), alpha=alpha, initial=sine)


@pytest.mark.parametrize(
    "options",
    [
        {"pc_type": "lu"},
        {"pc_type": "gamg"},
        {"ksp_type": "gmres", "pc_type": "jacobi"},
        {"snes_linesearch_type": "bt", "snes_rtol": 1e-10},
    ],
)
@pytest.mark.filterwarnings("error::UserWarning")
def test_other_solvers_give_the_same_answer(options):
    default, other = (fp.solve(problem(), fp.uniform(1, 0.1), fp.L1(), petsc_options=o) for o in (None, options))
    np.testing.assert_allclose(other.norms[2], default.norms[2], rtol=1e-8)


@pytest.mark.parametrize("has_hypre", sorted({False, HAS_HYPRE}))
@pytest.mark.parametrize("give_up", [False, True])
def test_multigrid_in_two_dimensions_and_its_fallback(monkeypatch, give_up, has_hypre):
    monkeypatch.setattr("fracpde.fem.solvers.options.HAS_HYPRE", has_hypre)
    direct = fp.solve(problem(), fp.uniform(1, 0.1), fp.L1())
    monkeypatch.setitem(DIRECT_LIMIT, 2, 0)
    found = fp.solve(problem(), fp.uniform(1, 0.1), fp.L1(), petsc_options={"ksp_max_it": 1} if give_up else None)
    np.testing.assert_allclose(found.norms[2], direct.norms[2], rtol=1e-9)


@pytest.mark.skipif(not HAS_HYPRE, reason="this PETSc has no hypre")
@pytest.mark.parametrize("dim", [2, 3])
def test_hypre_needs_few_iterations_on_flat_cells(monkeypatch, dim):
    """One step of backward Euler is u − u″ = 0. No factorisation may step in."""
    monkeypatch.setitem(DIRECT_LIMIT, dim, 0)
    monkeypatch.setattr("fracpde.fem.solvers.linear._MOST_FOR_FACTORS", 0)
    if dim == 2:
        mesh = dmesh.create_rectangle(MPI.COMM_SELF, [[0, 0], [1, 0.01]], [96] * 2, dmesh.CellType.quadrilateral)
    else:
        mesh = dmesh.create_box(MPI.COMM_SELF, [[0, 0, 0], [1, 1, 0.01]], [24] * 3, dmesh.CellType.hexahedron)
    body = fp.Problem(mesh, fp.Laplace(), alpha=1, initial=0, boundary=[fp.Dirichlet(1, lambda x: x[0] < 1e-9)])
    final = fp.solve(body, [1], fp.L1(), petsc_options={"ksp_max_it": 15}).final
    x = final.function_space.tabulate_dof_coordinates()[:, 0]
    np.testing.assert_allclose(final.x.array, np.cosh(1 - x) / np.cosh(1), rtol=1e-3)


@pytest.mark.slow
@pytest.mark.parametrize("has_hypre", sorted({False, HAS_HYPRE}))
def test_the_reduced_basis_takes_the_same_multigrid(monkeypatch, has_hypre):
    monkeypatch.setattr("fracpde.fem.solvers.options.HAS_HYPRE", has_hypre)
    monkeypatch.setattr("fracpde.fem.reduced.solver._WELL_CONDITIONED", 0)
    used, solve = set(), ShiftedSolver.solve
    monkeypatch.setattr(ShiftedSolver, "solve", lambda self, right: used.add(self._ksp.pc.type) or solve(self, right))
    axis = np.linspace(0, 1, 33)
    walls = [fp.Dirichlet(0, ["left", "right"])]
    body = fp.Problem(
        fp.box_mesh(axis, axis, axis), fp.Laplace(), alpha=0.5, initial=lambda x: sine(x, 1), boundary=walls
    )
    norms = fp.solve(body, 1, fp.Adaptive(1e-3)).norms[2]
    assert used == {"hypre" if has_hypre else "gamg"}
    assert norms[-1] / norms[0] == pytest.approx(relaxation(0.5, np.pi**2, 1), rel=2e-3)


def test_options_take_effect_and_do_not_outlive_the_run():
    with pytest.raises(fp.ConvergenceError, match="MAX_IT"):
        fp.solve(problem(), [1], fp.L1(), petsc_options={"snes_max_it": 1})
    with pytest.warns(match="ksp_tpye"):
        fp.solve(problem(), [1], fp.L1(), petsc_options={"ksp_tpye": "cg"})
    assert not [key for key in PETSc.Options().getAll() if key.startswith("fracpde")]


VIEW = """
import fracpde as fp
fp.solve(fp.Problem(fp.{}, fp.{}, alpha=0.5, initial=1), [1e-9], fp.L1(), petsc_options={{"ksp_view": None}})
"""


@pytest.mark.slow
@pytest.mark.parametrize(
    ("mesh", "operator", "arguments", "expected"),
    [
        ("unit_square(8)", "PLaplace(3)", [], ["type: cholesky"]),
        ("unit_square(8)", "PorousMedium(2)", [], ["type: lu"]),
        ("unit_cube(16)", "Laplace()", [], ["type: cg", *(["HMIS", "ext+i"] if HAS_HYPRE else ["gamg"])]),
        ("unit_square(8)", "PLaplace(3)", ["-ksp_type", "bcgs", "-pc_type", "sor"], ["type: bcgs", "type: sor"]),
    ],
)
def test_the_linear_solver_follows_the_problem_and_the_command_line(mesh, operator, arguments, expected):
    shown = run("-c", VIEW.format(mesh, operator), *arguments)
    assert all(words in shown for words in expected)
    assert "WARNING" not in shown


def test_stepping_creates_no_forms_and_no_petsc_objects(monkeypatch):
    def newest():
        vector = PETSc.Vec().create()
        number = vector.id
        vector.destroy()
        return number

    states = fp.steps(problem(), fp.uniform(2, 0.01), fp.GrunwaldLetnikov())
    for _ in range(3):  # PETSc makes its work vectors in the first solve
        next(states)
    monkeypatch.setattr("fracpde.backend.jit.form", None)
    before = newest()
    for _ in range(190):
        next(states)
    assert newest() - before < 40  # a factorisation makes a few of its own


SWEEP = """
import sys, fracpde as fp
for alpha, step in eval(sys.argv[1]):
    fp.solve(fp.Problem(fp.unit_interval(4), fp.PLaplace(3), alpha=alpha, initial=1), fp.uniform(1, step), fp.L1())
"""


@pytest.mark.mpi
def test_forms_compile_once_and_survive_a_kill(tmp_path):
    env, deadline = {"XDG_CACHE_HOME": str(tmp_path)}, time.monotonic() + 60
    with started("-c", SWEEP, "[(0.5, 0.5)]", env=env) as process:
        while not list(tmp_path.rglob("*.c")):
            assert time.monotonic() < deadline
            time.sleep(0.005)
        kill(process)
    run("-c", SWEEP, "[(0.5, 0.5)]", env=env)
    compiled = sorted(tmp_path.rglob("*.so"))
    run("-c", SWEEP, "[(0.5, 0.5), (0.3, 0.25), (0.9, 0.1)]", env=env | {"CC": os.devnull}, ranks=2)
    assert sorted(tmp_path.rglob("*.so")) == compiled != []


def test_importing_loads_nothing_heavy():
    loaded = ast.literal_eval(run("-c", "import sys, fracpde.cli.main; print(list(sys.modules))"))
    assert not {"dolfinx", "mpi4py", "petsc4py", "scipy", "matplotlib", "h5py"} & set(loaded)
