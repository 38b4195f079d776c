"""`import fracpde`, followed by the libraries that it stands on."""

import pytest
from support import run

PROGRAM = """
import importlib.util, sys
import fracpde
importlib.util.find_spec("dolfinx")
assert not {{"mpi4py", "dolfinx", "scipy"}} & sys.modules.keys()
{}
print(fracpde.unit_interval(7).topology.index_map(1).size_global)
"""


@pytest.mark.parametrize("statement", ["import dolfinx", "import petsc4py; petsc4py.init()"])
def test_mpi_is_loaded_when_it_is_needed_and_no_sooner(statement):
    assert run("-c", PROGRAM.format(statement), limit=60) == "7\n"
