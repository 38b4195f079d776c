"""The names of a table's columns, from the lines above its data."""

import re
from collections import Counter
from collections.abc import Sequence
from typing import NamedTuple

from .cells import BadTable, Cell, Row, is_number, resembles_number, tidy
from .shape import RowShape, cell_at, filled
from .text import REMARK, SPACES

_SYMBOL = re.compile(r"[(\[].*[)\]]|[kcmµμn][smglL][23]?|[hkM]?Pa|m?bar|pp[mb]|°.*|[mµμunk]?(?:g|mol|m|S)/.*")
_UNIT = re.compile(
    rf"{_SYMBOL.pattern}|in .*|.*[/°%²³^·].*|-+|–|1|unitless|dimensionless|none|pv|ft|deg\w*"
    r"|[kcdmµμun]?(?:s|m|g|l|mol|pa|v|bar|bq)[23]?|k|h|hr|d|a|yr|sec|min"
    r"|(?:second|minute|hour|day|week|year|meter|metre|liter|litre|hr|sec|min)s?|feet|inch(?:es)?|percent",
    re.IGNORECASE,
)
_FORMAT = re.compile(r"\d+[sdn]")  # a width and a type, as in the second line of a USGS RDB file
_TIME = re.compile(
    r"(?:t|(?:elapsed|date)?[ _]?time(?:stamp)?|date|zeit|temps|ti?empo|tij?d)(?:[ _]\w+|\s*[(\[/].*)?", re.IGNORECASE
)
_MEASURED = re.compile(r"[-+]?[.,]?\d[-+\d.,eE]*\s*[%°]?")
_SAY_WHICH = "Or list the lines of the header as header=, with that of the names first"


class Header(NamedTuple):
    """`names` are those of the first columns, with "" for none. `synonyms` are other readings of the same lines."""

    line: int | None
    names: list[str]
    synonyms: list[str]


NO_HEADER = Header(None, [], [])


def given(row: Row, below: list[Row], shape: RowShape, width: int, delimiter: str) -> Header:
    """Read the line that the user has named. The lines `below` it, up to the data, may only hold units."""
    _require_units(below, shape)
    fitted = _as_names(row, width, delimiter)
    if delimiter == SPACES and not fitted.cells:
        raise BadTable(f"has {width} columns, but not as many names on line {row.line}; part them by two spaces")
    return _header(row, fitted if fitted.cells else row, delimiter)


def absent(above: list[Row], shape: RowShape) -> Header:
    """The user says that there is no header, so the lines above the data must be titles."""
    _require_units(above[-1:], shape)
    return NO_HEADER


def guessed(above: list[Row], shape: RowShape, width: int, delimiter: str) -> Header:
    """The names are on the last line that spans the columns, unless that holds their units."""
    plain = [row for row in above if not row.is_comment]
    comments = [row for row in above if row.is_comment][-2:]
    named = {row.line: _as_names(row, width, delimiter) for row in [*comments, *plain[-3:]]}
    if plain:
        before = [row for row in comments if row.line == plain[-1].line - 1 and _are_units(named[plain[-1].line])]
        rows = [*plain[-3:-1], *(row for row in before if _names_time(named[row.line])), plain[-1]]
        if (found := _among_lines(rows, named, shape, delimiter)) is not None:
            lower = named[plain[-1].line]  # what was taken for units on a hint alone may be names after all
            return _header(
                found, named[found.line], delimiter, [] if _are_units(lower) or found is plain[-1] else lower.cells
            )
    if not comments:
        return NO_HEADER
    first, last = comments[0], comments[-1]  # as NumPy and gnuplot write them
    has_units = _names_time(named[first.line]) and _some(_UNIT, last) and not _names_time(last)
    found = first if has_units else last
    return _header(found, named[found.line], delimiter)


def _among_lines(rows: list[Row], named: dict[int, Row], shape: RowShape, delimiter: str) -> Row | None:
    def spans(row: Row) -> bool:  # a title fills only the first of the columns
        return any(cell_at(named[row.line], place) != "" for place in shape.numeric[1:] or shape.numeric)

    last, *upper = reversed(rows)
    own = named[last.line] if named[last.line].cells else last
    above = named[upper[0].line] if upper and spans(upper[0]) else None
    if above and not any(map(is_number, above.cells)):
        is_adjacent = above.line == last.line - 1
        if len(upper) > 1 and _is_logger_header(named[upper[1].line], above, own):
            _require_units([upper[0], last], shape)
            return upper[1]
        has_time = _names_time(above) and not all(map(resembles_number, filled(above)[1:]))  # as in "Time, 10:30"
        is_setting = str(above.cells[0]).casefold() == "date" and not shape.labels  # a column of dates would hold text
        is_below_time = has_time and not is_setting and (_some(_UNIT, own) or (is_adjacent and delimiter != SPACES))
        hints = _some(_SYMBOL, own) or is_below_time
        if _are_units(own) or (hints and not _names_time(own)):
            _require_units([last], shape)
            return upper[0]
        if is_adjacent and len(filled(above)) >= shape.width and shape.may_be_data(last) and not _names_time(own):
            raise shape.refusal(last, _SAY_WHICH)
    values = shape.values(own)
    # With numbers it is either a header such as "t, 10 cm, 20 cm", a title, or a row of data with a slip in it.
    is_slip = above or (spans(last) and (is_number(values[0]) or all(map(resembles_number, values))))
    if shape.is_data(last) or (any(map(resembles_number, shape.values(last))) and is_slip):
        raise shape.refusal(last, _SAY_WHICH)
    return last if spans(last) else None


