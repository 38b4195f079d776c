"""Telling a table's rows of data from its title, header, units and notes.

A line that is shaped like the data is data, or is refused by its number.
"""

import re
from collections import Counter
from itertools import pairwise
from typing import NamedTuple

from . import blocks
from . import header as headers
from .cells import BadTable, Cell, Missing, Row, is_gap, is_text, resembles_number
from .header import NO_HEADER, Header
from .shape import RowShape, cell_at, filled, number_places
from .text import SPACES

_NUMBERED = re.compile(r"#\d+[a-zA-Z]?")  # a label such as "#12"
_SPACED = re.compile(r"# \d+")
_IDENTIFIER = re.compile(r"#|(?:\b|_)(?:id|no|nr|number|sample|well|vial|run|site|probe)\b", re.IGNORECASE)
_ONE_WORD = re.compile(r"(?!end|eof)\w+", re.IGNORECASE)


class TableLayout(NamedTuple):
    header: Header
    body: list[Row]


def find(rows: list[Row], delimiter: str, header_lines: list[int] | None) -> TableLayout:
    """`header_lines` are those that the user has named, with that of the names first. An empty list means none."""
    rows = [row for row in rows if any(cell != "" and not _is_rule(cell) for cell in row.cells)]
    if header_lines and not (header_lines[0] in (row.line for row in rows) and max(header_lines) < rows[-1].line):
        raise BadTable(f"has no names on line {header_lines[0]} with data below, as header= says; lines count from 1")
    below = _with_marked_data([row for row in rows if row.line > max(header_lines or [0])])
    plain = [row for row in below if not row.is_comment]
    shape = RowShape(plain)
    start = _start(plain, shape)
    body = plain[start : (end := _end(plain, shape))]
    width = max(len(filled(row)) for row in body)
    if delimiter == SPACES:
        _check_even(body, "fill each gap with NaN, or put commas or tabs between the columns")
    if delimiter == "\t":
        _check_tabs([*plain[:start][-1:], *body])
    if header_lines:
        named = next(row for row in rows if row.line == header_lines[0])
        header = headers.given(named, plain[:start], shape, width, delimiter)
    elif header_lines is None:
        header = headers.guessed([row for row in below if row.line < body[0].line], shape, width, delimiter)
        if header.line in (lines := [row.line for row in plain[:start]]):
            blocks.refuse_above(plain[: lines.index(header.line)], header.names, shape)
        _check_guess(header, plain[:start], body, delimiter)
    else:
        header = headers.absent(plain[:start], shape)
    blocks.refuse_below(plain[end:], header.names)
    _check_numbered(header, below, shape)
    for row in body if header.names and delimiter else ():
        if len(filled(row)) > len(header.names):
            raise BadTable(
                f"has {len(filled(row))} cells on line {row.line}, but {len(header.names)} in its header on line "
                f"{header.line}; name every column, and with decimal commas put semicolons between the columns"
            )
    return TableLayout(header, body)


def _is_rule(cell: Cell) -> bool:
    return isinstance(cell, str) and len(cell) > 3 and not cell.strip("-=_*+ ")


def _with_marked_data(rows: list[Row]) -> list[Row]:
    """Tell comments from rows whose first label begins with the same sign."""
    if not (labelled := [_as_written(row) for row in rows if _may_be_label(row)]):
        return rows
    shape = RowShape([row for row in rows if not row.is_comment and number_places(row)] or labelled)
    return [_as_written(row) if _has_marked_label(row, shape) else row for row in rows]


def _may_be_label(row: Row) -> bool:
    """Before a space, the sign starts a comment, unless it is quoted or as in "# 12"."""
    return bool(row.written) and bool(row.is_quoted or row.text[:1].strip() or _SPACED.fullmatch(str(row.written[0])))


def _as_written(comment: Row) -> Row:
    return Row(comment.line, list(comment.written), comment.text)


def _has_marked_label(row: Row, shape: RowShape) -> bool:
    """A label is quoted, or like "#12". Before a date, the sign starts a comment."""
    written = _as_written(row)
    if len(written.cells) < shape.width or set(shape.values(written)) == {""}:
        return False
    if isinstance(written.cells[0], Missing):
        return True
    if 0 in shape.numeric or (0 in shape.labels and shape.labels[0].is_dated):
        return False
    if row.is_quoted or _NUMBERED.fullmatch(str(written.cells[0])):
        return True
    has_value = any(map(resembles_number, shape.values(written))) or shape.reports_nothing(written)
    if not (has_value and _may_be_label(row)) or row.line < shape.first_line - 1:
        return False
    raise _label_or_comment(row)


def _check_numbered(header: Header, rows: list[Row], shape: RowShape) -> None:
    """Among times or depths, "#3" is a row that is switched off. Among the numbers of samples it may be a label."""
    whole = [row for row in rows if len(row.written) >= shape.width]
    if not (header.names and (marked := [row for row in whole if _NUMBERED.fullmatch(str(row.written[0]))])):
        return
    firsts = [str((row.written or row.cells)[0]).lstrip("#") for row in rows if row.line > (header.line or 0)]
    counts = firsts == [str(number) for number in range(1, len(firsts) + 1)] and not headers.is_time(header.names[0])
    if counts or _IDENTIFIER.search(header.names[0]):
        raise _label_or_comment(marked[0])


