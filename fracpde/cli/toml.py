"""Reading TOML as people save it."""

import re
import tomllib
from pathlib import Path

from ..errors import InputError
from ..io.tables.text import MARKS

LARGEST_FILE = 256 * 1024


def load(path: Path) -> dict[str, object]:
    """The tables in a case file."""
    try:
        with path.open("rb") as file:
            data = file.read(LARGEST_FILE + 1)
    except OSError as error:
        raise InputError(f"the case file cannot be read ({error.strerror}); `fracpde init` writes one") from None
    if len(data) > LARGEST_FILE:
        raise InputError(f"the case file is larger than the limit of {LARGEST_FILE // 1024} KiB")
    text = re.sub(r"\r\n?", "\n", _decode(data)).replace("\xa0", " ").rstrip("\x1a")
    lines = text.split("\n")
    for number, line in enumerate(lines, 1):
        if len(line) > 1000 and re.split("[=#]", line)[0].count(".") > 100:
            raise InputError(f"line {number} has keys nested past the limit of 100")
        listed = re.match(r"\s*([\w.-]+)\s*=\s*\[([\d\s,+-]*)\]", line)
        if listed and re.search(r",\s", listed[2]) and re.search(r"\d,\d", listed[2]):
            raise InputError(
                f"line {number}: {listed[1]} seems to have a decimal comma; "
                "write decimals with a point, and put a space after each comma between numbers"
            )
    try:
        return tomllib.loads(text)
    except RecursionError:
        raise InputError("the case file has lists or tables nested too deeply") from None
    except ValueError as error:
        place = re.search(r"line (\d+)", str(error))
        raise InputError(_explain(str(error), lines[int(place[1]) - 1] if place else lines[-1])) from None


def _decode(data: bytes) -> str:
    encoding = next((name for mark, name in MARKS.items() if data.startswith(mark)), "utf-8-sig")
    if encoding == "utf-8-sig" and b"\0" in data[:2]:  # UTF-16 with no mark
        encoding = "utf-16-le" if data[0] else "utf-16-be"
    try:
        return data.decode(encoding)
    except UnicodeDecodeError as error:
        line = data[: error.start].count(b"\n") + 1
        raise InputError(f"line {line} has a character that is not {error.encoding}; save the file as UTF-8") from None


def _explain(message: str, line: str) -> str:
    line = line.strip()[:200]
    if comma := re.search(r"([\w.-]+)\s*=\s*([+-]?\d+),(\d[\deE+-]*)", line):
        return f"{comma[1]} = {comma[2]},{comma[3]} has a decimal comma; write {comma[1]} = {comma[2]}.{comma[3]}"
    hint = "Text and formulas go in straight quotes, and a number needs digits on both sides of its point"
    return f"{message}: {line}" + (f". {hint}" if message.startswith("Invalid value") else "")
