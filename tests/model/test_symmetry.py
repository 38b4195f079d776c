"""`symmetry` and `PointSource`."""

import math

import numpy as np
import pytest
import ufl
from scipy.special import exp1, jn_zeros
from support import at, relaxation

import fracpde as fp


@pytest.mark.parametrize("symmetry", ["spherical", "cylindrical"])
@pytest.mark.parametrize("operator", [fp.Laplace(0.1), fp.PorousMedium(1, 0.1)], ids=["consistent", "lumped"])
def test_release_against_the_mittag_leffler_series(symmetry, operator):
    roots, dim = (np.pi * np.arange(1, 2001), 3) if symmetry == "spherical" else (jn_zeros(0, 2000), 2)
    times, volume = [0.1, 1, 100], 4 * np.pi / 3 if dim == 3 else np.pi
    exact = [volume * (2 * dim / roots**2 * relaxation(0.6, 0.1 * roots**2, t)).sum() for t in times]
    mesh = fp.box_mesh(np.sin(np.linspace(0, np.pi / 2, 201)))
    problem = fp.Problem(mesh, operator, alpha=0.6, initial=1, boundary=[fp.Dirichlet(0, "right")], symmetry=symmetry)
    result = fp.solve(problem, times, norms=[1, 2, 3], record={"mass": fp.Mass()})
    np.testing.assert_allclose(result.records["mass"][at(result, times)], exact, rtol=1e-4)
    assert [norms[0] for norms in result.norms.values()] == pytest.approx([volume ** (1 / s) for s in (1, 2, 3)])
    assert fp.norm(result.final, 3) == pytest.approx(fp.distance(result.final, 0, 3), rel=1e-7)
    assert fp.norm(result.final) == pytest.approx(result.norms[2][-1], rel=1e-7)


@pytest.mark.parametrize("well", ["point", "screen"])
def test_theis(well):
    rate, transmissivity, storativity, times = 788, 460, 1.8e-4, np.array([1e-3, 1e-2, 0.5])
    radii = np.geomspace(0.05, 3e4, 120)
    pump = (
        {"source": fp.PointSource([0], rate), "boundary": []}
        if well == "point"
        else {"boundary": [fp.Neumann(rate / (0.1 * np.pi), "left")]}
    )
    mesh = fp.box_mesh(np.append(0, radii) if well == "point" else radii)
    problem = fp.Problem(
        mesh,
        fp.Laplace(transmissivity),
        alpha=1,
        capacity=storativity,
        initial=0,
        symmetry="cylindrical",
        degree=2,
        **pump,
    )
    result = fp.solve(problem, times, record={"s": fp.PointValue([30]), "taken": fp.Mass()})
    exact = rate / (4 * np.pi * transmissivity) * exp1(900 * storativity / (4 * transmissivity * times))
    np.testing.assert_allclose(result.records["s"][at(result, times)], exact, rtol=1e-4)
    np.testing.assert_allclose(result.records["taken"], rate * result.times, rtol=1e-6)


def test_an_axisymmetric_problem_against_its_twin_in_three_dimensions():
    """A bump that spreads and reacts, and stays far from the walls, whose shapes differ."""

    class Drain(fp.Operator):
        def form(self, u, v, context):
            return 2 * u * u * v * ufl.dx

    def run(mesh, square, **more):
        bump = lambda x: np.exp(-12 * square(x))
        problem = fp.Problem(mesh, fp.Laplace(0.02) + Drain(), alpha=0.8, initial=bump, boundary=[], degree=2, **more)
        result = fp.solve(problem, [0.25, 0.5], fp.L1(), record={"mass": fp.Mass()})
        return result.records["mass"][-1], result.norms[2][-1] ** 2

    axis = np.linspace(0, 1.1, 9)
    flat = run(fp.box_mesh(axis, axis), lambda x: x[0] ** 2 + x[1] ** 2 / 1.5, symmetry="cylindrical")
    quarter = run(fp.box_mesh(axis, axis, axis), lambda x: x[0] ** 2 + x[1] ** 2 + x[2] ** 2 / 1.5)
    assert flat == pytest.approx(4 * np.array(quarter), rel=3e-3)


@pytest.mark.parametrize(
    ("mesh", "symmetry", "message"),
    [
        (lambda: fp.box_mesh([-1, 0, 1]), "spherical", "negative radius"),
        (lambda: fp.unit_square(2), "spherical", r"needs a mesh in \(r\)"),
        (lambda: fp.unit_interval(2), "sperical", "did you mean 'spherical'"),
    ],
)
def test_a_symmetry_that_does_not_fit_is_refused(mesh, symmetry, message):
    with pytest.raises(fp.InputError, match=message):
        fp.Problem(mesh(), fp.Laplace(), alpha=1, initial=0, symmetry=symmetry)


@pytest.mark.parametrize("place", [0.5, 0.37])
def test_a_point_source_gives_greens_function_at_the_nodes(place):
    problem = fp.Problem(fp.unit_interval(10), fp.Laplace(), alpha=1, initial=0, source=fp.PointSource([place], 2))
    x = problem.points[:, 0]
    np.testing.assert_allclose(
        fp.solve(problem, 10).final.x.array, 2 * np.minimum(x * (1 - place), place * (1 - x)), atol=1e-6
    )


@pytest.mark.parametrize("degree", [1, 3])
def test_a_list_of_sources_is_their_sum(degree):
    mesh = fp.box_mesh(
        np.linspace(0, 1, 5), np.linspace(0, 1, 5), regions={"corner": lambda x: (x[0] < 0.5) & (x[1] < 0.25)}
    )
    sources = [fp.PointSource([0.5, 0.5], 1), fp.PointSource([0.31, 0.77], lambda t: 2.0 * (t < 1)), {"corner": 8}, 0.5]
    problem = fp.Problem(mesh, fp.Laplace(), alpha=0.5, initial=0, source=sources, boundary=[], degree=degree)
    exact = (4.5 * math.sqrt(3) - 2 * math.sqrt(2)) / math.gamma(1.5)
    assert fp.solve(problem, 3, record={"mass": fp.Mass()}).records["mass"][-1] == pytest.approx(exact, rel=1e-5)


def test_a_point_source_outside_the_mesh_is_refused():
    with pytest.raises(fp.InputError, match="PointSource x .* outside"):
        fp.solve(fp.Problem(fp.unit_interval(4), fp.Laplace(), alpha=1, initial=0, source=fp.PointSource([2], 1)), 1)


@pytest.mark.parametrize("shortcuts", [True, False])
def test_the_default_boundary_leaves_the_centre_free(shortcuts):
    problem = fp.Problem(fp.unit_interval(80), fp.Laplace(), alpha=1, initial=1, symmetry="spherical")
    centre = fp.solve(problem, 0.1, record={"c": fp.PointValue([0])}, shortcuts=shortcuts).records["c"][-1]
    assert centre == pytest.approx(sum(-2 * (-1) ** n * np.exp(-0.1 * (n * np.pi) ** 2) for n in range(1, 9)), rel=1e-3)
