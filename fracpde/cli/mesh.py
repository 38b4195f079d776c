"""The mesh that a case file describes."""

from __future__ import annotations

import math
from typing import TYPE_CHECKING

import numpy as np

import fracpde as fp

from .. import checks
from ..checks import Array
from ..errors import InputError
from . import values
from .sections import Planned, Section

if TYPE_CHECKING:
    from ..model.meshes import NamedMesh

KEYS = ("shape", "cells", "length", "size", "origin", "grading", "regions", "file", "boundaries", "symmetry", "rtol")
MOST_CELLS = 50_000_000
LARGEST_FILE = 2 * 1024**3
_DIMENSIONS = {"interval": 1, "square": 2, "rectangle": 2, "cube": 3, "box": 3}


def plan(section: Section) -> Planned[NamedMesh]:
    """`symmetry` and `rtol` must have been read."""
    return _from_file(section) if "file" in section else _built_in(section)


def _from_file(section: Section) -> Planned[NamedMesh]:
    paths = {key: section.file(section.get(key, str)) for key in ("file", "boundaries") if key in section}
    section.finish("a mesh from a file")
    for key, path in paths.items():
        if path.is_file() and path.stat().st_size > LARGEST_FILE:
            raise InputError(f"mesh.{key} {path} is larger than the limit of {LARGEST_FILE >> 30} GiB")
    return section.plan(paths["file"].name, lambda: fp.read_mesh(paths["file"], boundaries=paths.get("boundaries")))


def _built_in(section: Section) -> Planned[NamedMesh]:
    if "length" in section:
        section.refuse(["size"], "mesh.length")
    extent = "length" if "length" in section else "size"
    implied = None
    if extent in section and "shape" not in section:
        implied = {1: "interval", 2: "rectangle", 3: "box"}.get(len(section.numbers(extent)))
    shape = section.choice("shape", _DIMENSIONS, implied)
    dim = _DIMENSIONS[shape]
    cells = _cells(section, dim)
    sizes = [checks.number(f"mesh.{extent}", size, above=0) for size in _each_axis(section, extent, dim, 1.0)]
    origin = [checks.number("mesh.origin", start) for start in _each_axis(section, "origin", dim, 0.0)]
    grading = [checks.number("mesh.grading", ratio, above=0) for ratio in _each_axis(section, "grading", dim, 1.0)]
    given = section.get("regions", dict, {})
    regions = {name: values.condition(section, f"regions.{name}", text) for name, text in given.items()}
    section.finish("a built-in mesh, whose sides have names already")

    def build() -> NamedMesh:
        if len(set(cells)) == 1 and {*sizes, *grading} == {1} and not any(origin) and not regions:
            return (fp.unit_interval, fp.unit_square, fp.unit_cube)[dim - 1](cells[0])
        axes = map(_nodes, origin, sizes, cells, grading)
        return fp.box_mesh(*axes, regions=regions or None)

    return section.plan(shape, build)


def _each_axis(section: Section, key: str, dim: int, default: float | None = None) -> list[float]:
    """One number serves for all axes."""
    given = section.numbers(key) if key in section or default is None else [default]
    if len(given) not in (1, dim):
        raise InputError(f"mesh.{key} has {len(given)} entries, but this shape has {dim} axes; give one for each")
    return given * (dim // len(given))


def _cells(section: Section, dim: int) -> list[int]:
    counts = [checks.count("mesh.cells", round(count, 9)) for count in _each_axis(section, "cells", dim)]
    simplices = math.factorial(dim)
    if simplices * math.prod(counts) > MOST_CELLS:
        most = int((MOST_CELLS / simplices) ** (1 / dim))
        raise InputError(f"mesh.cells gives more than the limit of {MOST_CELLS:,} cells; use at most {most} a side")
    return counts


def _nodes(start: float, size: float, cells: int, grading: float) -> Array:
    """The widths of the cells grow geometrically, until the last is `grading` times the first."""
    ends = np.append(0, np.geomspace(1, grading, cells).cumsum())
    return start + size * (ends / ends[-1])
