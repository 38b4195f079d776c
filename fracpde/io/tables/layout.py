"""Telling a table's rows of data from its title, header, units and footnotes."""

import re
from collections import Counter
from typing import NamedTuple

from .cells import BadTable, Cell, Row, is_number, is_text, resembles_number, tidy
from .text import SPACES

_UNIT = re.compile(
    r"[(\[].*[)\]]|in .*|.*[/°%²³^·].*|-+|–|1|unitless|dimensionless|none|ppm|ppb|pv|ft|deg\w*"
    r"|[kcdmµμun]?(?:s|m|g|l|mol|pa|v|bar|bq)[23]?|k|h|hr|d|a|yr|sec|min"
    r"|(?:second|minute|hour|day|week|year|meter|metre|liter|litre|hr|sec|min)s?|feet|inch(?:es)?|percent",
    re.IGNORECASE,
)
_NAMES_TIME = re.compile(r"\W*(?:t|time)\b", re.IGNORECASE)
_MEASURED = re.compile(r"[-+]?[.,]?\d[-+\d.,eE]*\s*[%°]?")


class TableLayout(NamedTuple):
    names: list[str]  # of the first columns; "" for one with no name
    body: list[Row]


def find(rows: list[Row], delimiter: str) -> TableLayout:
    """Rows with numbers are never left out in silence, unless they stand above the header."""
    rows = [row for row in rows if any(cell != "" and not _is_rule(cell) for cell in row.cells)]
    plain = [row for row in rows if not row.is_comment]
    places = [tuple(place for place, cell in enumerate(row.cells) if is_number(cell)) for row in plain]
    counts = Counter(filter(None, reversed(places)))
    if not counts:
        raise BadTable("has no row of numbers; numbers must stand alone in their cells, with no units")
    numeric = max(counts, key=lambda pattern: counts[pattern] * len(pattern))
    start, end = _body(plain, places, numeric)
    body = plain[start:end]
    width = max(len(_filled(row)) for row in body)
    if delimiter == SPACES:
        _check_even(body, "fill each gap with NaN, or put commas or tabs between the columns")
    if delimiter == "\t":
        _check_tabs(plain[max(start - 1, 0) : end])
    header = _header(plain[:start], numeric, width, delimiter)
    if header is None:
        comments = [row for row in rows if row.is_comment and row.line < body[0].line]
        header = _commented_header(comments, width)
    if header is None and delimiter == ",":
        _check_commas(plain[:start], body)
    for row in body if header and delimiter else ():
        if header and len(_filled(row)) > len(header.cells):
            raise BadTable(
                f"has {len(_filled(row))} cells on line {row.line}, but {len(header.cells)} in its header on line "
                f"{header.line}; name every column, and with decimal commas put semicolons between the columns"
            )
    return TableLayout(_names(header) if header else [], body)


def _is_rule(cell: Cell) -> bool:
    return isinstance(cell, str) and len(cell) > 3 and not cell.strip("-=_*+ ")


def _filled(row: Row) -> list[Cell]:
    """Without the empty cells at its end."""
    return row.cells[: max((place + 1 for place, cell in enumerate(row.cells) if cell != ""), default=0)]


def _at(row: Row, places: tuple[int, ...]) -> list[Cell]:
    return [row.cells[place] if place < len(row.cells) else "" for place in places]


def _body(rows: list[Row], places: list[tuple[int, ...]], numeric: tuple[int, ...]) -> tuple[int, int]:
    """The one run of rows that have no text where most rows have numbers."""
    fits = [
        found == numeric or not any(map(is_text, _at(row, numeric))) for row, found in zip(rows, places, strict=True)
    ]
    start = end = places.index(numeric)
    while start and fits[start - 1]:
        start -= 1
    while not places[start]:  # a title beside the numbers' columns, or dashes for units
        start += 1
    while end < len(rows) and fits[end]:
        end += 1
    if any(any(map(resembles_number, _at(row, numeric))) for row in rows[end:]):
        raise _text_among_numbers(rows[end], numeric)
    while not places[end - 1] and any(map(is_text, rows[end - 1].cells)):  # a footnote beside them
        end -= 1
    return start, end


def _text_among_numbers(row: Row, numeric: tuple[int, ...]) -> BadTable:
    return BadTable(
        f"has {next(filter(is_text, _at(row, numeric)))!r:.60} on line {row.line}, where a number belongs; correct it, "
        "leave the cell empty, or start the line with #. If the file has several blocks of numbers, save one alone"
    )


