"""The named numbers of a case file."""

from collections.abc import Iterator, Mapping

from .. import checks
from ..errors import InputError
from .formulas.formula import RESERVED, Formula
from .formulas.syntax import WORDS, normal

_LONGEST_CHAIN = 20  # of parameters that wait for later ones; each takes a part of Python's stack


class Parameters(Mapping[str, float]):
    """Each is a number, or a formula in the others. `changes` take the place of some."""

    def __init__(self, table: Mapping[str, object], changes: Mapping[str, float]) -> None:
        self._given = {**table, **changes}
        self._values: dict[str, float] = {}
        self._waiting: list[str] = []
        self._needs: dict[str, set[str]] = {name: {name} for name in self._given}
        self.used: set[str] = set()  # those that have been asked for, with those that they follow from
        self.orders: set[str] = set()  # those that stand alone as the order of a derivative
        for name in self._given:
            if not name.isidentifier():
                raise InputError(f"parameters.{name}: a name must be one word of letters, digits and _; rename it")
            if normal(name) in RESERVED or name.casefold() in WORDS:
                raise InputError(f"parameters.{name}: formulas already know {name}; rename it, for example to {name}0")
        for name in self._given:
            self[name]
        self.used.clear()

    def __getitem__(self, name: str) -> float:
        if name not in self._values:
            self._values[name] = self._evaluate(name, self._given[name])
        (self._needs[self._waiting[-1]] if self._waiting else self.used).update(self._needs[name])
        return self._values[name]

    def __iter__(self) -> Iterator[str]:
        return iter(self._given)

    def __len__(self) -> int:
        return len(self._given)

    def snapshot(self) -> dict[str, float]:
        """The values, without counting as a use."""
        return {name: self._values[name] for name in self._given}

    def _evaluate(self, name: str, given: object) -> float:
        key = f"parameters.{name}"
        if name in self._waiting:
            raise InputError(f"{key} depends on itself: {' → '.join([*self._waiting, name])}; give one a number")
        if len(self._waiting) > _LONGEST_CHAIN:
            raise InputError(f"{key}: too many parameters wait for later ones; define each before it is used")
        if isinstance(given, str):
            self._waiting.append(name)
            given = float(Formula(key, given, (), self)({}))
            self._waiting.pop()
        return checks.number(key, float(str(given)) if type(given) is int else given)
