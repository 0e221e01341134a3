"""An outside population, as rows or as published means, in the sample's own columns."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd

from .._core.arrays import ALL, Array
from .._core.matrix import Matrix
from .._errors import InputError, counted, listing, suggestion, warn
from .._formula.layout import Layout
from .._frames.columns import check_weights, numbers
from .._frames.levels import UNKNOWN_LEVEL
from .._frames.source import Source


def is_published(target: Any) -> bool:
    """A dict of columns is a frame, and one of numbers is means."""
    if isinstance(target, Mapping):
        return all(np.ndim(value) == 0 for value in target.values())
    return isinstance(target, pd.Series)


@dataclass(frozen=True)
class Target:
    """It has either rows, perhaps with sampling weights, or means."""

    source: Source | None = None
    weights: Array | None = None
    means: dict[str, Any] | None = None

    @classmethod
    def of(cls, target: Any, weights: Any) -> Target:
        if is_published(target):
            if len(target) != len(means := {str(k): v for k, v in target.items()}):
                raise InputError("target names a column twice. Give each mean once.")
            return cls(means=means)
        if isinstance(target, str | Real | list | tuple | np.ndarray):
            raise InputError(
                "target must be a frame of the outside population's rows, or a dict of its "
                f"means, not {type(target).__name__}. For the outcome, use outcome=; for a "
                "population within the data, estimand=."
            )
        try:
            source = Source.of(target)
            given = None if weights is None else source.vector(weights, "target_weights")
        except InputError as error:
            raise InputError(f"In target: {error}") from None
        if given is None:
            return cls(source)
        check_weights(values := numbers(given, ALL, "target_weights"), "target_weights")
        return cls(source, values)

    @property
    def kind(self) -> str:
        return "rows" if self.means is None else "means"

    def read(
        self, layout: Layout, own: Matrix, s: Array, kept: Array | None, may_drop: bool
    ) -> tuple[Matrix, Array, Array]:
        """Return its columns, its weights, and the positions of its rows, among any `kept`.

        `own` and s are the sample's. The target's weights get the same mean, since the
        units of either are arbitrary and would otherwise change the score model.
        """
        if self.means is not None:
            return _means(self.means, layout, own), s.sum(keepdims=True), np.zeros(1, int)
        assert self.source is not None
        n, weights = len(self.source), self.weights
        if kept is None:
            kept = np.arange(n) if weights is None else np.flatnonzero(weights > 0)
        source = self.source if len(kept) == n else Source(self.source.frame.iloc[kept])
        try:
            x, rows = layout.apply(source)
        except InputError as error:
            if UNKNOWN_LEVEL in str(error):
                error = InputError(
                    f"{error} The sample has no such row, so no weights can stand for them."
                )
            raise InputError(f"In target: {error}") from None
        lost = len(kept) - len(rows) + (0 if weights is None else np.isnan(weights).sum())
        if lost:
            gaps = f"target has missing values on {lost:,} of its {counted(n, 'row')}."
            if not may_drop:
                raise InputError(f"{gaps} Fill them in, or use missing='drop'.")
            warn(f"{gaps} They are dropped, so the estimate is for the others.")
        if len(rows) < 2:
            raise InputError(
                f"target has {counted(len(rows), 'row')} to use. Give more, or give its "
                "means as a dict or a Series, with method='cb'."
            )
        weights = np.ones(len(rows)) if weights is None else weights[kept[rows]]
        return x, weights * (s.mean() / weights.mean()), kept[rows]


def _means(given: dict[str, Any], layout: Layout, own: Matrix) -> Matrix:
    """Return the means as one row, once each is known to be within the sample's reach."""

    def bare(name: str) -> str:
        return "".join(name.split())

    names, (lows, highs) = layout.names, own.extremes
    constants = {
        name: 1.0 for name, *ends in zip(names, lows, highs, strict=True) if ends == [1, 1]
    }
    wanted = [name for name in names if name not in constants]
    listed = f"The names wanted are {listing(wanted, 200)}."
    known = {bare(name) for name in names}
    for name in (name for name in given if bare(name) not in known):
        raise InputError(
            f"target has a mean for {name!r}, which is no column of the model."
            f"{suggestion(name, wanted)} {listed} A category's first level needs no share."
        )
    means = {bare(name): value for name, value in (constants | given).items()}
    if lacking := [name for name in wanted if pd.isna(means.get(bare(name)))]:
        raise InputError(
            f"target has no mean for {listing(lacking)}. {listed} Leave a covariate out of "
            "the formula if its mean is not known."
        )
    row = [means[bare(name)] for name in names]
    for name, mean, low, high in zip(names, row, lows, highs, strict=True):
        if not isinstance(mean, Real):
            raise InputError(f"target[{name!r}] must be a number, not {mean!r}.")
        if (low, high) == (0, 1) and 1 < float(mean) <= 100:
            raise InputError(
                f"target[{name!r}] is {mean:g}, but that column runs from 0 to 1. Give a "
                f"share and not a percentage: {mean / 100:g}."
            )
        if not low <= mean <= high:
            raise InputError(
                f"target[{name!r}] is {mean:g}, which is out of reach: the sample's values "
                f"run from {low:g} to {high:g}, so no weights give that mean. Check its "
                "units."
            )
    return Matrix(np.array(row, float)[:, None])
