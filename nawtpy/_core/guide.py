"""Guided balance: learn from the outcome how much each curve matters, and balance it so.

A ridge regression on a wide basis gives each column a prior variance. The weights then
penalise each column's coefficient by the inverse of that variance, so they spend
precision only on imbalances that could bias the effect (Kallus, 2020). Nothing here
depends on the order of the rows, columns or arms, or on any units.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from itertools import combinations, compress

import numpy as np

from .arrays import Array, chunks
from .design import Design
from .guide_ridge import Moments, Prior, left_out, posterior, tune, with_needed
from .guide_terms import LINE, Term, evaluate, search
from .kernel import Basis, feature_offsets
from .matrix import Matrix
from .penalty import Standardiser, penalised_design

#: The default penalty, times the number of rows.
PENALTY = 2.0
# Over the noise variance: the least prior variance that the weights give the model's own
# columns together, and the one they give an arm's fitted outcome.
_OWN_COLUMNS, _FITTED = 120.0, 36.0
# How many of the most relevant columns get squares and differences between arms, are
# searched for terms, and are multiplied in pairs.
_LEADING, _SEARCHED, _PAIRED = 40, 20, 10
# How many features the kernel has, and how many of them may differ between arms.
_KERNEL, _DIFFERING = 100, 60
# The search for terms sees at most this many rows.
_SEARCH_ROWS = 6000
# In terms, a column counts as no further than this many standard deviations from its mean.
_FURTHEST = 6.0
# The greatest multiplier of the ridge, which leaves a column all but unbalanced.
_IGNORED = 1e7


@dataclass(frozen=True)
class Columns:
    """The regression's columns: the model's own, the basis's features, and the terms."""

    #: To a variance of 1, or for a column with two values to a range of 2.
    scaling: Standardiser
    basis: Basis
    #: The positions of the terms' variables, ascending, and their means.
    variables: Array
    centre: Array
    terms: Sequence[Term]
    #: Which of the features and terms are in use; None for all.
    kept: Array | None = None

    @classmethod
    def additive(cls, x: Matrix, s: Array) -> Columns:
        """Return the model's own columns, and the cosines of those that can curve."""
        basis, standard = Basis.additive(x, s), Standardiser.standard(x, s)
        (low, high), curved = x.extremes, [j for j, _, _ in basis.ranks]
        scale = np.divide(2.0, high - low, out=np.zeros(len(x)), where=standard.scale > 0)
        scale[curved] = standard.scale[curved]
        return cls(
            replace(basis.scaling, scale=scale), basis, np.empty(0, int), np.empty(0), []
        )

    @property
    def owners(self) -> Array:
        """Which of the model's columns each of those, and then each cosine, is made of."""
        curved = np.array([j for j, _, _ in self.basis.ranks], int)
        return np.r_[np.arange(len(self.scaling.scale)), curved.repeat(self.basis.waves)]

    def standardised(self, x: Matrix) -> Array:
        z = x.select(self.variables).to_array() - self.centre[:, None]
        z *= self.scaling.scale[self.variables, None]
        return z.clip(-_FURTHEST, _FURTHEST, out=z)

    def features(self, x: Matrix) -> Array:
        found = np.vstack(
            [self.basis.features(x), evaluate(self.terms, self.standardised(x))]
        )
        return found if self.kept is None else found[self.kept]

    def __call__(self, x: Matrix) -> Matrix:
        own = x.shifted(self.scaling.centre).scale_columns(self.scaling.scale)
        return own.with_dense(np.vstack([own.dense, self.features(x)]))


