"""From a file of measurements to columns."""

import codecs
import math
import os
import unicodedata
from collections.abc import Collection, Sequence
from itertools import groupby
from numbers import Integral, Real
from pathlib import Path
from typing import Any

import numpy as np

from ... import checks
from ...checks import Array
from ...errors import InputError
from . import layout, text, totals, workbook
from .cells import BadTable, Cell, Missing, Row, is_number, is_text, numbers, readings, tidy
from .header import Header, is_time, repeated

_LARGEST = 10_000_000  # bytes: a million numbers, which take about 15 s and 500 MB of memory
_MOST_SPANS = 6  # of lines, that a description lists


class Table(dict[str | int, Array]):
    """Columns by name. One with a name can also be looked up by its place, or by a synonym."""

    def __init__(self, *columns: object, **named: Array) -> None:
        super().__init__(*columns, **named)
        self.synonyms: dict[str, str | int] = {}
        self.layout = ""  # which lines were read, in words

    def __missing__(self, key: str | int) -> Array:
        if isinstance(key, int) and 0 <= key < len(self) and isinstance(name := list(self)[key], str):
            return self[name]
        if isinstance(key, str) and key in self.synonyms:
            return self[self.synonyms[key]]
        raise KeyError(f"{key!r} is no column of the table; {checks.suggestion(str(key), map(str, self))}")


def read_table(
    path: str | os.PathLike[str],
    *,
    decimal: str | None = None,
    encoding: str | None = None,
    sheet: str | None = None,
    header: int | Sequence[int] | None = None,
    missing: str | float | Sequence[str | float] = (),
) -> dict[str | int, Array]:
    """The columns of a CSV, TSV, space-separated or .xlsx file of up to 10 MB, by name, with NaN for gaps.

    Columns with no name of their own are 0, 1, …, and a column with no numbers holds strings. The decimal mark, the
    encoding, the sheet and the header are found from the file, unless they are given.

    header: the line of the names, counted from 1; a list of that line and those of units; or `False` for none.
    missing: what else stands for a gap, such as "ND" or -9999, or a list of those.
    """
    header_lines = _header_lines(header)
    listed = missing if isinstance(missing, Collection) and not isinstance(missing, str) else [missing]
    markers = {_marker(one, decimal) for one in listed}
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
            rows, delimiter = _rows(file.read(_LARGEST + 1), decimal, encoding, sheet)
        return _table(layout.find(_marked(rows, markers), delimiter, header_lines), decimal, delimiter, markers)
    except OSError as error:
        raise InputError(f"the table {path} cannot be read ({error.strerror}); check the path") from None
    except BadTable as error:
        raise InputError(f"the table {path} {error}") from None


def _header_lines(header: object) -> list[int] | None:
    if header is None or header is False:
        return None if header is None else []
    lines: list[Any] = list(header) if isinstance(header, list | tuple | range) else [header]
    if not lines or not all(isinstance(line, Integral) and int(line) > 0 for line in lines):
        raise InputError(
            f"header must be the number of a line, counted from 1, a list of those, or False, not {header!r:.80}"
        )
    return list(map(int, lines))


def _marker(given: object, decimal: str | None) -> Cell:
    """Return a number as a float, so that -9999 also matches -9999.0, and text without its letter case."""
    if isinstance(given, Real) and not isinstance(given, bool):
        return float(given) if math.isfinite(given) else str(float(given))
    if not isinstance(given, str):
        raise InputError(f'missing must be a text or a number, such as "ND", or a list of those, not {given!r:.80}')
    values = readings(cell) if is_number(cell := tidy(given)) else {}
    return values.get(decimal or ("," if "," in cell else "."), cell.casefold())


def _marked(rows: list[Row], markers: set[Cell]) -> list[Row]:
    def mark(cell: Cell) -> Cell:
        return Missing(cell) if isinstance(cell, str) and cell.casefold() in markers else cell

    if not markers:
        return rows
    return [row._replace(cells=list(map(mark, row.cells)), written=list(map(mark, row.written))) for row in rows]


def _rows(data: bytes, decimal: str | None, encoding: str | None, sheet: str | None) -> tuple[list[Row], str]:
    if len(data) > _LARGEST:
        raise BadTable(f"is larger than {_LARGEST // 10**6} MB; thin it out, or load it with NumPy")
    if data.startswith(b"\xd0\xcf\x11\xe0"):
        raise BadTable("is an old (.xls) or a locked workbook; save it as .xlsx with no password, or as CSV")
    if data.startswith(b"PK\x03\x04"):
        return workbook.rows(data, sheet), ""
    return text.rows(unicodedata.normalize("NFC", text.decoded(data, encoding)), decimal)


def _table(found: layout.TableLayout, decimal: str | None, delimiter: str, markers: set[Cell]) -> Table:
    header, body = found
    names = list(header.names)
    width = max(len(names), *(len(row.cells) for row in body))
    names += [""] * (width - len(names))
    everything = zip(*(row.cells + [""] * (width - len(row.cells)) for row in body), strict=True)
    columns = {place: list(cells) for place, cells in enumerate(everything) if names[place] or set(cells) != {""}}
    lines = [row.line for row in body]
    numeric = {place: cells for place, cells in columns.items() if _is_numeric(cells, lines)}
    values = {place: np.array(column) for place, column in numbers(numeric, lines, decimal, delimiter).items()}
    for place, column in values.items():
        is_real_time = is_time(names[place]) & (column >= 0)  # 0 or 99 may mark a gap in the other columns
        column[np.isin(column, [one for one in markers if isinstance(one, float)]) & ~is_real_time] = np.nan
    totals.refuse(columns, values, lines)
    margin, twice = min(columns) if not delimiter else 0, repeated(header)  # a sheet's table need not start in column A
    keys = {place: names[place] if names[place] and names[place] not in twice else place - margin for place in columns}
    table = Table({keys[at]: values[at] if at in values else np.array(list(map(str, columns[at]))) for at in columns})
    table.synonyms = {
        name: keys[at] for at, name in enumerate(header.synonyms) if at in keys and header.synonyms.count(name) == 1
    }
    table.layout = _in_words(header, lines)
    return table


def _in_words(header: Header, lines: list[int]) -> str:
    runs = [[line for _, line in run] for _, run in groupby(enumerate(lines), lambda pair: pair[1] - pair[0])]
    spans = [f"{run[0]}-{run[-1]}" if len(run) > 1 else str(run[0]) for run in runs]
    spans = spans if len(spans) <= _MOST_SPANS else [*spans[: _MOST_SPANS - 1], "…", spans[-1]]
    names = "no header" if header.line is None else f"names on line {header.line}"
    return f"{names}, {len(lines)} rows on lines {', '.join(spans)}"


def _is_numeric(cells: list[Cell], lines: list[int]) -> bool:
    """False for labels, dates and remarks, among which a few may be numbers."""
    words = [(line, cell) for line, cell in zip(lines, cells, strict=True) if is_text(cell)]
    if words and len(words) <= sum(map(is_number, cells)):
        line, word = words[0]
        raise BadTable(f"has {word!r:.60} on line {line}, where a number belongs; correct it, or name it in missing=")
    return not words
