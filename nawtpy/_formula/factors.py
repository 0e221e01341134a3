"""One factor of a formula: which names it reads, and its value on some rows."""

from __future__ import annotations

import ast
import builtins
import copy
from collections.abc import Mapping
from dataclasses import dataclass, field
from functools import cached_property, partial
from typing import Any

import numpy as np
import pandas as pd

from .._core.arrays import Array
from .._errors import InputError, counted, listing
from .._frames.columns import HOW_TO_CONVERT, check_finite, is_text, telling_values, widen
from .._frames.source import ALL, Rows, Source
from . import _patsy, functions, operators
from .memory import Memory
from .rewriting import SEES_MISSING, Rewriter
from .syntax import Piece

_READS_NEIGHBOURS = {"shift", "diff", "pct_change", "roll", "rolling", "expanding"} | {
    *("cumsum", "cumprod", "cummax", "cummin", "cumcount", "ffill", "bfill", "interpolate")
}
# Calls known to work row by row, or to remember what they learnt from the rows.
_ROW_BY_ROW = {*functions.NAMES, "abs", "isin", "isna", "where"}


@dataclass(frozen=True)
class Factor:
    label: str
    python: str
    #: Names of the per-row values it reads.
    columns: tuple[str, ...]
    #: The caller's objects that it uses. A function's name ends in "()".
    objects: dict[str, Any] = field(default_factory=dict)

    @classmethod
    def column(cls, name: str, label: str | None = None) -> Factor:
        return cls(label or name, f"Q({name!r})", (name,))

    @classmethod
    def resolve(
        cls, piece: Piece, source: Source, caller: Mapping[str, Any], needed: Rows
    ) -> Factor:
        """Look up each name; the caller's per-row values are added to the source."""
        if piece.python.isidentifier() and source.has(piece.python):
            return cls.column(piece.python)
        resolver = _Resolver(source, caller, needed)
        tree = _parse(piece)
        Rewriter(resolver.is_column, resolver.capture).run(tree, piece.typed)
        columns = tuple(resolver.columns)
        bare = len(columns) == 1 and piece.python in (columns[0], f"Q({columns[0]!r})")
        if bare and not piece.typed.startswith("Q("):
            return cls.column(columns[0])
        label = _patsy.label(piece.typed) if piece.is_patsy else piece.typed
        return cls(label, ast.unparse(_parse(piece)), columns, resolver.objects)

    @property
    def is_column(self) -> bool:
        return len(self.columns) == 1 and self.python == f"Q({self.columns[0]!r})"

    @cached_property
    def _rewritten(self) -> tuple[Any, Rewriter]:
        rewriter = Rewriter(lambda name, *_: name in self.columns, lambda *_: None)
        return rewriter.run(ast.parse(self.python, mode="eval"), self.label), rewriter

    def _calls(self, names: set[str]) -> bool:
        return not self.is_column and bool(self._rewritten[1].calls & names)

    @property
    def required(self) -> list[str]:
        """The columns whose missing values make the factor missing."""
        handled = set() if self.is_column else self._rewritten[1].handled
        return [name for name in self.columns if name not in handled]

    @property
    def reads_neighbours(self) -> bool:
        return self._calls(_READS_NEIGHBOURS)

    @property
    def is_row_by_row(self) -> bool:
        """Whether a row's value is sure not to depend on the other rows."""
        own_function = any(key.endswith("()") for key in self.objects)
        return self.is_column or (
            self._rewritten[1].calls <= _ROW_BY_ROW and not own_function
        )

    def evaluate(
        self, source: Source, rows: Rows, memory: Memory
    ) -> tuple[Any, Array | None]:
        """Return the value on some rows, and where a test in it met a missing value.

        Transforms that `memory` does not know yet learn from these rows.
        """
        values = {name: widen(source[name], rows) for name in self.columns}
        if self.is_column:
            return values[self.columns[0]], None
        for name, column in values.items():
            if isinstance(column, np.ndarray):
                check_finite(column, f"Column {name!r}")
        n = source.count(rows)
        tests = operators.Tests(n)
        scope = {
            "_column": lambda name: _own_copy(values[name]),
            "_object": self._object,
            "_call": lambda position, function: _remembering(
                function, position, memory, self.label
            ),
            "_arithmetic": operators.arithmetic,
            "_minus": operators.minus,
            "_tests": tests,
            "_branch_tests": operators.Tests(n),
        }
        try:
            with np.errstate(all="ignore"):
                value = eval(self._rewritten[0], scope)
        except InputError:
            raise
        except Exception as error:  # the user's own code can raise anything
            raise InputError(self._failure(error, values)) from error
        return value, None if self._calls(SEES_MISSING) else tests.undecided

    def _object(self, key: str) -> Any:
        return self.objects[key] if key in self.objects else _provided(key.rstrip("()"))

    def _failure(self, error: Exception, values: dict[str, Any]) -> str:
        message = f"Cannot evaluate {self.label}: {str(error).rstrip('.')}."
        if "truth value" in str(error):
            return (
                f"{message} Write a range as I(x > 1 & x < 5), and a choice with np.where."
            )
        if "unexpected keyword" in message:
            argument = message.rpartition("keyword ")[2]
            return f"Cannot evaluate {self.label}: leave out the {argument}"
        for name, value in values.items():
            if is_text(value):
                sample = listing(telling_values(value), 3)
                advice = f" {HOW_TO_CONVERT}" * any(map(str.isdigit, sample))
                return f"{message} Column {name!r} is text, such as {sample}.{advice}"
        return message

    def per_row(self, value: Any, n: int) -> Any:
        """Return an evaluated factor's data as a widened array of n rows."""
        if self.is_column:
            return value
        if isinstance(value, pd.Series | pd.DataFrame):
            positions = pd.RangeIndex(n)
            if not value.index.equals(positions) and value.index.sort_values().equals(
                positions
            ):
                value = value.sort_index()  # the function reordered the rows
            value = value.to_numpy() if isinstance(value, pd.DataFrame) else value
        elif isinstance(value, pd.api.extensions.ExtensionArray | list | tuple):
            value = pd.Series(value)
        if getattr(value, "ndim", 0) not in (1, 2) or len(value) != n:
            found = counted(len(value), "value") if np.ndim(value) else "a single value"
            raise InputError(
                f"{self.label} gives {found} for {counted(n, 'row')}. A term needs one "
                "value for each row of the data: make it a column of the data."
            )
        try:
            return widen(value, ALL)
        except (TypeError, ValueError) as error:
            raise InputError(f"{self.label} must give numbers: {error}") from error


