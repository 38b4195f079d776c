"""Reading TOML as people save it, and taking values from it with errors that name the key."""

from __future__ import annotations

import codecs
import re
import tomllib
import unicodedata
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from .. import checks
from ..errors import InputError

LARGEST_FILE = 256 * 1024
_KINDS = {float: "a number", int: "a whole number", str: "text in quotes", list: "a list", dict: "a table"}
_MARKS = {codecs.BOM_UTF32_LE: "utf-32", codecs.BOM_UTF32_BE: "utf-32", codecs.BOM_UTF16_LE: "utf-16"}
_MARKS |= {codecs.BOM_UTF16_BE: "utf-16"}
REQUIRED: Any = object()


def load(path: Path) -> dict[str, Any]:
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
        if len(line) > 1000 and re.match(r"[^=#]*", line)[0].count(".") > 100:  # type: ignore[index]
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
    encoding = next((name for mark, name in _MARKS.items() if data.startswith(mark)), "utf-8-sig")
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


def plain(name: str) -> str:
    """A name without its letter case, accents and separators."""
    return re.sub(r"[\s_\-\u0300-\u036f]", "", unicodedata.normalize("NFKD", name).casefold())


class Section:
    """One table of a case file, which may hold the given keys. `finish` refuses those that were not read."""

    def __init__(self, name: str, table: Any, keys: Iterable[str]) -> None:
        self.name, self._values = name, dict[str, Any]()
        if not isinstance(table, dict):
            raise InputError(f"{name} must be a table, not {table!r:.80}")
        known = {plain(key): key for key in keys}
        for written, value in table.items():
            key = known.get(plain(written))
            if key is None:
                raise InputError(f"unknown key {self.path(written)}; {checks.suggestion(written, known.values())}")
            if key in self._values:
                raise InputError(f"{self.path(key)} is given twice; remove one")
            self._values[key] = value
        self._unread = set(self._values)

    def __contains__(self, key: str) -> bool:
        return key in self._values

    def path(self, key: str) -> str:
        return f"{self.name}.{key}" if self.name else key

    def get(self, key: str, *kinds: type, default: Any = REQUIRED) -> Any:
        """The value, which must be of one of the kinds. A whole number is also a float."""
        if key not in self._values:
            if default is REQUIRED:
                raise InputError(f"{self.path(key)} is missing; give {' or '.join(_KINDS[kind] for kind in kinds)}")
            return default
        self._unread.discard(key)
        return typed(self.path(key), self._values[key], *kinds)

    def numbers(self, key: str, default: Any = REQUIRED) -> Any:
        """A list of numbers."""
        values = self.get(key, list, default=default)
        return values if values is default else [typed(self.path(key), value, float) for value in values]

    def choice(self, key: str, options: Iterable[str], default: Any = REQUIRED) -> Any:
        """One of the options, however it is spelt."""
        known = {plain(option): option for option in options}
        if key not in self and default is REQUIRED:
            raise InputError(f"{self.path(key)} is missing; give one of: {', '.join(known.values())}")
        word = self.get(key, str, default=default)
        if word is not default and plain(word) not in known:
            raise InputError(f"{self.path(key)} = {word!r} is unknown; {checks.suggestion(word, known.values())}")
        return default if word is default else known[plain(word)]

    def tables(self, key: str, keys: Iterable[str]) -> list[Section]:
        """The sections written as [[key]], or the one written as [key]."""
        found = self.get(key, list, dict, default=[])
        listed = found if isinstance(found, list) else [found]
        return [Section(f"{self.path(key)}[{i}]", table, keys) for i, table in enumerate(listed, 1)]

    def finish(self, choice: str) -> None:
        if self._unread:
            raise InputError(f"{self.path(min(self._unread))} has no meaning for {choice}; remove it")

    @contextmanager
    def blamed(self) -> Iterator[None]:
        """Say which section an error of the library comes from."""
        try:
            yield
        except InputError as error:
            raise error if str(error).startswith(self.name) else InputError(f"in {self.name}, {error}") from None


def typed(name: str, value: Any, *kinds: type) -> Any:
    """`value`, if it is of one of the kinds."""
    if type(value) in kinds:
        return value
    if type(value) is int and float in kinds:
        return float(str(value))
    if type(value) is float and int in kinds and value.is_integer():
        return int(value)
    hint = ""
    if isinstance(value, str) and re.fullmatch(r"\s*[+-]?\d+([.,]\d*)?([eE][+-]?\d+)?\s*", value):
        hint = f"; write {value.replace(',', '.').strip()}, with no quotes" + " and no decimal comma" * ("," in value)
    raise InputError(f"{name} must be {' or '.join(_KINDS[kind] for kind in kinds)}, not {value!r:.80}{hint}")
