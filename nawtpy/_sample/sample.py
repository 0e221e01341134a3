"""The clean arrays of a model, and later reads of the same rows."""

from __future__ import annotations

from collections.abc import Collection, Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from .._core.arrays import Array, ones
from .._core.design import Design
from .._core.estimands import Estimand
from .._core.problem import Problem
from .._errors import InputError, counted, listing, warn
from .._formula.factors import Factor
from .._formula.formula import Formula
from .._formula.layout import Layout
from .._frames.columns import check_finite, factorize, missing_rows, numbers, widen
from .._frames.source import ALL, Rows, Source
from .mask import OUTSIDE, Mask
from .request import Request, equal_columns, label_of, matrix_source


@dataclass(frozen=True)
class Description:
    """What is known of a sample once its rows are gone."""

    formula: str
    layout: Layout
    #: The columns of exog as given, for a model made from arrays.
    matrix_names: list[str] | None
    treatment: str
    treated: str | None
    outcome: str | None
    weights: str | None
    balance: str | None
    #: Rows used with t = 0 and with t = 1.
    counts: tuple[int, int]
    dropped_rows: dict[str, int]
    missing_in: list[str]
    dropped_columns: list[str]
    has_intercept: bool
    #: The factors whose value on a row depends on the other rows.
    pooled: list[str]

    @property
    def nobs(self) -> int:
        return sum(self.counts)

    def read_new(self, data: Any) -> tuple[Array, Array, pd.Index]:
        """Return the matrix of new data's complete rows, their positions, and the index."""
        names = self.matrix_names
        source = Source.of(data) if names is None else matrix_source(data, names)
        for label in self.pooled:
            warn(
                f"{label} depends on other rows, and predict works it out from the new "
                "rows, not from those of the fit. Compute it as a column instead, or use "
                "center() or standardize(), which remember the fit."
            )
        return *self.layout.apply(source), source.frame.index


