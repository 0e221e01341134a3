"""A ridge regression on all arms together, whose penalties are learnt from the outcome.

Each arm has a free intercept. Every other coefficient multiplies one column in every arm,
times a loading for that arm: ones for what the arms share, and a contrast for how they
differ. So all that is needed of the rows is each arm's Gram matrix.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

import numpy as np
from scipy.linalg import lapack

from .arrays import Array, chunks
from .matrix import Matrix

# The noise variance is at least this share of the outcome's, and a prior variance at most
# the noise's over this. That keeps an outcome with no noise within double precision.
_LEAST_NOISE = 1e-5
# A prior variance stays above this, over the noise's, so its updates never reach 0 / 0.
_LEAST_PRIOR = 1e-10


@dataclass(frozen=True)
class Moments:
    """Each arm's weighted sums, about its own means, of p columns and then the outcome."""

    #: Of shapes (arms,), (arms, p + 1) and (arms, p + 1, p + 1).
    sizes: Array
    means: Array
    grams: Array

    @classmethod
    def of(
        cls, columns: Callable[[Matrix], Matrix], x: Matrix, weights: Array, y: Array
    ) -> Moments:
        """`weights` has a row for each arm, which is zero off that arm."""
        means, grams = [], []
        for own in weights:
            members, sums, gram = np.flatnonzero(own), np.zeros(()), np.zeros(())
            for part in chunks(len(members), 4 if x.dummies is None else 0.5):
                rows = members[part]
                block = columns(x.take(rows))
                block = block.with_dense(np.vstack([block.dense, y[rows]]))
                sums, gram = (
                    sums + block.sums(own[rows]),
                    gram + block.cross(own[rows], block),
                )
            means.append(sums / own.sum())
            grams.append(gram - np.outer(sums, means[-1]))
        return cls(weights.sum(axis=1), np.array(means), np.array(grams))

    @property
    def df(self) -> float:
        return max(float(self.sizes.sum()) - len(self.sizes), 1.0)

    def equations(self, column: Array, loading: Array) -> tuple[Array, Array, float]:
        """Return Z'Z, Z'y and y'y, where Z's column j is `column[j]` times its loading."""
        gram, cross = np.zeros((len(column), len(column))), np.zeros(len(column))
        for own, load in zip(self.grams, loading, strict=True):
            block = own.take(column, axis=0).take(column, axis=1)
            block *= load
            block *= load[:, None]
            gram += block
            cross += load * own[column, -1]
        return gram, cross, float(self.grams[:, -1, -1].sum())


@dataclass(frozen=True)
class Prior:
    """Independent normal priors for P coefficients, as variances over the noise's."""

    #: Each coefficient's column, and what multiplies it in each arm: (P,) and (arms, P).
    column: Array
    loading: Array
    variance: Array
    #: The variances of a group move in proportion. The groups of a family are pooled.
    group: Array
    family: Array

    @classmethod
    def family_of(cls, column: Array, group: Array, share: Array, loadings: Array) -> Prior:
        """Return one family, with a coefficient for each column and row of `loadings`.

        A column's variance is its `share` of that of its `group`.
        """
        copies = len(loadings)
        return cls(
            np.tile(column, copies),
            np.repeat(loadings.T, len(column), axis=1) * np.tile(np.sqrt(share), copies),
            np.full(copies * len(column), 0.1),
            np.tile(group, copies),
            np.zeros(copies * len(column), int),
        )

    @classmethod
    def join(cls, parts: Sequence[Prior]) -> Prior:
        def renumbered(labels: list[Array]) -> Array:
            starts = np.cumsum([0] + [own.max(initial=-1) + 1 for own in labels])
            return np.concatenate(
                [own + at for own, at in zip(labels, starts, strict=False)]
            )

        return cls(
            np.concatenate([part.column for part in parts]),
            np.hstack([part.loading for part in parts]),
            np.concatenate([part.variance for part in parts]),
            renumbered([part.group for part in parts]),
            renumbered([part.family for part in parts]),
        )

    def take(self, kept: Array) -> Prior:
        return Prior(
            self.column[kept],
            self.loading[:, kept],
            self.variance[kept],
            self.group[kept],
            self.family[kept],
        )

    def by_column(self, values: Array, p: int) -> Array:
        """Add up values of shape (arms, P) into their columns: (arms, p)."""
        return np.array([np.bincount(self.column, own, p) for own in values], float)


def _inverse_factor(gram: Array, variance: Array) -> Array:
    """Return the lower triangle R with R'R = (I + D gram D)^-1, for D^2 = variance."""
    if not len(gram):
        return gram
    root = np.sqrt(variance)
    matrix = gram * root
    matrix *= root[:, None]
    matrix.flat[:: len(gram) + 1] += 1.0
    factor = lapack.dpotrf(matrix.T, lower=True, overwrite_a=True)[0]
    return lapack.dtrtri(factor, lower=True, overwrite_c=True)[0]


