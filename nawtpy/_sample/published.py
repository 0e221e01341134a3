"""Published means and shares, as one row of the model's columns."""

from __future__ import annotations

import re
from collections.abc import Mapping, Sequence
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd

from .._errors import InputError, listing, suggestion, warn
from .._formula.design_info import DesignInfo
from .._formula.functions.state import is_of_levels
from .._linalg.arrays import Array
from .._linalg.matrix import Matrix

# Printed shares may miss a total of 1 by this much, from rounding.
_ROUNDING = 0.03
# Spaces count inside quotes, and in the brackets that end a factor's name with its level.
_SPACES = re.compile(r"""("[^"]*"|'[^']*'|`[^`]*`|\[[^\[]*\](?=\s*(?::|$)))|\s+""")
_NO_SUCH_ROWS = (
    "No weights can stand for people of a level that the sample lacks. Check its spelling, "
    "or merge it with another level in both."
)


def with_text_keys(target: Any) -> dict[str, Any]:
    """Return a copy of the user's means in which every name and level is text."""
    means = {
        str(name): with_text_keys(value) if isinstance(value, Mapping) else value
        for name, value in target.items()
    }
    if len(means) != len(target):
        raise InputError("target names a column twice, or a level. Give each mean once.")
    return means


def read_means(
    given: dict[str, Any], design_info: DesignInfo, pooled: Sequence[str], own: Matrix
) -> Matrix:
    """Return the means as one row, once each is known to be within the sample's reach.

    `own` holds the sample's columns, and `pooled` names the factors whose value on a row
    depends on the other rows.
    """
    names = design_info.names
    lows, highs = own.extremes
    constants = {
        name: 1.0 for name, *ends in zip(names, lows, highs, strict=True) if ends == [1, 1]
    }
    wanted = [name for name in names if name not in constants]
    listed = f"The names wanted are {listing(wanted, 200)}."
    means: dict[str, Any] = {}
    for key, value in given.items():
        if isinstance(value, Mapping):
            found = _by_level(key, value, design_info)
        else:
            found = {_column(key, design_info, wanted, listed): value}
        if twice := [name for name in found if name in means]:
            raise InputError(f"target gives {listing(twice)} twice. Give each mean once.")
        means |= found
    means = constants | means
    if lacking := [name for name in wanted if pd.isna(means.get(name))]:
        raise InputError(
            f"target has no mean for {listing(lacking)}. {listed} Leave a covariate out of "
            "the formula if its mean is not known."
        )
    _warn_of_learnt_terms(design_info, pooled)
    for name, low, high in zip(names, lows, highs, strict=True):
        _check_mean(name, means[name], low, high)
    return Matrix(np.array([means[name] for name in names], float)[:, None])


def _spelt_like(key: str, names: Sequence[str]) -> list[int]:
    """Return the position of a name, or else of those that differ only in idle spaces."""
    if key in names:
        return [names.index(key)]
    bare = _SPACES.sub(r"\1", key)
    return [j for j, name in enumerate(names) if _SPACES.sub(r"\1", name) == bare]


def _column(key: str, design_info: DesignInfo, wanted: list[str], listed: str) -> str:
    """Return the name of the model's column that the user's key stands for."""
    if len(found := _spelt_like(key, design_info.names)) == 1:
        return design_info.names[found[0]]
    for factor, levels in zip(design_info.factors, design_info.levels, strict=True):
        named = re.search(rf"(?:^|:){re.escape(factor.label)}\[(?:T\.)?(.*?)\](?::|$)", key)
        if levels is None or named is None:
            continue
        if (place := _place(named[1], levels)) is None:
            raise InputError(
                f"target has a mean for {key!r}, but no row used has the level "
                f"{named[1]!r} of {factor.label}, only {listing(levels, 20)}. "
                + _NO_SUCH_ROWS
            )
        if place == 0:
            raise InputError(
                f"target has a mean for {key!r}, which is no column of the model: "
                f"{named[1]!r} is the first level in the rows used, and a category's first "
                f"level needs no share. {listed} Or give every level's share, as in "
                f"target={{{factor.label!r}: {{{named[1]!r}: 0.3, ...}}}}."
            )
    raise InputError(
        f"target has a mean for {key!r}, which is no column of the model."
        f"{suggestion(key, wanted)} {listed} A category's first level needs no share."
    )


