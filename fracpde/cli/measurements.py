"""The measurements that `[fit]` points to, as `fit` takes them."""

from collections.abc import Sequence
from pathlib import Path
from typing import Any, NamedTuple, cast

import numpy as np

from .. import checks
from ..checks import Array
from ..errors import InputError
from ..io.tables.reader import Table, read_table
from .sections import Section, plain

type _Uses = list[tuple[Path, str, Array | float]]  # a file, what a column of it stands for, and that column

_LAYOUT_KEYS = {"header": (int, bool, list), "missing": (str, float, list)}


class Measurements(NamedTuple):
    data: dict[str, Array]
    sigma: dict[str, Array] | None
    sources: list[str]  # which lines and columns were read, in words


def read(section: Section, records: Sequence[str]) -> Measurements:
    """From one file, or from a table of files by record. The rows of each record follow those of the last."""
    if not records:
        raise InputError("a fit needs a [[record]] to compare with the data")
    options: dict[str, Any] = {key: section.get(key, str) for key in ("decimal", "encoding", "sheet") if key in section}
    options |= {key: section.either(key, *kinds) for key, kinds in _LAYOUT_KEYS.items() if key in section}
    given, columns = section.either("data", str, dict), _by_record(section, "columns", records)
    files = _by_record(section, "data", records) if isinstance(given, dict) else dict.fromkeys(records, given)
    paths = {name: section.file(str(section.typed("data", file, str))) for name, file in files.items()}
    tables = {path: cast(Table, read_table(path, **options)) for path in dict.fromkeys(paths.values())}
    if missing := [name for name in columns if name not in paths]:
        raise InputError(f"fit.columns names {missing[0]!r}, but fit.data gives no file for it")
    pieces: dict[str, tuple[Array, Array]] = {}
    for name, path in paths.items():
        table, alone = tables[path], isinstance(given, dict) or len(records) == 1
        t = _times(section, table)
        if name in columns:
            pieces[name] = t, _column(table, columns[name], f"fit.columns.{name}")
        elif _find(table, name) is not None:
            pieces[name] = t, _column(table, name, "fit.data")
        elif alone and len(table) == 2:
            other = next(key for key, values in table.items() if values is not t)
            pieces[name] = t, _column(table, other, "fit.data")
        elif isinstance(given, dict):
            raise InputError(f"fit.columns must say which column of {path.name} holds {name!r}: {_listed(table)}")
    if not pieces:
        raise InputError(
            f"fit.data has no column named like a record; give fit.columns, such as {{ {records[0]!r} = 1 }}. "
            f"Its columns are: {_listed(next(iter(tables.values())))}"
        )
    data = {"t": np.concatenate([t for t, _ in pieces.values()])}
    data |= {name: _stacked(pieces, name, values) for name, (_, values) in pieces.items()}
    used: _Uses = [(paths[name], "t", t) for name, (t, _) in pieces.items()]
    used += [(paths[name], name, values) for name, (_, values) in pieces.items()]
    if "sigma" not in section:
        return Measurements(data, None, _sources(tables, used))
    sigma = section.either("sigma", float, str, dict)
    each = _by_record(section, "sigma", records) if isinstance(sigma, dict) else dict.fromkeys(pieces, sigma)
    if set(each) != set(pieces):
        raise InputError(f"fit.sigma must have an entry for each of {', '.join(pieces)}, and no others")
    spreads = {name: _sigma(section, tables[paths[name]], entry) for name, entry in each.items()}
    used += [(paths[name], f"sigma of {name}", spread) for name, spread in spreads.items()]
    stacked = {name: _stacked(pieces, name, spread) for name, spread in spreads.items()}
    return Measurements(data, stacked, _sources(tables, used))


def _sources(tables: dict[Path, Table], used: _Uses) -> list[str]:
    lines = []
    for path, table in tables.items():
        lines.append(f"Read {path.name}: {table.layout}")
        for key, column in table.items():
            if roles := dict.fromkeys(role for file, role, values in used if file == path and values is column):
                gaps = np.isnan(column).sum()
                lines.append(f"  column {key!r} as {' and '.join(roles)}" + f", with {gaps} gap(s)" * bool(gaps))
    return lines


def _stacked(pieces: dict[str, tuple[Array, Array]], name: str, values: Array | float) -> Array:
    """A column with these values in the rows of one record, and gaps in the others."""
    return np.concatenate([np.full(t.size, values if key == name else np.nan) for key, (t, _) in pieces.items()])


def _by_record(section: Section, key: str, records: Sequence[str]) -> dict[str, object]:
    found = {}
    for written, value in section.get(key, dict, {}).items():
        if not (alike := [name for name in records if name.casefold() == written.casefold()]):
            raise InputError(f"{section.path(key)}.{written} is not a record; {checks.suggestion(written, records)}")
        found[alike[0]] = value
    return found


def _times(section: Section, table: Table) -> Array:
    if "time" in section:
        return _column(table, section.either("time", str, int), "fit.time")
    for name in ("t", "time"):
        if (key := _find(table, name)) is not None:
            return _column(table, key, "fit.time")
    timely = [key for key in table if str(key).casefold().startswith(("time ", "time(", "time_", "t (", "t ["))]
    if not timely and 0 in table and not _counts_rows(table):  # a first column with no name
        timely = [0]
    if len(timely) != 1:
        raise InputError(f"fit.time is missing; say which column holds the times: {_listed(table)}")
    return _column(table, timely[0], "fit.time")


def _counts_rows(table: Table) -> bool:
    """Whether the first column may be the row numbers that pandas and R put before the times and the values."""
    return len(table) > 2 and any(np.array_equal(table[0], first + np.arange(table[0].size)) for first in (0, 1))


def _sigma(section: Section, table: Table, given: object) -> Array | float:
    """The name of a column, or a number."""
    if isinstance(given, str) and _find(table, given) is not None:
        return _column(table, given, "fit.sigma")
    try:
        return section.number("sigma", given)
    except InputError as error:
        raise InputError(f"{error} (It may also name a column: {_listed(table)})") from None


def _find(table: Table, wanted: object) -> str | int | None:
    """By its name, in any letter case if that is unambiguous, or by its place."""
    if isinstance(wanted, str | int) and wanted in table:
        return wanted
    if isinstance(wanted, str) and wanted in table.synonyms:
        return table.synonyms[wanted]
    if type(wanted) is int:
        return list(table)[wanted] if 0 <= wanted < len(table) else None
    alike = [key for key in table if plain(str(key)) == plain(str(wanted))]
    return alike[0] if len(alike) == 1 else None


def _column(table: Table, wanted: object, key: str) -> Array:
    if (found := _find(table, wanted)) is None:
        raise InputError(f"{key}: the data has no column {wanted!r}; {checks.suggestion(str(wanted), map(str, table))}")
    if table[found].dtype.kind != "f":
        raise InputError(f"{key}: the column {found!r} holds text such as {str(table[found][0])!r}; it needs numbers")
    return table[found]


def _listed(table: Table) -> str:
    return ", ".join(map(repr, table))
