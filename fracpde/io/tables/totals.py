"""A row of totals is shaped like the data, but is none."""

import re

import numpy as np

from ...checks import Array
from .cells import BadTable, Cell

_SUMMARY = re.compile(
    r"(?:(?:grand|sub)[ -]?)?(?:totals?|sum|summe|gesamt|σ|∑|mean|average|avg|median|min|minimum|max|maximum"
    r"|sd|std|st(?:d|andard)?\.? ?dev(?:iation)?)[.:]?",
    re.IGNORECASE,
)
_RARE = 1 / 3  # of the rows above: a label that is more common than this names a kind of measurement
_LEAST_SUMMED = 3  # rows, and two columns: fewer add up by chance, as 1 and 2 do to 3
_PRINTED = 1e-3  # the relative rounding of a total, as people print it


def refuse(columns: dict[int, list[Cell]], values: dict[int, Array], lines: list[int]) -> None:
    """Refuse a last row that is labelled as a summary, or that holds the sums of the others under a new label."""
    labels = [cells for place, cells in columns.items() if place not in values]
    for cells in labels[:1]:
        is_summary = [bool(_SUMMARY.fullmatch(str(cell))) for cell in cells]
        if is_summary[-1] and not all(is_summary):
            first = len(cells) - is_summary[::-1].index(False)
            if sum(is_summary[:first]) < _RARE * first:
                raise _refusal(lines[first])
    given = [column for column in values.values() if np.isfinite(column[-1])]
    is_set_off = any(cells[-1] not in cells[:-1] for cells in labels[:1]) or bool(
        values and np.isnan(values[min(values)][-1])
    )
    sums = [column for column in given if np.count_nonzero(np.nan_to_num(column[:-1])) >= _LEAST_SUMMED]
    is_enough = len(sums) > 1 or len(lines) > 2 * _LEAST_SUMMED or not labels
    if is_set_off and sums and is_enough and all(np.isclose(np.nansum(c[:-1]), c[-1], _PRINTED, 0) for c in given):
        raise _refusal(lines[-1])


def _refusal(line: int) -> BadTable:
    return BadTable(f'has a summary of its other rows on line {line}; remove the line, or start it with "# "')
