"""Named estimates with their joint uncertainty."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy import special

from .._arguments import significance
from .._core.arrays import Array
from .._core.equations import Name


@dataclass(frozen=True)
class Estimates:
    names: Sequence[Name]
    values: Array
    cov: Array
    #: Degrees of freedom; inf for a normal or a percentile interval.
    df: Array
    #: How many rows each variance effectively rests on.
    rows_behind: Array
    replicates: Array | None = None
    n_failed: int = 0

    def pick(self, *kinds: str, part: int | None = None) -> Estimates:
        """Return the estimates of some kinds, in that order, and of one part."""
        found = [i for kind in kinds for i in self.positions(kind, part)]
        at = np.array(found, np.intp)
        return Estimates(
            [self.names[i] for i in found],
            self.values[at],
            self.cov[at[:, None], at],
            self.df[at],
            self.rows_behind[at],
            None if self.replicates is None else self.replicates[:, at],
            self.n_failed,
        )

    def positions(self, kind: str, part: int | None = None) -> list[int]:
        """The score model's coefficients belong to every part."""
        anywhere = part is None or kind == "coefficient"
        return [
            i
            for i, name in enumerate(self.names)
            if name.kind == kind and (anywhere or name.part == part)
        ]

    @property
    def failure_notes(self) -> list[str]:
        return failure_notes(self.replicates, self.n_failed)

    @property
    def se(self) -> Array:
        return np.sqrt(np.diag(self.cov))

    @property
    def statistics(self) -> Array:
        with np.errstate(all="ignore"):
            return self.values / self.se

    @property
    def pvalues(self) -> Array:
        low = -np.abs(self.statistics)
        return 2 * np.where(
            np.isinf(self.df), special.ndtr(low), special.stdtr(self.df, low)
        )

    def intervals(self, alpha: float) -> Array:
        """Return the lower and upper limits, one row per estimate."""
        if self.replicates is not None:
            return percentiles(self.replicates, alpha)
        tail = significance(alpha) / 2
        q = -np.where(
            np.isinf(self.df), special.ndtri(tail), special.stdtrit(self.df, tail)
        )
        return self.values[:, None] + np.outer(q * self.se, [-1, 1])


def failure_notes(replicates: Array | None, n_failed: int) -> list[str]:
    if replicates is None or not n_failed:
        return []
    return [
        f"{n_failed:,} of {len(replicates) + n_failed:,} bootstrap replicates had no "
        "solution and are left out. They tend to be the extreme ones, so the interval "
        "may be too narrow."
    ]


def percentiles(replicates: Array, alpha: float) -> Array:
    tail = significance(alpha) / 2
    return np.nanquantile(replicates, [tail, 1 - tail], axis=0).T
