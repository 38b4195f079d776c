"""How far a study on a mesh has come, and the file that keeps it. docs/output.md describes the format."""

import json
import zipfile
from dataclasses import asdict
from pathlib import Path
from typing import Any, NamedTuple, cast

import numpy as np

from ...backend.types import Mesh
from ...checks import Array, Json
from ...errors import InputError
from ...fingerprint import AGREEMENT
from ...io.files import replacing
from ...io.meshes import packing
from ...model.meshes import NamedMesh, choose_regions_anew, inherit
from ...parallel import on_root
from .levels import Level

FORMAT = 1


class Stage(NamedTuple):
    """A mesh, a degree and a tolerance of the steps to solve with, and what the solves before have shown."""

    mesh: Mesh
    degree: int
    tolerance: float
    levels: tuple[Level, ...] = ()
    errors: tuple[float, ...] = ()  # of each round
    least_share: float = 0.0  # of the difference of two solves, that counts as the error of the better one


def save(path: Path, first: NamedMesh, stages: dict[str, Stage], notes: dict[str, Json]) -> None:
    """Store some named stages of a study that began on the mesh `first`, with the caller's `notes`."""
    content = {"format_version": FORMAT, "first": packing.moments(first), "notes": notes, "stages": {}}
    arrays: dict[str, Any] = {}
    for name, stage in stages.items():
        names, own = packing.pack(cast(NamedMesh, stage.mesh))
        content["stages"][name] = stage._asdict() | {"mesh": names, "levels": list(map(asdict, stage.levels))}  # type: ignore[index]
        arrays |= {f"{name}.{key}": values for key, values in own.items()}

    def write() -> None:
        with replacing(path, durable=True) as file:
            np.savez(file, content=np.frombuffer(json.dumps(content).encode(), np.uint8), **arrays)

    on_root(first.comm, write)


def load(path: Path, first: NamedMesh) -> tuple[dict[str, Stage], dict[str, Json]]:
    """Return the stages and the notes. A study that began on another mesh than `first` is refused."""
    arrays: dict[str, Array] = {}

    def read() -> Json:
        try:
            with path.open("rb") as file, np.load(file, allow_pickle=False) as stored:
                arrays.update(stored)  # ZIP's checksums find any damage
            content = json.loads(arrays["content"].tobytes())
            version = content["format_version"]
        except (OSError, ValueError, KeyError, EOFError, NotImplementedError, zipfile.BadZipFile):
            raise InputError(f"the mesh study in {path} is damaged. Restore a copy of it, or start again.") from None
        if version != FORMAT:
            raise InputError(f"the mesh study in {path} has format version {version}, not {FORMAT}; upgrade fracpde")
        return content

    content, moments = on_root(first.comm, read), packing.moments(first)
    saved = content["first"]
    if saved.keys() != moments.keys() or not all(np.allclose(saved[k], moments[k], AGREEMENT, 0) for k in moments):
        raise InputError(
            f"the checkpoint in {path.parent} is from a run with another mesh. "
            "Resume with the same problem, or start afresh in another folder."
        )
    stages = {}
    for name, entries in content["stages"].items():
        own = {key.removeprefix(f"{name}."): values for key, values in arrays.items()}
        mesh = inherit(packing.unpack(entries["mesh"], own, first.comm), first)
        if mesh.topology.index_map(mesh.topology.dim).size_global > moments["cells"][0]:
            choose_regions_anew(mesh)  # a predicate may have changed by less than a cell of the first mesh
        stages[name] = Stage(**entries | {"mesh": mesh, "levels": tuple(Level(**one) for one in entries["levels"])})
    return stages, content["notes"]