def _own_copy(values: Any) -> Any:
    """The user's function gets a Series that it is free to change."""
    return pd.Series(values, copy=True) if values.ndim == 1 else values.copy()


def _remembering(function: Any, position: int, memory: Memory, label: str) -> Any:
    remembering = functions.with_memory(function)
    if remembering is None:
        return partial(operators.call, function)

    def apply(*args: Any, **kwargs: Any) -> Any:
        state = memory.get(position, {})
        result = remembering.run(state, label, *args, **kwargs)
        if state:
            memory[position] = state
        return result

    return apply


def _provided(name: str) -> Any:
    return functions.NAMES.get(name, getattr(builtins, name, None))


def _parse(piece: Piece) -> ast.Expression:
    try:
        return ast.parse(piece.python, mode="eval")
    except (SyntaxError, ValueError, RecursionError, MemoryError):
        dotted = next((n for n in functions.INSTEAD if "." in n and n in piece.typed), None)
        hint = (
            f"For R's {dotted}(), write {functions.INSTEAD[dotted]}."
            if dotted
            else "Check the spelling of its names, join terms with +, put a name with "
            "spaces or signs in `backticks`, and write a range of values as a list."
        )
        raise InputError(f"Cannot read the term {piece.typed[:200]!r}. {hint}") from None


class _Resolver:
    """Finds what a factor's names stand for: columns first, then the caller's names."""

    def __init__(self, source: Source, caller: Mapping[str, Any], needed: Rows):
        self.source, self.caller, self.needed = source, caller, needed
        self.columns: dict[str, None] = {}
        self.objects: dict[str, Any] = {}

    def is_column(self, name: str, is_table: bool) -> bool:
        source = self.source
        if not source.has(name):
            value: Any = None if is_table else self.caller.get(name)
            what = f"The formula's {name!r}"
            if isinstance(value, pd.Series | pd.DataFrame):
                source.extras[name] = source.by_index(value, what, self.needed)
            elif not _is_array(value) or len(value) != len(source):
                return False
            elif np.ndim(value) == 1:
                source.extras[name] = source.align(value, what)
            else:
                source.extras[name] = np.array(value)
        self.columns[name] = None
        return True

    def capture(self, key: str, spelled: str) -> None:
        name, called = key.rstrip("()"), key.endswith("()")
        value = self.caller.get(name)
        # A variable named like one of our functions, or math's scalar version of
        # it, is not what the formula means to call.
        shadow = not callable(value) or getattr(value, "__module__", None) == "math"
        if name in self.caller and not (called and shadow):
            if value is None or not any(
                value is ours for ours in (_provided(name), _patsy.BUILTINS.get(name))
            ):
                # A copy, so that a later change to it does not reach predict.
                mutable = isinstance(value, list | dict | set | np.ndarray | pd.Series)
                self.objects[key] = copy.copy(value) if mutable else value
            return
        provided = _provided(name)
        if provided is not None and (called or spelled):
            return
        r_name = spelled if spelled in functions.INSTEAD else name
        if r_name in functions.INSTEAD:
            raise InputError(
                f"The formula cannot use R's {r_name}: write {functions.INSTEAD[r_name]}."
            )
        if called:
            hint = (
                f"Write np.{name}()." if hasattr(np, name) else "Define or import it first."
            )
            raise InputError(f"The formula calls {name}(), which is not defined. {hint}")
        raise InputError(self.source.no_column(spelled if "." in spelled else name))


def _is_array(value: Any) -> bool:
    shape = getattr(value, "shape", None)
    return isinstance(value, list | tuple) or (isinstance(shape, tuple) and shape != ())
