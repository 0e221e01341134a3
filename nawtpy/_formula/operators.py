"""Operators inside a factor, guarded where NumPy's would silently misread."""

from __future__ import annotations

import operator
from functools import reduce
from typing import Any

import numpy as np
import pandas as pd

from .._core.arrays import Array
from .._frames.columns import is_text

#: By the names of Python's syntax nodes.
COMPARISONS = {
    "Eq": operator.eq,
    "NotEq": operator.ne,
    "Lt": operator.lt,
    "LtE": operator.le,
    "Gt": operator.gt,
    "GtE": operator.ge,
}
ARITHMETIC = {
    "Add": operator.add,
    "Sub": operator.sub,
    "Mult": operator.mul,
    "Pow": operator.pow,
}
_LOGIC = {"And": operator.and_, "Or": operator.or_}


def _kind(value: Any) -> str:
    dtype = getattr(value, "dtype", None)
    if isinstance(dtype, pd.CategoricalDtype):
        dtype = dtype.categories.dtype
    if dtype is None:
        return {bool: "b", int: "i", float: "f"}.get(type(value), "O")
    return str(dtype.kind)


def _is_column(value: Any) -> bool:
    return getattr(value, "ndim", 0) > 0


def _refuse_text_with_number(a: Any, b: Any) -> None:
    for text, number in ((a, b), (b, a)):
        if _kind(number) in "biuf" and is_text(text) and (_is_column(a) or _is_column(b)):
            raise TypeError("it mixes text with a number")


def arithmetic(name: str, a: Any, b: Any) -> Any:
    apply, kinds = ARITHMETIC[name], {_kind(a), _kind(b)}
    _refuse_text_with_number(a, b)
    if kinds == {"b"} and name == "Add" and np.any(a & b):
        raise TypeError(
            "adding true/false values counts them in R but means 'or' in Python. "
            "Write 1*(a) + 1*(b) for the count, or a | b"
        )
    if kinds <= {"b", "i"} and (_is_column(a) or _is_column(b)):
        # Integers stay integers, unless they would wrap around or lose a fraction.
        real = apply(a * 1.0, b * 1.0)
        needs_floats = name == "Pow" or (name == "Sub" and kinds == {"b"})
        if needs_floats or not np.all(np.abs(real) < 2.0**53):
            exact = np.all((np.abs(real) < 2.0**53) & (real == np.round(real)))
            return real.astype(np.int64) if exact else real
    elif name == "Pow" and kinds == {"i"} and abs(b) > 64:
        return float(a) ** b  # as Python integers, a tower of powers would never end
    return apply(a, b)


def minus(operand: Any) -> Any:
    if _kind(operand) == "b" and _is_column(operand):
        raise TypeError(
            "the minus of a true/false value is a number in R but means 'not' in "
            "pandas. Write -1*(a) for the number, or !a"
        )
    return -operand


def call(function: Any, *args: Any, **kwargs: Any) -> Any:
    """Call a function, guarding against NumPy's narrow results."""
    result = function(*args, **kwargs)
    if isinstance(function, np.ufunc) and getattr(result, "dtype", None) == np.float16:
        return function(*(1.0 * arg for arg in args), **kwargs)  # given true/false values
    # Whole numbers that have wrapped around land anywhere up to 2^63.
    if (
        _is_column(result)
        and getattr(result, "dtype", None) == np.int64
        and np.any(np.abs(1.0 * result) > 2.0**60)
    ):
        raise OverflowError(
            "it is too large for whole numbers. Apply it to x.astype(float)"
        )
    return result


class Tests:
    """Comparisons and logic on n rows, noting the rows where an operand is missing.

    NumPy calls a comparison with NaN false; R calls it missing.
    """

    def __init__(self, n: int):
        self.undecided: Array = np.zeros(n, bool)

    def _note(self, *operands: Any) -> None:
        for operand in operands:
            if getattr(operand, "shape", None) == self.undecided.shape:
                self.undecided |= np.asarray(pd.isna(operand))

    def compare(self, name: str, a: Any, b: Any) -> Any:
        _refuse_text_with_number(a, b)
        self._note(a, b)
        return COMPARISONS[name](a, b)

    def logic(self, name: str, *operands: Any) -> Any:
        if not any(map(_is_column, operands)):
            return reduce(lambda a, b: (a and b) if name == "And" else (a or b), operands)
        result = reduce(_LOGIC[name], map(self._truth, operands))
        if all(_kind(operand) in "bi" for operand in operands):
            if np.any(reduce(_LOGIC[name], operands) != result):
                raise TypeError(
                    "on whole numbers other than 0 and 1, & and | are logical in R but "
                    "bitwise in Python. Write a != 0 & b != 0, or np.bitwise_and(a, b)"
                )
        return result

    def negate(self, operand: Any) -> Any:
        return ~self._truth(operand) if _is_column(operand) else not operand

    def _truth(self, operand: Any) -> Any:
        return self.compare("NotEq", operand, 0)
