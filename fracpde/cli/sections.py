"""Taking values from the tables of a case file, with errors that name the key."""

from __future__ import annotations

import re
import unicodedata
from collections.abc import Callable, Iterable
from pathlib import Path
from typing import NamedTuple, cast

from .. import checks
from ..errors import CaseKeyError, InputError
from .formulas import Formula
from .parameters import Parameters

_KINDS = {float: "a number", int: "a whole number", str: "text in quotes", list: "a list", dict: "a table"}
_KINDS |= {bool: "true or false"}


class Planned[T](NamedTuple):
    """A part of a case that has been checked, in words, and a way to build it.

    So a mistake is reported before DOLFINx is loaded, or a mesh is read.
    """

    text: str
    build: Callable[[], T]


def plain(name: str) -> str:
    """A name without its letter case, accents and separators."""
    return re.sub(r"[\s_\-\u0300-\u036f]", "", unicodedata.normalize("NFKD", name).casefold())


class Section:
    """One table of a case file, which may hold the given keys. `finish` refuses those that were not read."""

    def __init__(self, name: str, table: object, keys: Iterable[str], folder: Path, parameters: Parameters) -> None:
        self.name, self.folder, self.parameters, self._values = name, folder, parameters, dict[str, object]()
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

    def either(self, key: str, *kinds: type, default: object = None) -> object:
        """The value, which must be of one of the kinds. With no default, it must be there."""
        if key not in self._values:
            if default is None:
                raise InputError(f"{self.path(key)} is missing; give {' or '.join(_KINDS[kind] for kind in kinds)}")
            return default
        self._unread.discard(key)
        return self.typed(key, self._values[key], *kinds)

    def get[T](self, key: str, kind: type[T], default: T | None = None) -> T:
        return cast(T, self.either(key, kind, default=default))

    def typed(self, key: str, value: object, *kinds: type) -> object:
        """`value`, if it is of one of the kinds. A whole number is also a float, and so is a formula in parameters."""
        if type(value) in kinds:
            return value
        if isinstance(value, str) and (float in kinds or int in kinds):
            value = checks.number(self.path(key), float(self.formula(key, value)({})))
            value = float(f"{value:.14g}") if float not in kinds else value  # 0.3 / 0.1 is meant to be 3
        if type(value) in (int, float) and float in kinds:
            return float(str(value))
        if type(value) is float and int in kinds and value.is_integer():
            return int(value)
        raise InputError(f"{self.path(key)} must be {' or '.join(_KINDS[kind] for kind in kinds)}, not {value!r:.80}")

    def number(self, key: str, value: object) -> float:
        """An entry of the list or table under `key`."""
        return cast(float, self.typed(key, value, float))

    def numbers(self, key: str) -> list[float]:
        """A list of numbers, or one alone."""
        given = self.either(key, list, float)
        return [self.number(key, value) for value in (given if isinstance(given, list) else [given])]

    def formula(self, key: str, text: object, variables: Iterable[str] = (), condition: bool = False) -> Formula:
        return Formula(self.path(key), str(text), variables, self.parameters, condition)

    def file(self, name: str) -> Path:
        return self.folder / Path(name.replace("\\", "/")).expanduser()

    def choice(self, key: str, options: Iterable[str], default: str | None = None) -> str:
        """One of the options, however it is spelt."""
        known = {plain(option): option for option in options}
        if key not in self and default is None:
            raise InputError(f"{self.path(key)} is missing; give one of: {', '.join(known.values())}")
        if plain(word := self.get(key, str, default)) not in known:
            raise InputError(f"{self.path(key)} = {word!r} is unknown; {checks.suggestion(word, known.values())}")
        return known[plain(word)]

    def inner(self, key: str, table: object, keys: Iterable[str]) -> Section:
        return Section(self.path(key), table, keys, self.folder, self.parameters)

    def table(self, key: str, keys: Iterable[str], required: bool = False) -> Section:
        """The section written as [key]."""
        return self.inner(key, self.get(key, dict, None if required else {}), keys)

    def tables(self, key: str, keys: Iterable[str]) -> list[Section]:
        """The sections written as [[key]], or the one written as [key]."""
        found = self.either(key, list, dict, default=[])
        listed = found if isinstance(found, list) else [found]
        return [self.inner(f"{key}[{i}]", table, keys) for i, table in enumerate(listed, 1)]

    def refuse(self, keys: Iterable[str], reason: str) -> None:
        for key in keys:
            if key in self:
                raise InputError(f"{self.path(key)} does not go with {reason}; remove one of the two")

    def finish(self, choice: str) -> None:
        if self._unread:
            raise InputError(f"{self.path(min(self._unread))} has no meaning for {choice}; remove it")

    def blaming[T](self, build: Callable[[], T]) -> T:
        """Call the library, and say which section an error comes from."""
        try:
            return build()
        except CaseKeyError:
            raise
        except InputError as error:
            raise CaseKeyError(f"in {self.name}, {error}") from None

    def plan[T](self, text: str, build: Callable[[], T]) -> Planned[T]:
        return Planned(text, lambda: self.blaming(build))
