"""The shape that a table's rows of data have, and whether another row has it too."""

import re
from collections import Counter

from .cells import BadTable, Cell, Row, is_gap, is_number, is_text, resembles_number

_NOT_DETECTED = re.compile(
    r"ND|nd|B[DQ]L|BLO?[DQ]|[BLU]LOQ|NQ|#NV|#N/[BD]|#[¡¿]?[A-Z/0]+[!?]|"
    r"(?i:n\.\s?[dnq]\.?|n/d|b\.?d\.?l\.?|[<>≤≥]\s*(?:[\d.,]+|[a-z]{2,4})|missing)"
)
_DATE = re.compile(r"\d+[-/.: ]\w+.*")  # or a clock time
_LONGER_LABEL = 3  # words, that a label beside a value may have more than the others
_NOTE = re.compile(r":|^[*†]")


def number_places(row: Row) -> tuple[int, ...]:
    return tuple(place for place, cell in enumerate(row.cells) if is_number(cell))


def filled(row: Row) -> list[Cell]:
    """Return the cells without the empty ones at the end."""
    return row.cells[: max((place + 1 for place, cell in enumerate(row.cells) if cell != ""), default=0)]


def cell_at(row: Row, place: int) -> Cell:
    return row.cells[place] if place < len(row.cells) else ""


class RowShape:
    """The typical rows have numbers in the same places. A column that has text in most of them holds labels."""

    def __init__(self, rows: list[Row]) -> None:
        places = list(map(number_places, rows))
        counts = Counter(filter(None, reversed(places)))
        if not counts:
            raise BadTable("has no row of numbers; numbers must stand alone in their cells, with no units")
        self.numeric = max(counts, key=lambda pattern: counts[pattern] * len(pattern))
        typical = [row for row, own in zip(rows, places, strict=True) if own == self.numeric]
        self.first_line, self.last_line = typical[0].line, typical[-1].line
        self.width = min(len(filled(row)) for row in typical)
        others = {
            place: [cell_at(row, place) for row in typical] for place in range(self.width) if place not in self.numeric
        }
        texts = {place: list(filter(is_text, cells)) for place, cells in others.items()}
        self.labels = {place: _LabelColumn(cells) for place, cells in texts.items() if 2 * len(cells) > len(typical)}

    def values(self, row: Row) -> list[Cell]:
        """Return what a row has where the numbers belong."""
        return [cell_at(row, place) for place in self.numeric]

    def fits(self, row: Row) -> bool:
        return not any(map(is_text, self.values(row)))

    def may_be_data(self, row: Row) -> bool:
        """Say whether a row has labels like those of the data, and room for a value."""
        slack = _LONGER_LABEL if any(cell != "" for cell in self.values(row)) else 1
        alike = (column.allows(cell_at(row, place), slack) for place, column in self.labels.items())
        return self.is_data(row) or (bool(self.labels) and len(row.cells) > self.numeric[0] and all(alike))

    def is_data(self, row: Row) -> bool:
        """Say whether a row is plainly one of data, though it may have text in place of its numbers."""
        known = [column.holds(cell_at(row, place)) for place, column in self.labels.items()]
        return self.reports_nothing(row) or (bool(known) and len(row.cells) > self.numeric[0] and all(known))

    def reports_nothing(self, row: Row) -> bool:
        """Say whether the values are like "ND". The first of several may be a time in words, such as "pre-dose"."""
        words = list(filter(is_text, self.values(row)))
        words = words[1:] if len(words) > 1 and not _NOT_DETECTED.fullmatch(str(words[0])) else words
        return bool(words) and all(_NOT_DETECTED.fullmatch(str(word)) for word in words)

    def refusal(self, row: Row, advice: str = "") -> BadTable:
        word = next(filter(is_text, self.values(row)), None) or next(cell for cell in row.cells if not is_gap(cell))
        return BadTable(
            f"has {word!r:.60} on line {row.line}, where a number belongs; correct it, name it in missing=, or start "
            f'the line with "# ". {advice or "If the file has several blocks of numbers, save one alone"}'
        )


def without_digits(cell: Cell) -> str:
    """Make "MW1" and "MW12" the same label."""
    return re.sub(r"\d+", "0", str(cell))


class _LabelColumn:
    def __init__(self, cells: list[Cell]) -> None:
        distinct = set(cells)
        self._cells = set(map(without_digits, distinct))
        self.is_dated = 2 * sum(bool(_DATE.fullmatch(str(cell))) for cell in distinct) > len(distinct)
        self._most_words = max(len(cell.split()) for cell in self._cells)
        self._has_colon = any(":" in cell for cell in self._cells)

    def holds(self, cell: Cell) -> bool:
        return without_digits(cell) in self._cells or (self.is_dated and resembles_number(cell))

    def allows(self, cell: Cell, more_words: int) -> bool:
        """A note is told from a new label by its length, a colon or an asterisk."""
        is_brief = len(str(cell).split()) <= self._most_words + more_words and (
            self._has_colon or not _NOTE.search(str(cell))
        )
        return self.holds(cell) or (not self.is_dated and not is_gap(cell) and is_brief)
