"""Lets a program import DOLFINx from the binary wheel without importing mpi4py first.

The wheel's compiled modules find libmpi only if mpi4py has loaded it. Doing that at `import fracpde` would start MPI
in programs that never use it, so it waits until one of those modules is asked for.
"""

import importlib
import importlib.util
import sys

_WHEEL = "dolfinx_solver"
# Submodules only: asking whether one of these packages is installed must not start MPI.
_LINKED_TO_MPI = ("dolfinx.", "petsc4py.", "slepc4py.")


class _MPIFirst:
    """An import finder that finds nothing, and loads MPI on the way."""

    def find_spec(self, name: str, path: object = None, target: object = None) -> None:
        if name.startswith(_LINKED_TO_MPI):
            importlib.import_module("mpi4py.MPI")


def load_mpi_before_dolfinx() -> None:
    """Other builds of DOLFINx need no help, and get none."""
    if "mpi4py.MPI" not in sys.modules and importlib.util.find_spec(_WHEEL) is not None:
        sys.meta_path.insert(0, _MPIFirst())
