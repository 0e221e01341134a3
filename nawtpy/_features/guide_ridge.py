"""A ridge regression on all arms together, whose penalties are learnt from the outcome.

Each arm has a free intercept. Every other coefficient multiplies one column in every arm,
times a loading for that arm: ones for what the arms share, and a contrast for how they
differ. So all that is needed of the rows is each arm's Gram matrix.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator
from dataclasses import dataclass, fields, replace

import numpy as np
from scipy.linalg import helmert

from .._linalg.arrays import Array, chunks
from .._linalg.matrix import Matrix

# The noise variance is at least this share of the outcome's, and a prior variance at most
# the noise's over this. That keeps an outcome with no noise within double precision.
_LEAST_NOISE = 1e-5
# Rounds of updates to the prior variances, each time that columns join the regression.
_ROUNDS = 6
# The parameters that a family is charged, so that one with little to show fades away.
_CHARGE = 0.25
# A coefficient is dropped if its prior variance is this share of its sampling variance,
# or if, the first family aside, so many others have a greater share.
_NEGLIGIBLE = 0.25
_MOST = 200
# The squared z that a term needs, beside the smooth columns.
_BAR = 12.0


@dataclass(frozen=True)
class ArmSums:
    """Each arm's weighted sums, about its own means, of p columns and then the outcome."""

    #: Of shapes (arms,), (arms, p + 1) and (arms, p + 1, p + 1).
    sizes: Array
    means: Array
    grams: Array

    @classmethod
    def of(
        cls, x: Matrix, weights: Array, y: Array, columns: Callable[[Matrix], Matrix]
    ) -> ArmSums:
        """`weights` has a row for each arm, which is zero off that arm."""
        means = []
        grams = []
        for own in weights:
            members = np.flatnonzero(own)
            sums = np.zeros(())
            gram = np.zeros(())
            for part in chunks(len(members), 4 if x.dummies is None else 0.5):
                rows = members[part]
                block = columns(x.take(rows))
                block = block.with_dense(np.vstack([block.dense, y[rows]]))
                sums = sums + block.sums(own[rows])
                gram = gram + block.cross(own[rows], block)
            means.append(sums / own.sum())
            grams.append(gram - np.outer(sums, means[-1]))
        return cls(weights.sum(axis=1), np.array(means), np.array(grams))

    def noise(self, squares: float, used: int = 0) -> float:
        """Return the noise variance, from the penalised sum of squared residuals."""
        df = max(float(self.sizes.sum()) - len(self.sizes) - used, 1.0)
        return max(squares / df, _LEAST_NOISE)

    def equations(self, column: Array, loading: Array) -> tuple[Array, Array, float]:
        """Return Z'Z, Z'y and y'y, where Z's column j is `column[j]` times its loading."""
        gram = np.zeros((len(column), len(column)))
        cross = np.zeros(len(column))
        for own, load in zip(self.grams, loading, strict=True):
            block = own.take(column, axis=0).take(column, axis=1)
            gram += block * np.outer(load, load)
            cross += load * own[column, -1]
        return gram, cross, float(self.grams[:, -1, -1].sum())


@dataclass(frozen=True)
class Prior:
    """Independent normal priors for P coefficients, as variances over the noise's."""

    #: Each coefficient's column, and what multiplies it in each arm: (P,) and (arms, P).
    column: Array
    loading: Array
    variance: Array
    #: A group has one variance. The groups of a family are pooled.
    group: Array
    family: Array

    def plus(
        self, column: Array, group: Array | int, variance: float, differs: bool = False
    ) -> Prior:
        """Add a family, with a coefficient for each column that all the arms share.

        If it `differs`, a column has instead a coefficient for each of a set of
        orthonormal contrasts, which treats all the arms alike.
        """
        arms = len(self.loading)
        loadings = helmert(arms, full=True)[1:] if differs else np.ones((1, arms))
        size = len(loadings) * len(column)
        group = group + self.group.max(initial=-1) + 1
        return Prior(
            np.r_[self.column, np.resize(column, size)],
            np.hstack([self.loading, loadings.T.repeat(len(column), axis=1)]),
            np.r_[self.variance, np.full(size, variance)],
            np.r_[self.group, np.resize(group, size)],
            np.r_[self.family, np.full(size, self.family.max(initial=-1) + 1)],
        )

    def take(self, kept: Array) -> Prior:
        return Prior(*(getattr(self, field.name)[..., kept] for field in fields(self)))

    def by_column(self, values: Array, p: int) -> Array:
        """Add up values of shape (arms, P) into their columns: (arms, p)."""
        return np.array([np.bincount(self.column, own, p) for own in values], float)


