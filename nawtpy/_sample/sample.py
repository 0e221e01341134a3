"""The clean arrays of a model, and the checks that every reading shares."""

from __future__ import annotations

from collections.abc import Collection
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import pandas as pd

from .._core.arrays import Array, ones
from .._core.design import Design
from .._core.estimands import Estimand
from .._core.matrix import Matrix
from .._core.problem import Study
from .._errors import InputError, listing, warn
from .._formula.factors import Factor
from .._formula.formula import Formula
from .._frames.columns import check_finite, missing_rows
from .._frames.source import ALL, Rows, Source
from .request import Request


@dataclass(frozen=True)
class Sample:
    request: Request
    #: Positions of the rows used; None for all.
    positions: Array | None
    x: Matrix
    t: Array
    s: Array | None
    y: Array | None
    balance: Matrix | None
    estimand: Estimand

    @property
    def rows(self) -> Rows:
        return ALL if self.positions is None else self.positions

    @property
    def source(self) -> Source:
        return self.request.source

    @cached_property
    def index(self) -> pd.Index:
        return self.source.index[self.rows]

    @cached_property
    def study(self) -> Study:
        s = ones(len(self.t)) if self.s is None else self.s
        return Study(self.estimand, self.x, self.t, s, self.balance)

    def places_of(self, part: Sample) -> Array:
        """Return where the rows of a part of this sample are."""
        every = np.arange(len(self.source))
        return np.searchsorted(every[self.rows], every[part.rows])

    def take(self, rows: Array) -> Sample:
        """Return some of the rows, by their positions here."""
        s, y = (None if values is None else values[rows] for values in (self.s, self.y))
        balance = None if self.balance is None else self.balance.take(rows)
        positions = rows if self.positions is None else self.positions[rows]
        x, t = self.x.take(rows), self.t[rows]
        return replace(self, positions=positions, x=x, t=t, s=s, y=y, balance=balance)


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


def redundant_columns(
    design: Design, names: list[str], where: str, others: int = 0
) -> list[str]:
    """Warn of the columns that a design leaves out, and return their names."""
    dropped = design.dropped
    reasons = []
    for j, relation in list(zip(dropped, design.null, strict=True))[:20]:
        partners = [names[i] for i in np.flatnonzero(relation) if i != j]
        why = f"collinear with {listing(partners, 4)}" if partners else "all zero"
        reasons.append(f"{names[j]!r} ({'constant' if partners == ['Intercept'] else why})")
    if reasons:
        rest = f" and {len(dropped) - 20:,} more" if len(dropped) > 20 else ""
        warn(f"Dropped from {where}, as they add nothing: {', '.join(reasons)}{rest}.")
    if not len(design) + others:
        raise InputError(
            f"Every column of {where} is zero. Add an intercept or a covariate."
        )
    return [names[j] for j in dropped]


def independent(
    x: Matrix, names: list[str], where: str, weights: Array | None = None
) -> tuple[Matrix, list[str]]:
    design = Design.build(x, ones(x.n) if weights is None else weights)
    redundant_columns(design, names, where)
    return x.select(design.kept), [names[j] for j in design.kept]
