"""Writing files so that a crash or a full disk spoils nothing that was there."""

import atexit
import os
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import IO

from ..errors import FracPDEError, InputError
from ..launcher import SRUN_ADVICE, step_of_separate_tasks, world_rank
from ..parallel import Comm, OneRank, on_root


def prepare_folder(name: str, path: str | os.PathLike[str], comm: Comm) -> Path:
    """Make the folder, and prove that it can be written to."""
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
                _claim(folder, step)
        except OSError as error:
            raise InputError(
                f"{name} folder {folder} cannot be written to ({error.strerror}); choose another"
            ) from None

    on_root(comm, attempt)
    return folder


def _claim(folder: Path, step: str) -> None:
    """Let only one of the separate tasks of a Slurm job step write to `folder`."""
    claim, task = folder / f".step-{step}", f"task {world_rank()}"
    with suppress(FileExistsError):
        claim.symlink_to(task)  # atomic, on a shared file system too
        atexit.register(claim.unlink, missing_ok=True)
    if (owner := str(claim.readlink())) != task:
        raise InputError(
            f"srun's {owner} writes to {folder} too: MPI has not joined the tasks, so each solves the whole problem. "
            f"{SRUN_ADVICE} For separate runs, give each its own folder."
        )


@contextmanager
def writing(path: Path) -> Iterator[None]:
    """Turn a failure to write `path` into an error that names it."""
    try:
        yield
    except OSError as error:
        raise FracPDEError(f"cannot write {path}: {error.strerror or error}. Make room, then resume.") from error


@contextmanager
def replacing(path: Path, durable: bool = False) -> Iterator[IO[bytes]]:
    """A file that takes the place of `path` once it is whole. A durable one then survives a power cut too."""
    partial = path.with_name(f"{path.name}.partial")
    with writing(path):
        try:
            with partial.open("wb") as file:
                yield file
                if durable:
                    file.flush()
                    os.fsync(file.fileno())
            partial.replace(path)
        finally:
            partial.unlink(missing_ok=True)
        if durable:
            folder = os.open(path.parent, os.O_RDONLY)
            try:
                os.fsync(folder)
            finally:
                os.close(folder)


def as_cell(text: str) -> str:
    """A user's text for a CSV file. A spreadsheet would run it as a formula, if it began like one."""
    return f"'{text}" if text.lstrip().startswith(("=", "+", "-", "@")) or text.startswith(("\t", "\r")) else text
