"""Guided balance: learn from the outcome how much each curve matters, and balance it so.

A ridge regression on a wide basis gives each column a prior variance. The weights then
penalise each column's coefficient by the inverse of that variance, so they spend
precision only on imbalances that could bias the effect (Kallus, 2020). Nothing here
depends on the order of the rows, columns or arms, or on any units.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from itertools import combinations

import numpy as np
from scipy.linalg import helmert

from .arrays import Array, chunks
from .design import Design
from .guide_ridge import Moments, Prior, leverages, needed, posterior, tune
from .guide_terms import LINE, Term, evaluate, search
from .kernel import Basis, feature_offsets
from .matrix import Matrix
from .penalty import Standardiser, penalised_design

#: The default penalty, times the number of rows.
PENALTY = 0.5
# Over the noise variance: the least prior variance that the weights give the model's own
# columns together, and the one they give an arm's fitted outcome.
_OWN_COLUMNS, _FITTED = 30.0, 9.0
# How many of the most relevant columns get squares and differences between arms, are
# searched for terms, and are multiplied in pairs.
_LEADING, _SEARCHED, _PAIRED = 40, 20, 10
# How many of the kernel's features may differ between arms.
_DIFFERING = 60
# The search for terms sees at most this many rows.
_SEARCH_ROWS = 6000
# The squared z that a term needs, beside the smooth columns.
_BAR = 12.0
# In terms, a column counts as no further than this many standard deviations from its mean.
_FURTHEST = 6.0
# A coefficient is dropped if its prior variance is this share of its sampling variance.
_NEGLIGIBLE = 1e-3
# The greatest multiplier of the ridge, which leaves a column all but unbalanced.
_IGNORED = 1e7
# Rounds of updates to the prior variances, each time that columns join the regression.
_ROUNDS = 6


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
        weights = _arm_weights(t, s, arms)
        y, levels, unit = _standardised(y, weights)
        k, shared, contrasts = len(x), np.ones((1, len(arms))), _contrasts(len(arms))

        # An additive fit says which columns are relevant.
        basis = Basis.additive(x, s)
        low, high = x.extremes
        standard, curved = Standardiser.standard(x, s), [j for j, _, _ in basis.ranks]
        scale = np.divide(2.0, high - low, out=np.zeros(k), where=standard.scale > 0)
        scale[curved] = standard.scale[curved]
        scaling = Standardiser(basis.scaling.centre, scale)
        columns = Columns(scaling, basis, np.empty(0, int), np.empty(0), [])
        owner = np.r_[np.arange(k), np.repeat(curved, basis.waves)].astype(int)
        lines, waves = np.flatnonzero(scale), np.arange(k, len(owner))
        moments = Moments.of(columns, x, weights, y)
        additive = Prior.join(
            [Prior.family_of(c, owner[c], np.ones(len(c)), shared) for c in (lines, waves)]
        )
        additive = tune(moments, additive, _ROUNDS)
        slopes = posterior(moments, additive)[1][0]
        gram = moments.grams.sum(axis=0)[:-1, :-1] * (owner == owner[:, None])
        parts = np.bincount(owner, slopes * (gram @ slopes), k) / moments.sizes.sum()
        relevance = np.sqrt(np.maximum(parts, 0.0))
        emphasis = (
            np.round(relevance / max(relevance[lines].sum(), 1e-9) * len(lines), 4) + 0.25
        )

        # The leading columns get squares and products, and are searched for terms.
        leading = lines[np.argsort(-relevance[lines], kind="stable")][:_LEADING]
        variables = np.sort(leading)
        place = np.searchsorted(variables, leading)
        outside = np.where(np.isin(owner, leading[:_SEARCHED]), 0.0, slopes)
        rest = y - np.concatenate(
            [columns(x.take(r)).times(outside) for r in chunks(x.n, 4)]
        )
        columns = replace(columns, variables=variables, centre=standard.centre[variables])
        found, loading = _proposals(
            columns.standardised(x), place[:_SEARCHED], weights, rest
        )
        squares = [[(int(j), LINE, 0.0)] * 2 for j in place[np.isin(leading, curved)]]
        products = [
            [(int(i), LINE, 0.0), (int(j), LINE, 0.0)]
            for i, j in combinations(place[:_PAIRED], 2)
        ]
        stretched = basis.coordinates.scale * np.sqrt(emphasis / 1.25)
        basis = replace(basis, coordinates=replace(basis.coordinates, scale=stretched))
        basis = replace(basis.with_kernel(x, np.round(np.e * y, 3), s), wave_scale=1.0)
        columns = replace(columns, basis=basis, terms=[*squares, *products, *found])

        ends = np.cumsum([len(basis.mixing), len(squares), len(products), len(found)])
        kernel, *paired, proposed = np.split(len(owner) + np.arange(ends[-1]), ends[:-1])
        families = [additive, Prior.family_of(kernel, 0 * kernel, 1.0 + 0 * kernel, shared)]
        for c in paired:
            families.append(
                Prior.family_of(c, c, np.full(len(c), 1 / max(len(c), 1)), shared)
            )
        for c in (leading, waves[np.isin(owner[waves], leading[:_PAIRED])]):
            share = emphasis[owner[c]] / emphasis[np.unique(owner[c])].sum()
            families.append(Prior.family_of(c, 0 * c, share, contrasts))
        c = kernel[:_DIFFERING]
        families.append(Prior.family_of(c, 0 * c, np.ones(len(c)), contrasts))
        moments = Moments.of(columns, x, weights, y)
        prior = tune(moments, Prior.join(families), _ROUNDS)
        if found:
            c = proposed[needed(moments, prior, proposed, loading, _BAR)]
            families = [
                Prior.family_of(c, c, np.ones(len(c)), own) for own in (shared, contrasts)
            ]
            families = [replace(own, variance=10 * own.variance) for own in families]
            prior = Prior.join([prior, *families])
        prior = tune(moments, prior, _ROUNDS)

        # What is too small to matter is left out.
        spread = np.einsum("ajj->aj", moments.grams)[:, prior.column]
        size = prior.variance * np.sum(prior.loading**2 * spread, axis=0)
        alike = np.unique(
            prior.group * len(moments.grams[0]) + prior.column, return_inverse=True
        )[1]
        prior = prior.take(
            (np.bincount(alike, size)[alike] > _NEGLIGIBLE) | (prior.column < k)
        )
        intercepts, slopes, noise = posterior(moments, prior)
        used = np.union1d(np.arange(k), prior.column)
        return cls(
            replace(columns, kept=used[k:] - k),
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

    def _fitted(self, x: Matrix) -> Array:
        parts = [self.columns(x.take(rows)).times(self.slopes) for rows in chunks(x.n, 8)]
        return np.hstack([self.slopes[:, :0], *parts]) + self.intercepts[:, None]

    def predictions(self, x: Matrix) -> Array:
        """Return each arm's fitted outcome, of shape (arms, n)."""
        return self.levels[:, None] + self.unit * self._fitted(x)

    def left_out(self, x: Matrix, t: Array, s: Array, y: Array) -> Array:
        """Return each row's residual from the fit without it; 0 on rows of no arm.

        The rows must be those learnt from. The columns and their variances are held fixed.
        """
        weights = _arm_weights(t, s, self.arms)
        residuals = np.where(weights > 0, y - self.predictions(x), 0.0).sum(axis=0)
        return residuals / np.maximum(
            1 - leverages(self.columns, x, weights, self.prior), 1e-6
        )

    def bias(self, x: Matrix, gaps: Array) -> Array:
        """Return the biases left in the arms' means, as loadings on sources of variance 1.

        `gaps` is each arm's normalised weights less the target's, of shape (arms, n). An
        arm's bias is the sum of each coefficient times its column's imbalance, and the
        coefficients are independent under the prior.
        """
        imbalance = sum(self.columns(x.take(r)).sums(gaps[:, r]) for r in chunks(x.n, 8))
        each = np.asarray(imbalance)[:, self.prior.column] * self.prior.loading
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


def _contrasts(arms: int) -> Array:
    """Return orthonormal contrasts. Equal priors on them treat all the arms alike."""
    return helmert(arms) if arms > 1 else np.empty((0, 1))


def _proposals(
    z: Array, order: Array, weights: Array, y: Array
) -> tuple[list[Term], Array]:
    """Search some of the variables and the arms for terms.

    Returns the terms in z's variables alone, and their loadings, of shape (arms, terms).
    The search settles ties by position, so each variable's sign, the arms' order and the
    rows' are first set by the data.
    """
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