def _inverse(lower: Array) -> Array:
    """Invert a triangle by halves. SciPy's routine would start a rival pool of threads."""
    if len(lower) <= 48:
        return np.linalg.inv(lower.T).T
    half = len(lower) // 2
    inverse = np.zeros(lower.shape)
    first = inverse[:half, :half] = _inverse(lower[:half, :half])
    second = inverse[half:, half:] = _inverse(lower[half:, half:])
    inverse[half:, :half] = -second @ (lower[half:, :half] @ first)
    return inverse


def _inverse_factor(gram: Array, variance: Array) -> Array:
    """Return the lower triangle R with R'R = (I + D gram D)^-1, for D^2 = variance."""
    root = np.sqrt(variance)
    matrix = gram * root
    matrix *= root[:, None]
    matrix.flat[:: len(gram) + 1] += 1.0
    return _inverse(np.linalg.cholesky(matrix))


def tune(moments: ArmSums, prior: Prior, prune: bool = True) -> Prior:
    """Move the prior variances towards the maximum of the marginal likelihood.

    Let m be a group's posterior mean over the noise's standard deviation, and g its
    effective number of parameters. MacKay's (1992) update makes its variance |m|^2 / g.
    Here that is (|m|^2 + pool) / (g + 1), so a weak confounder among others is not lost.
    The root of `pool` is the family's mean of |m| / sqrt(g), weighted by g.
    """
    gram, cross, total = moments.equations(prior.column, prior.loading)
    for _ in range(_ROUNDS):
        group = prior.group
        family = prior.family
        factor, root, half = _whitened(gram, cross, prior.variance)
        noise = moments.noise(total - half @ half)
        used = np.maximum(1 - np.einsum("ij,ij->j", factor, factor), 0.0)
        squares = _totals(group, (root * (half @ factor)) ** 2 / noise)
        g = _totals(group, used)
        pool = _totals(family, used * np.sqrt(squares / (g + 1e-9)))
        pool = np.square(pool / (_totals(family, used) + _CHARGE))
        variance = ((squares + pool) / (g + 1)).clip(1e-10, 1 / _LEAST_NOISE)
        prior = replace(prior, variance=variance)
        if prune:  # a column's contrasts stay or go together
            alike = group * moments.means.shape[1] + prior.column
            size = _totals(alike, variance * np.diag(gram))
            bar = np.sort(size[family > 0])[:-_MOST].max(initial=_NEGLIGIBLE)
            kept = size > np.where(family > 0, (1 + 1e-6) * bar, _NEGLIGIBLE)
            prior = prior.take(kept)
            gram = gram[kept][:, kept]
            cross = cross[kept]
    return prior


def _whitened(gram: Array, cross: Array, variance: Array) -> tuple[Array, Array, Array]:
    """Return `_inverse_factor`, the priors' standard deviations, and `cross` under both."""
    factor = _inverse_factor(gram, variance)
    root = np.sqrt(variance)
    return factor, root, factor @ (root * cross)


def _totals(labels: Array, values: Array) -> Array:
    """Return, for each value, the sum of those that have its label."""
    codes = np.unique(labels, return_inverse=True)[1]
    return np.bincount(codes, values)[codes]


def posterior(moments: ArmSums, prior: Prior) -> tuple[Array, Array, float]:
    """Return the intercepts, (arms,), the slopes, (arms, p), and the noise variance."""
    gram, cross, total = moments.equations(prior.column, prior.loading)
    factor, root, half = _whitened(gram, cross, prior.variance)
    p = moments.means.shape[1] - 1
    slopes = prior.by_column(prior.loading * root * (half @ factor), p)
    intercepts = moments.means[:, -1] - np.sum(moments.means[:, :-1] * slopes, axis=1)
    return intercepts, slopes, moments.noise(total - half @ half)