def tune(moments: Moments, prior: Prior, rounds: int) -> Prior:
    """Move the prior variances towards the maximum of the marginal likelihood.

    This is MacKay's (1992) update. With m a group's posterior mean, g its effective number
    of parameters and v the noise variance, its variance becomes (|m|^2 / v + pool) /
    (g + 1). `pool` is the same ratio for the whole family, and counts as one parameter
    more, so a weak confounder among others is not dropped.
    """
    gram, cross, total = moments.equations(prior.column, prior.loading)
    variance, group, family = prior.variance, prior.group, prior.family
    for _ in range(rounds):
        factor, root = _inverse_factor(gram, variance), np.sqrt(variance)
        half = factor @ (root * cross)
        noise = max((total - half @ half) / moments.df, _LEAST_NOISE)
        squares = (root * (half @ factor)) ** 2 / noise
        used = np.maximum(1 - np.einsum("ij,ij->j", factor, factor), 0.0)
        pool = (
            np.bincount(family, squares)[family]
            / (np.bincount(family, used) + 1e-3)[family]
        )
        variance = (np.bincount(group, squares)[group] + pool) / (
            np.bincount(group, used)[group] + 1
        )
        variance = variance.clip(_LEAST_PRIOR, 1 / _LEAST_NOISE)
    return replace(prior, variance=variance)


def posterior(moments: Moments, prior: Prior) -> tuple[Array, Array, float]:
    """Return the intercepts, (arms,), the slopes, (arms, p), and the noise variance."""
    gram, cross, total = moments.equations(prior.column, prior.loading)
    factor, root = _inverse_factor(gram, prior.variance), np.sqrt(prior.variance)
    half = factor @ (root * cross)
    p = moments.means.shape[1] - 1
    slopes = prior.by_column(prior.loading * root * (half @ factor), p)
    intercepts = moments.means[:, -1] - np.sum(moments.means[:, :-1] * slopes, axis=1)
    return intercepts, slopes, max((total - half @ half) / moments.df, _LEAST_NOISE)


def needed(
    moments: Moments, prior: Prior, column: Array, loading: Array, bar: float
) -> Array:
    """Return which of some more coefficients the outcome needs, beyond those of `prior`.

    They join it with all but flat priors. The one with the least squared z is dropped,
    and the rest refitted, until each has a squared z above `bar`.
    """
    size = len(prior.column)
    gram, cross, total = moments.equations(
        np.r_[prior.column, column], np.hstack([prior.loading, loading])
    )
    variance = np.r_[prior.variance, np.full(len(column), 1e4)]
    factor, root = _inverse_factor(gram, variance), np.sqrt(variance)
    half = factor @ (root * cross)
    own = factor[size:, size:]
    mean, cov, squares = half[size:] @ own, own.T @ own, total - half @ half
    kept = np.arange(len(column))
    while len(kept):
        losses = mean[kept] ** 2 / np.diag(cov)[kept]
        # Of two that are as good as each other, the later goes.
        at = np.flatnonzero(losses <= losses.min() * (1 + 1e-4))[-1]
        noise = max(squares / max(moments.df - len(kept), 1.0), _LEAST_NOISE)
        if losses[at] > bar * noise:
            break
        j, kept, squares = kept[at], np.delete(kept, at), squares + losses[at]
        mean, cov = (
            mean - cov[j] * mean[j] / cov[j, j],
            cov - np.outer(cov[j], cov[j] / cov[j, j]),
        )
    return kept


def leverages(
    columns: Callable[[Matrix], Matrix], x: Matrix, weights: Array, prior: Prior
) -> Array:
    """Return how far each row's fitted value follows its own outcome; 0 off the arms.

    For a row of weight s in an arm of size N, with z its columns less the arm's means, it
    is s (1 / N + z'Cz), where C is the posterior covariance of the arm's slopes over the
    noise variance.
    """
    moments = Moments.of(columns, x, weights, np.zeros(x.n))
    gram = moments.equations(prior.column, prior.loading)[0]
    factor, p = _inverse_factor(gram, prior.variance), moments.means.shape[1] - 1
    found = np.zeros(x.n)
    for own, load, mean in zip(weights, prior.loading, moments.means[:, :-1], strict=True):
        root = np.zeros((p, len(factor)))
        np.add.at(root, prior.column, (factor * load * np.sqrt(prior.variance)).T)
        cov, members = root @ root.T, np.flatnonzero(own)
        for part in chunks(len(members), 8):
            rows = members[part]
            block = columns(x.take(rows))
            square = block.dots(block.times(cov)) - block.times(2 * cov @ mean)
            found[rows] = own[rows] * (1 / own.sum() + square + mean @ cov @ mean)
    return found
