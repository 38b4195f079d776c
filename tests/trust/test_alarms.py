"""A sound problem gets no warning and no refusal."""

from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
from ordinary import MASS, invert, last, line
from pytest import approx

import fracpde as fp


def test_a_smooth_coefficient_is_no_thin_layer():
    problem = fp.Problem(
        line(0, 1, 256), fp.Laplace(lambda x: x[0] ** 2), alpha=0.5, initial=lambda x: x[0] * (1 - x[0])
    )
    assert not fp.solve(problem, 1).warnings


def test_a_mittag_leffler_kernel():  # it is completely monotone, and meets every rule in the manual
    class Relaxing(fp.Kernel):
        def laplace(self, z):
            return z**-0.3 / (z**0.7 + 1)

    exact = invert(lambda z: z**-2 / (1 + z**0.7 / (z**0.7 + 1)), 2)
    assert float(fp.solve(fp.ODEProblem(lambda t, y: t - y, kernel=Relaxing(), initial=0), 2).final) == approx(
        exact, rel=1e-5
    )


@pytest.mark.parametrize(
    "draw", [np.random.default_rng(0).normal, lambda size: np.random.default_rng(0).normal(size=size)]
)
def test_random_initial_data_has_no_shape_to_miss(draw):
    problem = fp.Problem(fp.unit_square(8), fp.Laplace(), alpha=0.5, initial=lambda x: draw(size=x.shape[1]))
    assert not fp.solve(problem, 1).warnings


@pytest.mark.parametrize("share", [0.1, 0.5])
def test_random_seeds_are_not_told_to_refine(share):
    rng = np.random.default_rng(0)
    seeds = lambda x: 1.0 * (rng.random(x.shape[1]) < share)
    assert not fp.solve(fp.Problem(line(0, 1, 100), fp.Laplace(), alpha=0.7, initial=seeds), 1).warnings


@pytest.mark.parametrize("rtol", [1e-6, 1e-9])
def test_a_sealed_body_that_is_resumed_to_a_late_time(tmp_path, rtol):
    problem = fp.Problem(line(0, 1, 40), fp.Laplace(), alpha=1, initial=lambda x: x[0], boundary=[])
    fp.solve(problem, 1, fp.Adaptive(rtol), checkpoint=tmp_path, record=MASS)
    result = fp.solve(problem, 1e12, fp.Adaptive(rtol), checkpoint=tmp_path, record=MASS, resume=True)
    assert last(result) == approx(0.5, rel=1e-12)
    assert result.final.x.array == approx(0.5, rel=rtol)


@pytest.mark.parametrize("degree", [2, 3])
@pytest.mark.parametrize("body", ["square", "cylinder", "sphere"])
def test_a_load_on_one_node_is_no_excursion(body, degree):  # each brings in 1, at a node whose weight is not positive
    bead = [fp.Neumann(1e4 / (4 * np.pi), "left")]
    mesh, drive = {
        "square": (fp.unit_square(8), {"source": fp.PointSource([0.5, 0.5], 1)}),
        "cylinder": (line(0, 1, 8), {"source": fp.PointSource([0], 1), "symmetry": "cylindrical"}),
        "sphere": (line(0.01, 1, 20), {"boundary": bead, "symmetry": "spherical"}),
    }[body]
    problem = fp.Problem(
        mesh, fp.Diffusion(lambda u: 1 + u), alpha=1, initial=0, degree=degree, **{"boundary": []} | drive
    )
    result = fp.solve(problem, 1, fp.Adaptive(1e-4), record=MASS)
    assert last(result) == approx(1) and not result.warnings


def test_studies_in_threads_do_not_silence_later_warnings():
    def study(diffusivity):
        problem = fp.Problem(
            fp.unit_interval(8), fp.Laplace(diffusivity), alpha=0.7, initial=lambda x: x[0] - x[0] ** 2
        )
        return fp.converge(problem, [1], rtol=1e-3)

    study(0.1)
    with ThreadPoolExecutor(4) as pool:
        list(pool.map(study, [0.05, 0.08, 0.12, 0.2]))
    growth = fp.Problem(fp.unit_interval(10), fp.Laplace() + fp.Reaction(lambda u: 20 * u), alpha=0.8, initial=1)
    with pytest.raises(fp.AccuracyWarning):  # by the suite's own filter, which `pytest.warns` would replace
        fp.solve(growth, fp.uniform(1, 0.25), fp.L1())


def test_a_source_that_has_moved_out_of_the_body():
    source = lambda x, t: np.exp(-(((x[0] - t) / 0.1) ** 2))
    problem = fp.Problem(line(0, 1, 100), fp.Laplace(), alpha=1, initial=0, boundary=[], source=source)
    assert last(fp.solve(problem, 3, record=MASS)) == approx(0.1 * np.sqrt(np.pi) - 0.005, rel=1e-4)
