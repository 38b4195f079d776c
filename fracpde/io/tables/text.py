"""The rows of a text file: its encoding, its comments and its delimiter."""

import codecs
import csv
import re
from collections.abc import Iterator

from .cells import BadTable, Row, is_gap, is_number, tidy

SPACES = " "
MARKS = {codecs.BOM_UTF32_LE: "utf-32", codecs.BOM_UTF32_BE: "utf-32", codecs.BOM_UTF8: "utf-8-sig"}
MARKS |= {codecs.BOM_UTF16_LE: "utf-16", codecs.BOM_UTF16_BE: "utf-16"}  # last, since one begins a mark of UTF-32
_CODE_PAGES = ["cp1252", "cp1250", "cp1251", "cp1253", "cp932", "gb18030", "big5", "cp949", "mac_roman", "cp850"]
# Western text has few accents in a row, and none of these signs, which are letters in other code pages.
_NOT_WESTERN = re.compile(r"[À-ÿ]{3}|[^\0-\x7f]{4}|[\ufffdƒ„†‡ˆ‹˜›¡¤¥¦¨¬¯¸¼¾¿]")
_COMMENT = re.compile(r"""\s*"?(?:#(?!N/A|[A-Z/0]+[!?])|//|%|!)+""")
_REMARK = re.compile(r"\s+#\s[^\"]*$")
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
    lines = [line if _COMMENT.match(line) else _REMARK.sub("", line) for line in re.split(r"\r\n|\r|\n", text)]
    sample = [line for line in lines if re.search(r"\d", line) and not _COMMENT.match(line)][-_SAMPLE:]
    heading = next((line for line in reversed(lines) if _WORDS.match(line) and not _COMMENT.match(line)), "")
    delimiter = _delimiter(sample, heading)
    if delimiter == decimal and not any('"' in line for line in sample):  # one column, with decimal commas
        delimiter = ";"
    comments = [
        Row(number, list(_split(rest := line[mark.end() :], delimiter)), rest, is_comment=True)
        for number, line in enumerate(lines, 1)
        if (mark := _COMMENT.match(line))
    ]
    for comment in comments:
        lines[comment.line - 1] = ""
    if delimiter == SPACES:
        others = [Row(number, list(_split(line, SPACES)), line) for number, line in enumerate(lines, 1)]
    else:
        others = list(_delimited(lines, delimiter))
    return sorted(comments + others, key=lambda row: row.line), delimiter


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
    if delimiter == SPACES:
        return [tidy(word.strip('"')) for word in re.findall(r'"[^"]*"|[^ \t]+', line.strip())]
    return [tidy(cell.strip().strip('"')) for cell in re.split(rf'[{delimiter}](?=[^"]*(?:"[^"]*"[^"]*)*$)', line)]


def _delimited(lines: list[str], delimiter: str) -> Iterator[Row]:
    reader = csv.reader((line + "\n" for line in lines), delimiter=delimiter, skipinitialspace=True)
    line = 1
    try:
        for cells in reader:
            if reader.line_num > line and any(re.search(rf"\n.*\d\s*[{delimiter}]|\n[-\d., ]+\n", c) for c in cells):
                raise BadTable(f'has a quotation mark (") on line {line} that is not closed there; remove it')
            yield Row(line, [tidy(cell) for cell in cells])
            line = reader.line_num + 1
    except csv.Error as error:
        raise BadTable(f"cannot be read from line {line} on ({error}); look for a stray quotation mark") from None
