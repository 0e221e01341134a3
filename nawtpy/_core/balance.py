"""Weighted statistics for comparing one covariate between two groups."""

from __future__ import annotations

import numpy as np

from .arrays import Array


def variance(x: Array, w: Array) -> float:
    """Return the weighted variance that divides by n - 1 under equal weights."""
    w = w / w.sum()
    shortfall = 1.0 - w @ w
    # Measured from a value in the group, a constant has a variance of exactly zero.
    x = x - x[np.argmax(w)]
    return float(w @ (x - w @ x) ** 2 / shortfall) if shortfall > 0 else np.nan


def ks_distances(x: Array, gaps: Array) -> Array:
    """Return the largest distance between two distribution functions.

    Each row of `gaps` is one group's normalised weights minus the other's.
    """
    order = np.argsort(x)
    ends_of_ties = np.append(np.diff(x[order]) != 0, True)
    return np.abs(np.cumsum(gaps[:, order], axis=1)[:, ends_of_ties]).max(axis=1)
