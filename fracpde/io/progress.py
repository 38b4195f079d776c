"""A progress line on the terminal."""

import math
import os
import sys
import time
from contextlib import AbstractContextManager, suppress

from ..checks import Array
from ..launcher import world_rank


def is_watched() -> bool:
    """Whether stderr is a terminal. An MPI launcher puts a pipe in between, so its own stderr is what counts."""
    if sys.stderr.isatty():
        return True
    import psutil

    with suppress(OSError, psutil.Error):
        for parent in psutil.Process().parents()[:3]:
            if parent.name().startswith(("mpirun", "mpiexec", "prterun", "orterun")):
                return os.readlink(f"/proc/{parent.pid}/fd/2").startswith(("/dev/pts", "/dev/tty"))
    return False


def show_line(line: str) -> None:
    """Write over the last line on the terminal. One of 80 columns or more would wrap, so it is cut."""
    print(f"\r{line:.79}\x1b[K", end="", file=sys.stderr, flush=True)


class Progress(AbstractContextManager):
    """Shows the time reached, a few times a second, and leaves no trace."""

    def __init__(self, times: Array, wanted: bool) -> None:
        self._end, self._steps, self._shown = times[-1], 0, False
        self._started = time.monotonic()
        self._due = self._started + 0.2 if wanted and world_rank() == 0 else math.inf

    def show(self, row: list[float]) -> None:
        self._steps += 1
        if (now := time.monotonic()) < self._due:
            return
        self._shown = self._shown or is_watched()
        self._due = now + 0.2 if self._shown else math.inf
        if self._shown:
            line = f"t = {row[0]:.4g} of {self._end:.4g}, norm {row[1]:.3e}, step {self._steps}"
            show_line(f"{line}, {now - self._started:.0f} s")

    def __exit__(self, *details: object) -> None:
        if self._shown:
            show_line("")
