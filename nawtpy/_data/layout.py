"""From a formula's factors to the columns of a matrix, now and for new rows."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from .._core.arrays import Array
from .._errors import InputError, counted, listing, warn
from . import _patsy
from .columns import (
    HOW_TO_CONVERT,
    MANY,
    check_finite,
    check_really_categories,
    factorize,
    is_text,
    missing_rows,
    numbers,
    telling_values,
    widen,
)
from .factors import Factor, Memory
from .formula import Formula
from .source import ALL, Rows, Source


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


@dataclass(frozen=True)
class Column:
    name: str
    term: str
    #: The column is the product of these.
    parts: tuple[_patsy.Part, ...]


@dataclass(frozen=True)
class Layout:
    """How to make the columns; it holds nothing of the rows they were made from."""

    factors: tuple[Factor, ...]
    memories: tuple[Memory, ...]
    #: Each factor's levels; None for a numeric one.
    levels: tuple[list[Any] | None, ...]
    #: The number of columns of each numeric factor, by position.
    widths: dict[int, int]
    columns: tuple[Column, ...]

    @classmethod
    def learn(
        cls, formula: Formula, values: Sequence[Value], memories: Sequence[Memory], n: int
    ) -> tuple[Layout, Array]:
        """Return the layout, and the matrix of the rows it was learnt from."""
        arrays, shapes = [], []
        for factor, value in zip(formula.factors, values, strict=True):
            array, shape = (
                _as_matrix(factor, value) if formula.is_matrix else _code(factor, value)
            )
            arrays.append(array)
            shapes.append(shape)
        labels = [factor.label for factor in formula.factors]
        names = [*labels, "Intercept"] if () in formula.terms else labels
        if len(set(names)) < len(names):
            name = max(names, key=names.count)
            raise InputError(f"Two terms are both called {name!r}. Rename the column.")
        _check_width(_least_width(formula.terms, shapes), n, labels, shapes)
        columns = tuple(Column(*c) for c in _patsy.code(formula.terms, labels, shapes))
        _check_width(len(columns), n, labels, shapes)
        levels = tuple(None if isinstance(s, int) else s[0] for s in shapes)
        widths = {i: s for i, s in enumerate(shapes) if isinstance(s, int)}
        layout = cls(formula.factors, tuple(memories), levels, widths, columns)
        return layout, layout._multiply(arrays, n)

    @property
    def names(self) -> list[str]:
        return [column.name for column in self.columns]

    def keep(self, positions: Array) -> Layout:
        return replace(self, columns=tuple(self.columns[i] for i in positions))

    def apply(self, source: Source) -> tuple[Array, Array]:
        """Return the matrix of the complete rows of new data, and their positions."""
        complete = np.ones(len(source), bool)
        for name in {name for factor in self.factors for name in factor.required}:
            if (mask := missing_rows(source[name])) is not None:
                complete &= ~mask
        rows = np.flatnonzero(complete)
        if not len(rows):
            return np.empty((len(self.columns), 0)), rows
        values = self.evaluate(source, rows)
        keep = np.ones(len(rows), bool)
        for value in values:
            if value.undefined is not None:
                keep &= ~value.undefined
        arrays = [
            _recode(factor, value.take(keep), levels)
            for factor, value, levels in zip(self.factors, values, self.levels, strict=True)
        ]
        for i, width in self.widths.items():
            if arrays[i].shape[1] != width:
                raise InputError(
                    f"{self.factors[i].label} has "
                    f"{counted(arrays[i].shape[1], 'column')} on the new rows and had "
                    f"{width} in the fit. For dummies, write C(x)."
                )
        return self._multiply(arrays, int(keep.sum())), rows[keep]

    def evaluate(self, source: Source, rows: Rows) -> list[Value]:
        pairs = zip(self.factors, self.memories, strict=True)
        return [Value.of(factor, source, rows, memory) for factor, memory in pairs]

    def _multiply(self, arrays: Sequence[Array], n: int) -> Array:
        x = np.empty((len(self.columns), n))
        for out, column in zip(x, self.columns, strict=True):
            parts = (
                arrays[i][:, choice] if isinstance(choice, int) else choice.take(arrays[i])
                for i, choice in column.parts
            )
            out[:] = next(parts, 1.0)
            with np.errstate(all="ignore"):
                for part in parts:
                    out *= part
                suspect = not np.isfinite(out @ out)
            if suspect:
                self._refuse(column, out, arrays)
        return x

    def _refuse(self, column: Column, values: Array, arrays: Sequence[Array]) -> None:
        for i, _ in column.parts:
            label = self.factors[i].label
            hint = "For log(0), try log1p(x), or leave those rows out with subset=."
            check_finite(arrays[i], label, hint if "log" in label else "")
        raise InputError(
            f"{column.name} reaches {np.abs(values).max():.3g}, too large to compute "
            "with. Rescale it, or correct the value."
        )


_Shape = int | tuple[list[Any], Any]


def _as_matrix(factor: Factor, value: Value) -> tuple[Array, _Shape]:
    if value.is_numeric:
        return value.data[:, None], 1
    what = f"Column {factor.label!r} of exog (from_formula makes dummies of categories)"
    return numbers(pd.Series(value.data), ALL, what)[:, None], 1


def _code(factor: Factor, value: Value) -> tuple[Array, _Shape]:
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


def _recode(factor: Factor, value: Value, levels: list[Any] | None) -> Array:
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


def _least_width(terms: Sequence[_patsy.Term], shapes: Sequence[_Shape]) -> int:
    """Count the columns as if every category lost one, before any is built."""
    widths = [s if isinstance(s, int) else max(len(s[0]) - 1, 1) for s in shapes]
    return sum(math.prod(widths[i] for i in term) for term in terms)


def _check_width(width: int, n: int, labels: list[str], shapes: Sequence[_Shape]) -> None:
    if width == 0:
        raise InputError("The formula leaves no columns. Write 1 for an intercept alone.")
    if width <= min(n, _patsy.MAX_COLUMNS):
        return
    sizes = [
        (len(s[0]), name)
        for name, s in zip(labels, shapes, strict=True)
        if not isinstance(s, int)
    ]
    cause = " {1} has {0:,} levels.".format(*max(sizes)) if sizes else ""
    if width > _patsy.MAX_COLUMNS:
        raise _patsy.too_wide(f"at least {width:,}", cause)
    raise InputError(
        f"The design would have at least {width:,} columns, more than the "
        f"{counted(n, 'row')} used.{cause} Remove or coarsen terms."
    )
