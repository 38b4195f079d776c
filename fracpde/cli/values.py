"""Values of a case file that stand for functions: formulas, and names in the user's own Python files."""

import importlib.util
import sys
from collections.abc import Callable
from functools import cache
from pathlib import Path
from typing import Any

import numpy as np

from .. import checks
from ..errors import InputError
from .formulas import Formula
from .sections import REQUIRED, Section, typed


def field(key: str, value: Any, timed: bool) -> Any:
    """A number, or the function of x (and t) that a formula describes."""
    value = typed(key, value, float, str)
    if not isinstance(value, str):
        return checks.number(key, value)
    formula = Formula(key, value, "xyzt" if timed else "xyz")
    if not formula.used:
        return checks.number(key, float(formula({})))

    def function(x: Any, t: float = 0.0) -> Any:
        return formula({"x": x[0], "y": x[1], "z": x[2], "t": t})

    function.__name__ = value
    return function


def data(section: Section, key: str, default: Any = REQUIRED, timed: bool = True) -> Any:
    """The number or formula under `key`."""
    value = section.get(key, float, str, default=default)
    return value if value is default else field(section.path(key), value, timed)


def diffusivity(key: str, value: Any) -> Any:
    """A number, a formula, a matrix of either, or a table of any of those by region."""
    if isinstance(value, dict):
        return {
            name: diffusivity(f"{key}.{name}", typed(key, entry, float, str, list)) for name, entry in value.items()
        }
    if not isinstance(value, list):
        return field(key, value, timed=False)
    matrix = [[field(key, entry, timed=False) for entry in typed(key, row, list)] for row in value]
    if not any(callable(entry) for row in matrix for entry in row):
        return matrix
    return lambda x: [[entry(x) if callable(entry) else np.full(x.shape[1], entry) for entry in row] for row in matrix]


def place(section: Section) -> Any:
    """The part of the boundary that `on` (a name or a tag) or `where` (a formula) selects."""
    if "on" in section and "where" in section:
        raise InputError(f"{section.name} has both on and where; keep one")
    if "where" not in section:
        return section.get("on", str, int, default=None)
    return _Predicate(Formula(section.path("where"), section.get("where", str), "xyz"))


class _Predicate:
    def __init__(self, formula: Formula) -> None:
        self._formula = formula

    def __call__(self, x: Any) -> Any:
        return self._formula(dict(zip("xyz", x, strict=True))) != 0

    def __repr__(self) -> str:
        return f'"{self._formula.text}"'


def own_code(key: str, reference: str, folder: Path) -> Callable:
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
def _module(path: Path) -> Any:
    importlib.import_module("..backend", __package__)  # MPI before DOLFINx, whatever the file imports first
    spec = importlib.util.spec_from_file_location(f"_fracpde_case_{path.stem}", path)
    assert spec is not None and spec.loader is not None
    module = sys.modules[spec.name] = importlib.util.module_from_spec(spec)
    sys.path.append(str(path.parent))
    spec.loader.exec_module(module)
    return module
