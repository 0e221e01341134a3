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

from .._likelihood.penalty import Standardiser, feature_offsets, penalised_design
from .._linalg.arrays import Array, chunks
from .._linalg.design import Design
from .._linalg.matrix import Matrix
from .guide_ridge import ArmSums, Prior, left_out, posterior, tune, with_needed
from .guide_terms import LINE, GuideTerm, evaluate, search
from .kernel import Basis

#: The default penalty, times the number of rows.
PENALTY = 2.0
# Over the noise variance: the least prior variance that the weights give the model's own
# columns together, and the one they give an arm's fitted outcome.
_OWN_COLUMNS = 120.0
_FITTED = 36.0
# How many of the most relevant columns make terms, and are multiplied in pairs.
_LEADING = 20
_PAIRED = 10
# How many features the kernel has, and how many of them may differ between arms.
_KERNEL = 100
_DIFFERING = 60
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
    terms: Sequence[GuideTerm]
    #: Which of the features and terms are in use; None for all.
    kept: Array | None = None

    def standardised(self, x: Matrix) -> Array:
        z = x.select(self.variables).to_array() - self.centre[:, None]
        z *= self.scaling.scale[self.variables, None]
        return z.clip(-_FURTHEST, _FURTHEST, out=z)

    def features(self, x: Matrix) -> Array:
        terms = evaluate(self.terms, self.standardised(x))
        found = np.vstack([self.basis.features(x), terms])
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
        columns, prior, relevance, leading, rest = _additive(x, s, weights, y)
        columns, prior = _widened(columns, prior, relevance, leading, x, s, y)
        found, loading = _proposals(columns, leading, x, weights, rest)
        columns = replace(columns, terms=[*columns.terms, *found])
        moments = ArmSums.of(x, weights, y, columns)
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
        block = self.columns(x)
        k = len(x.dense)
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
        own = np.isin(self.arms, arms)
        prior = self.prior
        scaling = self.columns.scaling
        variance = prior.by_column(prior.loading**2 * prior.variance, self.slopes.shape[1])
        variance = variance[own].mean(axis=0)
        k = len(scaling.scale)
        least = _OWN_COLUMNS / max(len(np.flatnonzero(scaling.scale)), 1)
        variance[:k] = np.maximum(variance[:k], least)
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
        fitted = z.times(slopes) + self.intercepts[:, None]
        return self.levels[:, None] + self.unit * fitted

    def left_out(self, z: Matrix, t: Array, s: Array, y: Array, clusters: Array) -> Array:
        """Return each row's residual from the fit without its cluster; 0 off the arms.

        The rows must be those learnt from. The columns and their variances are held fixed.
        """
        weights = _arm_weights(t, s, self.arms)
        residuals = np.where(weights > 0, y - self.predictions(z), 0.0).sum(axis=0)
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


def _additive(
    x: Matrix, s: Array, weights: Array, y: Array
) -> tuple[Columns, Prior, Array, Array, Array]:
    """Fit a sum of one curve in each column, made of its line and its cosines.

    A column's relevance is the standard deviation of its curve within arms. The leading
    columns have the most of it, times their variance as scaled, so that the levels of a
    large category do not crowd out the rest. Last comes y less the other columns' curves.
    """
    basis = Basis.additive(x, s)
    standard = Standardiser.standard(x, s)
    (low, high) = x.extremes
    curved = [j for j, _, _ in basis.ranks]
    scale = np.divide(2.0, high - low, out=np.zeros(len(x)), where=standard.scale > 0)
    scale[curved] = standard.scale[curved]
    none = np.empty(0, int)
    columns = Columns(replace(basis.scaling, scale=scale), basis, none, none, [])
    owners = np.r_[np.arange(len(x)), np.repeat(curved, basis.waves)].astype(int)
    prior = Prior(none, np.empty((len(weights), 0)), none, none, none)
    for own in np.flatnonzero(scale), np.arange(len(x), len(owners)):
        prior = prior.plus(own, owners[own], 0.1)
    moments = ArmSums.of(x, weights, y, columns)
    prior = tune(moments, prior, prune=False)
    slopes = posterior(moments, prior)[1][0]
    gram = moments.grams.sum(axis=0)[:-1, :-1] * (owners == owners[:, None])
    squares = np.bincount(owners, slopes * (gram @ slopes), len(x))
    relevance = np.sqrt(np.maximum(squares, 0.0) / moments.sizes.sum())
    varying = np.flatnonzero(scale)
    claims = relevance[varying] * (scale[varying] / standard.scale[varying]) ** 2
    leading = varying[np.argsort(-claims, kind="stable")[:_LEADING]]
    slopes[np.isin(owners, leading)] = 0.0
    curves = [columns(x.take(rows)).times(slopes) for rows in chunks(x.n, 4)]
    return columns, prior, relevance, leading, y - np.concatenate(curves)


