"""How the rows were sampled, as the sandwich and the bootstrap both need to know."""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import dataclass, replace

import numpy as np

from .arrays import Array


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
    """Independent rows, or clusters of them."""

    #: Each row's cluster, from 0; None where rows are independent.
    clusters: Array | None = None
    #: Whether a row's influence is that of leaving it out (HC3).
    leave_out: bool = False

    @property
    def n_clusters(self) -> int | None:
        return None if self.clusters is None else int(self.clusters.max()) + 1

    def take(self, rows: Array) -> Sampling:
        """Return the sampling of the rows that trimming keeps."""
        if self.clusters is None:
            return self
        return replace(
            self, clusters=np.unique(self.clusters[rows], return_inverse=True)[1]
        )

    def spread(self, influences: Iterable[tuple[slice, Array]]) -> Spread:
        """Return the covariance, from the influence of each chunk of rows."""
        if self.clusters is None:
            return self._of_rows(d for _, d in influences)
        size = self.n_clusters or 0
        totals = _totals(influences, self.clusters, size)
        cov = totals.T @ totals * size / (size - 1)
        return Spread(cov, np.full(len(cov), size - 1.0), np.full(len(cov), np.inf))

    def _of_rows(self, influences: Iterable[Array]) -> Spread:
        cov = total = fourth = np.zeros(())
        n = 0
        for d in influences:
            cov, n = cov + d @ d.T, n + d.shape[1]
            if self.leave_out:
                total = total + d.sum(1)
            np.square(d, out=d)
            fourth = fourth + np.einsum("ij,ij->i", d, d)
        endless = np.full(len(cov), np.inf)
        behind = np.divide(np.diag(cov) ** 2, fourth, out=endless.copy(), where=fourth > 0)
        if self.leave_out:
            return Spread(cov - np.outer(total, total) / n, behind, behind)
        return Spread(cov, endless, behind)

    def draw(self, rng: np.random.Generator, size: int, n: int) -> Array:
        """Return how often each of n rows comes up in each of some resamples."""
        units = self.n_clusters or n
        counts = np.empty((size, units))
        for row in counts:
            row[:] = np.bincount(rng.integers(units, size=units), minlength=units)
        return counts if self.clusters is None else counts[:, self.clusters]


def _totals(influences: Iterable[tuple[slice, Array]], clusters: Array, size: int) -> Array:
    totals = None
    for rows, d in influences:
        if totals is None:
            totals = np.zeros((size, len(d)))
        order = np.argsort(clusters[rows], kind="stable")
        present, starts = np.unique(clusters[rows][order], return_index=True)
        totals[present] += np.add.reduceat(d[:, order], starts, axis=1).T
    assert totals is not None
    return totals
