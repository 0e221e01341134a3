"""A factor's values as numbers, or as the codes of its levels."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from .._core.arrays import Array
from .._errors import InputError, listing, warn
from .._frames.columns import (
    HOW_TO_CONVERT,
    MANY,
    check_really_categories,
    factorize,
    is_text,
    missing_rows,
    numbers,
    telling_values,
    widen,
)
from .._frames.source import ALL, Rows, Source
from . import _patsy
from .factors import Factor, Memory


@dataclass(frozen=True)
class Value:
    """A factor evaluated on some rows."""

    data: Any
    #: Rows where it is undefined although the columns it reads are not.
    undefined: Array | None = None
    #: It was declared a category, by C() or by its dtype.
    declared: bool = False
    contrast: Any = None
    levels: Any = None

    @classmethod
    def of(cls, factor: Factor, source: Source, rows: Rows, memory: Memory) -> Value:
        value, undefined = factor.evaluate(source, rows, memory)
        boxed = _patsy.unbox(value)
        data, contrast, levels = boxed or (value, None, None)
        data = factor.per_row(data, source.count(rows))
        if not factor.is_column:
            masks = [
                m for m in (undefined, missing_rows(data)) if m is not None and m.any()
            ]
            undefined = np.logical_or.reduce(masks) if masks else None
        declared = boxed is not None or isinstance(data, pd.Categorical)
        return cls(data, undefined, declared, contrast, levels)

    @property
    def is_numeric(self) -> bool:
        plain = isinstance(self.data, np.ndarray) and not self.declared
        return plain and (self.data.dtype != bool or self.data.ndim > 1)

    def depends_on_other_rows(
        self, factor: Factor, source: Source, rows: Rows, memory: Memory
    ) -> bool:
        """Whether the factor gives something else on a few of the rows alone."""
        if factor.is_row_by_row:
            return False
        data, positions = np.asarray(self.data), np.arange(len(source))[rows]
        top = data.reshape(len(data), -1)[:, 0].argmax() if data.dtype.kind in "bif" else -1
        for part in (np.array([top]), np.arange(min(32, len(data) // 2))):
            try:
                alone = np.asarray(Value.of(factor, source, positions[part], memory).data)
            except InputError:
                return True
            same = (
                np.allclose
                if alone.dtype.kind == data.dtype.kind == "f"
                else np.array_equal
            )
            if alone.shape != data[part].shape or not same(alone, data[part]):
                return True
        return False

    def take(self, keep: Array) -> Value:
        return replace(self, data=self.data[keep], undefined=None)


Shape = int | tuple[list[Any], Any]


def as_matrix(factor: Factor, value: Value) -> tuple[Array, Shape]:
    if value.is_numeric:
        return value.data[:, None], 1
    what = f"Column {factor.label!r} of exog (from_formula makes dummies of categories)"
    return numbers(pd.Series(value.data), ALL, what)[:, None], 1


def code(factor: Factor, value: Value) -> tuple[Array, Shape]:
    """Return a factor's numbers and their width, or its codes and its levels."""
    data, label = value.data, factor.label
    if value.is_numeric:
        array = data.reshape(len(data), -1)
        return array, array.shape[1]
    if data.ndim > 1:
        raise InputError(f"{label} has several columns, so it cannot be a category.")
    if value.levels is None and data.dtype == bool:
        return data.astype(np.intp), ([False, True], value.contrast)
    codes, found = factorize(data, label)
    # A categorical dtype alone does not vouch for very many levels.
    if not value.declared or (factor.is_column and len(found) > MANY and is_text(data)):
        check_really_categories(found, label)
    if value.levels is not None:
        levels = list(value.levels)
    elif isinstance(data, pd.Categorical):
        levels = data.categories.tolist()
    else:
        levels = _patsy.sort_levels(found)
    # An explicit contrast may count on every level; its empty columns go later.
    if value.contrast is None and len(levels) > len(found):
        present = set(found)
        unused = [level for level in levels if level not in present]
        warn(f"Dropped the levels of {label} that no row used has: {listing(unused)}.")
        levels = [level for level in levels if level in present]
    if len(levels) == 1:
        warn(
            f"{label} is constant ({listing(levels)}) on the rows used and adds no column."
        )
    return _positions(found, levels, label)[codes], (levels, value.contrast)


def _positions(found: list[Any], levels: list[Any], label: str) -> Array:
    position = {level: i for i, level in enumerate(levels)}
    unknown = [level for level in found if level not in position]
    if unknown:
        raise InputError(
            f"{label} has the value {listing(unknown)}, which is not among the model's "
            f"levels ({listing(levels)}). Recode those rows or leave them out."
        )
    return np.array([position[level] for level in found], dtype=np.intp)


def recode(factor: Factor, value: Value, levels: list[Any] | None) -> Array:
    """Code new rows as the fit's rows were coded."""
    if levels is not None:
        codes, found = factorize(value.data, factor.label)
        return _positions(found, levels, factor.label)[codes]
    data = value.data
    if not isinstance(data, np.ndarray):
        data = widen(np.asarray(data.astype(object)), ALL)
    if not isinstance(data, np.ndarray):
        raise InputError(
            f"{factor.label} was numeric in the fit, but now holds "
            f"{listing(telling_values(data), 3)}. {HOW_TO_CONVERT * is_text(data)}"
        )
    return data if data.ndim == 2 else data[:, None]
