"""The numbers in a section of a Gmsh file, in text or binary."""

import numpy as np

from ...checks import Array
from .blocks import BadMesh


class Numbers:
    """The numbers of one section, read in order."""

    def __init__(self, body: bytes, binary: str | None, size: int) -> None:
        self.binary, self._size = binary, size
        self._data = body if binary else np.fromstring(body, sep=" ")
        self.at = 0

    def take(self, kind: str, count: int) -> Array:
        """`count` numbers of a kind: "int", "size" or "real"."""
        dtype = np.dtype((self.binary or "=") + {"int": "i4", "size": f"i{self._size}", "real": "f8"}[kind])
        end = self.at + int(count) * (dtype.itemsize if self.binary else 1)
        if not self.at <= end <= len(self._data):
            raise BadMesh("is cut off or damaged: a section holds fewer numbers than it announces")
        piece, self.at = self._data[self.at : end], end
        values = np.frombuffer(piece, dtype) if isinstance(piece, bytes) else piece
        if kind != "real" and not self.binary and (values != np.rint(values)).any():
            raise BadMesh("is damaged: it has a fraction where a whole number belongs")
        return values.astype(float if kind == "real" else np.int64)

    def count(self) -> int:
        """A number that is written as text in binary files too."""
        if not isinstance(self._data, bytes):
            return self.take("int", 1).item()
        self.at = self._data.index(b"\n") + 1
        return int(self._data[: self.at])

    def alike(self, width: int, columns: slice, most: int) -> Array:
        """Up to `most` rows of integers that agree with the first in some columns."""
        start, unit = self.at, width * (4 if self.binary else 1)
        rows = self.take("int", width * max(min(most, (len(self._data) - start) // unit), 1)).reshape(-1, width)
        same = np.append((rows[:, columns] == rows[0, columns]).all(axis=1), False).argmin().item()
        self.at = start + same * unit
        return rows[:same]

    def finish(self) -> None:
        rest = self._data[self.at :]
        if len(rest.strip() if isinstance(rest, bytes) else rest):
            raise BadMesh("is damaged: a section holds more numbers than it announces")
