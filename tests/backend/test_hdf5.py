"""Mesh files in HDF5, once PETSc's symbols are global. It takes pip's h5py and netCDF4 to clash: `make test-wheel`."""

import meshio
import numpy as np
import pytest
from support import MESHES, run

# Where Numba is installed, DOLFINx's import does this.
MAKE_GLOBAL = """
from mpi4py import MPI
import ctypes, dolfinx.fem.petsc
ctypes.CDLL(str(dolfinx.fem.petsc.get_petsc_lib()), ctypes.RTLD_GLOBAL)
"""
READ = """
import sys, fracpde as fp
for name in sys.argv[1:]:
    try:
        print("width", np.ptp(fp.read_mesh(name).geometry.x[:, 0]))
    except fp.FracPDEError as error:
        print(error)
"""


@pytest.fixture
def files(tmp_path):
    mesh = meshio.Mesh(np.array([[0, 0, 0], [2, 0, 0], [0, 1, 0.0]]), [("triangle", [[0, 1, 2]])])
    for name in ("a.xdmf", "a.exo"):
        mesh.write(tmp_path / name)
    return tmp_path / "a.xdmf", tmp_path / "a.exo", MESHES / "triangle-2.med"


@pytest.mark.parametrize(
    "order", [MAKE_GLOBAL, "import fracpde; fracpde.Problem" + MAKE_GLOBAL], ids=["before", "after"]
)
def test_sound_files_are_read(files, order):
    assert run("-c", "import numpy as np\n" + order + READ, *files) == "width 2.0\n" * 3


def test_the_users_own_imports_work_too(tmp_path):
    program = (
        "import fracpde; fracpde.Problem; import h5py; h5py.File('a', 'w')['b'] = 3; print(h5py.File('a')['b'][()])"
    )
    assert run("-c", MAKE_GLOBAL + program, cwd=tmp_path) == "3\n"


def test_a_library_that_was_spoilt_earlier_gets_the_blame(files):
    spoil = "import contextlib, numpy as np, netCDF4\nwith contextlib.suppress(Exception): import h5py\n"
    lines = run("-W", "ignore", "-c", MAKE_GLOBAL + spoil + READ, *files).splitlines()
    assert len(lines) == 3 and all(line == "width 2.0" or line.endswith("before dolfinx.") for line in lines), lines