def _widened(
    columns: Columns,
    prior: Prior,
    relevance: Array,
    leading: Array,
    x: Matrix,
    s: Array,
    y: Array,
) -> tuple[Columns, Prior]:
    """Add a kernel, the leading columns' squares and products, and the arms' differences.

    The kernel stretches a column by the root of 0.2 + 0.8 relevance / mean relevance.
    The arms may differ in the leading columns' lines, and in the kernel.
    """
    basis = columns.basis
    variables = np.sort(leading)
    mean = max(relevance.sum(), 1e-9) / max(len(np.flatnonzero(columns.scaling.scale)), 1)
    scale = basis.coordinates.scale * np.sqrt(0.2 + 0.8 * np.round(relevance / mean, 4))
    basis = replace(basis, coordinates=replace(basis.coordinates, scale=scale))
    basis = replace(basis.with_kernel(x, np.round(np.e * y, 3), s, _KERNEL), wave_scale=1.0)
    lines = [(int(j), LINE, 0.0) for j in np.searchsorted(variables, leading)]
    curved = np.isin(leading, [j for j, _, _ in basis.ranks])
    terms = [[lines[j]] * 2 for j in np.flatnonzero(curved)]
    terms += map(list, combinations(lines[:_PAIRED], 2))
    kernel = len(x) + np.arange(sum(basis.waves), basis.size)
    for own in np.split(len(x) + basis.size + np.arange(len(terms)), [curved.sum()]):
        prior = prior.plus(own, own, 0.1 / max(len(own), 1))
    prior = prior.plus(kernel, 0, 0.1).plus(kernel[:_DIFFERING], 0, 0.1, differs=True)
    prior = prior.plus(leading, 0, 0.1 / max(len(leading), 1), differs=True)
    centre = x.sums(s / s.sum())[variables]
    return Columns(columns.scaling, basis, variables, centre, terms), prior


def _proposals(
    columns: Columns, leading: Array, x: Matrix, weights: Array, y: Array
) -> tuple[list[GuideTerm], Array]:
    """Search the leading columns and the arms for terms.

    Returns the terms in the columns alone, and their loadings, of shape (arms, terms).
    The search settles ties by position, so each variable's sign, the arms' order and the
    rows' are first set by the data.
    """
    order = np.searchsorted(columns.variables, leading)
    s = weights.sum(axis=0)
    z = columns.standardised(x)[order]
    rows = np.flatnonzero(s)
    generic = np.cos(y - s @ y / s.sum())
    # A sum this small is rounding error, as where half of each arm has a binary outcome.
    small = 1e-9 * s.sum()
    signs = np.where(z @ (s * generic) < -small, -1, 1)
    ranks = _ranks(weights @ generic, small)
    marks = np.eye(len(weights))[np.argsort(ranks, kind="stable")]
    arms = (marks @ (weights > 0)).argmax(axis=0)
    mixture = np.zeros(len(s))
    for factor, column in zip(signs * np.exp(np.arange(len(z)) / 20), z, strict=True):
        mixture += factor * column  # a matrix product may round equal rows differently
    # Rows that tie on their outcome and weight go by their variables, and then their arm.
    first = _ranks((generic * np.sqrt(s))[rows], 1e-13)
    rows = rows[np.lexsort([y[rows], arms[rows], mixture[rows], first])]
    rows = rows[:: -(-len(rows) // _SEARCH_ROWS)]
    searched = np.vstack([z[:, rows] * signs[:, None], marks @ (weights[:, rows] > 0)])
    found = search(searched, s[rows] / s[rows].mean(), y[rows])
    k = len(order)
    places = order.tolist()
    sign = signs.tolist()
    terms: list[GuideTerm] = [
        [(places[j], shape * sign[j], cut * sign[j]) for j, shape, cut in term if j < k]
        for term in found
    ]
    of_arms = [[(j - k, shape, cut) for j, shape, cut in term if j >= k] for term in found]
    return terms, evaluate(of_arms, marks).T


def _ranks(values: Array, rounding: float) -> Array:
    """Number the distinct values from 0, taking as one those within `rounding`."""
    order = np.argsort(values)
    ranks = np.zeros(len(values), int)
    ranks[order[1:]] = np.cumsum(np.diff(values[order]) > rounding)
    return ranks
