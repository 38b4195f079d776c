"""States and values from a finished run."""

import csv

import matplotlib.image
import meshio
import numpy as np
import pytest
from support import relaxation, sine, sine_eigenvalue

import fracpde as fp


def heat(alpha=0.6):
    return fp.Problem(fp.unit_interval(8), fp.Laplace(), alpha=alpha, initial=lambda x: sine(x, 1))


def exact(t, alpha=0.6):
    return relaxation(alpha, sine_eigenvalue(8), t)


def test_kept_states():
    result = fp.solve(heat(), [1, 2], keep=[0, 0.3])
    assert [result.at(t).x.array.max() for t in (0, 0.3, 2)] == pytest.approx(exact([0, 0.3, 2]), rel=1e-5)
    with pytest.raises(fp.InputError, match=r"not kept; pass keep=\[1\].*Kept: 0, 0.3, 2"):
        result.at(1)
    with pytest.raises(fp.InputError, match="outside the run"):
        result.at(3)
    mode = fp.solve(
        fp.PowerDecay(alpha=0.6, gamma=1, rate=sine_eigenvalue(8), initial=1), fp.uniform(0.3, 0.1), fp.L1()
    )
    kept = fp.solve(heat(), fp.uniform(1, 0.1), fp.L1(), keep=True)
    assert kept.at(0.3).x.array.max() == pytest.approx(mode.final, rel=1e-9)
    with pytest.raises(fp.InputError, match="keep has t = 0.35, which is not on the grid"):
        fp.solve(heat(), fp.uniform(1, 0.1), fp.L1(), keep=[0.35])


@pytest.mark.parametrize("shortcuts", [True, False])
@pytest.mark.parametrize(("alpha", "end"), [(0.2, 1e6), (0.7, 1e3), (1, 2)])
def test_samples_are_within_the_tolerance(alpha, end, shortcuts):
    times = np.r_[np.linspace(0, end, 1000), np.geomspace(1e-12, end, 1000)]
    result = fp.solve(heat(alpha), end, record={"mid": fp.PointValue([0.5])}, shortcuts=shortcuts)
    found = result.sample(times)
    assert list(found) == ["t", "L2", "mid"] and result.stats.steps < 600
    np.testing.assert_allclose([found["mid"], found["L2"] / found["L2"][0]], [exact(times, alpha)] * 2, rtol=1e-5)


def test_samples_beside_a_jump_and_a_change_of_sign():
    result = fp.solve(fp.ODEProblem(lambda t, y: -3.0 * (t > 1) - y, alpha=0.5, initial=1), 3)
    times = np.linspace(0, 3, 2001)
    expected = relaxation(0.5, 1, times) - 3 + 3 * relaxation(0.5, 1, np.maximum(times - 1, 0))
    found = result.sample(times)
    np.testing.assert_allclose([found["y"], found["L2"]], [expected, abs(expected)], atol=1e-5)
    with pytest.raises(fp.InputError, match="within the run"):
        result.sample([4])


def test_after_a_resume(tmp_path):
    fp.solve(heat(), [0.5, 1], checkpoint=tmp_path, keep=True)
    result = fp.solve(heat(), [0.5, 1, 2, 3], checkpoint=tmp_path, resume=True, keep=True)
    assert [result.at(t).x.array.max() for t in (1, 2)] == pytest.approx(exact([1, 2]), rel=1e-5)
    assert result.sample([0.2, 2.5])["L2"] / result.norms[2][0] == pytest.approx(exact([0.2, 2.5]), rel=1e-5)
    with pytest.raises(fp.InputError, match="not there: the run was resumed at t = 1"):
        result.at(0.5)


def test_a_users_text_stays_text(tmp_path):
    names = ["=1+1", "_x", "$a_{$", "-b"]
    result = fp.solve(heat(), 1, record=dict.fromkeys(names, fp.Mass()), output=tmp_path)
    assert next(csv.reader((tmp_path / "norms.csv").open()))[2:] == ["'=1+1", "_x", "$a_{$", "'-b"]
    assert all(matplotlib.image.imread(tmp_path / name).std() > 0 for name in ("records.png", "last-field.png"))
    legend = result.plot(tmp_path / "a.png", label="_$5 or $6").axes[0].get_legend()
    assert legend.get_texts()[0].get_text().endswith(r"_\$5 or \$6")
    curve = result.plot(tmp_path / "b.png", records=["_x"]).axes[0].lines[0]
    assert curve.get_ydata()[-1] == result.records["_x"][-1]
    with pytest.raises(fp.InputError, match="not recorded"):
        result.plot(records=["mass"])


def test_a_curve_has_no_corners_at_long_steps(tmp_path):
    result = fp.solve(heat(), 1000, fp.Adaptive(1e-3), record={"peak": fp.PointValue(0.5)}, shortcuts=False)
    assert (result.times[-4:] > 1.5 * result.times[-5:-1]).any()
    t, drawn = result.plot(tmp_path / "a.png", records=True).axes[0].lines[0].get_data()
    assert np.sqrt(drawn[1:] * drawn[:-1]) == pytest.approx(exact(np.sqrt(t[1:] * t[:-1])), rel=1e-2)
    assert (t[1:] < 1.06 * t[:-1]).all()


def test_coupled_fields_in_the_output(tmp_path):
    mesh = fp.unit_square(2)
    one = lambda degree: fp.Problem(mesh, fp.Laplace(), alpha=1, initial=lambda x: x[0] ** degree, degree=degree)
    fp.solve(fp.Coupled(a=one(1), b=one(2)), [1], fp.L1(), output=tmp_path)
    field = meshio.read(tmp_path / "fields/u-00000.vtu")
    np.testing.assert_allclose([field.point_data[name] for name in "ab"], field.points[:, 0] ** [[1], [2]], atol=1e-14)
    assert (tmp_path / "norms.csv").read_text().startswith("t,L2,a.L2,b.L2\n0.0,0.73029674")


def test_reprs_say_what_things_are():
    problem = heat()
    assert (
        repr(problem)
        == "<Problem: Laplace(), Caputo(alpha=0.6), on 8 cells (interval) of degree 1, 9 unknowns, boundary Dirichlet>"
    )
    assert repr(fp.solve(problem, [1, 2], fp.L1(), record={"m": lambda state: 7})).startswith(
        "<Result: 2 steps to t = 2, where L2 = 0.0"
    )
    assert "2 components" in repr(fp.ODEProblem(lambda t, y: y, alpha=1, initial=[1, 2]))


@pytest.mark.parametrize("alpha", [0.8, 1])
@pytest.mark.parametrize("end", [0.01, 0.1, 0.3, 1])
def test_samples_up_to_the_end_of_a_short_run(alpha, end):
    times = np.linspace(0, end, 100)
    result = fp.solve(heat(alpha), [end / 3, end], record={"mid": fp.PointValue([0.5])})
    np.testing.assert_allclose(result.sample(times)["mid"], exact(times, alpha), rtol=1e-5)


def test_a_record_sampled_in_a_start_that_was_not_resolved_warns():
    """The narrow peak has spread before the first row, and hardly shows in the norm."""
    peak = lambda x: 300 + np.exp(-(((x[0] - 0.5) / 0.003) ** 2))
    problem = fp.Problem(fp.unit_interval(1000), fp.Laplace(), alpha=1, initial=peak, boundary=[])
    result = fp.solve(problem, 1e16, record={"top": fp.PointValue([0.5])})
    with pytest.warns(fp.AccuracyWarning, match="too late to sample 3e-05"):
        result.sample([3e-5])
