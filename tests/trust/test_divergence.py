"""A flow with no divergence piles nothing up, however it is given."""

import math

import numpy as np
import pytest
import ufl
from ordinary import INLET, MASS, last
from pytest import approx
from scipy.interpolate import RegularGridInterpolator

import fracpde as fp


@pytest.mark.parametrize("spelling", ["function", "list", "by region", "timed"])
@pytest.mark.parametrize("symmetry", ["cylindrical", "spherical"])
def test_a_well_fills_with_what_is_injected(symmetry, spelling):  # the balance of mass, and the maximum principle
    power = 1 + (symmetry == "spherical")
    speed, pumped = (lambda x: x[0] ** -power), lambda x, t: t / 50 * x[0] ** -power
    velocity = {"function": speed, "list": [speed], "by region": {"near": speed, "far": speed}, "timed": pumped}
    mesh = fp.box_mesh(np.linspace(0.1, 25, 51), regions={"near": lambda x: x[0] < 5, "far": lambda x: x[0] >= 5})
    operator = fp.Laplace(1e-3) + fp.Advection(velocity[spelling])
    problem = fp.Problem(mesh, operator, alpha=1, initial=0, boundary=INLET, symmetry=symmetry)
    result = fp.solve(problem, 100, fp.Adaptive(1e-3), record=MASS, norms=[math.inf])
    assert last(result) == approx(2 * power * math.pi * 100, rel=1e-2)
    assert result.norms[math.inf][-1] == approx(1, abs=0.02)


def vortex(x, t=0.0, *, lib=np):
    return [lib.sin(np.pi * x[0]) * lib.cos(np.pi * x[1]), -lib.cos(np.pi * x[0]) * lib.sin(np.pi * x[1])]


@pytest.mark.parametrize("seed", range(4))
def test_a_vortex_keeps_a_level(seed):  # the maximum principle
    rng = np.random.default_rng(seed)
    mesh = fp.box_mesh(*(np.linspace(0, 1, rng.integers(12, 20)) ** rng.uniform(1, 1.2) for _ in range(2)))
    operator = fp.Laplace(10 ** rng.uniform(-4, -2)) + fp.Advection(vortex)
    problem = fp.Problem(mesh, operator, alpha=rng.uniform(0.6, 1), initial=lambda x: 100 + 0.1 * x[0], boundary=[])
    assert fp.solve(problem, 5, fp.Adaptive(1e-4)).final.x.array == approx(100.05, abs=0.05)


def test_a_function_gives_what_its_formula_does():
    mesh, records = fp.unit_square(12), {"m": fp.PointValue([0.1, 0.1])}

    def corner(velocity):
        problem = fp.Problem(
            mesh, fp.Laplace(0.05) + fp.Advection(velocity), alpha=0.8, initial=lambda x: x[0], boundary=[]
        )
        return last(fp.solve(problem, 1, record=records))

    assert corner(vortex) == approx(corner(ufl.as_vector(vortex(ufl.SpatialCoordinate(mesh), lib=ufl))), rel=1e-4)


@pytest.mark.parametrize("velocity", [vortex, lambda x, t: (1 + t) * np.array(vortex(x))])
def test_a_checkpoint_from_nodal_velocities_resumes(velocity, tmp_path, monkeypatch):
    problem = fp.Problem(fp.unit_square(6), fp.Laplace(0.1) + fp.Advection(velocity), alpha=0.8, initial=1, boundary=[])
    with monkeypatch.context() as released:
        released.setattr("fracpde.fem.assembly.flows.Flows._needs_more_degrees", lambda *arguments: False)
        fp.solve(problem, 1e-6, checkpoint=tmp_path)
    assert fp.solve(problem, 1, checkpoint=tmp_path, resume=True).final.x.array == approx(1, abs=1e-3)


def test_a_true_divergence_elsewhere_hides_no_false_one():  # the closed vortex keeps its level
    def velocity(x):
        a, b, inside = np.pi * x[0], np.pi * x[1], x[0] < 1
        return [
            inside * np.sin(a) ** 2 * np.cos(b) + 3 * np.maximum(x[0] - 1.5, 0),
            inside * -np.sin(2 * a) * np.sin(b),
        ]

    mesh = fp.box_mesh(np.linspace(0, 2, 21), np.linspace(0, 1, 11))
    problem = fp.Problem(mesh, fp.Laplace(1e-3) + fp.Advection(velocity), alpha=1, initial=1, boundary=[])
    assert fp.solve(problem, 4, fp.Adaptive(1e-3)).final.x.array[problem.points[:, 0] < 1] == approx(1, abs=0.01)


