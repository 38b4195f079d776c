"""The folders that a run writes to. It locks each, so that two runs never mix their files."""

import atexit
import os
import platform
import tempfile
import warnings
from contextlib import ExitStack, suppress
from pathlib import Path
from typing import BinaryIO

from ..errors import InputError
from ..launcher import SRUN_ADVICE, step_of_separate_tasks, world_rank
from ..parallel import Comm, OneRank, on_root

_LOCK = ".lock"
_held: set[BinaryIO] = set()


def _leave_locks_to_parent() -> None:
    """A forked child shares its parent's locks, and would keep them after the parent is killed."""
    while _held:
        _held.pop().close()


if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_leave_locks_to_parent)


class Folders(ExitStack):
    """It holds the locks of one run until its `with` block ends. The system frees them if the run is killed."""

    def __init__(self) -> None:
        super().__init__()
        self._locked: set[Path] = set()

    def claim(self, name: str, path: str | os.PathLike[str], comm: Comm) -> Path:
        """Make the folder, prove that it can be written to, and lock it."""
        if not isinstance(path, str | os.PathLike) or path == "":
            raise InputError(f"{name} must be the path of a folder, not {path!r}")
        folder = Path(path).expanduser().absolute()
        if isinstance(comm, OneRank) and world_rank():  # each rank solves its own copy of an ODE
            folder /= f"rank-{world_rank()}"

        def attempt() -> None:
            try:
                folder.mkdir(parents=True, exist_ok=True)
                with tempfile.TemporaryFile(dir=folder, buffering=0) as probe:
                    probe.write(b"0")
                if step := step_of_separate_tasks():
                    _reserve_for_task(folder, step)
                if folder.resolve() not in self._locked:
                    self._lock(name, folder / _LOCK)
                    self._locked.add(folder.resolve())
            except OSError as error:
                raise InputError(
                    f"{name} folder {folder} cannot be written to ({error.strerror}); choose another"
                ) from None

        on_root(comm, attempt)
        return folder

    def _lock(self, name: str, path: Path) -> None:
        while True:
            file = self.enter_context(path.open("a+b", buffering=0))
            try:
                import fcntl

                fcntl.flock(file, fcntl.LOCK_EX | fcntl.LOCK_NB)
            except BlockingIOError:
                file.seek(0)
                raise InputError(
                    f"{name} folder {path.parent} is in use by another run{file.read().decode(errors='replace')}; "
                    "wait for it to end, stop it, or choose another folder"
                ) from None
            except (OSError, ImportError):
                warnings.warn(f"{path.parent} cannot be locked here; let no other run write to it", stacklevel=2)
                break
            with suppress(FileNotFoundError):  # a run that has just ended removes the file that it had locked
                if os.path.samestat(os.fstat(file.fileno()), path.stat()):
                    break
        _held.add(file)
        self.callback(_unlock, file, path)
        file.truncate(0)
        file.write(f" (process {os.getpid()} on {platform.node()})".encode())


def _unlock(file: BinaryIO, path: Path) -> None:
    if file in _held:
        _held.remove(file)
        with suppress(OSError):
            path.unlink()


def _reserve_for_task(folder: Path, step: str) -> None:
    """Let only one of the separate tasks of a Slurm job step write to `folder`, even one after another."""
    claim, task = folder / f".step-{step}", f"task {world_rank()}"
    with suppress(FileExistsError):
        claim.symlink_to(task)  # atomic, on a shared file system too
        atexit.register(claim.unlink, missing_ok=True)
    if (owner := str(claim.readlink())) != task:
        raise InputError(
            f"srun's {owner} writes to {folder} too: MPI has not joined the tasks, so each solves the whole problem. "
            f"{SRUN_ADVICE} For separate runs, give each its own folder."
        )
