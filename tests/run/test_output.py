"""The output folder, read back with other libraries."""

import json
from xml.etree import ElementTree

import matplotlib.image
import meshio
import numpy as np
import pytest
from support import MESHES, relaxation, sine

import fracpde as fp


def heat():
    return fp.Problem(fp.unit_interval(8), fp.Laplace(), alpha=0.5, initial=lambda x: sine(x, 1))


def fields(folder):
    entries = ElementTree.parse(folder / "fields.pvd").iter("DataSet")
    return {float(entry.get("timestep")): meshio.read(folder / entry.get("file")) for entry in entries}


def test_the_files_hold_the_run(tmp_path):
    result = fp.solve(heat(), [0.1, 1e6], norms=[2, 1.5, np.inf], record={"a, b": fp.Mass()}, output=tmp_path / "é x")
    folder = tmp_path / "é x"
    assert (folder / "norms.csv").read_text().splitlines()[0] == 't,L2,L1.5,Linf,"a, b"'
    columns = [result.times, *result.norms.values(), result.records["a, b"]]
    np.testing.assert_array_equal(np.loadtxt(folder / "norms.csv", delimiter=",", skiprows=1).T, columns)
    summary = json.loads((folder / "summary.json").read_text())
    assert (summary["format_version"], summary["status"], summary["predicted_decay_rate"]) == (1, "finished", 0.5)
    assert summary["observed_decay_rate"] == pytest.approx(0.5, rel=1e-3)
    assert summary["stats"]["steps"] == result.times.size - 1
    assert summary["versions"].keys() >= {"fracpde", "DOLFINx", "PETSc", "MPI"}
    assert summary["inputs"]["kernel"] == "Caputo(alpha=0.5)"
    assert matplotlib.image.imread(folder / "decay.png").std() > 0
    written = fields(folder)
    assert list(written) == [0, 0.1, 1e6]
    expected = relaxation(0.5, np.pi**2, 0.1) * np.sin(np.pi * written[0.1].points[:, 0])
    np.testing.assert_allclose(written[0.1].point_data["u"], expected, atol=3e-3)


@pytest.mark.slow
@pytest.mark.parametrize("degree", [1, 2, 3])
@pytest.mark.parametrize("shape", ["triangle", "quadrilateral", "tetrahedron", "hexahedron"])
def test_fields_at_any_degree(tmp_path, shape, degree):
    polynomial = lambda x: (1 + x[0] - 2 * x[1] + x[2]) ** degree
    mesh = fp.read_mesh(MESHES / f"{shape}-1-v4-binary.msh")
    problem = fp.Problem(mesh, fp.Laplace(), alpha=1, initial=polynomial, degree=degree)
    fp.solve(problem, [1], fp.L1(), output=tmp_path, fields=[0])
    (field,) = fields(tmp_path).values()
    np.testing.assert_allclose(field.point_data["u"], polynomial(field.points.T), atol=1e-11)
    (cells,) = field.cells
    assert len(cells.data) == mesh.topology.index_map(mesh.topology.dim).size_global
    if degree > 1:  # VTK puts the nodes of the first edge right after the vertices
        vertices = {"triangle": 3, "hexahedron": 8}.get(shape, 4)
        start, end, node = (field.points[cells.data[:, i]] for i in (0, 1, vertices))
        np.testing.assert_allclose(node, start + (end - start) / degree, atol=1e-12)


def test_times_of_the_fields(tmp_path):
    fp.solve(heat(), fp.uniform(1, 0.001), fp.L1(), output=tmp_path / "many")
    assert list(fields(tmp_path / "many")) == pytest.approx(np.linspace(0, 1, 101))
    fp.solve(heat(), fp.uniform(1, 0.1), fp.L1(), output=tmp_path / "chosen", fields=[0.3, 0.7])
    assert list(fields(tmp_path / "chosen")) == pytest.approx([0.3, 0.7])
    assert 0.3 in fp.solve(heat(), 1, output=tmp_path / "added", fields=[0.3]).times
    with pytest.raises(fp.InputError, match="not on the grid"):
        fp.solve(heat(), fp.uniform(1, 0.1), fp.L1(), output=tmp_path / "off", fields=[0.35])


def test_rows_reach_the_disk_as_the_run_goes(tmp_path):
    lines = lambda state: len((tmp_path / "norms.csv").read_text().splitlines()) if state.t else 0
    result = fp.solve(heat(), [1, 2, 3], fp.L1(), output=tmp_path, record={"lines": lines})
    assert result.records["lines"].tolist() == [0, 2, 3, 4]


def test_earlier_results_are_replaced_only_on_request(tmp_path):
    (tmp_path / "notes.txt").write_text("mine")
    fp.solve(heat(), [1, 2, 3], fp.L1(), output=tmp_path)
    before = (tmp_path / "norms.csv").read_bytes()
    for more in ({}, {"checkpoint": tmp_path / "none"}):
        with pytest.raises(fp.InputError, match="overwrite=True"):
            fp.solve(heat(), [5], fp.L1(), output=tmp_path, **more)
    with pytest.raises(fp.InputError, match="overwrite=True"), pytest.warns(match="no checkpoint"):
        fp.solve(heat(), [5], fp.L1(), output=tmp_path, checkpoint=tmp_path / "none", resume=True)
    assert (tmp_path / "norms.csv").read_bytes() == before
    fp.solve(heat(), [5], fp.L1(), output=tmp_path, overwrite=True)
    assert list(fields(tmp_path)) == [0, 5]
    assert len(list(tmp_path.glob("fields/*"))) == 2
    assert (tmp_path / "notes.txt").read_text() == "mine"


@pytest.mark.parametrize("argument", ["output", "checkpoint"])
def test_an_unwritable_folder_is_found_before_the_first_step(tmp_path, argument):
    (tmp_path / "file").touch()
    problem = fp.ODEProblem(lambda t, y: pytest.fail("a step was taken"), alpha=0.5, initial=1)
    with pytest.raises(fp.InputError, match=f"{argument} folder .* cannot be written"):
        fp.solve(problem, 1, **{argument: tmp_path / "file" / "below"})


def test_a_failed_run_keeps_what_it_computed(tmp_path):
    source = lambda x, t: np.nan if t > 2.5 else 0.0
    problem = fp.Problem(fp.unit_interval(8), fp.Laplace(), alpha=0.5, initial=1, source=source)
    with pytest.raises(fp.ConvergenceError, match="source has NaN") as caught:
        fp.solve(problem, [1, 2, 3], fp.L1(), output=tmp_path, fields=[0])
    assert caught.value.time == 2
    assert caught.value.result.times.tolist() == [0, 1, 2]
    assert list(fields(tmp_path)) == [0, 2]
    assert json.loads((tmp_path / "summary.json").read_text())["status"].startswith("failed")


def test_plot_draws_the_predicted_slope(tmp_path):
    figure = fp.solve(heat(), 1e6).plot(tmp_path / "a.png")
    x, y = np.log(figure.axes[0].lines[1].get_data())
    assert np.diff(y) / np.diff(x) == pytest.approx(-0.5)
    assert (tmp_path / "a.png").exists()
