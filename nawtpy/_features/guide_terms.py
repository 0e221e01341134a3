"""Thresholds and interactions, and a greedy search for those that predict the outcome.

A term is a product of a few factors, each a simple shape of one variable. The search is
the forward pass of Friedman's (1991) adaptive regression splines, with steps among the
shapes, so that it finds the sharp corners that smooth columns cannot follow.
"""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
from scipy import sparse

from .._linalg.arrays import Array

#: A variable's position, a shape, and where that shape is cut.
GuideFactor = tuple[int, int, float]
GuideTerm = Sequence[GuideFactor]
#: The shapes. A step is 1 above its cut, and a ramp rises from there. Their negatives are
#: the same below the cut.
LINE, STEP, RAMP = 0, 1, 2

_BINS = 64
_MOST_TERMS = 28
_MOST_FACTORS = 4
# This many of the best candidates on the bins are judged on the rows.
_SHORTLIST = 12
# The search ends when no candidate has this squared z.
_BAR = 12.0
# A candidate must have this share of its sum of squares outside the terms so far.
_NEW = 1e-4
# The search ends once this many shortlists have had no winner.
_MISSES = 4
# After each term, only this many parents stay: 1, and those with the best candidates.
_PARENTS = 12


def _shaped(values: Array, shape: int, cut: Array | float) -> Array:
    if shape == LINE:
        return values
    beyond = values - cut if shape > 0 else cut - values
    return 1.0 * (beyond > 0) if abs(shape) == STEP else np.maximum(beyond, 0.0)


def evaluate(terms: Sequence[GuideTerm], z: Array) -> Array:
    """Return the terms' values, (terms, n), from the variables', (variables, n)."""
    values = np.ones((len(terms), z.shape[1]))
    for row, term in zip(values, terms, strict=True):
        for j, shape, cut in term:
            row *= _shaped(z[j], shape, cut)
    return values


def _cuts(values: Array, s: Array) -> Array:
    """Return points between neighbouring values, at about evenly spaced quantiles."""
    distinct, which = np.unique(values, return_inverse=True)
    if len(distinct) < 2:
        return np.empty(0)
    upper = np.cumsum(np.bincount(which, s)) / s.sum()
    # A little off the round shares and the midpoints, so rounding decides nothing.
    below = np.searchsorted(upper, np.arange(1, _BINS) / _BINS - 1e-9)
    below = np.unique(below.clip(max=len(distinct) - 2))
    return distinct[below] + 0.4999 * (distinct[below + 1] - distinct[below])


class _GuideFactors:
    """Every factor that a term may gain, as a function of its variable's bin.

    A sum over the rows of a factor times anything is then a sum over 64 bins.
    """

    def __init__(self, z: Array, s: Array):
        self.all: list[GuideFactor] = []
        self.tables: list[Array] = []
        marks = []
        for j, values in enumerate(z):
            cuts = _cuts(values, s)
            bins = np.searchsorted(cuts, values)
            marks.append(sparse.csr_array((np.ones(len(s)), (bins, np.arange(len(s))))))
            means = marks[-1] @ (s * values) / (marks[-1] @ s)
            shapes = [(STEP, cuts), (-STEP, cuts)]
            if len(cuts) > 1:
                knots = cuts[3:-3:4]
                shapes = [(LINE, np.zeros(1)), *shapes, (RAMP, knots), (-RAMP, knots)]
            self.all += [(j, shape, float(cut)) for shape, at in shapes for cut in at]
            table = np.vstack([_shaped(means, shape, at[:, None]) for shape, at in shapes])
            self.tables.append(np.array([table, table**2]))
        self.marks = sparse.vstack(marks, format="csc")
        self.ends = np.cumsum([table.shape[2] for table in self.tables])[:-1]

    def sums(self, values: Array, power: int = 1) -> Array:
        """Return the sums of factor^power times each column: (factors, columns)."""
        parts = zip(self.tables, np.split(self.marks @ values, self.ends), strict=True)
        return np.vstack([table[power - 1] @ part for table, part in parts])


