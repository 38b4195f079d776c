"""What this machine and this installation have."""

import platform
import re
from contextlib import suppress
from pathlib import Path

from .version import __version__


def available_memory() -> int:
    """Free bytes, within the limit that a container or a batch system has set."""
    import psutil

    free = psutil.virtual_memory().available
    limits = [Path("/sys/fs/cgroup/memory/memory.limit_in_bytes")]
    with suppress(OSError, IndexError):
        group = Path(Path("/proc/self/cgroup").read_text().splitlines()[-1].split(":")[-1].lstrip("/"))
        limits += [Path("/sys/fs/cgroup", folder, "memory.max") for folder in (group, *group.parents)]
    for limit in limits:
        with suppress(OSError, ValueError):
            free = min(free, int(limit.read_text()))
    return free


def split_arguments(words: list[str]) -> tuple[list[str], list[str]]:
    """A command line as the program's own words, and PETSc's options (such as -ksp_type cg) with their values."""
    own: list[str] = []
    petsc: list[str] = []
    takes_value = False
    for word in words:
        is_option = bool(re.fullmatch(r"-[a-z]+_\w+|-info", word))
        is_value = takes_value and not re.match("--?[a-zA-Z]", word)
        (petsc if is_option or is_value else own).append(word)
        takes_value = is_option
    return own, petsc


def versions() -> dict[str, str]:
    """The versions of fracpde and of what its ODE half runs on."""
    import numpy

    return {"fracpde": __version__, "Python": platform.python_version(), "NumPy": numpy.__version__}