@dataclass(frozen=True)
class Guide:
    """What the outcome says about the columns. The outcome is in units of `unit`."""

    columns: Columns
    #: The codes of the groups that have an outcome.
    arms: Sequence[int]
    prior: Prior
    #: Each arm's regression, of shapes (arms,) and (arms, columns).
    intercepts: Array
    slopes: Array
    noise: float
    #: Each arm's mean outcome, and the outcome's standard deviation within arms.
    levels: Array
    unit: float
    #: For each of the model's columns, how much the outcome depends on it.
    relevance: Array

    @classmethod
    def learn(cls, x: Matrix, t: Array, s: Array, y: Array, arms: Sequence[int]) -> Guide:
        """Fit an additive regression, widen it where that says, and fit it again."""
        weights = _arm_weights(t, s, arms)
        y, levels, unit = _standardised(y, weights)
        columns = Columns.additive(x, s)
        relevance, rest = _screen(columns, x, weights, y)
        columns = _widened(columns, relevance, x, s, y)
        prior = _smooth_prior(columns, relevance, len(arms))
        found, loading = _proposals(columns, relevance, x, weights, rest)
        columns = replace(columns, terms=[*columns.terms, *found])
        moments = Moments.of(columns, x, weights, y)
        prior = tune(moments, with_needed(moments, tune(moments, prior), loading))
        intercepts, slopes, noise = posterior(moments, prior)
        used = np.union1d(np.arange(len(x)), prior.column)
        return cls(
            replace(columns, kept=used[len(x) :] - len(x)),
            [int(arm) for arm in arms],
            replace(prior, column=np.searchsorted(used, prior.column)),
            intercepts,
            slopes[:, used],
            float(noise),
            levels,
            unit,
            relevance,
        )

    def _features(self, x: Matrix) -> Array:
        """Return the regression's features, and then each arm's fitted outcome."""
        block, k = self.columns(x), len(x.dense)
        return np.vstack([block.dense[k:], block.times(self.slopes)])

    @property
    def _size(self) -> int:
        return self.slopes.shape[1] - len(self.relevance) + len(self.arms)

    def design(self, x: Matrix) -> Design:
        return penalised_design(x, self.columns.scaling, self._size, self._features)

    def offsets(self, x: Matrix, coefs: Array) -> Array:
        """Return what the features add to the linear predictors, a row per model."""
        return feature_offsets(x, coefs, self._size, self._features)

    def ridge(self, arms: Sequence[int], t: Array, s: Array) -> Array:
        """Return the ridge's multiplier for each column of the design.

        It is for a score model that reweights `arms`, and whose rows are those with an s.
        One arm's weights are in proportion to exp(z'b), where b minimises
        log sum exp(z'b) + PENALTY |b|^2 / (2 n), with n the arm's effective size. In
        the score model's objective, that is multiplied by the other side's share.
        """
        own, prior, scaling = np.isin(self.arms, arms), self.prior, self.columns.scaling
        variance = prior.by_column(prior.loading**2 * prior.variance, self.slopes.shape[1])
        variance, k = variance[own].mean(axis=0), len(scaling.scale)
        variance[:k] = np.maximum(
            variance[:k], _OWN_COLUMNS / max(int(np.sum(scaling.scale > 0)), 1)
        )
        variance = np.r_[variance, own * _FITTED / self.noise]
        members = s * (t == arms[0]) if len(arms) == 1 else s
        share = 1 - members.sum() / s.sum() if len(arms) == 1 else 1.0
        ridge = share * len(s) * np.square(members / members.sum()).sum()
        ridge = ridge / np.maximum(variance, 1 / _IGNORED)
        constants = np.flatnonzero((scaling.scale == 0) & (scaling.centre != 0))
        if not len(constants):
            return np.r_[ridge, 0.0]
        ridge[constants[0]] = 0.0
        return ridge

    def predictions(self, z: Matrix) -> Array:
        """Return each arm's fitted outcome, (arms, n), from the design's columns z."""
        slopes = np.pad(self.slopes, [(0, 0), (0, len(z) - self.slopes.shape[1])])
        return self.levels[:, None] + self.unit * (
            z.times(slopes) + self.intercepts[:, None]
        )

    def left_out(
        self, z: Matrix, t: Array, s: Array, y: Array, clusters: Array | None = None
    ) -> Array:
        """Return each row's residual from the fit without it, or without its cluster.

        The rows must be those learnt from, and those of no arm get 0. The columns and
        their variances are held fixed.
        """
        weights = _arm_weights(t, s, self.arms)
        residuals = np.where(weights > 0, y - self.predictions(z), 0.0).sum(axis=0)
        clusters = np.arange(z.n) if clusters is None else clusters
        return left_out(z, weights, self.prior, residuals, clusters)

    def bias(self, z: Matrix, gaps: Array) -> Array:
        """Return the biases left in the arms' means, as loadings on sources of variance 1.

        `gaps` is each arm's normalised weights less the target's, of shape (arms, n). An
        arm's bias is the sum of each coefficient times its column's imbalance, and the
        coefficients are independent under the prior.
        """
        each = z.sums(gaps)[:, self.prior.column] * self.prior.loading
        return self.unit * each * np.sqrt(self.noise * self.prior.variance)


