"""The program that started this process, and whether it suits the MPI library. Nothing here starts MPI.

A launcher that cannot talk to the library starts copies that each take themselves for the only rank.
"""

import ctypes
import importlib.util
import os
import sys
import warnings
from contextlib import suppress

from .errors import InputError

_RANKS = ("PMI_RANK", "PMIX_RANK", "OMPI_COMM_WORLD_RANK", "SLURM_PROCID")  # mpirun inside a job inherits the last
_OPEN_MPI = "OMPI_COMM_WORLD_SIZE"
_MPI_LAUNCHERS = {
    _OPEN_MPI: "Open MPI's mpirun",
    "PMI_SIZE": "a launcher of MPICH's kind (its mpirun, Intel's, or srun --mpi=pmi2)",
}
_LONGEST_DESCRIPTION = 2**16  # bytes; MPI_MAX_LIBRARY_VERSION_STRING is at most 32,768 in the libraries in use
SRUN_ADVICE = "For one parallel run, give srun the --mpi=pmix or --mpi=pmi2 that suits the library, or use its mpirun."


def world_rank() -> int:
    """This process's rank as its launcher announces it; 0 without a launcher."""
    return next((int(os.environ[name]) for name in _RANKS if name in os.environ), 0)


def is_one_of_several() -> bool:
    """Say whether a launcher has started other processes beside this one."""
    return any(int(os.environ.get(name, 1)) > 1 for name in (*_MPI_LAUNCHERS, "SLURM_STEP_NUM_TASKS")) or (
        "PMIX_RANK" in os.environ
    )


def check_before_mpi_starts() -> None:
    """An MPICH without PMIx aborts in MPI_Init under Open MPI's launcher, and does not say what to do."""
    if _OPEN_MPI in os.environ and "mpi4py.MPI" not in sys.modules:
        description = _describe_library()
        if description.startswith("MPICH") and "pmix" not in description.lower():
            raise _mismatch(_OPEN_MPI, "MPICH", "it cannot start there")


def check_world(size: int, library: str) -> None:
    """Refuse a launcher whose processes MPI has not joined. Slurm's is also used for separate tasks, so it may pass."""
    variable = _mpi_launcher()
    if variable and size == 1 < int(os.environ[variable]):
        outcome = f"the {os.environ[variable]} processes would each solve the whole problem, into the same files"
        raise _mismatch(variable, library, outcome)
    if step_of_separate_tasks() and world_rank() == 0:
        warnings.warn(
            f"srun started {os.environ['SLURM_STEP_NUM_TASKS']} tasks that {library} has not joined, so each runs by "
            f"itself. {SRUN_ADVICE}",
            stacklevel=2,
        )


def step_of_separate_tasks() -> str | None:
    """The number of the Slurm job step, if this is one of its several tasks and MPI has started without the others."""
    mpi = sys.modules.get("mpi4py.MPI")
    if mpi is None or _mpi_launcher() or int(os.environ.get("SLURM_STEP_NUM_TASKS", 1)) == 1:
        return None
    if "SLURM_PTY_PORT" in os.environ or mpi.COMM_WORLD.size > 1:  # under `srun --pty`, one task has the terminal
        return None
    return f"{os.environ.get('SLURM_JOB_ID')}.{os.environ.get('SLURM_STEP_ID')}"


def _mpi_launcher() -> str | None:
    return next((variable for variable in _MPI_LAUNCHERS if variable in os.environ), None)


def _describe_library() -> str:
    """What the library behind mpi4py says of itself, which MPI allows before MPI_Init. Empty if it cannot be asked."""
    text = ctypes.create_string_buffer(_LONGEST_DESCRIPTION)
    with suppress(ImportError, OSError, AttributeError):
        if module := importlib.util.find_spec("mpi4py.MPI"):
            ctypes.CDLL(module.origin).MPI_Get_library_version(text, ctypes.byref(ctypes.c_int()))
    return text.value.decode(errors="replace")


def _mismatch(variable: str, library: str, outcome: str) -> InputError:
    own = os.path.join(os.path.dirname(sys.executable), "mpirun")
    return InputError(
        f"this process was started by {_MPI_LAUNCHERS[variable]}, but DOLFINx here uses {library}, so {outcome}. "
        f"Start it with the mpirun that came with {library}" + (f": {own}" if os.path.exists(own) else ".")
    )
