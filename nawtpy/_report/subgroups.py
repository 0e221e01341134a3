"""The effect within each subgroup, and whether the effects differ."""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy import special

from .._core.arms import arm_weights
from .._core.arrays import Array
from .._core.balance import standardised_differences
from .._errors import InputError, listing, warn
from .._inference.analysis import Analysis
from .._inference.covariance import cluster_notes
from .._inference.effects import Options, estimate_effect
from .._inference.estimates import Estimates
from .._pickling import Portable
from .._sample.later import read_levels
from .effect import Effect, WeightingFacts
from .notes import FEW_ROWS, UNBALANCED, UNEVEN, worst
from .tables import Table


class EqualityTest(NamedTuple):
    """Wald's test that all subgroups have one effect."""

    statistic: float
    df: int
    pvalue: float


@dataclass(frozen=True, repr=False, eq=False)
class Effects(Portable, Mapping[Any, Effect]):
    """Maps each level of a column to its `Effect`; see `NAWTResults.effect_by`."""

    _by: str
    _levels: list[Any]
    _effects: list[Effect]
    #: The effects alone, jointly.
    _estimates: Estimates
    _cautions: list[str]

    def __getitem__(self, level: Any) -> Effect:
        if level not in self._levels:
            raise KeyError(
                f"{level!r}: the levels of {self._by} are {listing(self._levels)}"
            )
        return self._effects[self._levels.index(level)]

    def __iter__(self) -> Iterator[Any]:
        return iter(self._levels)

    def __len__(self) -> int:
        return len(self._levels)

    @property
    def _index(self) -> pd.Index:
        return pd.Index(self._levels, name=self._by, tupleize_cols=False)

    @property
    def cov(self) -> pd.DataFrame:
        """The joint covariance of the effects, which share their score model."""
        slopes = np.array([effect._slope for effect in self._effects])
        cov = self._estimates.cov * np.outer(slopes, slopes)
        return pd.DataFrame(cov, self._index, self._index)

    @property
    def test(self) -> EqualityTest:
        """The test of equal effects; of ratios, on the log scale.

        The statistic is a chi-square's. Where intervals are t intervals, the p-value
        is F's, with the fewest degrees of freedom among the effects.
        """
        found, df = self._estimates, len(self) - 1
        differences = np.diff(np.eye(len(self)), axis=0)
        gaps, cov = differences @ found.values, differences @ found.cov @ differences.T
        if not np.isfinite(cov).all() or np.linalg.matrix_rank(cov) < df:
            return EqualityTest(np.nan, df, np.nan)
        statistic, fewest = float(gaps @ np.linalg.solve(cov, gaps)), found.df.min()
        if np.isinf(fewest):
            return EqualityTest(statistic, df, float(special.chdtrc(df, statistic)))
        return EqualityTest(statistic, df, float(special.fdtrc(df, fewest, statistic / df)))

    def summary_frame(self, alpha: float = 0.05) -> pd.DataFrame:
        """Return a row per level, with the columns of `Effect.summary_frame`."""
        frames = [effect.summary_frame(alpha) for effect in self._effects]
        return pd.concat(frames).set_axis(self._index)

    def summary(self, alpha: float = 0.05) -> Table:
        """Return a table of the effects, with the test and any cautions."""
        first, rows, notes = self._effects[0], [], []
        for level, effect in self.items():
            header, (row, *_) = effect._table(alpha)
            rows.append([str(level), *row[1:], effect._rows[0]])
            notes += [f"Where {effect._asked.subgroup}: {c}" for c in effect._cautions()]
        statistic, df, pvalue = self.test
        title = (
            f"{first._label} on {first.outcome}, by {self._by}. Estimator: "
            f"{first._asked.estimator_label}. Covariance: {first.cov_type}."
        )
        test = f"Test of no difference: statistic {statistic:.3f}, df {df}, p {pvalue:.3f}."
        remarks = [*self._cautions, *notes, *first._remarks()]
        return Table._of([self._by, *header, "rows"], rows, [title, test, *remarks])

    def __repr__(self) -> str:
        return str(self.summary())

    def _repr_html_(self) -> str:
        return self.summary().as_html()


def subgroups(analysis: Analysis, by: Any, outcome: Any, options: Options) -> Effects:
    fit, levels = analysis.fit, read_levels(analysis.sample, by)
    labels = [f"{levels.name} = {label}" for label in levels.labels]
    places, whole = levels.on(analysis.sample).places, WeightingFacts.of(analysis)
    cautions, warnings, facts = [], [], []
    for label, place in zip(labels, places, strict=True):
        sizes, notes = _sizes(analysis, place, label)
        warnings += notes
        differences = standardised_differences(fit, place)[1]
        size, name = worst(differences, analysis.about.layout.names)
        if size > UNEVEN:
            notes.append(
                f"Where {label}, the weights leave {name!r} unbalanced, with a "
                f"standardised difference of {size:.2f}."
            )
        if size > UNBALANCED:
            warnings.append(notes[-1])
        cautions += notes
        facts.append(replace(whole, sizes=sizes, imbalance=size))
    advice = [_interact(by)] if any(fact.imbalance > UNEVEN for fact in facts) else []
    if len(warnings) > 3:
        warnings[3:] = [f"summary() has {len(warnings) - 3} more such cautions."]
    if warnings:
        warn(" ".join(warnings + advice))
    asked, found = estimate_effect(analysis, outcome, options, levels)
    effects = [
        replace(
            Effect._of(analysis, replace(asked, subgroup=label), found, i),
            _rows=(len(places[i]), 0),
            _weighting=facts[i],
        )
        for i, label in enumerate(labels)
    ]
    return Effects(
        levels.name, levels.labels, effects, found.pick("effect"), cautions + advice
    )


def _interact(by: Any) -> str:
    name = by if isinstance(by, str) else "subgroup"
    term = f"C({name})" if name.isidentifier() else f"C(`{name}`)"
    first = "" if isinstance(by, str) else "make the subgroup a column and "
    return (
        f"Weights balance a subgroup only if the score model lets them: {first}"
        f"interact the formula with it, as in '~ {term} * (...)'. See balance(by=...)."
    )


def _sizes(
    analysis: Analysis, place: Array, label: str
) -> tuple[dict[str, float], list[str]]:
    """Return each arm's effective size in a subgroup, and cautions about too few."""
    fit, sizes, notes = analysis.fit, {}, []
    for arm, w in zip(fit.arms, arm_weights(fit, fit.on(place)), strict=True):
        if not w.any():
            raise InputError(
                f"Where {label}, no {arm.name} row has any weight, so there is no effect "
                "to estimate. Merge that subgroup with another, or set it to NaN."
            )
        sizes[arm.name] = float(1 / np.square(w / w.sum()).sum())
        if sizes[arm.name] < FEW_ROWS:
            notes.append(
                f"Where {label}, the {arm.name} rows have an effective sample size of only "
                f"{sizes[arm.name]:.1f}. That estimate and its standard error are "
                "unreliable."
            )
    clusters = analysis.record.covariance.sampling.clusters
    if clusters is not None:
        notes += cluster_notes(clusters[place], fit.study.t[place], f"Where {label}: ")
    return sizes, notes