def _arm_weights(t: Array, s: Array, arms: Sequence[int]) -> Array:
    """Return s on each arm's rows, (arms, n), adding up to Kish's effective sample size."""
    weights = (t == np.array(arms)[:, None]) * (s / s.max())
    return weights * (weights.sum() / np.square(weights).sum())


def _standardised(y: Array, weights: Array) -> tuple[Array, Array, float]:
    """Return y less its arm's mean and over its spread, those means, and that spread."""
    inside = weights > 0
    # From one of its own values, an outcome that is constant in an arm leaves exact zeros.
    origins = y[inside.argmax(axis=1)]
    apart = np.where(inside, y - origins[:, None], 0.0)
    means = np.sum(weights * apart, axis=1) / weights.sum(axis=1)
    y = np.sum(inside * (apart - means[:, None]), axis=0)
    largest = np.abs(y).max()
    if not largest > 0:
        return y, origins, 0.0
    unit = largest * np.sqrt(weights.sum(axis=0) @ (y / largest) ** 2 / weights.sum())
    return y / unit, origins + means, float(unit)


def _leading(columns: Columns, relevance: Array, most: int) -> Array:
    """Return some of the model's columns that vary, the most relevant first."""
    order = np.argsort(-relevance, kind="stable")
    return order[columns.scaling.scale[order] > 0][:most]


def _emphasis(columns: Columns, relevance: Array) -> Array:
    """Return each column's relevance over the mean relevance, plus a quarter."""
    count = np.count_nonzero(columns.scaling.scale)
    return np.round(count * relevance / max(relevance.sum(), 1e-9), 4) + 0.25


def _additive_prior(columns: Columns, curving: Array, arms: int) -> Prior:
    """Return the families of the lines, and of the cosines of the columns in `curving`."""
    owners, k = columns.owners, len(columns.scaling.scale)
    lines = np.flatnonzero(columns.scaling.scale)
    waves = k + np.flatnonzero(np.isin(owners[k:], curving))
    return Prior.join([Prior.shared(c, owners[c], arms) for c in (lines, waves)])


def _screen(columns: Columns, x: Matrix, weights: Array, y: Array) -> tuple[Array, Array]:
    """Fit a sum of one curve in each column, and return the columns' relevance.

    That is the standard deviation of a column's curve within arms. Also returned is the
    outcome less the curves of the columns that will not be searched for terms.
    """
    owners, moments = columns.owners, Moments.of(columns, x, weights, y)
    prior = _additive_prior(columns, owners, len(weights))
    slopes = posterior(moments, tune(moments, prior, prune=False))[1][0]
    gram = moments.grams.sum(axis=0)[:-1, :-1] * (owners == owners[:, None])
    squares = np.bincount(owners, slopes * (gram @ slopes), len(x))
    relevance = np.sqrt(np.maximum(squares, 0.0) / moments.sizes.sum())
    slopes[np.isin(owners, _leading(columns, relevance, _SEARCHED))] = 0.0
    curves = [columns(x.take(rows)).times(slopes) for rows in chunks(x.n, 4)]
    return relevance, y - np.concatenate(curves)


