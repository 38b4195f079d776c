"""A row of totals is shaped like the data, but is none."""

import re
from collections import Counter

import numpy as np

from ...checks import Array
from .cells import BadTable, Cell

_AVERAGE = r"mean|average|avg|median|mittelwert|sd|std|st(?:d|andard)?\.? ?dev(?:iation)?"
_SUMMARY = re.compile(
    rf"\b(?:(?:(?:grand|sub)[ -]?)?totals?|sum|summe|gesamt|σ|min|minimum|max|maximum|{_AVERAGE})\b[.:]?|∑",
    re.IGNORECASE,
)
_NAMED_AVERAGE = re.compile(rf"(?:\w+ (?:mean|average)|{_AVERAGE})[.:]?(?: values?| ?\(.*\))?", re.IGNORECASE)
_CLOSING = 6  # rows at the end, in which such a label needs no sum to bear it out
_LEAST_SUMMED = 3  # rows, and two columns: fewer add up by chance, as 1 and 2 do to 3
_PRINTED = 1e-3  # the relative rounding of a total, as people print it


def refuse(columns: dict[int, list[Cell]], values: dict[int, Array], lines: list[int]) -> None:
    """Refuse a row that is labelled as a summary, or a last one that holds the sums of the others."""
    if not values:
        return
    table = np.transpose(list(values.values()))
    texts = [list(map(str, cells)) for place, cells in columns.items() if place not in values]
    if summaries := [row for labels in texts if (row := _first_summary(labels, table)) is not None]:
        raise _refusal(lines[min(summaries)])
    labels = texts[0] if texts else []
    is_set_off = labels.count(labels[-1]) == 1 if labels else np.isnan(table[-1, 0])
    is_telling = np.isfinite(table[-1]).sum() > 1 or len(lines) > 2 * _LEAST_SUMMED or not labels
    if is_set_off and is_telling and _sums_up(table[-1], table[:-1], _LEAST_SUMMED):
        raise _refusal(lines[-1])


def _first_summary(labels: list[str], table: Array) -> int | None:
    """Return the first row that its label makes a summary. A "total" may also be a kind of measurement."""
    counts, start = Counter(labels), 0
    marked = [row for row, label in enumerate(labels) if _SUMMARY.search(label)]
    for row in marked:
        label, closing = labels[row], labels[row : row + _CLOSING + 1]
        is_closing = row and len(closing) <= _CLOSING and all(counts[one] == 1 for one in closing)
        is_average = _NAMED_AVERAGE.fullmatch(label) and 2 * len(marked) < len(labels)
        blocks = [table[start:row], table[: row * (counts[label] == 1)], table[:0] if row else table[1:]]
        if is_average or (is_closing and _SUMMARY.fullmatch(label)) or any(_sums_up(table[row], b, 2) for b in blocks):
            return row
        start = row + 1
    return None


def _sums_up(row: Array, block: Array, least_rows: int) -> bool:
    given = np.isfinite(row)
    terms = np.nan_to_num(block[:, given])
    return bool(terms.any(axis=1).sum() >= least_rows and np.allclose(terms.sum(axis=0), row[given], _PRINTED, 0))


def _refusal(line: int) -> BadTable:
    return BadTable(
        f'has a summary of its other rows on line {line}; remove it, start it with "# ", or give it another label'
    )
