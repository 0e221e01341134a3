"""Reads an R or patsy formula: splits it into factors and spells each in Python."""

from __future__ import annotations

import keyword
import re
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import NamedTuple

from .._errors import InputError

MAX_LENGTH, MAX_NESTING = 50_000, 30

_LETTER = r"A-Za-z_\u0080-\U0010ffff"
_TOKEN = re.compile(
    rf"""(?P<space>(?:\s\#[^\n]*|\s|\\\n)+)
    |(?P<string>[rRbB]?(?:"(?:\\.|[^"\\])*"|'(?:\\.|[^'\\])*'))
    |(?P<quoted>`[^`]+`)
    |(?P<number>(?:\d[\d_]*\.?\d*|\.\d+)(?:[eE][-+]?\d+)?\w*)
    |(?P<name>\.?[{_LETTER}](?:(?!\s)[{_LETTER}\d.])*)
    |(?P<symbol>\*\*|//|[=!<>]=|&&|\|\||::|%(?:in|/|\*|o)?%|.)""",
    re.VERBOSE | re.DOTALL,
)
_NUMBER = re.compile(r"[\d_.]+([eE][-+]?\d+)?|0[xob][\da-fA-F_]+")
_TERM_OPERATORS = {"+", "-", "*", "/", ":", "**", "^"}
_OPENING, _CLOSING = "([{", ")]}"
# Python's words have the precedence of R's symbols; `operators` makes them elementwise.
_SPELLINGS = {"^": "**", "&": " and ", "|": " or ", "!": " not "}
_DOTTED_FUNCTIONS = {"as.factor": "factor"}
_INSTEAD = {
    "%in%": "x.isin([1, 2]) for x %in% c(1, 2), or b/a for the nesting a %in% b",
    "%%": "% inside I()",
    "%/%": "// inside I()",
    "%*%": "@ inside I()",
    "%o%": "the products as separate terms",
    "&&": "& inside I()",
    "||": "| inside I()",
    "::": "the function's name alone",
    "$": "the column's name alone, in backticks if it contains a $",
    "#": "a name that contains it in backticks, or a space before a comment",
    "`": "a closing backtick",
    '"': "a closing quote",
    "'": "a closing quote",
}


class _Token(NamedTuple):
    kind: str
    text: str
    #: Whether white space comes before it.
    spaced: bool


@dataclass(frozen=True)
class Piece:
    """One factor, as typed and in Python."""

    typed: str
    python: str
    #: Whether patsy could read it as typed.
    is_patsy: bool


@dataclass(frozen=True)
class Parsed:
    response: Piece | None
    #: The right side: term operators, parentheses, numbers, "." and factors.
    right: list[str | Piece]


def parse(formula: object, is_column: Callable[[str], bool], argument: str) -> Parsed:
    if not isinstance(formula, str):
        raise InputError(
            f"{argument} must be a string such as 'age + educ', not "
            f"{type(formula).__name__}."
        )
    if len(formula) > MAX_LENGTH:
        raise InputError(
            f"{argument} has {len(formula):,} characters; the limit is {MAX_LENGTH:,}. "
            "Write . for all other columns."
        )
    tokens = list(_tokens(formula))
    depths = _depths(tokens, argument)
    tilde = next((i for i, t in enumerate(tokens) if t.text == "~" and not depths[i]), -1)
    response = _piece(tokens[:tilde], is_column) if tilde > 0 else None
    right = list(_right_side(tokens[tilde + 1 :], depths[tilde + 1 :], is_column))
    if not right:
        raise InputError(f"{argument} has no terms. Write 1 for an intercept alone.")
    return Parsed(response, right)


def _tokens(formula: str) -> Iterator[_Token]:
    spaced = False
    for match in _TOKEN.finditer(formula):
        kind, text = str(match.lastgroup), match.group()
        if kind == "symbol" and text in _INSTEAD:
            raise InputError(
                f"Cannot read the {text} in the formula: write {_INSTEAD[text]}."
            )
        if kind == "number" and not _NUMBER.fullmatch(text):
            fix = text[:-1] if text.endswith("L") else f"`{text}`, if it is a column's name"
            raise InputError(f"Cannot read {text} in the formula: write {fix}.")
        if kind != "space":
            yield _Token(kind, text, spaced)
        spaced = kind == "space"


