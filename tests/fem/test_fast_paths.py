"""The reduced basis and the compiled residual, against the plain path."""

import os

import numpy as np
import pytest
import ufl
from dolfinx import fem
from support import MESHES, at, run

import fracpde as fp
from fracpde.fem.reduced.discretisation import ReducedDiscretisation

TIMES = [1e-4, 0.03, 1, 300]
RECORD = {"mass": fp.Mass(), "u": fp.PointValue([0.4, 0.6]), "left": fp.Outflow("left")}


def plate(operator=None, **changes):
    mesh = fp.box_mesh(
        np.linspace(0, 1, 13),
        np.linspace(0, 1, 13) ** 1.5,
        regions={"a": lambda x: x[0] < 0.5, "b": lambda x: x[0] > 0.5},
    )
    arguments = {"alpha": None if "kernel" in changes else 0.6, "initial": {"a": 1, "b": 0.2}} | changes
    return fp.Problem(mesh, operator or fp.Laplace({"a": 1, "b": 0.01}), **arguments)


PULSE = [fp.Dirichlet(lambda x, t: 1.0 * (t < 0.5), "left")]
LINEAR = {  # each problem, and whether its data is constant between jumps
    "rough": (plate, True),
    "walls and sources": (
        lambda: plate(
            boundary=[fp.Dirichlet(2, "left"), fp.Robin(3, 1, "top")], source={"b": 1}, capacity={"a": 1, "b": 3}
        ),
        True,
    ),
    "sealed": (lambda: plate(boundary=[], alpha=1), True),
    "multi-term": (lambda: plate(kernel=fp.MultiTerm({0.3: 1, 1: 0.1})), True),
    "distributed": (lambda: plate(kernel=fp.DistributedOrder(1)), True),
    "pulse": (lambda: plate(initial=0, boundary=PULSE), True),
    "flow": (
        lambda: plate(fp.Laplace(0.05) + fp.Advection([1, 0.1]), initial=0, boundary=PULSE, alpha=0.9, degree=2),
        True,
    ),
    "slow growth": (lambda: plate(fp.Laplace() + fp.Reaction(lambda u: 0.02 * u + 1), boundary=[]), True),
    "varying": (
        lambda: plate(
            source=fp.PointSource([0.3, 0.3], lambda t: np.exp(-t)),
            boundary=[fp.Dirichlet(lambda x, t: x[1] * t / (1 + t), "left")],
        ),
        False,
    ),
    "wave": (lambda: plate(alpha=1.3, initial_rate=1), False),
}


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:the mesh is too coarse for the flow")
@pytest.mark.parametrize("name", LINEAR)
def test_a_linear_problem_against_ordinary_steps(name, monkeypatch):
    (problem, closed), stepped, step = LINEAR[name], [], ReducedDiscretisation.solve
    monkeypatch.setattr(ReducedDiscretisation, "solve", lambda *arguments: stepped.append(1) or step(*arguments))
    fast = fp.solve(problem(), TIMES, fp.Adaptive(1e-5), norms=[2, 3], record=RECORD)
    plain = fp.solve(
        problem(), TIMES, fp.Adaptive(1e-7), norms=[2, 3], record=RECORD, petsc_options={"ksp_type": "preonly"}
    )
    for column, values in plain.columns().items():
        expected = values[at(plain, TIMES)]
        np.testing.assert_allclose(
            fast.columns()[column][at(fast, TIMES)],
            expected,
            rtol=1e-4,
            atol=1e-6 * np.abs(expected).max() * (column in RECORD),
        )
    between = np.geomspace(1e-9, 299, 200)
    np.testing.assert_allclose(fast.sample(between)["L2"], plain.sample(between)["L2"], rtol=1e-4)
    assert bool(stepped) != closed and fast.stats.newton_iterations < 200 < plain.stats.newton_iterations


def test_data_that_leaves_its_shapes_hands_over_to_ordinary_steps():
    def final(**options):
        heated = {"side": 0}
        problem = plate(source=lambda x, t: x[heated["side"]])
        for state in fp.steps(problem, [1, 2], **options):
            heated["side"] = int(state.t >= 1)
        return state.u.x.array

    np.testing.assert_allclose(final(), final(shortcuts=False), atol=1e-5)


def test_a_stop_and_a_checkpoint_on_the_fast_path(tmp_path):
    stopped = fp.solve(plate(), 1e9, stop=lambda state: state.norms[2] < 0.01)
    assert stopped.norms[2][-1] < 0.01 <= stopped.norms[2][-2] < 0.013
    assert stopped.times[-1] < 1.07 * stopped.times[-2]
    first = fp.solve(plate(), 1, checkpoint=tmp_path)
    later = plate(source=lambda x, t: x[0] * (t > 1.5))
    resumed = fp.solve(later, 3, checkpoint=tmp_path, resume=True)
    assert first.stats.newton_iterations < first.stats.steps
    assert resumed.norms[2][-1] == pytest.approx(fp.solve(later, 3, shortcuts=False).norms[2][-1], rel=1e-5)


@pytest.mark.slow
def test_an_exponential_decay_keeps_its_relative_accuracy():
    for kernel in (fp.Caputo(1), fp.Tempered(0.6, 2)):
        problem = plate(fp.Laplace(), kernel=kernel)
        fast, plain = (fp.solve(problem, 10, fp.Adaptive(1e-5), shortcuts=on).norms[2][-1] for on in (True, False))
        assert fast == pytest.approx(plain, rel=2e-4, abs=0) and fast < 1e-8


