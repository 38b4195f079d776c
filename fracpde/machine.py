"""What this process was started with, and what this installation has."""

import platform
import re

from .version import __version__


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
