"""Names, region tags and pictures, as a report needs them."""

import csv
import math
import sys
import types
from xml.etree import ElementTree

import meshio
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from matplotlib import pyplot
from matplotlib.figure import Figure
from support import MESHES, relaxation, run

import fracpde as fp
from fracpde.cli.main import main
from fracpde.io import figures, time_plots
from fracpde.io.names import printable


def axes():
    return Figure().subplots()


def heat(mesh, **data):
    return fp.Problem(mesh, fp.Laplace(), **{"alpha": 0.5, "initial": 1} | data)


@given(st.text(st.characters(max_codepoint=0xFFFF)))
def test_any_name_fits_on_one_line_and_in_xml(name):
    element = ElementTree.Element("a", name=printable(name))
    assert ElementTree.fromstring(ElementTree.tostring(element)).get("name") == printable(name)
    assert len(printable(name).splitlines()) <= 1 and (printable(name) == name or not name.isprintable())


@pytest.mark.filterwarnings("error")
def test_control_characters_in_names(tmp_path):
    mesh = fp.box_mesh([0, 1, 2], regions={"le\0ft": lambda x: x[0] < 1})
    problem = fp.Coupled(**{"\alpha": heat(mesh), "b\x01": heat(mesh)})
    fp.solve(problem, 1, record={"a\rb": lambda state: 1.0}, output=tmp_path)
    header = next(csv.reader((tmp_path / "norms.csv").read_text().splitlines()))
    assert header[2:] == [r"a\rb", r"\alpha.L2", r"b\x01.L2"]
    field = meshio.read(tmp_path / "fields/u-00001.vtu")
    assert list(field.point_data) == [r"\alpha", r"b\x01"] and r"le\x00ft" in field.field_data


def check_region_tags(folder):
    regions = {"all": lambda x: x[0] < 3, "lens": lambda x: (x[0] > 1) & (x[0] < 2)}
    fp.solve(heat(fp.box_mesh(range(5), range(4), regions=regions), degree=2), 1, output=folder)
    field = meshio.read(f"{folder}/fields/u-00001.vtu")
    x = field.points[field.cells[0].data, 0].mean(axis=1)
    assert [field.field_data[name].item() for name in regions] == [1, 2]
    assert np.array_equal(field.cell_data["region"][0], np.array([1, 2, 1, 0])[x.astype(int)])


def test_fields_carry_the_tags_of_the_regions(tmp_path):
    check_region_tags(tmp_path / "box")
    mesh = fp.read_mesh(MESHES / "triangle-1-v4-binary.msh")
    fp.solve(heat(mesh), 1, output=tmp_path)
    field = meshio.read(tmp_path / "fields/u-00001.vtu")
    names = {name: field.field_data[name].item() for name in mesh.regions if isinstance(name, str)}
    assert names and all(np.array_equal(mesh.regions[name], mesh.regions[tag]) for name, tag in names.items())
    tags = field.cell_data["region"][0]  # region 3 is the whole mesh, which 1 and 2 cover
    assert all(np.array_equal(np.flatnonzero(tags == tag), mesh.regions[tag]) for tag in (1, 2))


@pytest.mark.mpi
def test_region_tags_on_two_ranks(tmp_path):
    run("-m", "mpi4py", __file__, tmp_path, ranks=2, limit=90)


@pytest.mark.parametrize("data", [{}, {"initial": 0, "source": 1}, {"initial": 0, "boundary": [fp.Dirichlet(1)]}])
def test_the_decay_is_drawn_where_it_happens(data):
    result, ax = fp.solve(heat(fp.unit_interval(20), **data), 100, norms=(2, np.inf)), axes()
    result.plot(ax=ax)
    t = ax.lines[0].get_xdata()
    assert 1e-7 < t[0] < 1e-2 and t[-1] == 100


def test_a_norm_that_stays_long_does_not_hide_the_fall_of_another():
    t = np.append(0, np.geomspace(1e-9, 1e4, 200))
    norms = {1: 1 / (1 + t / 100), np.inf: 1 / (1 + t / 1e-3)}
    assert time_plots.decay(t, norms, None, None, axes(), None).axes[0].lines[1].get_ydata()[0] > 0.85


