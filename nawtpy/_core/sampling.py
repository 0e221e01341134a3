"""How the rows were sampled, as the sandwich and the bootstrap both need to know."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from .arrays import Array
from .sandwich import Influence

# A variance this many times smaller than the terms that make it keeps some ten digits.
_MOST_CANCELLED = 1e6


@dataclass(frozen=True)
class Spread:
    """A covariance matrix, with what a t interval needs."""

    cov: Array
    #: Degrees of freedom of each estimate; inf for a normal interval.
    df: Array
    #: (sum d^2)^2 / sum d^4 of each estimate: the rows its variance rests on.
    rows_behind: Array


@dataclass(frozen=True)
class Sampling:
    """Independent rows, or clusters of them, perhaps drawn within strata."""

    #: Each row's cluster, from 0; None where rows are independent.
    clusters: Array | None = None
    #: Whether a row's influence is that of leaving it out (HC3).
    leave_out: bool = False
    #: Each cluster's stratum, ascending from 0. It lists clusters that have no rows too.
    strata: Array | None = None

    @property
    def n_clusters(self) -> int | None:
        if self.strata is not None:
            return len(self.strata)
        return None if self.clusters is None else int(self.clusters.max()) + 1

    @property
    def n_strata(self) -> int | None:
        return None if self.strata is None else int(self.strata[-1]) + 1

    @property
    def inflation(self) -> Array:
        """What multiplies a row's count in a resample: Rao and Wu's G / (G - 1)."""
        if self.strata is None:
            return np.ones(())
        sizes = np.bincount(self.strata)
        return (sizes / (sizes - 1))[self.strata][self.clusters]

    def take(self, rows: Array) -> Sampling:
        """Return the sampling of the rows that trimming keeps."""
        if self.clusters is None:
            return self
        if self.strata is not None:
            # Emptied clusters still count, but a stratum with no row left does not.
            counts = np.isin(self.strata, self.strata[self.clusters[rows]])
            strata = np.unique(self.strata[counts], return_inverse=True)[1]
            clusters = (np.cumsum(counts) - 1)[self.clusters[rows]]
            return replace(self, clusters=clusters, strata=strata)
        return replace(
            self, clusters=np.unique(self.clusters[rows], return_inverse=True)[1]
        )

    def spread(self, influence: Influence) -> Spread:
        if self.clusters is None:
            with np.errstate(over="ignore", invalid="ignore"):  # as on a handful of rows
                return self._of_rows(influence)
        size = self.n_clusters or 0
        totals = _totals(influence, self.clusters, size)
        # No strata are one stratum, whose plain influences sum to zero as they are.
        strata = np.zeros(size, int) if self.strata is None else self.strata
        sizes = np.bincount(strata)
        if self.strata is not None or self.leave_out:
            sums = np.add.reduceat(totals, np.cumsum(sizes) - sizes)
            totals -= (sums / sizes[:, None])[strata]
        totals *= np.sqrt(sizes / (sizes - 1))[strata, None]
        df = np.full(totals.shape[1], float(size - len(sizes)))
        return Spread(totals.T @ totals, df, np.inf * df)

    def _of_rows(self, influence: Influence) -> Spread:
        # The coefficients' covariance comes from the equations' own. That saves a
        # product, which for a thousand levels is dense where the equations are not.
        whole, first = influence.matrix, 0 if self.leave_out else influence.many
        own = meat = total = fourth = np.zeros(())
        n = 0
        for _, psi in influence.equations(len(whole) - first):
            if first:
                meat = meat + psi.cross(np.ones(psi.n), psi)
            d = psi.times(whole[first:])
            own, n = own + d @ d.T, n + psi.n
            if self.leave_out:
                total = total + d.sum(1)
            np.square(d, out=d)
            fourth = fourth + np.einsum("ij,ij->i", d, d)
        cov = own
        if first:
            cov = whole @ meat @ whole.T
            terms = whole[:first] ** 2 @ np.diag(meat)
            # A category of very small scores has terms that cancel, so it needs the rows.
            if (terms > _MOST_CANCELLED * np.diag(cov)[:first]).any():
                return self._of_rows(replace(influence, many=0))
            cov[first:, first:] = own
        endless, behind = np.full((2, len(cov)), np.inf)
        np.divide(np.diag(own) ** 2, fourth, out=behind[first:], where=fourth > 0)
        if self.leave_out:
            return Spread(cov - np.outer(total, total) / n, behind.copy(), behind)
        return Spread(cov, endless, behind)

    def draw(self, rng: np.random.Generator, size: int, n: int) -> Array:
        """Return how often each of n rows comes up in each of some resamples."""
        units = self.n_clusters or n
        counts = np.empty((size, units))
        low: Any = 0
        high, draws = low + units, units
        if self.strata is not None:  # one cluster fewer than each stratum has
            sizes = np.bincount(self.strata)
            high = np.repeat(np.cumsum(sizes), sizes - 1)
            low, draws = high - np.repeat(sizes, sizes - 1), len(high)
        for row in counts:
            row[:] = np.bincount(rng.integers(low, high, draws), minlength=units)
        return counts if self.clusters is None else counts[:, self.clusters]


def _totals(influence: Influence, clusters: Array, size: int) -> Array:
    totals = np.zeros((size, len(influence.matrix)))
    for rows, psi in influence.equations(len(influence.matrix)):
        order = np.argsort(clusters[rows], kind="stable")
        present, starts = np.unique(clusters[rows][order], return_index=True)
        d = psi.take(order).times(influence.matrix)
        totals[present] += np.add.reduceat(d, starts, axis=1).T
    return totals
