"""What a run tells its user: accuracy warnings, and a log of what it does."""

import logging
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from pathlib import Path

from .errors import AccuracyWarning

log = logging.getLogger("fracpde")
"""It gets the choice of shortcuts at the level INFO, and every step and solve at DEBUG."""
_PACKAGE = (str(Path(__file__).parent),)
_is_muted = ContextVar("is_muted", default=False)


def warn(message: str) -> None:
    """An `AccuracyWarning` that points at the user's line."""
    if isinstance(message, Urgent) or not _is_muted.get():
        warnings.warn(message, AccuracyWarning, skip_file_prefixes=_PACKAGE)


@contextmanager
def muted() -> Iterator[None]:
    """Hold back this thread's accuracy warnings. Python's filters are shared, and threads could leave one for good."""
    token = _is_muted.set(True)
    try:
        yield
    finally:
        _is_muted.reset(token)


class UnresolvedData(str):
    """This warning says that the mesh misses a source, a material or the initial data."""


class UnresolvedFront(str):
    """This warning says that the solution over- or undershoots, since the mesh is too coarse for it."""


class Runaway(str):
    """This warning says that an undershoot or an overshoot has grown to a real part of the solution."""


class Urgent(str):
    """This warning cannot wait for the end of a study, since it says that the end may never come."""


class Notices:
    """Collects warnings, one for each topic. Every rank adds the same ones; `release` gives them out on rank 0."""

    def __init__(self) -> None:
        self._messages: dict[str, str] = {}
        self._released = 0

    @property
    def messages(self) -> tuple[str, ...]:
        return tuple(self._messages.values())

    def add(self, message: str, topic: str | None = None) -> None:
        self._messages.setdefault(topic or message, message)

    @property
    def pending(self) -> bool:
        return self._released < len(self._messages)

    def release(self, rank: int) -> None:
        new, self._released = self.messages[self._released :], len(self._messages)
        for message in new if rank == 0 else ():
            warn(message)
