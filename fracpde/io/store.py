"""The checkpoint format: a manifest in JSON that names, with their checksums, NumPy files in one subfolder.

A new subfolder is written in full before the manifest is replaced, so there is always one whole checkpoint.
"""

import hashlib
import json
import os
import shutil
from collections.abc import Callable
from pathlib import Path

import numpy as np

from ..checks import Array, Json
from ..errors import InputError
from ..parallel import Comm, on_root, together
from .files import replacing, writing

FORMAT = 2
_READABLE = (1, 2)
MANIFEST = "checkpoint.json"
STUDY = "study.npz"  # beside it, after a mesh study by the command
STATES = f"state-{'[0-9]' * 10}-{'[0-9a-f]' * 8}"  # the number of steps, and a random part
_FIRST = "first:"  # before the name of an array: the entry of the state that its first column stands for


def _checksum(path: Path) -> str:
    with path.open("rb") as file:
        return hashlib.file_digest(file, "sha256").hexdigest()


def _seal(content: Json) -> str:
    return hashlib.sha256(json.dumps(content, sort_keys=True).encode()).hexdigest()


def write(folder: Path, comm: Comm, content: dict[str, Json], rows: Array, own: dict[str, Array]) -> None:
    """Store `content` (JSON) with the table's `rows` and each rank's `own` arrays."""
    new = folder / comm.bcast(f"state-{len(rows) - 1:010d}-{os.urandom(4).hex()}")
    files = {f"rank-{comm.rank}.npz": own} | ({"shared.npz": {"rows": rows}} if comm.rank == 0 else {})

    def commit() -> None:
        listed = {name: value for each in checksums for name, value in each.items()}
        sealed = content | {"folder": new.name, "files": listed}
        with replacing(folder / MANIFEST, durable=True) as file:
            file.write(json.dumps({"format_version": FORMAT, "sha256": _seal(sealed), "content": sealed}).encode())
        for old in set(folder.glob(STATES)) - {new}:
            shutil.rmtree(old, ignore_errors=True)

    try:
        with together(comm), writing(new):
            new.mkdir(exist_ok=True)
            for name, arrays in files.items():
                with replacing(new / name, durable=True) as file:
                    np.savez(file, **arrays)
            mine = {name: _checksum(new / name) for name in files}
    except Exception:
        shutil.rmtree(new, ignore_errors=True)
        raise
    checksums = comm.allgather(mine)
    on_root(comm, commit)


def read_manifest(folder: Path, comm: Comm) -> tuple[int, dict[str, Json]]:
    """The format's version and the manifest's content, once it and every file that it names are found whole."""

    def damaged(detail: str) -> InputError:
        return InputError(f"the checkpoint in {folder} is damaged: {detail}. Restore a copy of it, or start again.")

    def parse() -> tuple[int, dict[str, Json]]:
        try:
            manifest = json.loads((folder / MANIFEST).read_bytes())
            version = manifest["format_version"]
            whole = version not in _READABLE or manifest["sha256"] == _seal(manifest["content"])
        except (OSError, ValueError, KeyError, TypeError):
            raise damaged(f"{MANIFEST} cannot be read") from None
        if version not in _READABLE:
            raise InputError(f"the checkpoint in {folder} has format version {version}, not {FORMAT}; upgrade fracpde")
        if not whole:
            raise damaged(f"{MANIFEST} does not match its checksum")
        return version, manifest["content"]

    version, content = on_root(comm, parse)
    with together(comm):
        for name, checksum in list(content["files"].items())[comm.rank :: comm.size]:
            path = folder / content["folder"] / name
            if not path.is_file():
                raise damaged(f"{name} is missing")
            if _checksum(path) != checksum:
                raise damaged(f"{name} does not match its checksum")
    return version, content


def read_rows(folder: Path, content: dict[str, Json]) -> Array:
    with np.load(folder / content["folder"] / "shared.npz", allow_pickle=False) as arrays:
        return arrays["rows"]


def first_columns(spans: dict[str, slice]) -> dict[str, Array]:
    """What `read_own` needs to know of the arrays that have columns for only a span of the labels."""
    return {_FIRST + key: np.array(span.start) for key, span in spans.items() if span.start is not None}


def read_own(
    folder: Path,
    content: dict[str, Json],
    labels: Array | None,
    radius: float,
    spans_of: Callable[[list[str]], dict[str, slice]],
) -> dict[str, Array] | None:
    """The arrays with a column for each of `labels` in their span, from whichever ranks wrote them.

    None if a label is not found.
    """
    from scipy.spatial import KDTree

    result: dict[str, Array] = {}
    tree = KDTree(np.zeros((0, 1)) if labels is None else labels)
    found = np.zeros(tree.n, bool)
    for name in content["files"].keys() - {"shared.npz"}:
        with np.load(folder / content["folder"] / name, allow_pickle=False) as arrays:
            if labels is None:
                return dict(arrays)
            if arrays["labels"].shape[1] != tree.m:
                return None
            places = tree.query(arrays["labels"], distance_upper_bound=radius)[1]
            found[places[places < tree.n]] = True
            keys = [key for key in arrays if key != "labels" and not key.startswith(_FIRST)]
            for key, span in spans_of(keys).items() if (places < tree.n).any() or not result else ():
                values, first, (start, stop, _) = arrays[key], int(arrays.get(_FIRST + key, 0)), span.indices(tree.n)
                mine = places[first : first + values.shape[1]]
                taken = mine < tree.n
                result.setdefault(key, np.empty((len(values), stop - start)))[:, mine[taken] - start] = values[:, taken]
    return result if found.all() else None
