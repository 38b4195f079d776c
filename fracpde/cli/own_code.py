"""Classes and functions in the user's own Python files."""

import importlib.util
import sys
from collections.abc import Callable
from contextlib import suppress
from functools import cache
from pathlib import Path
from types import ModuleType

from .. import checks
from ..errors import InputError
from .sections import Section


def arguments(section: Section) -> dict[str, object]:
    """The table `parameters`. Text in it stays text, unless it is a formula in the case's parameters."""
    table = dict(section.get("parameters", dict, {}))
    for name, value in table.items():
        if isinstance(value, str) and any(parameter in value for parameter in section.parameters):
            with suppress(InputError):
                table[name] = section.number(f"parameters.{name}", value)
    return table


def instance[T](section: Section, key: str, given: dict[str, object], base: type[T]) -> T:
    """Of the class that `key` names."""
    reference, path = section.get(key, str), section.path(key)
    factory = named(path, reference, section.folder)
    try:
        made = factory(**given)
    except Exception as error:
        raise InputError(f"{path} = {reference!r} with parameters {given} failed: {error}") from None
    if not isinstance(made, base):
        raise InputError(f"{path} = {reference!r} must be a subclass of fracpde.{base.__name__}")
    return made


def named(key: str, reference: str, folder: Path) -> Callable[..., object]:
    """What "file.py:name" refers to. The file is run, as any Python module is."""
    file, _, name = reference.rpartition(":")
    path = folder / file
    if not (file.lower().endswith(".py") and path.is_file()):
        raise InputError(
            f'{key} = {reference!r} must be "file.py:Name", with the file beside the case; not found: {path}'
        )
    try:
        module = _module(path)
    except Exception as error:
        raise InputError(f"{key}: {path} failed with {type(error).__name__}: {error}") from None
    names = [found for found, value in vars(module).items() if callable(value) and not found.startswith("_")]
    alike = [name] if name in names else [found for found in names if found.casefold() == name.casefold()]
    if len(alike) != 1:
        raise InputError(f"{key}: {path} defines no {name!r}; {checks.suggestion(name, names)}")
    return getattr(module, alike[0])


@cache
def _module(path: Path) -> ModuleType:
    importlib.import_module("..backend", __package__)  # MPI before DOLFINx, whatever the file imports first
    spec = importlib.util.spec_from_file_location(f"_fracpde_case_{path.stem}", path)
    assert spec is not None and spec.loader is not None
    module = sys.modules[spec.name] = importlib.util.module_from_spec(spec)
    sys.path.append(str(path.parent))
    spec.loader.exec_module(module)
    return module
