"""A row of totals is shaped like the data, but is none."""

import re
from collections import Counter

import numpy as np

from ...checks import Array
from .cells import BadTable, Cell

_SUMMARY = re.compile(
    r"(?:(?:grand|sub)[ -]?)?(?:totals?|sum|summe|gesamt|σ|∑|mean|average|avg|median|min|minimum|max|maximum"
    r"|sd|std|st(?:d|andard)?\.? ?dev(?:iation)?)\b[.:]?",
    re.IGNORECASE,
)
_CLOSING = 6  # rows at the end, in which such a label needs no sum to bear it out
_LEAST_SUMMED = 3  # rows, and two columns: fewer add up by chance, as 1 and 2 do to 3
_PRINTED = 1e-3  # the relative rounding of a total, as people print it


def refuse(columns: dict[int, list[Cell]], values: dict[int, Array], lines: list[int]) -> None:
    """Refuse a row that is labelled as a summary, or a last one that holds the sums of the others."""
    if not values:
        return
    table = np.transpose(list(values.values()))
    labels = next((list(map(str, cells)) for place, cells in columns.items() if place not in values), [])
    counts, start = Counter(labels), 0
    for row, label in enumerate(labels):
        if _SUMMARY.match(label):
            closing = labels[row : row + _CLOSING + 1]
            is_closing = row and len(closing) <= _CLOSING and all(counts[one] == 1 for one in closing)
            blocks = [
                table[start:row],
                table[:row] if counts[label] == 1 else table[:0],
                table[row + 1 :] if not row else table[:0],
            ]
            if (is_closing and _SUMMARY.fullmatch(label)) or any(_sums_up(table[row], one, 2) for one in blocks):
                raise _refusal(lines[row])
            start = row + 1
    is_set_off = counts[labels[-1]] == 1 if labels else np.isnan(table[-1, 0])
    is_telling = np.isfinite(table[-1]).sum() > 1 or len(lines) > 2 * _LEAST_SUMMED or not labels
    if is_set_off and is_telling and _sums_up(table[-1], table[:-1], _LEAST_SUMMED):
        raise _refusal(lines[-1])


def _sums_up(row: Array, block: Array, least_rows: int) -> bool:
    given = np.isfinite(row)
    terms = np.nan_to_num(block[:, given])
    return bool(terms.any(axis=1).sum() >= least_rows and np.allclose(terms.sum(axis=0), row[given], _PRINTED, 0))


def _refusal(line: int) -> BadTable:
    return BadTable(f'has a summary of its other rows on line {line}; remove the line, or start it with "# "')
