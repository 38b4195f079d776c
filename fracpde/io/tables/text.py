"""The rows of a text file: its encoding, its comments and its delimiter."""

import codecs
import csv
import re
from collections import Counter
from collections.abc import Iterator
from itertools import chain

from .cells import BadTable, Row, is_gap, is_number, is_text, tidy

SPACES = " "
MARKS = {codecs.BOM_UTF32_LE: "utf-32", codecs.BOM_UTF32_BE: "utf-32", codecs.BOM_UTF8: "utf-8-sig"}
MARKS |= {codecs.BOM_UTF16_LE: "utf-16", codecs.BOM_UTF16_BE: "utf-16"}  # last, since one begins a mark of UTF-32
_CODE_PAGES = ["cp1252", "cp1250", "cp1251", "cp1253", "cp932", "gb18030", "big5", "cp949", "mac_roman", "cp850"]
# Western text has few accents in a row, and none of these signs, which are letters in other code pages.
_NOT_WESTERN = re.compile(r"[À-ÿ]{3}|[^\0-\x7f]{4}|[\ufffdƒ„†‡ˆ‹˜›¡¤¥¦¨¬¯¸¼¾¿]")
_COMMENT = re.compile(
    r"""\s*"?(?:#(?!N/[ABD]|NV\b|[¡¿]?[A-Z/0]+[!?]|#{3,}[,;|\t]\s*[-\d]|#{5,} [-+\d.eE ]+$)|//|%|!)+"""
)
REMARK = re.compile(r"\s+#\s[^\"]*$")
_WORDS = re.compile(r"\W*[^\W\d]")
_SAMPLE = 200  # the last so many lines with digits decide the delimiter; a long preamble then has no say


def decoded(data: bytes, encoding: str | None) -> str:
    """A guess at a code page can change only names, as digits are the same in all of them."""
    encoding = encoding or next((name for mark, name in MARKS.items() if data.startswith(mark)), None)
    if encoding is None and data.count(0) > len(data) / 4:  # UTF-16 with no mark
        encoding = "utf-16-le" if data[1::2].count(0) > data[::2].count(0) else "utf-16-be"
    try:
        text = data.decode(encoding or "utf-8")
    except UnicodeError as error:
        if encoding:
            raise BadTable(f"is not in {encoding} ({error}); save it as UTF-8") from None
        text = data.decode("cp1252", "replace")
        if _NOT_WESTERN.search(text):
            from charset_normalizer import from_bytes

            unusual = b"\n".join(line for line in data.splitlines() if not line.isascii())
            guess = from_bytes(unusual, cp_isolation=_CODE_PAGES).best()
            text = data.decode(guess.encoding, "replace") if guess else text
    text = text.rstrip("\0\x1a")
    if "\0" in text:
        raise BadTable("is not a text file; save it as CSV or .xlsx")
    return text


def rows(text: str, decimal: str | None) -> tuple[list[Row], str]:
    """The rows and their delimiter."""
    lines = re.split(r"\r\n|\r|\n", text)
    with_digits = [line for line in lines if re.search(r"\d", line)]
    sample = ([line for line in with_digits if not _COMMENT.match(line)] or with_digits)[-_SAMPLE:]
    sample = [re.sub(rf"(?<=\d){REMARK.pattern}", "", line) for line in sample]
    heading = next((line for line in reversed(lines) if _WORDS.match(line) and not _COMMENT.match(line)), "")
    delimiter = _delimiter(sample, heading)
    if delimiter == decimal and not any('"' in line for line in sample):  # one column, with decimal commas
        delimiter = ";"
    unremarked = [line for line in lines if line.strip() and not REMARK.search(line) and not _COMMENT.match(line)]
    widths = Counter(len(_split(line, delimiter)) for line in reversed(unremarked[-_SAMPLE:]))
    return list(_rows(lines, delimiter, max(widths, key=widths.__getitem__, default=1))), delimiter