def test_spikes_are_left_out_and_short_pulses_are_not():
    after = np.geomspace(1e-12, 1, 200)
    t = np.concatenate([[0], after, 1 + after])
    flux = np.concatenate([[0], after**-0.5, -(after**-0.5)])  # a wall is switched on, and then off
    (line,) = time_plots.curves(t, {"flux": flux}, ax=axes()).axes[0].lines
    assert "spike of" in line.axes.get_title("right")
    assert 15 < np.abs(line.get_ydata()).max() <= 2e-3**-0.5
    t = np.array([0, 1, 1 + 1e-12, 1.00005, 1.0001, 1.0001 + 1e-12, 2])
    (line,) = time_plots.curves(t, {"dose": np.array([0, 0, 9, 9, 9, 0, 0])}, ax=axes()).axes[0].lines
    assert line.get_ydata().max() == 9


@pytest.mark.parametrize("alpha", [0.7, 1])
def test_the_flux_through_a_cold_wall_is_drawn_as_that_of_a_half_space(alpha):
    result = fp.solve(heat(fp.unit_interval(100), alpha=alpha), 0.5, record={"q": fp.Outflow("left")})
    t, drawn = result.plot(records=True, ax=axes()).axes[0].lines[0].get_data()
    assert drawn.max() == pytest.approx(t[0] ** (-alpha / 2) / math.gamma(1 - alpha / 2), rel=0.02)


@pytest.mark.parametrize("alpha", [0.7, 1])
def test_every_dose_is_drawn_at_its_height(alpha):
    doses = [500, 500.01, 700, 700.01]
    source = lambda x, t: 100.0 * (np.searchsorted(doses, t) % 2) + 0 * x[0]
    result = fp.solve(
        heat(fp.unit_interval(8), alpha=alpha, initial=0, source=source), [*doses, 1000], record={"m": fp.Mass()}
    )
    t, drawn = result.plot(records=True, ax=axes()).axes[0].lines[0].get_data()
    peaks = [result.records["m"][result.times == end].item() for end in doses[1::2]]
    assert [drawn[t < 600].max(), drawn[t > 600].max()] == pytest.approx(peaks, rel=1e-3)


def drawn_at_inlet(inlet, times, record):
    problem = heat(fp.unit_interval(50), alpha=0.8, initial=0, boundary=[fp.Dirichlet(inlet, "left")])
    return fp.solve(problem, times, record={"r": record}).plot(records=True, ax=axes()).axes[0].lines[0].get_data()


def test_an_inlet_that_jumps_and_fades_is_drawn_at_its_height():
    t, drawn = drawn_at_inlet(lambda x, t: math.exp(-(t % 50) / 0.01) + 0 * x[0], 99, fp.PointValue(0))
    assert [drawn[t < 25].max(), drawn[t > 25].max()] == pytest.approx([1, 1], rel=1e-3)


def test_a_small_early_pulse_is_on_the_log_axis():
    t, drawn = drawn_at_inlet(lambda x, t: 0.1 * (t < 0.05) + (10 < t < 12) + 0 * x[0], [11, 5000], fp.PointValue(0))
    assert drawn[t < 1].max() == pytest.approx(0.1) and t[0] > 1e-4


def test_the_inflow_of_a_short_pulse_is_drawn():
    _, drawn = drawn_at_inlet(lambda x, t: (t < 0.01) + 0 * x[0], [0.01, 100], fp.Outflow("left"))
    half_space = lambda t: -(t**-0.4) / math.gamma(0.6)
    assert half_space(1e-5) < drawn.min() < half_space(0.01)


def test_a_flux_through_a_film_is_finite_and_is_not_cut():
    film = fp.Robin(5, lambda x, t: 6.0 * (t > 100) + 0 * x[0], on="left")
    problem = heat(fp.unit_interval(50), alpha=0.8, initial=0, boundary=[film, fp.Dirichlet(0, "right")])
    result = fp.solve(problem, 1000, record={"q": fp.Outflow("left"), "u": fp.PointValue(0)})
    ax, first = result.plot(records="q", ax=axes()).axes[0], result.records["u"].nonzero()[0][0]
    assert ax.lines[0].get_ydata().min() == pytest.approx(5 * (result.records["u"][first] - 6), rel=1e-3)
    assert not ax.get_title("right")


def test_a_value_beside_a_wall_does_not_start_the_wrong_way():
    _, drawn = drawn_at_inlet(lambda x, t: (t > 0.5) + 0 * x[0], 2, fp.PointValue(0.02))
    assert drawn.min() > -0.02 and drawn.max() > 0.95


def test_a_constant_record_is_drawn_as_one():
    ax = time_plots.curves(np.arange(3.0), {"mass": 5.2e-8 + 1e-19 * np.arange(3)}).axes[0]
    figures.png(ax.figure)
    assert ax.get_ylim()[0] < 5e-8 < 5.4e-8 < ax.get_ylim()[1] and "+" not in ax.yaxis.get_offset_text().get_text()