def test_layers_that_cut_through_the_cells_are_warned_of():
    dipping = lambda x: np.outer([1, 0.3], np.where(x[1] - 0.3 * x[0] < 0.41, 1, 0.02))
    problem = fp.Problem(
        fp.unit_square(8), fp.Laplace(1e-3) + fp.Advection(dipping), alpha=1, initial=1, boundary=INLET
    )
    with pytest.warns(fp.AccuracyWarning, match="velocity jumps within a cell"):
        fp.solve(problem, [0.1], fp.L1())


@pytest.mark.parametrize("cells", [8, 10, 20])
def test_layers_along_the_mesh_keep_a_level(cells):
    operator = fp.Laplace(1e-3) + fp.Advection(lambda x: [np.where(x[1] < 0.5, 1, 0.1), 0])
    problem = fp.Problem(fp.unit_square(cells), operator, alpha=1, initial=1, boundary=INLET)
    assert fp.solve(problem, 3).final.x.array == approx(1)


@pytest.mark.parametrize(("degree", "width"), [(1, 1), (1, 3), (2, 1)])
def test_a_vortex_from_a_grid_that_ends_at_the_walls(degree, width):
    axis = np.linspace(0, width, 201)
    grid = RegularGridInterpolator((axis, axis), np.stack(vortex(np.meshgrid(*[axis / width] * 2, indexing="ij")), -1))
    operator = fp.Laplace(1e-3) + fp.Advection(lambda x: grid(x[:2].T).T)
    problem = fp.Problem(fp.box_mesh(*[axis[::20]] * 2), operator, alpha=1, initial=1, boundary=[], degree=degree)
    assert fp.solve(problem, 3, fp.Adaptive(1e-3)).final.x.array == approx(1, abs=1e-3)


def test_a_well_that_is_far_thinner_than_a_cell():
    operator, mesh = fp.Laplace(0.1) + fp.Advection(lambda x: 10 / x[0]), fp.box_mesh(np.linspace(0.05, 100, 101))
    problem = fp.Problem(mesh, operator, alpha=1, initial=1, boundary=INLET, symmetry="cylindrical")
    assert fp.solve(problem, 10).final.x.array == approx(1)


@pytest.mark.parametrize("start", [0.6, 4.1, 7.3])
def test_a_cavity_that_is_stirred_for_a_while(start):
    stirred = fp.Advection(lambda x, t: np.multiply(start < t < start + 0.5, vortex(x)))
    problem = fp.Problem(fp.unit_square(8), fp.Laplace(1e-3) + stirred, alpha=1, initial=1, boundary=[])
    assert fp.solve(problem, 10, fp.Adaptive(1e-3)).final.x.array == approx(1, abs=1e-3)


def test_a_raster_that_is_read_at_the_nearest_point_is_warned_of():
    operator = fp.Laplace(1e-3) + fp.Advection(lambda x: vortex(np.round(128 * x) / 128))
    with pytest.warns(fp.AccuracyWarning, match="velocity jumps within a cell"):
        fp.solve(fp.Problem(fp.unit_square(16), operator, alpha=1, initial=1, boundary=[]), [0.1], fp.L1())


@pytest.mark.filterwarnings("ignore:the velocity jumps")
def test_a_well_in_layers_keeps_a_level():
    operator = fp.Laplace(1e-3) + fp.Advection(lambda x: [np.where(x[1] < 0.43, 1, 0.01) * 10 / x[0], 0])
    mesh = fp.box_mesh(np.linspace(10, 20, 21), np.linspace(0, 1, 11))
    problem = fp.Problem(mesh, operator, alpha=1, initial=1, boundary=INLET, symmetry="cylindrical")
    assert fp.solve(problem, 20, fp.Adaptive(1e-3)).final.x.array == approx(1, abs=0.01)
