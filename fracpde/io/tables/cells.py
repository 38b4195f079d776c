"""The rows of a table, and what their cells hold."""

import re
from collections.abc import Sequence
from typing import NamedTuple

type Cell = str | float  # a spreadsheet's numbers need no reading

GAPS = {"", "-", "--", "---", "–", "—", ".", "?", "na", "n/a", "n.a.", "nan", "-nan", "null", "none", "#n/a", "<na>"}
_SPACES = " \u00a0\u2009\u202f'’"
_ASCII = str.maketrans("−–－＋．０１２３４５６７８９", "---+.0123456789")
_EXPONENT = r"(?:[eEdD][-+]?\d+)?"
_SPELLINGS = {  # by decimal mark
    mark: re.compile(
        rf"[-+]?(?:\d+(?:[{mark}]\d*)?|[{mark}]\d+){_EXPONENT}"
        rf"|[-+]?[1-9]\d{{0,2}}(?P<grouped>[{other}{_SPACES}])\d{{3}}(?:(?P=grouped)\d{{3}})*(?:[{mark}]\d*)?",
        re.ASCII,
    )
    for mark, other in (".,", ",.")
}
_AS_PYTHON = {mark: str.maketrans(f"{mark}dD", ".ee", other + _SPACES) for mark, other in ((".", ","), (",", "."))}
_STARTS_AS_NUMBER = re.compile(r"[<>≤≥~≈($€]?\s*[-+]?[.,]?\d")


class Row(NamedTuple):
    line: int
    cells: list[Cell]
    text: str = ""  # the line, without the sign that starts a comment
    is_comment: bool = False
    written: Sequence[Cell] = ()  # the cells of a comment, with that sign
    is_quoted: bool = False  # whether that sign stands within quotation marks


class Missing(str):
    """The user has said that this text stands for a gap."""


class BadTable(Exception):
    """Completes the sentence "The table …"."""


def tidy(cell: str) -> str:
    cell = cell.strip().strip("\ufeff\u200b")
    plain = cell.translate(_ASCII)
    return plain if plain != cell and is_number(plain) else cell


def is_number(cell: Cell) -> bool:
    return not isinstance(cell, str) or bool(_SPELLINGS["."].fullmatch(cell) or _SPELLINGS[","].fullmatch(cell))


def is_gap(cell: Cell) -> bool:
    return isinstance(cell, str) and (cell.lower() in GAPS or isinstance(cell, Missing))


def is_text(cell: Cell) -> bool:
    return not is_number(cell) and not is_gap(cell)


def resembles_number(cell: Cell) -> bool:
    """True for "<0.01" and "1.5x" too."""
    return not isinstance(cell, str) or (bool(_STARTS_AS_NUMBER.match(cell)) and not isinstance(cell, Missing))


def numbers(
    columns: dict[int, list[Cell]], lines: list[int], decimal: str | None, delimiter: str
) -> dict[int, list[float]]:
    """Columns of numbers and gaps as floats.

    "1,234" and "1.234" can be read in two ways. The mark is taken as decimal if other cells use it so and none uses the
    other, or if it is the usual one with the delimiter. It parts thousands only in a column that plainly does that.
    """
    found = {place: [readings(cell) for cell in column] for place, column in columns.items()}
    marks = {place: {next(iter(each)) for each in column if len(each) == 1} for place, column in found.items()}
    usual = set().union(*marks.values()) or {"," if delimiter == ";" else "."}
    values: dict[int, list[float]] = {}
    for place, column in columns.items():
        likely, values[place] = marks[place] or usual, []
        is_grouped = any(len(each) == 1 and _is_grouped(cell) for cell, each in zip(column, found[place], strict=True))
        for line, cell, each in zip(lines, column, found[place], strict=True):
            mark = decimal or next(iter(likely if len(each) == 2 else each))
            if mark not in each:
                raise BadTable(f"has {cell!r} on line {line}, which is no number with decimal={decimal!r}")
            if (
                not decimal
                and len(set(each.values())) == 2
                and (len(likely) > 1 or not (mark in str(cell) or is_grouped))
            ):
                raise BadTable(
                    f"has {cell!r} on line {line}, which may mean {min(each.values(), key=abs):g} or "
                    f'{max(each.values(), key=abs):g}; give the decimal mark as decimal="." or decimal=",", '
                    "or save the numbers with a decimal point and nothing between thousands"
                )
            if abs(each[mark]) == float("inf"):
                raise BadTable(f"has {cell!r} on line {line}, which is too large for a float")
            values[place].append(each[mark])
    return values


def readings(cell: Cell) -> dict[str, float]:
    """The cell's value with each decimal mark that it can be read with."""
    if not isinstance(cell, str) or is_gap(cell):
        return dict.fromkeys(".,", float("nan") if isinstance(cell, str) else cell)
    return {mark: float(cell.translate(_AS_PYTHON[mark])) for mark in ".," if _SPELLINGS[mark].fullmatch(cell)}


def _is_grouped(cell: Cell) -> bool:
    return isinstance(cell, str) and cell.count(".") + cell.count(",") > 1