def _widened(columns: Columns, relevance: Array, x: Matrix, s: Array, y: Array) -> Columns:
    """Add the kernel, and the squares and then the products of the leading columns.

    Each of the kernel's coordinates is stretched by the root of its column's emphasis.
    """
    leading, basis = _leading(columns, relevance, _LEADING), columns.basis
    variables = np.sort(leading)
    lines = [(int(j), LINE, 0.0) for j in np.searchsorted(variables, leading)]
    curved = np.isin(leading, columns.owners[len(x) :])
    terms = [
        *([line] * 2 for line in compress(lines, curved)),
        *map(list, combinations(lines[:_PAIRED], 2)),
    ]
    scale = basis.coordinates.scale * np.sqrt(_emphasis(columns, relevance) / 1.25)
    basis = replace(basis, coordinates=replace(basis.coordinates, scale=scale))
    basis = replace(basis.with_kernel(x, np.round(np.e * y, 3), s, _KERNEL), wave_scale=1.0)
    return Columns(columns.scaling, basis, variables, x.sums(s / s.sum())[variables], terms)


def _smooth_prior(columns: Columns, relevance: Array, arms: int) -> Prior:
    """Return the families of the widened columns, with their first variances.

    The arms share lines, cosines, the kernel, squares and products. They may differ in
    the leading lines and cosines, in proportion to emphasis, and in the kernel.
    """
    owners, emphasis = columns.owners, _emphasis(columns, relevance)
    leading = _leading(columns, relevance, _LEADING)
    kernel = len(owners) + np.arange(len(columns.basis.mixing))
    terms = len(owners) + len(kernel) + np.arange(len(columns.terms))
    is_square = np.array([first == second for first, second in columns.terms], bool)
    families = [
        _additive_prior(columns, leading, arms),
        Prior.shared(kernel, 0 * kernel, arms),
        *(
            Prior.shared(c, c, arms, 1 / max(len(c), 1))
            for c in (terms[is_square], terms[~is_square])
        ),
        Prior.differing(kernel[:_DIFFERING], 0 * kernel[:_DIFFERING], arms),
        Prior.differing(
            leading, 0 * leading, arms, emphasis[leading] / emphasis[leading].sum()
        ),
    ]
    return Prior.join(families)


def _proposals(
    columns: Columns, relevance: Array, x: Matrix, weights: Array, y: Array
) -> tuple[list[Term], Array]:
    """Search the leading columns and the arms for terms.

    Returns the terms in the columns alone, and their loadings, of shape (arms, terms).
    The search settles ties by position, so each variable's sign, the arms' order and the
    rows' are first set by the data.
    """
    z = columns.standardised(x)
    order = np.searchsorted(columns.variables, _leading(columns, relevance, _SEARCHED))
    s = weights.sum(axis=0)
    rows = np.flatnonzero(s)
    generic = np.cos(y - s @ y / s.sum())
    rows = rows[np.argsort((generic * np.sqrt(s))[rows])][:: -(-len(rows) // _SEARCH_ROWS)]
    signs = np.where(z[order] @ (s * generic) < 0, -1, 1)
    marks = np.eye(len(weights))[np.argsort(weights @ generic)]
    searched = np.vstack(
        [z[order][:, rows] * signs[:, None], marks @ (weights[:, rows] > 0)]
    )
    found, k = search(searched, s[rows] / s[rows].mean(), y[rows]), len(order)
    of_arms = [[(j - k, shape, cut) for j, shape, cut in term if j >= k] for term in found]
    terms: list[Term] = [
        [
            (int(order[j]), int(shape * signs[j]), float(cut * signs[j]))
            for j, shape, cut in term
            if j < k
        ]
        for term in found
    ]
    return terms, evaluate(of_arms, marks).T