def _rows(lines: list[str], delimiter: str, width: int) -> Iterator[Row]:
    rest = enumerate(lines, 1)
    for number, line in rest:
        mark = _COMMENT.match(line)
        written = _split(line, delimiter) if mark else []
        if mark and not (written[0] == "#" and delimiter in ",;|"):  # alone in its cell, it names a column
            text = line[mark.end() :]
            is_quoted = '"' in mark[0]
            yield Row(number, [*_split('"' * is_quoted + text.lstrip(), delimiter)], text, True, written, is_quoted)
        elif delimiter == SPACES:
            line = _without_remark(line, delimiter, width)
            yield Row(number, [*_split(line, delimiter)], line)
        else:
            following = (line for _, line in rest)
            yield _delimited_row(number, chain([_without_remark(line, delimiter, width)], following), delimiter)


def _without_remark(line: str, delimiter: str, width: int) -> str:
    """A sign starts a remark only after a whole row. Before that it belongs to its cell, as in "vial # 2"."""
    if "#" not in line or not (remark := REMARK.search(line)) or line.count('"', 0, remark.start()) % 2:
        return line
    cells, whole = _split(before := line[: remark.start()], delimiter), _split(line, delimiter)
    ends_in_number = bool(cells) and not is_text(cells[-1])
    if ends_in_number and (delimiter == SPACES or len(whole) == len(cells)):
        return before
    return before if len(cells) >= width and (ends_in_number or len(whole) > len(cells)) else line


def _delimiter(lines: list[str], heading: str) -> str:
    """A tab, semicolon or bar is one if most lines have it. Commas and spaces also occur in cells, so they compete."""

    def share_of_numbers(delimiter: str) -> float:
        split = [[cell for cell in _split(line, delimiter) if cell] for line in lines]
        return sum(sum(is_number(cell) or is_gap(cell) for cell in cells) / len(cells) for cells in split if cells)

    numeric = [line for line in lines if sum(map(str.isdigit, line)) >= sum(map(str.isalpha, line))] or lines
    unquoted = [re.sub(r'"[^"]*"', "0", line) for line in numeric]
    for delimiter in ";|\t":
        if sum(delimiter in line for line in unquoted) > len(unquoted) / 2:
            is_padding = delimiter == "\t" and share_of_numbers("\t") < max(map(share_of_numbers, ", "))
            if not is_padding or any(re.search("[a-zA-Z]{2}", line) for line in unquoted):
                return delimiter
    if not any(re.search(r"\S\s+\S", line) for line in unquoted):
        return ","
    # "1 125" is also one number with a space between its thousands. That reading needs commas in the rows and above.
    is_spaced = any(re.search(r"\d \d", line) for line in unquoted)
    has_commas = "," in heading and any("," in line for line in unquoted)
    return max(" ," if is_spaced and not has_commas else ", ", key=share_of_numbers)


def _split(line: str, delimiter: str) -> list[str]:
    line = line.strip().replace("\t", " ") if delimiter == SPACES else line
    try:
        return list(map(tidy, next(csv.reader([line], delimiter=delimiter, skipinitialspace=True))))
    except csv.Error as error:
        raise BadTable(f"has a line that cannot be read ({error}), which begins {line!r:.40}") from None


def _delimited_row(number: int, lines: Iterator[str], delimiter: str) -> Row:
    """A quoted cell may go on in the next lines, unless they are rows of numbers that a stray mark would swallow."""
    try:
        cells = next(csv.reader((line + "\n" for line in lines), delimiter=delimiter, skipinitialspace=True))
    except csv.Error as error:
        raise BadTable(f"cannot be read from line {number} on ({error}); look for a stray quotation mark") from None
    row = Row(number, list(map(tidy, cells)))
    if any(cell.startswith(delimiter) and "\n" in cell for cell in cells):
        raise BadTable(f'has a quotation mark (") alone in a cell on line {number}; write out what it stands for')
    for line in (line for cell in cells for line in cell.split("\n")[1:]):
        found = sum(map(is_number, swallowed := _split(line, delimiter)))
        if found and (found >= sum(map(is_number, row.cells)) or len(swallowed) >= len(cells)):
            raise BadTable(f'has a quotation mark (") on line {number} that is not closed there; remove it')
    return row