def with_needed(moments: ArmSums, prior: Prior, loading: Array) -> Prior:
    """Add those of the last columns that the outcome needs, given a loading for each.

    They join the regression with all but flat priors. The one with the least squared z is
    dropped, and the rest refitted, until each is above the bar.
    """
    size = len(prior.column)
    count = loading.shape[1]
    column = moments.means.shape[1] - 1 - count + np.arange(count)
    gram, cross, total = moments.equations(
        np.r_[prior.column, column], np.hstack([prior.loading, loading])
    )
    variance = np.r_[prior.variance, np.full(len(column), 1e4)]
    factor, root, half = _whitened(gram, cross, variance)
    own = factor[size:, size:]
    mean = half[size:] @ own
    cov = own.T @ own
    squares = total - half @ half
    kept = np.arange(len(column))
    while len(kept):
        losses = mean[kept] ** 2 / np.diag(cov)[kept]
        # Of two that are as good as each other, the later goes.
        at = np.flatnonzero(losses <= losses.min() * (1 + 1e-4))[-1]
        if losses[at] > _BAR * moments.noise(squares, len(kept)):
            break
        j = kept[at]
        kept = np.delete(kept, at)
        squares = squares + losses[at]
        mean = mean - cov[j] * mean[j] / cov[j, j]
        cov = cov - np.outer(cov[j], cov[j] / cov[j, j])
    return prior.plus(column[kept], kept, 1.0).plus(column[kept], kept, 1.0, differs=True)


def left_out(
    z: Matrix, weights: Array, prior: Prior, residuals: Array, clusters: Array
) -> Array:
    """Turn the residuals into those of the fit without the row's cluster.

    Let U have a row for each of a cluster's, such that UU' is the posterior covariance of
    their fitted values over the noise variance. With the rows of U and of the residuals e
    multiplied by the roots of their weights, the answer is (I - UU')^-1 e. For a large
    cluster that is found as e + U (I - U'U)^-1 U'e.
    """
    moments = ArmSums.of(z, weights, residuals, lambda block: block)
    gram = moments.equations(prior.column, prior.loading)[0]
    factor = _inverse_factor(gram, prior.variance)
    # By arm, what takes a row's columns to its row of U. The last places are intercepts'.
    maps = np.zeros((len(weights), len(z), len(factor) + len(weights)))
    for own, load in zip(maps[:, :, : len(factor)], prior.loading, strict=True):
        np.add.at(own, prior.column, (factor * load * np.sqrt(prior.variance)).T)
    origins = np.einsum("aj,ajk->ak", moments.means[:, :-1], maps)
    origins[:, len(factor) :] = -np.diag(moments.sizes**-0.5)
    roots = np.sqrt(weights.sum(axis=0))
    found = np.zeros(z.n)
    for rows in _batches(clusters, np.flatnonzero(roots)):
        u = np.empty((*rows.shape, maps.shape[2]))
        for own, to_u, origin in zip(weights[:, rows] > 0, maps, origins, strict=True):
            u[own] = z.take(rows[own]).times(to_u.T).T - origin
        u *= roots[rows, None]
        e = (roots[rows] * residuals[rows])[..., None]
        turned = u.swapaxes(1, 2)
        eye = (1 + 1e-10) * np.eye(min(u.shape[1:]))  # a cluster may be a whole arm
        if len(eye) == rows.shape[1]:
            e = np.linalg.solve(eye - u @ turned, e)
        else:
            e += u @ np.linalg.solve(eye - turned @ u, turned @ e)
        found[rows] = e[..., 0] / roots[rows]
    return found


def _batches(clusters: Array, rows: Array) -> Iterator[Array]:
    """Yield some rows as whole clusters of one size, of shape (clusters, size)."""
    rows = rows[np.argsort(clusters[rows], kind="stable")]
    sizes = np.bincount(clusters[rows])[clusters[rows]]
    for size in np.unique(sizes):
        alike = rows[sizes == size].reshape(-1, size)
        yield from np.array_split(alike, min(len(alike), 1 + alike.size // 2048))
