"""DOLFINx, PETSc and MPI, loaded in the order that they need, or an error that says how to get them."""

import sys

from .. import launcher, signals
from ..machine import split_arguments
from . import build, hdf5

launcher.check_before_mpi_starts()
signals.look_before_mpi_starts()
try:
    from mpi4py import MPI

    import petsc4py

    # This has no effect if the program has started PETSc. Signals are left to Python.
    petsc4py.init(["fracpde", "-no_signal_handler", *split_arguments(sys.argv[1:])[1]])

    import dolfinx.fem.petsc
    from petsc4py import PETSc
except ImportError as error:
    raise build.not_importable(error) from error

build.check_version(dolfinx.__version__)
build.check_scalars(PETSc.ScalarType.__name__)
launcher.check_world(MPI.COMM_WORLD.size, MPI.get_vendor()[0])
hdf5.load_if_at_risk()


def library_versions() -> dict[str, str]:
    """The DOLFINx, PETSc and MPI in use."""
    mpi, numbers = MPI.get_vendor()
    petsc, mpi_version = (".".join(map(str, version)) for version in (PETSc.Sys.getVersion(), numbers))
    return {"DOLFINx": dolfinx.__version__, "PETSc": petsc, "MPI": f"{mpi} {mpi_version}"}
