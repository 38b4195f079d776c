"""From a file of measurements to columns."""

import codecs
import os
import unicodedata
from pathlib import Path

import numpy as np

from ... import checks
from ...checks import Array
from ...errors import InputError
from . import layout, text, workbook
from .cells import BadTable, Cell, is_number, is_text, numbers

_LARGEST = 10_000_000  # bytes: a million numbers, which take about 15 s and 500 MB of memory


class Table(dict[str | int, Array]):
    """Columns by name. One with a name can also be looked up by its place."""

    def __missing__(self, key: str | int) -> Array:
        if isinstance(key, int) and 0 <= key < len(self) and isinstance(name := list(self)[key], str):
            return self[name]
        raise KeyError(f"{key!r} is no column of the table; {checks.suggestion(str(key), map(str, self))}")


def read_table(
    path: str | os.PathLike[str], *, decimal: str | None = None, encoding: str | None = None, sheet: str | None = None
) -> dict[str | int, Array]:
    """The columns of a CSV, TSV, space-separated or .xlsx file of up to 10 MB, by name, with NaN for gaps.

    Columns with no header are 0, 1, …, and a column with no numbers holds strings. The decimal mark, the encoding and
    the sheet are found from the file, unless they are given.
    """
    if not isinstance(path, str | os.PathLike):
        raise InputError(f"path must be the name of a file, not {path!r:.80}")
    if decimal not in (None, ".", ","):
        raise InputError(f'decimal must be "." or ",", not {decimal!r}')
    try:
        codecs.lookup(encoding or "utf-8")
    except (LookupError, TypeError):
        raise InputError(f'encoding must be the name of one, such as "cp1250", not {encoding!r}') from None
    try:
        with Path(path).expanduser().open("rb") as file:
            return _read(file.read(_LARGEST + 1), decimal, encoding, sheet)
    except OSError as error:
        raise InputError(f"the table {path} cannot be read ({error.strerror}); check the path") from None
    except BadTable as error:
        raise InputError(f"the table {path} {error}") from None


def _read(data: bytes, decimal: str | None, encoding: str | None, sheet: str | None) -> Table:
    if len(data) > _LARGEST:
        raise BadTable(f"is larger than {_LARGEST // 10**6} MB; thin it out, or load it with NumPy")
    if data.startswith(b"\xd0\xcf\x11\xe0"):
        raise BadTable("is an old (.xls) or a locked workbook; save it as .xlsx with no password, or as CSV")
    if data.startswith(b"PK\x03\x04"):
        rows, delimiter = workbook.rows(data, sheet), ""
    else:
        rows, delimiter = text.rows(unicodedata.normalize("NFC", text.decoded(data, encoding)), decimal)
    names, body = layout.find(rows, delimiter)
    width = max(len(names), *(len(row.cells) for row in body))
    names += [""] * (width - len(names))
    everything = zip(*(row.cells + [""] * (width - len(row.cells)) for row in body), strict=True)
    columns = {place: list(cells) for place, cells in enumerate(everything) if names[place] or set(cells) != {""}}
    lines = [row.line for row in body]
    numeric = {place: cells for place, cells in columns.items() if _is_numeric(cells, lines)}
    values = numbers(numeric, lines, decimal, delimiter)
    margin = min(columns) if not delimiter else 0  # a sheet's table need not start in column A
    return Table(
        (names[place] or place - margin, np.array(values[place] if place in values else list(map(str, cells))))
        for place, cells in columns.items()
    )


def _is_numeric(cells: list[Cell], lines: list[int]) -> bool:
    """False for labels, dates and remarks, among which a few may be numbers."""
    words = [(line, cell) for line, cell in zip(lines, cells, strict=True) if is_text(cell)]
    if words and len(words) <= sum(map(is_number, cells)):
        line, word = words[0]
        raise BadTable(f"has {word!r:.60} on line {line}, where a number belongs; correct it, or leave the cell empty")
    return not words
