"""Nonlinear time-fractional PDEs, D^α u + N[u] = f, on FEniCSx.

`__init__.pyi` lists the public names. Each is imported on first use, so the package starts quickly and its ODE half
needs no DOLFINx.
"""

import ast
import importlib.util
from pathlib import Path

from . import launcher, parallel, preload

preload.load_mpi_before_dolfinx()
if launcher.is_one_of_several():
    parallel.abort_on_uncaught()

_NEED_DOLFINX: tuple[str, ...] = ("fem", "model", "operators", "io.meshes", "io.field_plots")
_NEED_DOLFINX += ("studies.decay.energy", "studies.decay.profile")
_STUB = ast.parse(Path(__file__).with_suffix(".pyi").read_bytes())
_IMPORTS = [node for node in _STUB.body if isinstance(node, ast.ImportFrom)]
_HOMES = {alias.name: node.module or "" for node in _IMPORTS for alias in node.names}
_HAS_DOLFINX = importlib.util.find_spec("dolfinx") is not None
__all__ = sorted(name for name, home in _HOMES.items() if _HAS_DOLFINX or not home.startswith(_NEED_DOLFINX))


def __getattr__(name: str) -> object:
    if name not in _HOMES:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    if _HOMES[name].startswith(_NEED_DOLFINX):
        importlib.import_module(".backend", __name__)
    value = globals()[name] = getattr(importlib.import_module(f".{_HOMES[name]}", __name__), name)
    return value


def __dir__() -> list[str]:
    return __all__
