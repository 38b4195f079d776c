"""The rows of an .xlsx workbook."""

import io
import warnings
import zipfile
from statistics import mode

from .cells import BadTable, Cell, Row, is_number, tidy

_MOST_UNPACKED = 100_000_000  # bytes; about as many cells as the largest text file holds


def rows(data: bytes, sheet: str | None) -> list[Row]:
    """Those of the named sheet, or of the only one with a table in it."""
    try:
        if sum(member.file_size for member in zipfile.ZipFile(io.BytesIO(data)).infolist()) > _MOST_UNPACKED:
            raise BadTable(f"unpacks to more than {_MOST_UNPACKED // 10**6} MB; save only the rows that are needed")
        values, formulas = _sheets(data, computed=True), _sheets(data, computed=False)
    except BadTable:
        raise
    except Exception as error:  # openpyxl passes on whatever its ZIP and XML readers raise
        raise BadTable(f"is damaged, or is no .xlsx workbook ({error}); save it as .xlsx or CSV") from None
    tables = {name: _as_rows(grid) for name, grid in values.items()}
    name = _chosen(tables, sheet)
    for line, (computed, typed) in enumerate(zip(values[name], formulas[name], strict=True), 1):
        if any(value is None and entry is not None for value, entry in zip(computed, typed, strict=True)):
            raise BadTable(f"has a formula with no value on line {line}; open it in a spreadsheet program and save it")
    return tables[name]


def _sheets(data: bytes, computed: bool) -> dict[str, list[list[object]]]:
    import openpyxl

    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # about styles and extensions
        book = openpyxl.load_workbook(io.BytesIO(data), read_only=True, data_only=computed)
        for sheet in book.worksheets:
            sheet.reset_dimensions()  # some programs write them wrongly, which would hide rows
        return {
            # A formula that gives "" has the type "str", and no value.
            sheet.title: [[(c.value or "") if c.data_type == "str" else c.value for c in row] for row in sheet.rows]
            for sheet in book.worksheets
        }


def _cell(value: object) -> Cell:
    if isinstance(value, int | float) and not isinstance(value, bool):
        return float(value)
    return "" if value is None else tidy(str(value))


def _as_rows(grid: list[list[object]]) -> list[Row]:
    """A comment starts with "# ", in the table's first column or to the left of that."""
    table = [list(map(_cell, row)) for row in grid]
    starts = [next((place for place, cell in enumerate(cells) if cell != ""), None) for cells in table]
    margin = mode([start for start in starts if start is not None] or [0])
    return [
        Row(line, cells, is_comment=True, written=cells)
        if start is not None and start <= margin and str(cells[start]).startswith("# ")
        else Row(line, cells)
        for line, (cells, start) in enumerate(zip(table, starts, strict=True), 1)
    ]


def _chosen(tables: dict[str, list[Row]], sheet: str | None) -> str:
    if sheet is not None:
        if sheet not in tables:
            raise BadTable(f"has no sheet {sheet!r}, only {', '.join(map(repr, tables))}")
        return sheet
    filled = [name for name, table in tables.items() if any(any(map(is_number, row.cells)) for row in table)]
    if len(filled) > 1:
        raise BadTable(f"has numbers on the sheets {', '.join(map(repr, filled))}; choose one, as sheet={filled[0]!r}")
    return (filled or list(tables))[0]
