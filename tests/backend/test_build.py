"""What a user is told whose DOLFINx is not the one that fracpde is tested with."""

import pytest
from support import run

START = "from mpi4py import MPI\nimport sys, numpy, dolfinx.fem.petsc, petsc4py.PETSc\n"
USE = "\nimport fracpde\nprint(fracpde.unit_interval(7).topology.index_map(1).size_global, 'cells')"


@pytest.mark.parametrize(
    ("change", "cause"),
    [
        ("dolfinx.__version__ = '0.10.0.post2'", "found DOLFINx 0.10.0.post2"),
        ("petsc4py.PETSc.ScalarType = numpy.complex128", "built for complex128"),
        ("sys.modules['petsc4py'] = None", "does not load with petsc4py"),
    ],
)
def test_the_advice_leaves_an_unsuitable_build_alone(change, cause):
    message = run("-c", START + change + USE, status=1).splitlines()[-1]
    assert cause in message and "conda env create -f environment.yml" in message
    assert "pip" not in message and "conda install" not in message


@pytest.mark.parametrize(("version", "warns"), [("0.11.3", False), ("0.12.0.dev0", True), ("1.0.0", True)])
def test_a_newer_release_runs_with_a_warning(version, warns):
    printed = run("-c", f"{START}dolfinx.__version__ = {version!r}{USE}")
    assert "7 cells" in printed and (f"tested with DOLFINx 0.11, and this is {version}" in printed) == warns