def _is_logger_header(names: Row, units: Row, kinds: Row) -> bool:
    """Loggers put a line of units below the names, and below that how each value was taken."""
    is_block = names.line + 2 == kinds.line and len(names.cells) == len(units.cells) == len(kinds.cells) > 2
    return is_block and _names_time(names) and not _names_time(units) and not _names_time(kinds)


def _require_units(rows: list[Row], shape: RowShape) -> None:
    for row in rows:
        has_value = any(resembles_number(cell) and not _is_unit(cell) for cell in shape.values(row))
        is_doubtful = has_value or (shape.may_be_data(row) and not _some(_UNIT, row._replace(cells=shape.values(row))))
        if shape.is_data(row) or (is_doubtful and not _are_units(row)):
            raise shape.refusal(row, _SAY_WHICH)


def _words(row: Row) -> list[str]:
    return [f"{cell:g}" if isinstance(cell, float) else cell for cell in row.cells if cell != ""]


def _some(pattern: re.Pattern[str], row: Row) -> bool:
    return any(map(pattern.fullmatch, _words(row)))


def is_time(name: str) -> bool:
    return bool(_TIME.fullmatch(name))


def _names_time(row: Row) -> bool:
    return any(map(is_time, _words(row)))


def _is_unit(cell: Cell) -> bool:
    """A unit may begin with a digit, as "1/s" does, but is no number with a sign after it, as "5%" is."""
    return isinstance(cell, str) and bool(_UNIT.fullmatch(cell)) and not _MEASURED.fullmatch(cell)


def _are_units(row: Row) -> bool:
    """Most cells must be units, and none a number other than 1, or a row of data with a slip in it would be lost."""
    words = _words(row)
    if any(re.match("#[A-Z]", word) or (_MEASURED.fullmatch(word) and word != "1") for word in words):
        return False
    is_format = len(words) > 1 and all(map(_FORMAT.fullmatch, words))
    return is_format or sum(bool(_UNIT.fullmatch(word)) for word in words) > len(words) / 2


def _as_names(row: Row, width: int, delimiter: str) -> Row:
    """Return a line as `width` names. It has no cells if it cannot be that, unless its cells are plain to see."""
    if not row.is_comment:
        return _respaced(row, width) if delimiter == SPACES else row
    for names in (row, _respaced(row, width)):
        if len(filled(names)) == width and not any(map(is_number, names.cells)):
            return names
    return row._replace(cells=[])


def _respaced(row: Row, width: int) -> Row:
    """Part a line of words into `width` names, which may hold spaces themselves."""
    if re.fullmatch(rf'(?:\s*"[^"]*"){{{width - 1}}}\s*', row.text) and width > 2:  # R names no column of row numbers
        return row._replace(cells=["", *row.cells])
    for text in (row.text.strip(), re.sub(r"^\s*\w+(?::\s|\s*=)", "", row.text).strip()):
        for pattern in (r"[^,;]+", r"[^\t]+", r"\S+(?: \S+)*", r'"[^"]*"|\S+(?:\s+[(\[][^)\]]*[)\]])?', r"\S+"):
            names = [tidy(name.strip().strip('"')) for name in re.findall(pattern, text)]
            if len(names) == width:
                return row._replace(cells=list(names))
    return row._replace(cells=[])


def _header(row: Row, named: Row, delimiter: str, synonyms: list[Cell] | None = None) -> Header:
    """A sign that starts a comment may also start a name, as in "% released". The column then answers to both."""
    if not named.cells:
        return NO_HEADER
    names, others = _names(named.cells), _names(synonyms or [])
    names[-1] = REMARK.sub("", names[-1])
    if row.written and delimiter != SPACES and named.cells == row.cells and len(row.written) == len(names):
        first = _names(row.written)[0]
        is_name = first.startswith("%") and not is_time(names[0]) and len(names[0]) > 1
        names[0], others = (first, names[:1]) if is_name else (names[0], [first])
    return Header(row.line, names, others)


def _names(cells: Sequence[Cell]) -> list[str]:
    return [f"{cell:.15g}" if isinstance(cell, float) else " ".join(cell.split()) for cell in cells]


def repeated(header: Header) -> Counter[str]:
    return Counter({name: count for name, count in Counter(filter(None, header.names)).items() if count > 1})
