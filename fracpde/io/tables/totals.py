"""A row of totals is shaped like the data, but is none."""

import re
from collections import Counter
from collections.abc import Callable
from functools import partial

import numpy as np

from ...checks import Array
from .cells import BadTable, Cell
from .shape import without_digits

type _Statistic = Callable[[Array], float]

_TOTAL, _MEAN = r"(?:(?:grand|sub)[ -]?)?totals?|sum|summe|gesamt|σ", r"mean|average|avg|mittelwert"
_WORDS: dict[str, _Statistic] = {
    _TOTAL: np.sum,
    _MEAN: np.mean,
    "median": np.median,
    "^min(?:imum)?": np.min,
    "^max(?:imum)?": np.max,
    r"sd|std|st(?:d|andard)?\.? ?dev(?:iation)?": partial(np.std, ddof=1),
}
_STATISTICS = {re.compile(rf"\b(?:{words})\b", re.IGNORECASE): statistic for words, statistic in _WORDS.items()}
_ANY_WORD = re.compile("|".join(words.pattern for words in _STATISTICS), re.IGNORECASE)
_PLAIN = re.compile(rf"(?:{_TOTAL}|∑)[.:]?|(?:{_MEAN})\b.*", re.IGNORECASE)
_LEAST_SUMMED = 3  # rows with no such word: fewer add up by chance, as 1 and 2 do to 3
_SCATTER = 0.5  # of a mean: among rows that lie closer, one more may hit it by chance
_PRINTED = 3e-3  # the relative rounding of a number that is printed with three digits
_ROUNDED = 2e-2  # and that of most numbers with two


def refuse(columns: dict[int, list[Cell]], values: dict[int, Array], lines: list[int]) -> None:
    """Refuse a row that holds a statistic of the others, if its label names that or sets it off from them."""
    if not values:
        return
    table = np.transpose(list(values.values()))
    texts = {place: list(map(str, cells)) for place, cells in columns.items() if place not in values}
    rows = [row for place, labels in texts.items() for row in _named(labels, table, is_remark=place > min(values))]
    if rows or _closes_with_summary(next(iter(texts.values()), []), table):
        raise BadTable(
            f"has a summary of its other rows on line {lines[min(rows, default=-1)]}; remove it, start it with "
            '"# ", or give it another label'
        )


def _named(labels: list[str], table: Array, is_remark: bool) -> list[int]:
    """Return the first summary, if any. A label such as "Total N" or "Max" needs the numbers to bear it out."""
    marked = [row for row, label in enumerate(labels) if _ANY_WORD.search(label) or label == "∑"]
    is_rare, counts, start = 2 * len(marked) < len(labels), Counter(labels), 0
    for row in marked:
        blocks = [table[start:row], table[: row * (row == marked[-1])], table[:0] if row else table[1:]]
        statistics = [statistic for words, statistic in _STATISTICS.items() if words.search(labels[row])]
        is_plain = _PLAIN.fullmatch(labels[row]) and (is_rare or counts[labels[row]] == 1 < row)
        is_borne_out = (_gives(one, block, table[row], 2, is_named=True) for one in statistics for block in blocks)
        if (is_plain and not is_remark) or any(is_borne_out):
            return [row]
        start = row + 1
    return []


def _closes_with_summary(labels: list[str], table: Array) -> bool:
    """This needs no word, and so serves in any language. Replicates lie near their mean, so that needs a surer sign."""
    *kinds, last = list(map(without_digits, labels)) or [""]
    if not (last not in kinds if labels else np.isnan(table[-1, 0])):
        return False
    is_telling = np.isfinite(table[-1]).sum() > 1 or len(table) > 2 * _LEAST_SUMMED or not labels
    is_odd_one = bool(labels) and 2 * len(set(kinds)) <= len(kinds)
    block, row = table[:-1], table[-1]
    if (is_telling or is_odd_one) and _gives(np.sum, block, row, _LEAST_SUMMED):
        return True
    is_scattered = bool((np.abs(block - row) > _SCATTER * np.abs(row)).any())
    return is_odd_one and is_scattered and _gives(np.mean, block, row, _LEAST_SUMMED)


def _gives(statistic: _Statistic, block: Array, row: Array, least_rows: int, is_named: bool = False) -> bool:
    """Say whether a row holds that statistic of a block. Some of its columns may hold the mean instead.

    A sum that `is_named` in its label may stand beside the last time too, and both it and a mean be rounded further.
    """
    is_lenient = is_named and statistic in (np.sum, np.mean)
    pairs = [
        (terms[np.isfinite(terms)], value) for terms, value in zip(block.T, row, strict=True) if np.isfinite(value)
    ]
    nonzero_rows = np.nan_to_num(block[:, np.isfinite(row)]).any(axis=1).sum()
    if nonzero_rows < least_rows or not all(terms.size for terms, _ in pairs):
        return False

    def agrees(found: float, value: float) -> bool:
        return bool(abs(found - value) <= (_ROUNDED if is_lenient else _PRINTED) * abs(value))

    columns = [(terms, value, agrees(statistic(terms), value)) for terms, value in pairs]
    is_shown = any(holds and (terms != value).any() for terms, value, holds in columns)
    others = [(terms, value) for terms, value, holds in columns if not holds]
    return is_shown and all(agrees(x.mean(), value) or (is_lenient and value == x[-1]) for x, value in others)