def _place(text: str, levels: Sequence[Any]) -> int | None:
    """Return the position of the level that some text names; 1, 1.0 and True are one."""
    if text in (labels := [str(level) for level in levels]):
        return labels.index(text)
    try:
        number = float({"False": "0", "True": "1"}.get(text, text))
    except ValueError:
        return None
    return next((j for j, level in enumerate(levels) if level == number), None)


def _by_level(
    key: str, amounts: Mapping[str, Any], design_info: DesignInfo
) -> dict[str, float]:
    """Return the means of a category's own columns, under any coding of its levels."""
    categories = [i for i, levels in enumerate(design_info.levels) if levels is not None]
    labels = [design_info.factors[i].label for i in categories]
    found = [categories[j] for j in _spelt_like(key, labels)]
    found = found or [i for i in categories if design_info.factors[i].columns == (key,)]
    if len(found) != 1:
        known = f" Its categories are {listing(labels, 20)}." if labels else ""
        raise InputError(
            f"target has shares by level for {key!r}, which does not name one category of "
            f"the model.{known} For a column of numbers, give its mean, or write C(x) in "
            "the formula."
        )
    shares = _shares(key, amounts, design_info.levels[found[0]] or [])
    means = {}
    for column in design_info.columns:
        if [i for i, _ in column.parts] == found:
            coding = np.asarray(column.parts[0][1])
            # Rounding in the sum must not put a mean beyond its column's range.
            means[column.name] = float(np.clip(shares @ coding, coding.min(), coding.max()))
    return means


def _shares(key: str, amounts: Mapping[str, Any], levels: Sequence[Any]) -> Array:
    """Return each level's share of the total, from shares, percentages or counts."""
    found = np.full(len(levels), np.nan)
    for level, amount in amounts.items():
        what = f"target[{key!r}][{level!r}]"
        if not (isinstance(amount, Real) and 0 <= float(amount) < np.inf):
            raise InputError(f"{what} must be a share or a count, not {amount!r}.")
        place = _place(level, levels)
        if place is None and amount:
            raise InputError(
                f"{what} is {amount:g}, but no row used has that level, only "
                f"{listing(levels, 20)}. {_NO_SUCH_ROWS}"
            )
        if place is not None:
            if not np.isnan(found[place]):
                raise InputError(f"{what} is given twice. Give each level once.")
            found[place] = amount
    if lacking := [levels[j] for j in np.flatnonzero(np.isnan(found)).tolist()]:
        raise InputError(
            f"target[{key!r}] has no share for {listing(lacking)}. Give every level, with "
            "0 for one that the population lacks."
        )
    total = found.sum()
    are_counts = found.max() > 1 or (total > 0 and np.array_equal(found, found.round()))
    if not are_counts and abs(total - 1) > _ROUNDING:
        raise InputError(
            f"The shares in target[{key!r}] add up to {total:g}, not 1. Correct them, or "
            "give counts."
        )
    return found / total


def _warn_of_learnt_terms(design_info: DesignInfo, pooled: Sequence[str]) -> None:
    """No published figure is on a scale that was made from this sample."""
    learnt = [
        factor.label
        for factor, transform_state, levels in zip(
            design_info.factors,
            design_info.transform_states,
            design_info.levels,
            strict=True,
        )
        if factor.label in pooled
        or (levels is None and not all(map(is_of_levels, transform_state.values())))
    ]
    if learnt:
        warn(
            f"target's means for {listing(learnt)} are taken as means of the transformed "
            "values, whose centre, scale or knots come from this sample unless you gave "
            "them. A published mean of the variable itself then gives a wrong estimate. "
            "Write the terms as they were published, such as x and I(x^2), or with fixed "
            "numbers, such as I(x - 50)."
        )


def _check_mean(name: str, mean: Any, low: float, high: float) -> None:
    if not isinstance(mean, Real):
        raise InputError(f"target[{name!r}] must be a number, not {mean!r}.")
    if (low, high) == (0, 1) and 1 < float(mean) <= 100:
        raise InputError(
            f"target[{name!r}] is {mean:g}, but that column runs from 0 to 1. Give a "
            f"share and not a percentage: {mean / 100:g}."
        )
    if not low <= float(mean) <= high:
        raise InputError(
            f"target[{name!r}] is {mean:g}, which is out of reach: the sample's values "
            f"run from {low:g} to {high:g}, so no weights give that mean. Check its units. "
            "For a square, give the squared mean plus the variance."
        )