@pytest.mark.slow
@pytest.mark.parametrize(
    "mesh",
    [
        lambda: fp.box_mesh([0, 0.1, 0.5, 1]),
        lambda: fp.read_mesh(MESHES / "triangle-1-v4-binary.msh"),
        lambda: fp.unit_cube(3),
    ],
)
@pytest.mark.parametrize(
    "operator",
    [fp.PLaplace(3), fp.PLaplace(1.37, lambda x: 1 + x[0]), fp.MeanCurvature(2), fp.DoublyNonlinear(4.2, 0.7)],
    ids=str,
)
def test_the_compiled_residual_is_the_forms(mesh, operator, caplog):
    caplog.set_level("INFO", "fracpde")
    problem = fp.Problem(
        mesh(),
        operator,
        alpha=0.5,
        initial=lambda x: 3 + np.sin(4 * x[0] + x[1] - 2 * x[2]),
        boundary=[fp.Neumann(0.5)],
    )
    fast, plain = (fp.solve(problem, [1e-3, 2e-3, 1], fp.L1(), shortcuts=on).final.x.array for on in (True, False))
    np.testing.assert_allclose(fast, plain, rtol=1e-9)
    assert "comes from compiled fluxes" in caplog.text


NUMBERS = """
import sys, ufl, fracpde as fp
p, k = float(sys.argv[1]), float(sys.argv[2])
own = fp.Diffusion(lambda u, grad_u: k + abs(u) ** p / 3) + fp.Reaction(lambda u, t: k * u * (p - u) * ufl.exp(-t / k))
operator = fp.DoublyNonlinear(p, k, k) + fp.Absorption(k, p) + fp.Advection(k) + own
data = dict(initial=k, capacity=k, storage=lambda u: u + k * u**p, boundary=[fp.Robin(k, p)])
problem = fp.Problem(fp.unit_interval(4), operator, alpha=k / 4, **data)
fp.solve(problem, [1e-3], fp.L1())
"""


@pytest.mark.slow
def test_a_changed_number_compiles_nothing(tmp_path):
    env = {"XDG_CACHE_HOME": str(tmp_path)}
    run("-c", NUMBERS, 2.5, 1.3, env=env)
    compiled = sorted(tmp_path.rglob("*.so"))
    for numbers in ((2.7, 0.7), (1.6, 2.2), (3, 1.1), (4, 2)):
        run("-c", NUMBERS, *numbers, env=env | {"CC": os.devnull})
    assert sorted(tmp_path.rglob("*.so")) == compiled


def test_a_changed_coefficient_ends_the_fast_path():
    mesh = fp.unit_interval(16)
    rate = fem.Constant(mesh, 1.0)
    problem = fp.Problem(mesh, fp.Laplace() + fp.Reaction(lambda u: -rate * u), alpha=1, initial=1, boundary=[])
    for state in fp.steps(problem, [1, 2]):
        rate.value = 1 if state.t < 1 else 3
    assert fp.norm(state.u - ufl.exp(-4)) < 1e-5 * np.exp(-4)


@pytest.mark.parametrize("cells", [20, 40, 77])
def test_a_wall_that_has_hardly_any_mass_stays_held(cells):
    walls = [fp.Dirichlet(0, "left"), fp.Dirichlet(0, "right")]
    problem = fp.Problem(
        fp.box_mesh(np.linspace(1e-9, 1, cells + 1)),
        fp.Laplace(),
        alpha=1,
        initial=1,
        symmetry="spherical",
        boundary=walls,
    )
    found, plain = (fp.solve(problem, 0.1, shortcuts=shortcuts) for shortcuts in (True, False))
    assert found.norms[2][-1] == pytest.approx(plain.norms[2][-1], rel=1e-5)


@pytest.mark.parametrize("cells", [8, 11])
def test_walls_that_disagree_with_the_initial_data_stay_held(cells):
    problem = fp.Problem(fp.unit_square(cells), fp.Laplace(), alpha=0.7, initial=1)
    found, plain = (fp.solve(problem, 0.1, shortcuts=shortcuts) for shortcuts in (True, False))
    assert found.norms[2][-1] == pytest.approx(plain.norms[2][-1], rel=1e-5)


@pytest.mark.parametrize("record", [fp.PointValue([0.5]), fp.Outflow("left")], ids=["value", "flux"])
@pytest.mark.parametrize(
    "nodes",
    [np.linspace(0, 1, 101) ** 5, np.append(0, np.geomspace(1e-12, 1, 60)), np.append(0, np.geomspace(1e-6, 1, 60))],
    ids=["power", "1e-12", "1e-6"],
)
def test_the_rounding_in_tiny_cells_does_not_reach_the_slow_modes(nodes, record):
    """The steady state is 1 − x on any mesh."""
    walls = [fp.Dirichlet(1, "left"), fp.Dirichlet(0, "right")]
    problem = fp.Problem(fp.box_mesh(nodes), fp.Laplace(), alpha=1, initial=0, boundary=walls)
    found = fp.solve(problem, 10, fp.Adaptive(1e-4), record={"it": record}).records["it"][-1]
    assert found == pytest.approx(0.5 if isinstance(record, fp.PointValue) else -1, rel=1e-3)
