"""The lines above a table's header, and the notes below its data, must not hold another table."""

from itertools import pairwise

from .cells import BadTable, Row, is_number, is_text
from .shape import RowShape, cell_at, filled, number_places, without_digits


def refuse_above(preamble: list[Row], names: list[str], shape: RowShape) -> None:
    """One line of numbers may describe the table. Two are a block of data, unless they are settings beside labels."""

    def is_data(row: Row) -> bool:
        values = shape.values(row)
        has_numbers = shape.reports_nothing(row) or (shape.fits(row) and is_number(values[0]))
        is_no_setting = shape.is_data(row) or (shape.may_be_data(row) and sum(map(is_number, values)) > 1)
        return has_numbers and (is_no_setting if shape.labels else len(number_places(row)) > 1)

    alike = list(filter(is_data, preamble))
    if first := alike[0] if len(alike) > 1 else _below_same_names(preamble, names):
        raise BadTable(
            f"has data on line {first.line}, above a header; save one block of numbers alone, or give the line of "
            "the header as header= to read what is below it"
        )


def refuse_below(notes: list[Row], names: list[str]) -> None:
    """A note may hold numbers. Two alike are data if they hold several, or have labels such as "W1" and "W2"."""

    def are_alike(one: Row, other: Row) -> bool:
        places, is_series = number_places(one), without_digits(one.cells[0]) == without_digits(other.cells[0])
        return bool(places) and places == number_places(other) and (len(places) > 1 or is_series)

    if first := next((a for a, b in pairwise(notes) if are_alike(a, b)), None) or _below_same_names(notes, names):
        raise BadTable(
            f"has another block of data on line {first.line}; save one block of numbers alone, or start each of "
            'those lines with "# "'
        )


def _below_same_names(rows: list[Row], names: list[str]) -> Row | None:
    """Return the first row below a copy of the header, or the first of two with numbers below one of its names."""
    for at, row in enumerate(rows[:-1]):
        places = [place for place, cell in enumerate(row.cells) if cell in names and is_text(cell)]
        below = rows[at + 1 : at + 3]
        has_numbers = len(below) > 1 and any(all(is_number(cell_at(one, place)) for one in below) for place in places)
        is_copy = len(names) > 1 and filled(row) == names
        if is_copy or (has_numbers and not number_places(row)):
            return below[0]
    return None