def search(z: Array, s: Array, y: Array) -> list[GuideTerm]:
    """Return terms in the variables z, of shape (k, n), that predict y beyond a line.

    A candidate is a parent times one more factor. The parents are 1, each term so far,
    and each of those less one factor. With f the part of a candidate that the terms so far
    leave, and r the residuals, the candidates with the greatest (f'r)^2 / f'f make a
    shortlist. The winner has the greatest squared z, whose variance is the larger of
    f'f mean(r^2) and sum(f^2 r^2), so that a few wild outcomes do not make a term.

    Ties go to the earlier variable and the lower cut.
    """
    factors = _GuideFactors(z, s)
    root = np.sqrt(s)
    n = len(s)
    lines = np.vstack([np.ones(n), z]) * root
    axes, sizes, _ = np.linalg.svd(lines.T, full_matrices=False)
    axes = axes[:, sizes > 1e-6 * sizes[0]]
    residuals = root * y - axes @ (root * y @ axes)
    terms: list[GuideTerm] = []
    misses = 0
    parents: list[GuideTerm] = []
    # For each parent: its values times root, and by factor each candidate's f'r, f'f, and
    # the least f'f that is not rounding or binning error.
    values = np.empty((n, 0))
    along, left, least = np.empty((3, len(factors.all), 0))
    offered: list[GuideTerm] = [
        [],
        *([f] for f in factors.all if f[1] == LINE and f[0] < 4),
    ]
    while len(terms) < min(_MOST_TERMS, (n - axes.shape[1]) // 4) and factors.all:
        for parent in offered:
            if parent in parents or len(parent) == _MOST_FACTORS:
                continue
            own = (evaluate([parent], z) * root).T
            whole = factors.sums(own**2, 2)
            sums = factors.sums(np.c_[residuals, axes] * own)
            parents.append(parent)
            values = np.c_[values, own]
            along = np.c_[along, sums[:, 0]]
            left = np.c_[left, whole - np.square(sums[:, 1:]).sum(axis=1, keepdims=True)]
            least = np.c_[least, _NEW * whole + 1e-8]
        noise = max(residuals @ residuals / (n - axes.shape[1]), 1e-8)
        gains = np.where(left > least, along**2 / np.maximum(left, least), 0.0).ravel()
        # The slope settles ties, as between the two sides of one cut.
        gains *= 1 - 1e-3 * np.arange(len(gains)) / len(gains)
        best = np.flatnonzero(gains > _BAR * noise)
        best = np.sort(best[np.argsort(-gains[best])[:_SHORTLIST]])
        if not len(best):
            break
        pairs = zip(*np.unravel_index(best, left.shape), strict=True)
        shortlist = [sorted([*parents[p], factors.all[f]]) for f, p in pairs]
        whole = evaluate(shortlist, z) * root
        new = whole - whole @ axes @ axes.T
        squares = np.square(new).sum(axis=1)
        variances = np.maximum(squares * noise, new**2 @ residuals**2)
        is_new = squares > _NEW * np.square(whole).sum(axis=1)
        scores = is_new * (new @ residuals) ** 2 / np.maximum(variances, 1e-300)
        left.flat[best[scores <= _BAR]] = 0.0
        if not scores.max() > _BAR:
            offered = []
            misses = misses + 1
            if misses == _MISSES:
                break
            continue
        winner = np.flatnonzero(scores > scores.max() * (1 - 1e-6))[0]
        term = shortlist[winner]
        axis = new[winner] / np.sqrt(squares[winner])
        offered = [term, *(term[:i] + term[i + 1 :] for i in range(len(term)))]
        if any(own not in parents and len(own) < _MOST_FACTORS for own in offered):
            continue  # one of its neighbours may be better still
        promise = gains.reshape(left.shape).max(axis=0)
        kept = np.union1d(0, np.argsort(-promise, kind="stable")[:_PARENTS])
        parents = [parents[p] for p in kept]
        values = values[:, kept]
        along = along[:, kept]
        left = left[:, kept]
        least = least[:, kept]
        step = axis @ residuals
        shared = factors.sums(values * axis[:, None])
        along = along - step * shared
        left = left - shared**2
        residuals = residuals - step * axis
        axes = np.c_[axes, axis]
        terms = [*terms, term]
        offered = []
    return terms