def _label_or_comment(row: Row) -> BadTable:
    return BadTable(
        f"has {row.written[0]!r:.60} on line {row.line}, which may be a label or start a comment; take the sign "
        'away, or put "# " before it to skip the line'
    )


def _start(rows: list[Row], shape: RowShape) -> int:
    start = next(place for place, row in enumerate(rows) if row.line == shape.first_line)
    while start and shape.fits(rows[start - 1]) and not _names_sodium(rows[start - 1]):
        start -= 1
    while not number_places(rows[start]):  # a title beside the numbers' columns, dashes for units, or a row of gaps
        is_marked = any(str(cell).strip("-–— ") for cell in shape.values(rows[start]))
        if is_marked or shape.is_data(rows[start]) or (start and shape.may_be_data(rows[start])):
            break
        start += 1
    return start


def _names_sodium(row: Row) -> bool:
    """A gap may be written "NA" or "na"."""
    return "Na" in row.cells and not number_places(row)


def _end(rows: list[Row], shape: RowShape) -> int:
    """The data ends where text stands in place of numbers, or at an empty line with only notes below it."""
    end = next(place for place, row in enumerate(rows) if row.line == shape.first_line)
    spacing = min((b.line - a.line for a, b in pairwise(rows[end:]) if b.line <= shape.last_line), default=1)
    apart = (at for at in range(end + 1, len(rows)) if rows[at].line - rows[at - 1].line > spacing)
    last_data = max(row.line for row in rows if row.line <= shape.last_line or _continues_data(row, shape))
    notes = next((at for at in apart if rows[at].line > last_data and _opens_notes(rows[at], shape)), len(rows))
    while end < notes and shape.fits(rows[end]):
        end += 1
    for row in rows[end:notes]:
        is_lone_value = shape.width == 1 and len(row.cells) == 1 and _ONE_WORD.fullmatch(str(row.cells[0]))
        if is_lone_value or shape.may_be_data(row) or any(map(resembles_number, shape.values(row))):
            raise shape.refusal(rows[end])
    while not number_places(last := rows[end - 1]) and any(map(is_text, last.cells)) and not shape.may_be_data(last):
        end -= 1  # a footnote beside the numbers' columns
    return end


def _opens_notes(row: Row, shape: RowShape) -> bool:
    is_full = len(filled(row)) >= shape.width
    is_alike = is_full and (shape.may_be_data(row) or any(map(resembles_number, shape.values(row))))
    return not (is_alike or (shape.fits(row) and number_places(row)))


def _continues_data(row: Row, shape: RowShape) -> bool:
    """Say whether a row is data even after an empty line. A note there may hold numbers, after its words."""
    has_number = any(map(resembles_number, shape.values(row)))
    first = cell_at(row, min([*shape.labels, *shape.numeric]))
    is_whole = shape.may_be_data(row) and len(row.cells) >= shape.width
    has_several = shape.fits(row) and len(number_places(row)) > 1
    return shape.is_data(row) or has_several or (has_number and (resembles_number(first) or is_gap(first) or is_whole))


def _check_guess(header: Header, above: list[Row], body: list[Row], delimiter: str) -> None:
    if header == NO_HEADER and delimiter == ",":
        _check_commas(above, body)
    margin = min(next(place for place, cell in enumerate(row.cells) if cell != "") for row in body)
    corner, *others = (cell_at(row, margin) for row in body)
    is_unnamed = len(list(filter(None, header.names))) < len(filled(body[0])) - margin
    if is_unnamed and corner == "" and others and "" not in others:
        raise BadTable(
            f"has no first cell on line {body[0].line}, so its numbers may name the columns; give "
            f"header={body[0].line} if they do, and header=False if they are data"
        )
    twice = headers.repeated(header)
    if twice and sum(name not in twice for name in filter(None, header.names)) < 2:  # nothing to set against the time
        name, count = twice.most_common(1)[0]
        raise BadTable(
            f"has {count} columns named {name!r} on line {header.line}; give each a name of its own, or give "
            f"header={header.line} and take them by their places"
        )


def _check_even(body: list[Row], advice: str) -> None:
    usual = Counter(len(row.cells) for row in body).most_common(1)[0][0]
    for row in body:
        if len(row.cells) != usual:
            raise BadTable(f"has {len(row.cells)} cells on line {row.line}, and {usual} on most others; {advice}")


def _check_tabs(rows: list[Row]) -> None:
    """Tabs that only line the columns up would move cells into other columns."""
    if len({sum(cell != "" for cell in row.cells) for row in rows}) == 1 < len({len(filled(row)) for row in rows}):
        line = max(rows, key=lambda row: len(filled(row))).line
        raise BadTable(f"has two tabs in a row on line {line}; part the columns by one tab, and write NaN in each gap")


def _check_commas(above: list[Row], body: list[Row]) -> None:
    """With no header to count the columns by, commas may be decimal ones."""
    advice = 'if the commas are decimal ones, give decimal=","'
    _check_even(body, f"give the file a header; {advice}")
    is_whole = all(re.fullmatch(r"[-+]?\d+,\d+", ",".join(map(str, row.cells))) for row in body)
    if above and is_whole:
        raise BadTable(f"has one name on line {above[-1].line}, above two columns; name both, or {advice}")
