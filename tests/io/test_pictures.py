"""`plot` and `picture`. Run as a program, this file draws on every rank."""

import io
import sys
from pathlib import Path

from mpi4py import MPI

import numpy as np
import pytest
from dolfinx import fem
from dolfinx import mesh as dmesh
from matplotlib.figure import Figure
from matplotlib.image import imread
from support import MESHES, run

import fracpde as fp
from fracpde.io.field_plots import picture


def field(mesh, formula, degree=1, family="Lagrange"):
    u = fem.Function(fem.functionspace(mesh, (family, degree)))
    u.interpolate(formula)
    return u


def pixels(u):
    """The coordinates and values that the picture shows, with NaN where it shows none."""
    ax = Figure().subplots()
    assert fp.plot(u, ax=ax) is ax.figure
    values, (left, right, bottom, top) = ax.images[0].get_array().filled(np.nan), ax.images[0].get_extent()
    centres = (np.arange(len(values)) + 0.5) / len(values)
    return *np.meshgrid(left + (right - left) * centres, bottom + (top - bottom) * centres), values


def wavy(x):
    return x[0] ** 2 - x[0] * x[1] + 3 * x[2]


def check_the_box(name):
    mesh = fp.read_mesh(MESHES / f"{name}.msh")
    x, y, values = pixels(field(mesh, wavy, 2))
    assert np.abs(values - wavy([x, y, 0.5 * (mesh.topology.dim == 3)])).max() < 3e-3


def check_a_curve():
    u = field(fp.box_mesh([0, 0.1, 1, 2, 4]), lambda x: x[0] ** 3, 3)
    x, y = fp.plot(u, ax=Figure().subplots()).axes[0].lines[0].get_data()
    assert (x[0], x[-1]) == pytest.approx((0, 4)) and 0 < np.diff(x).max() < 0.1 and y == pytest.approx(x**3)


@pytest.mark.parametrize("shape", ["triangle", "quadrilateral", "tetrahedron", "hexahedron"])
def test_every_pixel_has_the_value_of_the_field(shape):
    check_the_box(f"{shape}-1-v4-binary")


def test_a_curve_of_high_degree():
    check_a_curve()


def test_curved_cells_fill_the_disc():
    x, y, values = pixels(field(fp.read_mesh(MESHES / "disc.msh"), lambda x: x[0], 2))
    radius = np.hypot(x, y)
    assert np.isnan(values[radius > 1.001]).all() and np.abs(values - x)[radius < 0.999].max() < 1e-6


def test_jumps_stay_sharp_at_any_scale():
    mesh = fp.box_mesh(5 + np.array([0, 1e-7, 2e-7]), [0, 1e-9])
    x, _, values = pixels(field(mesh, lambda x: 1e-50 * (x[0] > 5 + 1e-7), 0, "DG"))
    assert values * 1e50 == pytest.approx(1.0 * (x > 5 + 1e-7))


def test_names_are_drawn_as_typed(tmp_path):
    names = ["_hidden", r"$\nonsense{$"]
    fields = dict(zip(names, (field(fp.unit_interval(2), wavy), field(fp.unit_square(2), wavy)), strict=True))
    figure = fp.plot(fields, tmp_path / "new" / "u.png")
    assert [figure.axes[0].get_ylabel(), figure.axes[1].get_title()] == names
    assert np.array_equal(imread(io.BytesIO(picture(fields))).shape, imread(tmp_path / "new" / "u.png").shape)


def test_what_cannot_be_drawn(tmp_path):
    mesh = dmesh.create_unit_square(MPI.COMM_WORLD, 1, 1)
    vector, u = fem.Function(fem.functionspace(mesh, ("Lagrange", 1, (2,)))), field(mesh, wavy)
    for arguments, message in [
        ([3], "result.final"),
        ([{}], "result.final"),
        ([vector], "scalar"),
        ([u, tmp_path / "a.b"], "a.b"),
    ]:
        with pytest.raises(fp.InputError, match=message):
            fp.plot(*arguments)
    with pytest.raises(fp.InputError, match="one for each field"):
        fp.plot({"a": u, "b": u}, ax=Figure().subplots())
    vector.interpolate(lambda x: x[:2])
    _, y, values = pixels(vector.sub(1))
    assert np.abs(values - y).max() < 1e-9
    u.x.array[:] = np.inf
    assert picture(u).startswith(b"\x89PNG")


@pytest.mark.mpi
def test_on_two_ranks(tmp_path):
    run("-m", "mpi4py", __file__, tmp_path, ranks=2, limit=90)
    assert (tmp_path / "u.png").is_file()


@pytest.mark.parametrize("ends", [(0, 0.002), (512300, 512500)])
def test_the_labels_of_a_small_or_distant_domain_do_not_overlap(tmp_path, ends):
    figure = fp.plot(field(fp.box_mesh(np.linspace(*ends, 5)), lambda x: x[0]), tmp_path / "u.png")
    boxes = [label.get_window_extent() for label in figure.axes[0].get_xticklabels()]
    assert all(box.count_overlaps(boxes) == 1 for box in boxes)


if __name__ == "__main__":
    check_a_curve()
    check_the_box("hexahedron-1-v4-binary")
    u = field(fp.unit_interval(1), wavy)  # one rank has no cell
    assert bool(picture(u)) == (MPI.COMM_WORLD.rank == 0)
    fp.plot(u, Path(sys.argv[1], "u.png"))
    with pytest.raises(fp.InputError, match="cannot be saved"):
        fp.plot(u, Path(sys.argv[1], "u.png", "v.png"))
