"""A user's names, as files and pictures can hold them."""

import re

_UNWRITABLE = re.compile("[\0-\x1f\x7f-\x9f\u2028\u2029\ud800-\udfff\ufffe\uffff]")
_ESCAPES = {"\a": r"\a", "\b": r"\b", "\v": r"\v", "\f": r"\f"}  # so that a name typed as "\alpha" reads as typed


def printable(text: str) -> str:
    """Spell each control character as Python does. It would end a row of a CSV file, and XML forbids it."""
    return _UNWRITABLE.sub(lambda found: _ESCAPES.get(found[0]) or ascii(found[0])[1:-1], text)


def as_cell(text: str) -> str:
    """Return a name for a CSV file. A spreadsheet would run it as a formula, if it began like one."""
    text = printable(text)
    return f"'{text}" if text.lstrip().startswith(("=", "+", "-", "@")) else text
