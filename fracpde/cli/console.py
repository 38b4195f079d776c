"""What the commands print."""

import logging
import os
import sys
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import TextIO

from ..errors import InputError
from ..launcher import world_rank
from ..notices import log


def say(text: str) -> None:
    if world_rank() == 0:
        _write(sys.stdout, text)


def complain(text: str) -> None:
    _write(sys.stderr, f"fracpde: {text}")


def _write(stream: TextIO, text: str) -> None:
    """If the reader has gone, as `head` does, the work goes on unseen, and still writes its files."""
    encoding = stream.encoding or "utf-8"
    try:
        stream.write(text.encode(encoding, "backslashreplace").decode(encoding) + "\n")
        stream.flush()
    except BrokenPipeError:
        with open(os.devnull, "wb") as nowhere:
            os.dup2(nowhere.fileno(), stream.fileno())


@contextmanager
def tidy_warnings() -> Iterator[None]:
    """Show each warning once, with no line of code."""
    seen: set[str] = set()

    def show(message: Warning | str, *details: object, **more: object) -> None:
        if str(message) not in seen:
            seen.add(str(message))
            complain(f"warning: {message}")

    with warnings.catch_warnings():
        warnings.showwarning = show
        yield


@contextmanager
def showing_the_log() -> Iterator[None]:
    """Write the whole log to standard error. All ranks log the same, so only rank 0 does."""
    handler, level = logging.StreamHandler() if world_rank() == 0 else logging.NullHandler(), log.level
    handler.setFormatter(logging.Formatter("fracpde: %(message)s"))
    log.addHandler(handler)
    log.setLevel(logging.DEBUG)
    try:
        yield
    finally:
        log.removeHandler(handler)
        log.setLevel(level)


@contextmanager
def naming(path: Path) -> Iterator[None]:
    """Say which case file an error is in."""
    try:
        yield
    except InputError as error:
        raise InputError(f"{path}: {error}") from None
