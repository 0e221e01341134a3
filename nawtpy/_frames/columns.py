"""Column types: what is missing, what is a number, and what is a category."""

from __future__ import annotations

import re
from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from .._core.arrays import Array
from .._errors import InputError, counted, listing, warn
from .arrow import without_arrow
from .source import Rows

_NUMERIC = {"integer", "floating", "mixed-integer-float", "decimal", "empty"}
_TEMPORAL = {"date", "datetime", "datetime64", "timedelta", "timedelta64", "time", "period"}
_MISSING_MARKS = re.compile(r"[.\-–—?*]*|\.[a-z]|#?n/?a|n\.a\.|nan|null|<na>|#[a-z/0]+[!?]")
# A number as people and spreadsheets write it: "12,5", "1 200", "$3", "(4)", "5%".
_MONEY = r"(?:[$¢£¥₠-₿]|us\$|r\$|usd|eur|gbp|chf|jpy|inr|cny|rs\.?|kr\.?)"
_NUMBER = re.compile(
    rf"""(?:[-+−(~='"\s]|{_MONEY})*[.,]?\d[\d.,'’_\s]*(e[-+]?\d+)?"""
    rf"""(?:[-%)"\s]|{_MONEY})*|[-+]?inf"""
)
# So many distinct values that start with a digit are measurements or dates.
MANY = 50


def missing_rows(values: Any) -> Array | None:
    """Return where a column is missing, or None if it is nowhere."""
    if isinstance(values, pd.DataFrame):
        return None  # only some of its columns are read
    if not isinstance(values, pd.Series):
        mask = pd.isna(values).reshape(len(values), -1).any(axis=1)
    elif values.dtype.kind == "f":  # Arrow and masked floats have both NA and NaN
        mask = np.isnan(floats(values))
    elif isinstance(values.dtype, np.dtype) and values.dtype.kind in "iub":
        return None
    else:
        mask = values.isna().to_numpy()
    return mask if mask.any() else None


def floats(values: pd.Series) -> Array:
    if isinstance(values.dtype, np.dtype) and values.dtype.kind != "O":
        return values.to_numpy().astype(float, copy=False)
    return values.to_numpy(dtype=float, na_value=np.nan)


def widen(values: Any, rows: Rows) -> Any:
    """Return some rows, with numbers as int64 or float64 and flags as bool.

    Those come back as NumPy arrays, perhaps views of the user's data; anything
    else stays a pandas array. Missing values turn integers and flags into floats.
    """
    if isinstance(values, pd.DataFrame):
        return pd.DataFrame({name: widen(values[name], rows) for name in values})
    if isinstance(values, np.ndarray):
        if values.dtype.kind in "biuf":
            return _wide(values[rows])
        if values.ndim > 1:
            return values[rows].astype(float)
        values = pd.Series(values)
    dtype = values.dtype
    if isinstance(dtype, np.dtype) and dtype.kind in "biuf":
        return _wide(values.to_numpy()[rows])
    values = values.iloc[rows]
    if isinstance(dtype, pd.ArrowDtype):
        own = without_arrow(values.array)
        return widen(pd.Series(own, dtype=own.dtype, copy=False), slice(None))
    if isinstance(dtype, pd.CategoricalDtype | pd.StringDtype):
        return values.array
    if isinstance(dtype, pd.SparseDtype) and dtype.kind not in "biufmM":
        values = values.astype(object)
    kind = values.dtype.kind
    if kind == "O":
        found = pd.api.types.infer_dtype(values[values.notna()])
        kind = {"boolean": "b", "integer": "i"}.get(
            found, "f" if found in _NUMERIC else "O"
        )
    if kind not in "biuf":
        return values.array
    real = floats(values)
    if kind == "f" or not (np.abs(real) < 2.0**63).all():
        return real
    return values.to_numpy(dtype=bool if kind == "b" else np.int64)


def _wide(values: Array) -> Array:
    if values.dtype.kind == "b":
        return values
    whole = values.dtype.kind == "i" or values.dtype.kind == "u" and (values < 2**63).all()
    return values.astype(np.int64 if whole else float, copy=False)