@pytest.mark.parametrize("height", [(), ([0, 1],)])
def test_a_graded_radius_has_a_log_axis(height):
    for radii, scale in [(np.geomspace(0.01, 1000, 30), "log"), (np.linspace(0.01, 1000, 30), "linear")]:
        u = heat(fp.box_mesh(radii, *height), initial=lambda x: np.log10(x[0])).initial
        ax = fp.plot(u, ax=axes()).axes[0]
        assert ax.get_xscale() == scale
        if height and scale == "log":
            row = ax.collections[0].get_array()[0]
            assert np.abs(row - (-2 + 5 * (np.arange(row.size) + 0.5) / row.size)).max() < 1e-6


def test_a_plane_that_is_graded_from_the_axis_has_a_log_axis():
    u = heat(fp.box_mesh([0, *np.geomspace(0.01, 1000, 30)], [0, 1]), initial=lambda x: np.exp(-x[0])).initial
    ax = fp.plot(u, ax=axes()).axes[0]
    row = ax.collections[0].get_array()[0]
    assert np.abs(row - np.exp(-np.geomspace(*ax.get_xlim(), row.size))).max() < 0.02 and ax.get_xscale() == "log"


def test_a_fit_shows_what_was_measured_at_the_start(tmp_path):
    t = np.array([0, *np.geomspace(0.01, 100, 9)])
    data = {"t": t, "y": relaxation(0.5, 2, t)}
    fit = fp.fit(lambda k: fp.ODEProblem(lambda t, y: -k * y, alpha=0.5, initial=1), data, {"k": 1})
    ax = fit.plot(tmp_path / "fit.png").axes[0]
    assert ax.get_xscale() == "symlog" and ax.get_xlim()[0] < 0 and ax.get_xlim()[1] > 100


class Frame(dict):
    """What `fit` needs of a DataFrame whose index is t."""

    def __init__(self, t, columns):
        super().__init__(columns)
        self.index = types.SimpleNamespace(names=["t"], get_level_values=lambda name: t)


def test_a_fit_of_many_columns_fits_on_a_page(tmp_path):
    t, starts = np.linspace(0.5, 3, 6), np.arange(1.0, 15)
    data = Frame(t, {f"y{i}": start * relaxation(0.5, 2, t) for i, start in enumerate(starts)})
    fit = fp.fit(lambda k: fp.ODEProblem(lambda t, y: -k * y, alpha=0.5, initial=starts), data, {"k": 1})
    figure = fit.plot(tmp_path / "fit.png")
    assert fit.values["k"] == pytest.approx(2, rel=1e-6) and len(figure.axes) == 28 and max(figure.bbox.size) < 2000


def test_a_figure_that_a_notebook_shows_is_not_shown_again(monkeypatch):
    result = fp.solve(heat(fp.unit_interval(4)), 1)
    pyplot.switch_backend("agg")
    monkeypatch.setitem(sys.modules, "matplotlib_inline.backend_inline", None)
    monkeypatch.setattr(pyplot, "get_backend", lambda: "module://matplotlib_inline.backend_inline")
    for figure in (result.plot(), result.plot(records="L2"), fp.plot(result.final)):
        assert pyplot.fignum_exists(number := figure.number)
        figure._repr_mimebundle_(include=None, exclude=None)
        assert not pyplot.fignum_exists(number)


def test_a_case_labels_its_axes(tmp_path, monkeypatch, capsys):
    case = '[mesh]\nlength = 1\ncells = 4\n[equation]\noperator = "laplace"\nalpha = 1\ninitial = "x * (1 - x)"\n'
    case += '[time]\nend = 0.5\n[[record]]\ntype = "mass"\n[output.labels]\n'
    case += 't = "time (h)"\nX = "depth (m)"\nu = "c (g/L)"\nmass = "held (g)"\nnorm = "size"\n'
    drawn = []
    monkeypatch.setattr(figures, "png", lambda figure: drawn.append(figure.axes[0]) or b"")
    (tmp_path / "a.toml").write_text(case)
    assert main(["run", str(tmp_path / "a.toml"), "--output", str(tmp_path / "out")]) == 0
    texts = [(ax.get_xlabel(), ax.get_ylabel(), ax.get_title()) for ax in drawn]
    assert texts == [("depth (m)", "c (g/L)", "time = 0.5 h"), ("time (h)", "size", ""), ("time (h)", "held (g)", "")]
    (tmp_path / "a.toml").write_text(case + 'mas = "m"')
    assert main(["check", str(tmp_path / "a.toml")]) == 2 and "did you mean 'mass'" in capsys.readouterr().err


if __name__ == "__main__":
    check_region_tags(sys.argv[1])
