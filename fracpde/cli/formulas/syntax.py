"""From what people type to what Python's parser reads."""

import ast
import itertools
import re
import unicodedata
import warnings
from collections.abc import Iterable

from .functions import ARGUMENTS

LONGEST, MOST_BRACKETS, DEEPEST = 2000, 50, 200
WORDS = ("and", "or", "not", "if", "else")
TOO_DEEP = f"its operations are nested past the limit of {DEEPEST}"
_SIGNS = {"^": "**", "−": "-", "–": "-", "×": "*", "·": "*", "≤": "<=", "≥": ">=", "≠": "!=", "²": "**2", "³": "**3"}
_SPELLINGS = {"&&": "and", "||": "or", "=": "is"}  # `is` stands for = in the tree, since the two bind alike
_NUMBER = r"0[xX][\da-fA-F_]+|0[bBoO][0-7_]+|(?:\d[\d_]*\.?[\d_]*|\.\d[\d_]*)(?:[eE][+-]?\d+)?"
_NAME = r"`[^`]+`|[^\W\d]\w*"
_TOKEN = re.compile(rf"{_NUMBER}|{_NAME}|[<>=!]=|\*\*|&&|\|\||\S")


class BadFormula(Exception):
    """What is wrong with a formula, without saying which."""


def normal(name: str) -> str:
    """One form for letters that look alike, such as the two μ."""
    return unicodedata.normalize("NFKC", name)


def parse(text: str, variables: Iterable[str]) -> tuple[ast.expr, dict[str, str]]:
    """The tree, and the name that each of its identifiers stands for. So `lambda` can be a name, too."""
    if max(itertools.accumulate((c == "(") - (c == ")") for c in text), default=0) > MOST_BRACKETS:
        raise BadFormula(f"its brackets are nested past the limit of {MOST_BRACKETS}")
    names: dict[str, str] = {}
    source: list[str] = []
    for token in _tokens(text):
        if token == "#":
            raise BadFormula("# is not allowed; put the comment outside the quotes")
        follows_value = bool(source) and (source[-1] in names or _ends_value(source[-1]))
        if token.casefold() in WORDS and (follows_value or token.casefold() != "if"):
            source.append(token.casefold())
        elif re.fullmatch(_NAME, token):
            source.append(f"name{len(names)}")
            names[source[-1]] = token.strip("`")
        else:
            source.append(_SPELLINGS.get(token, token))
    try:
        with warnings.catch_warnings(action="ignore"):
            return ast.parse(" ".join(source), mode="eval").body, names
    except (SyntaxError, ValueError):
        known = f" (It may name: {', '.join(variables)})" if variables else ""  # a mistyped name may have a space in it
        advice = f"write products with *, and match the brackets{hints(text)}{known}"
        raise BadFormula(f"it cannot be read; {advice}") from None
    except (RecursionError, MemoryError):
        raise BadFormula(TOO_DEEP) from None


def with_names_quoted(text: str, names: Iterable[str]) -> str:
    """The text with backticks around those of the names that are more than a word."""
    odd = sorted((name for name in names if not name.isidentifier()), key=len, reverse=True)
    anywhere = "|".join(map(re.escape, odd))
    return re.sub(rf"(?<![\w`.])({anywhere})(?![\w`.])", r"`\1`", text, flags=re.IGNORECASE) if odd else text


def hints(text: str) -> str:
    """The end of a message, if the text has a decimal comma or a product with no sign."""
    if comma := re.search(r"(\d+),(\d+)", text):
        return f". If {comma[0]} has a decimal comma, write {comma[1]}.{comma[2]}"
    for left, right in itertools.pairwise(_tokens(text)):
        is_call = left.casefold() in ARGUMENTS
        if _ends_value(left) and not is_call and (right == "(" or (right != ")" and _ends_value(right))):
            return f". Did you mean {left}*{right}{'…)' * (right == '(')}?"
    return ""


def _tokens(text: str) -> list[str]:
    pieces = re.split("(`[^`]+`)", text)
    pieces[::2] = [piece.translate(str.maketrans(_SIGNS)) for piece in pieces[::2]]
    return _TOKEN.findall(normal("".join(pieces)))


def _ends_value(token: str) -> bool:
    return token.casefold() not in (*WORDS, "is") and bool(re.fullmatch(rf"{_NUMBER}|{_NAME}|\)", token))