@dataclass(frozen=True)
class Sample:
    request: Request
    #: Positions of the rows used; None for all.
    positions: Array | None
    x: Array
    t: Array
    s: Array | None
    y: Array | None
    balance: Array | None

    @property
    def rows(self) -> Rows:
        return ALL if self.positions is None else self.positions

    @property
    def source(self) -> Source:
        return self.request.source

    @cached_property
    def index(self) -> pd.Index:
        return self.source.frame.index[self.rows]

    @cached_property
    def problem(self) -> Problem:
        s = ones(len(self.t)) if self.s is None else self.s
        return Problem.build(self.x, self.t, s, self.balance)

    def _vector(self, value: Any, argument: str) -> pd.Series:
        self.source.warn_if_changed([value] if isinstance(value, str) else [])
        return self.source.vector(value, argument, self.rows)

    def outcome(self, value: Any, estimand: Estimand) -> tuple[Array, str, set[str]]:
        """Return another outcome on the rows used, its label, and its columns."""
        values = self._vector(value, "outcome")
        label = label_of(values, "outcome")
        y = numbers(values, self.rows, f"The outcome {label!r}")
        needed = estimand.needs_outcome(self.t)
        gaps = int(np.isnan(y[needed]).sum())
        if gaps:
            raise InputError(
                f"The outcome {label!r} is missing on {counted(gaps, 'row')} that the "
                "weights were fitted to, and dropping rows now would undo the balance. "
                f"Fit again with outcome={label!r}, which drops them first, or fill "
                "them in."
            )
        columns = (
            {value}
            if isinstance(value, str)
            else equal_columns(self.source, values) or {label}
        )
        if columns & set(self.request.formula.by_dot):
            warn(
                f"The outcome {label!r} is a covariate of the score model, because the "
                "formula's . stood for it. Unless this is a placebo check, fit again "
                f"with outcome={label!r}."
            )
        return usable(y, needed, label), label, columns

    def regressors(
        self, text: str, caller: Mapping[str, Any], outcome: Collection[str]
    ) -> tuple[Array, list[str]]:
        """Return the independent columns of the outcome model, and their names."""
        x, names = self._matrix(text, "covariates", caller, outcome)
        return independent(x, names, "covariates")

    def added_covariates(
        self, terms: Any, caller: Mapping[str, Any]
    ) -> tuple[Array, list[str]]:
        """Return the columns of a formula, or of a list of terms or column names."""
        if isinstance(terms, list | tuple | pd.Index):
            terms = " + ".join(
                f"`{t}`" if self.source.has(str(t)) else str(t) for t in terms
            )
        x, names = self._matrix(terms, "addcov", caller)
        constant = [
            n for n, c in zip(names, x, strict=True) if n != "Intercept" and np.ptp(c) == 0
        ]
        if constant:
            warn(
                f"addcov: {listing(constant)} is constant on the rows used, and is "
                "not shown."
            )
        return x, names

    def _matrix(
        self,
        text: str,
        argument: str,
        caller: Mapping[str, Any],
        reserved: Collection[str] = (),
    ) -> tuple[Array, list[str]]:
        """Return the columns of a right-side formula on the rows used."""
        source = self.source.scratch()
        formula = Formula.read(
            text,
            argument,
            source,
            caller,
            self.rows,
            lambda: {*self.request.reserved(), *reserved},
        )
        source.warn_if_changed(formula.columns)
        warn_if_covariate(reserved, formula, argument)
        mask = Mask(
            source,
            f"{argument} cannot drop rows that the weights were fitted to. Fill them "
            "in, or fit again without those rows (subset=).",
        )
        if self.positions is not None:
            mask.drop(~np.isin(np.arange(len(source)), self.positions), OUTSIDE)
        mask.drop_missing(gaps_in(source, formula.factors))
        layout, x = Layout.learn(formula, *mask.evaluate(formula.factors), len(mask))
        return x, layout.names

    def groups(self, value: Any) -> Array:
        """Return cluster codes for the rows used; -1 where the group is missing."""
        values = self._vector(value, "groups")
        return factorize(widen(values, self.rows), "groups")[0]


def warn_if_covariate(outcome: Collection[str], formula: Formula, where: str) -> None:
    for name in formula.columns & set(outcome):
        warn(
            f"The outcome {name!r} is also a term of {where}, which adjusts its "
            "effect away."
        )


def gaps_in(source: Source, factors: Collection[Factor]) -> dict[str, Array | None]:
    names = {name: f.label if f.is_column else name for f in factors for name in f.required}
    return {label: missing_rows(source[name]) for name, label in names.items()}


def usable(y: Array, needed: Array, label: str) -> Array:
    y[~needed] = 0.0
    check_finite(y, f"The outcome {label!r}")
    return y


def redundant_columns(design: Design, names: list[str], where: str) -> list[str]:
    """Warn of the columns that a design leaves out, and return their names."""
    dropped = design.dropped
    reasons = []
    for j, relation in list(zip(dropped, design.null, strict=True))[:20]:
        partners = [names[i] for i in np.flatnonzero(relation) if i != j]
        why = f"collinear with {listing(partners, 4)}" if partners else "all zero"
        reasons.append(f"{names[j]!r} ({'constant' if partners == ['Intercept'] else why})")
    if reasons:
        rest = f" and {len(dropped) - 20:,} more" * (len(dropped) > 20)
        warn(f"Dropped from {where}, as they add nothing: {', '.join(reasons)}{rest}.")
    if not len(design):
        raise InputError(
            f"Every column of {where} is zero. Add an intercept or a covariate."
        )
    return [names[j] for j in dropped]


def independent(x: Array, names: list[str], where: str) -> tuple[Array, list[str]]:
    design = Design.build(x, ones(x.shape[1]))
    redundant_columns(design, names, where)
    return x[design.kept], [names[j] for j in design.kept]