def is_text(values: Any) -> bool:
    """Whether a widened value is a string, or a column of strings."""
    if isinstance(values, str):
        return True
    dtype = getattr(values, "dtype", None)
    if isinstance(dtype, pd.CategoricalDtype):
        values, dtype = dtype.categories, dtype.categories.dtype
    if dtype is None or dtype.kind not in "OU":
        return False
    return any(isinstance(value, str) for value in values[:1000])


def numbers(values: pd.Series, rows: Rows, what: str) -> Array:
    """Return a float copy of some rows of a column that must be numeric."""
    wide = widen(values, rows)
    if isinstance(wide, pd.Categorical):
        wide = widen(np.asarray(wide.astype(object)), slice(None))
    if not isinstance(wide, np.ndarray):
        raise InputError(
            f"{what} must be numeric, but it holds values such as "
            f"{listing(telling_values(wide), 3)}. {HOW_TO_CONVERT}"
        )
    return wide.astype(float)


HOW_TO_CONVERT = (
    "If these are numbers, read the file with pandas.read_csv's decimal=, thousands= "
    "or na_values=, or convert the column with pandas.to_numeric."
)


def telling_values(values: Any) -> list[str]:
    """Return a few distinct values, first those that keep a column from being numeric."""
    distinct = pd.Series(values).dropna().astype(object).map(str).drop_duplicates()
    plain = pd.to_numeric(distinct, errors="coerce").notna()
    return [*distinct[~plain][:3], *distinct[plain][:3]][:3]


def check_finite(values: Array, what: str, hint: str = "") -> None:
    if np.isinf(values).any():
        raise InputError(
            f"{what} is infinite on {counted(int(np.isinf(values).sum()), 'row')}. "
            + (hint or "Correct those values, or set them to NaN to drop the rows.")
        )


def check_really_categories(levels: Sequence[Any], name: str) -> None:
    """Refuse to make dummies, unasked, of what looks like numbers or dates."""
    kind = pd.api.types.infer_dtype(list(levels))
    if kind in _TEMPORAL or kind == "complex":
        raise InputError(
            f"{name!r} holds values such as {levels[0]}, which are neither real numbers "
            f"nor categories. Convert it (dates to a year or a count of days), or "
            f"write C({name}) for one dummy per value."
        )
    texts = [str(level).strip().lower() for level in levels]
    stated = [text for text in texts if not _MISSING_MARKS.fullmatch(text)]
    numeric = sum(bool(_NUMBER.fullmatch(text)) for text in stated)
    if len(stated) > MANY:
        numeric = max(numeric, sum(text[0].isdigit() for text in stated))
    if numeric and 2 * numeric >= len(stated):
        raise InputError(
            f"{name!r} is stored as text but looks numeric, with values such as "
            f"{listing(telling_values(list(levels)), 3)}. {HOW_TO_CONVERT} If they "
            f"really are categories, write C({name})."
        )
    marks = [
        v for v, text in zip(levels, texts, strict=True) if _MISSING_MARKS.fullmatch(text)
    ]
    if marks:
        warn(
            f"{name!r} has the level {listing(marks)}, which is used as a category. If "
            f"it marks missing values, replace it by NaN; if not, write C({name})."
        )
    repeated = pd.Index(texts).duplicated(keep=False)
    if repeated.any():
        warn(
            f"{name!r} has levels that differ only in case or spaces, and each is used "
            f"as a category: {listing(np.array(levels, object)[repeated])}. Merge them "
            f"with .str.strip().str.lower(), or write C({name})."
        )


def factorize(values: Any, label: str) -> tuple[Array, list[Any]]:
    """Return codes, -1 where missing, and the distinct values as plain Python ones."""
    try:
        own = isinstance(values, pd.api.extensions.ExtensionArray)
        codes, found = values.factorize() if own else pd.factorize(values)
    except TypeError:
        raise InputError(
            f"{label} holds lists or the like, which are neither numbers nor categories. "
            "Split it into columns of single values."
        ) from None
    return codes, pd.Series(found).tolist()