def _header(above: list[Row], numeric: tuple[int, ...], width: int, delimiter: str) -> Row | None:
    """The last row above the data, or the one before if the last holds units."""
    rows = [_respaced(row, width) for row in above[-2:]] if delimiter == SPACES else above[-2:]
    # A title fills only the first of the columns.
    spanning = [row for row in rows if any(cell != "" for cell in _at(row, numeric[1:] or numeric))]
    if len(rows) == 2 and rows[0] in spanning and _holds_units(rows[1]) and not any(map(is_number, rows[0].cells)):
        return rows[0]
    if above and any(map(resembles_number, _at(above[-1], numeric))):
        # Either a header such as "t, 10 cm, 20 cm", a title, or the first row of data with a slip in it.
        is_second = len(rows) == 2 and rows[0] in spanning
        cells = _at(rows[-1], numeric)
        if is_second or (rows[-1] in spanning and (is_number(cells[0]) or all(map(resembles_number, cells)))):
            raise _text_among_numbers(above[-1], numeric)
    return rows[-1] if rows and rows[-1] in spanning else None


def _holds_units(row: Row) -> bool:
    """Most cells must be units, and none a number other than 1, or a row of data with a slip in it would be lost."""
    given = [f"{cell:g}" if isinstance(cell, float) else cell for cell in row.cells if cell != ""]
    if any(re.match("#[A-Z]", cell) or (_MEASURED.fullmatch(cell) and cell != "1") for cell in given):
        return False
    return sum(bool(_UNIT.fullmatch(cell)) for cell in given) > len(given) / 2


def _respaced(row: Row, width: int) -> Row:
    """A line of words as `width` names, which may hold spaces themselves; with no cells if it cannot be that."""
    if re.fullmatch(rf'(?:\s*"[^"]*"){{{width - 1}}}\s*', row.text) and width > 2:  # R names no column of row numbers
        return row._replace(cells=["", *row.cells])
    for text in (row.text.strip(), re.sub(r"^\s*\w+:\s", "", row.text).strip()):
        for pattern in (r"[^,;]+", r"[^\t]+", r"\S+(?: \S+)*", r'"[^"]*"|\S+(?:\s+[(\[][^)\]]*[)\]])?', r"\S+"):
            names = [tidy(name.strip().strip('"')) for name in re.findall(pattern, text)]
            if len(names) == width:
                return row._replace(cells=list(names))
    return row._replace(cells=[])


def _commented_header(comments: list[Row], width: int) -> Row | None:
    """NumPy and gnuplot put the header in the last comment, or in the one before if the last holds units."""
    has_units = comments and _holds_units(_respaced(comments[-1], width))
    timed = [row for row in comments[-2:-1] if has_units and _NAMES_TIME.match(row.text)]  # any other may be a title
    for row in timed + comments[-1:]:
        for header in (row, _respaced(row, width)):
            names = _filled(header)
            if len(names) == len(set(names)) == width and not any(map(is_number, names)):
                return header
    return None


def _check_even(body: list[Row], advice: str) -> None:
    usual = Counter(len(row.cells) for row in body).most_common(1)[0][0]
    for row in body:
        if len(row.cells) != usual:
            raise BadTable(f"has {len(row.cells)} cells on line {row.line}, and {usual} on most others; {advice}")


def _check_tabs(rows: list[Row]) -> None:
    """Tabs that only line the columns up would move cells into other columns."""
    if len({sum(cell != "" for cell in row.cells) for row in rows}) == 1 < len({len(_filled(row)) for row in rows}):
        line = max(rows, key=lambda row: len(_filled(row))).line
        raise BadTable(f"has two tabs in a row on line {line}; part the columns by one tab, and write NaN in each gap")


def _check_commas(above: list[Row], body: list[Row]) -> None:
    """With no header to count the columns by, commas may be decimal ones."""
    advice = 'if the commas are decimal ones, give decimal=","'
    _check_even(body, f"give the file a header; {advice}")
    is_whole = all(re.fullmatch(r"[-+]?\d+,\d+", ",".join(map(str, row.cells))) for row in body)
    if above and is_whole:
        raise BadTable(f"has one name on line {above[-1].line}, above two columns; name both, or {advice}")


def _names(header: Row) -> list[str]:
    names = [f"{cell:.15g}" if isinstance(cell, float) else " ".join(cell.split()) for cell in header.cells]
    for name, count in Counter(filter(None, names)).items():
        if count > 1:
            raise BadTable(f"has {count} columns named {name!r} on line {header.line}; give each a name of its own")
    return names
