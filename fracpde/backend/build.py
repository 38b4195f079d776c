"""Which builds of DOLFINx will do, and how to get one without harm to the one that the user has."""

import importlib.util
import warnings

from ..errors import MissingDOLFINxError
from ..launcher import world_rank

TESTED = (0, 11)
_RELEASE = ".".join(map(str, TESTED))
_NEW_ENVIRONMENT = (
    "make a new environment in the fracpde checkout, by `conda env create -f environment.yml` or by "
    "`FRACPDE_ENV=mpich scripts/with-env COMMAND`"
)
_KEEP_YOURS = f"Leave this installation as it is, and {_NEW_ENVIRONMENT}."


def not_importable(error: ImportError) -> MissingDOLFINxError:
    """The wheel is advised only where there is no DOLFINx, since pip would overwrite one."""
    if importlib.util.find_spec("dolfinx") is not None:
        return MissingDOLFINxError(f"found a DOLFINx that does not load with petsc4py: {error}", _KEEP_YOURS)
    wheel = 'On Linux x86_64, `pip install ".[binary]"` in a new virtual environment will do too.'
    return MissingDOLFINxError(error, f"To get it, {_NEW_ENVIRONMENT}. {wheel}")


def check_version(version: str) -> None:
    release = tuple(map(int, version.split(".")[:2]))
    if release < TESTED:
        raise MissingDOLFINxError(f"found DOLFINx {version}", _KEEP_YOURS)
    if release > TESTED and world_rank() == 0:
        warnings.warn(
            f"fracpde is tested with DOLFINx {_RELEASE}, and this is {version}. Run `make test` in the fracpde "
            f"checkout before you trust its numbers, or {_NEW_ENVIRONMENT}.",
            stacklevel=2,
        )


def check_scalars(name: str) -> None:
    """`name` is that of PETSc's scalar type."""
    if name != "float64":
        switch = "In DOLFINx's own image, run `source dolfinx-real-mode`; on a cluster, load a real-valued build."
        raise MissingDOLFINxError(
            f"found a PETSc built for {name}, not float64", f"{switch} Otherwise {_NEW_ENVIRONMENT}."
        )
