"""DOLFINx, PETSc and MPI, loaded in the order that they need, or an error that says how to get them."""

import sys

from ..errors import MissingDOLFINxError
from ..machine import split_arguments

try:
    from mpi4py import MPI

    import petsc4py

    # This has no effect if the program has started PETSc. Signals are left to Python.
    petsc4py.init(["fracpde", "-no_signal_handler", *split_arguments(sys.argv[1:])[1]])

    import dolfinx.fem.petsc
    from petsc4py import PETSc
except ImportError as error:
    raise MissingDOLFINxError(error) from error

if tuple(map(int, dolfinx.__version__.split(".")[:2])) < (0, 11):
    raise MissingDOLFINxError(f"found DOLFINx {dolfinx.__version__}")
if PETSc.ScalarType.__name__ != "float64":
    raise MissingDOLFINxError(f"found a PETSc built for {PETSc.ScalarType.__name__}, not float64")


def library_versions() -> dict[str, str]:
    """The DOLFINx, PETSc and MPI in use."""
    mpi, numbers = MPI.get_vendor()
    return {
        "DOLFINx": dolfinx.__version__,
        "PETSc": ".".join(map(str, PETSc.Sys.getVersion())),
        "MPI": f"{mpi} {'.'.join(map(str, numbers))}",
    }