def _depths(tokens: list[_Token], argument: str) -> list[int]:
    """Return how many brackets enclose each token; a bracket is outside itself."""
    depths, depth = [], 0
    for token in tokens:
        depth -= token.text in _CLOSING
        if depth < 0:
            break
        depths.append(depth)
        depth += token.text in _OPENING
        if depth > MAX_NESTING:
            raise InputError(
                f"{argument} nests brackets more than {MAX_NESTING} deep. Compute "
                "the term as a column of the data instead."
            )
    if depth:
        raise InputError(f"The brackets in {argument} do not match: add or remove one.")
    return depths


def _right_side(
    tokens: list[_Token], depths: list[int], is_column: Callable[[str], bool]
) -> Iterator[str | Piece]:
    start = 0
    while start < len(tokens):
        first, end = tokens[start], start + 1
        if first.text in _TERM_OPERATORS or first.text in "()":
            yield _SPELLINGS.get(first.text, first.text)
            start = end
            continue
        level = depths[start]
        while end < len(tokens) and (
            depths[end] > level
            or (depths[end] == level and tokens[end].text not in _TERM_OPERATORS)
        ):
            end += 1
        run = tokens[start:end]
        _refuse_loose(
            {t.text for t, d in zip(run, depths[start:end], strict=True) if d == level}
        )
        alone = len(run) == 1 and (first.kind == "number" or first.text == ".")
        yield first.text if alone else _piece(run, is_column)
        start = end


def _refuse_loose(outside_brackets: set[str]) -> None:
    """Refuse symbols whose reach, outside a call, R and patsy see differently."""
    if "|" in outside_brackets:
        raise InputError(
            "Random or fixed effects after | are not supported. Write + C(group) for "
            "a dummy per group, or I(a | b) for 'a or b'."
        )
    if "!" in outside_brackets:
        raise InputError("A ! must stand inside I(): write I(!x).")
    if "~" in outside_brackets:
        raise InputError("A formula has one ~. For 'not x', write I(!x).")


def _piece(tokens: list[_Token], is_column: Callable[[str], bool]) -> Piece:
    typed, python = [], []
    after_value, is_patsy = False, True
    for token, following in zip(tokens, [*tokens[1:], _Token("", "", False)], strict=True):
        text = token.text
        if token.kind == "quoted":
            text = f"Q({text[1:-1]!r})"
        elif token.kind == "name" and not after_value:
            text = _name(text, following, is_column)
        elif token.kind == "symbol":
            text = _SPELLINGS.get(text, text)
        is_word = keyword.iskeyword(text) and text not in ("True", "False", "None")
        after_value = token.text in _CLOSING or (token.kind != "symbol" and not is_word)
        is_patsy &= text == token.text or token.text in "&|"
        typed.append(" " * token.spaced + token.text)
        python.append(" " * token.spaced + text)
    return Piece("".join(typed).strip(), "".join(python).strip(), is_patsy)


def _name(name: str, following: _Token, is_column: Callable[[str], bool]) -> str:
    """Quote a column name that Python could not read as it stands."""
    if following.text == "=":
        return name
    if following.text == "(" and name in _DOTTED_FUNCTIONS:
        return _DOTTED_FUNCTIONS[name]
    if name in ("not", "lambda") and following.kind == "name":
        return name
    parts = name.split(".")
    # The longest leading part that is a column; the rest are attributes.
    for cut in range(len(parts) - (following.text == "("), 0, -1):
        head = ".".join(parts[:cut])
        if is_column(head):
            plain = head.isascii() and head.isidentifier() and not keyword.iskeyword(head)
            return name if plain else f"Q({head!r})" + name[len(head) :]
    if len(parts) > 1 and following.text != "(" and not all(map(_is_python, parts)):
        return f"Q({name!r})"  # can only be a column, so fail as a missing one
    return {"TRUE": "True", "FALSE": "False"}.get(name, name)


def _is_python(name: str) -> bool:
    return name.isidentifier() and not keyword.iskeyword(name)
