"""A design matrix made safe to compute with: full rank and well conditioned."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from scipy import linalg

from .arrays import Array, chunks

# Above this condition number of the unit-diagonal Gram matrix, sums over the raw
# columns would cost digits, and a whitened copy is worth its memory.
_WHITEN_ABOVE = 100.0
# Above this one, a Cholesky factor is too rough to judge the rank by.
_QR_ABOVE = 1e8
# A column is redundant when earlier ones leave less than this share of its
# spread (R's tolerance), or nothing beyond rounding error in its size.
_OF_SPREAD, _OF_SIZE = 1e-7, 1e-12


@dataclass(frozen=True)
class Design:
    """The independent columns of a matrix, in coordinates fit for sums.

    The *raw* coefficients belong to the matrix's kept columns, the *working*
    ones to `columns`; both give the same linear predictor.
    """

    columns: Array
    #: Positions of the independent columns in the matrix.
    kept: Array
    #: One row per redundant column: a combination of all columns that is zero.
    null: Array
    #: Upper triangular; `whitener.T @ columns` has unit weighted mean square.
    whitener: Array
    #: Maps working coefficients to raw ones; None where they are the same.
    basis: Array | None
    #: The largest absolute value in each working column.
    reach: Array

    @classmethod
    def build(cls, x: Array, weights: Array) -> Design:
        """Analyse x, shape (k, n), on the rows that have positive weight."""
        gram, reach = np.zeros((len(x), len(x))), np.zeros(len(x))
        for rows in chunks(x.shape[1]):
            block = x[:, rows]
            gram += (block * weights[rows]) @ block.T
            reach = np.maximum(reach, np.maximum(block.max(1), -block.min(1)))
        total = weights.sum()
        condition = _condition(gram)
        if condition < _QR_ABOVE:
            factor = np.linalg.cholesky(gram / total).T
            kept, null = np.arange(len(x)), np.empty((0, len(x)))
        else:
            factor, kept, null = _independent(_triangle(x, weights / total))
        whitener = _inverse(factor)
        if condition < _WHITEN_ABOVE:
            return cls(x, kept, null, whitener, None, reach)
        transform = np.zeros((len(kept), len(x)))
        transform[:, kept] = whitener.T
        columns = transform @ x
        reach = np.maximum(columns.max(1), -columns.min(1))
        return cls(columns, kept, null, np.eye(len(kept)), whitener, reach)

    def __len__(self) -> int:
        return len(self.kept)

    @property
    def dropped(self) -> Array:
        """Positions of the redundant columns, in the order of `null`."""
        return np.delete(np.arange(self.null.shape[1]), self.kept)

    def take(self, rows: Array) -> Design:
        """Return some rows, in the same coordinates."""
        return replace(self, columns=self.columns.take(rows, axis=1))

    def to_raw(self, working: Array) -> Array:
        """Convert coefficients, laid along the first axis."""
        return working if self.basis is None else self.basis @ working

    def to_working(self, raw: Array) -> Array:
        if self.basis is None:
            return raw
        return linalg.solve_triangular(self.basis, raw, check_finite=False)

    def invert(self, matrix: Array) -> Array:
        """Invert a sum of outer products of the columns, whatever their scales."""
        w = self.whitener
        return w @ np.linalg.inv(w.T @ matrix @ w) @ w.T


def _inverse(triangle: Array) -> Array:
    # Pivoting never moves a row of an upper triangular matrix, so this is back
    # substitution, which does not mind the columns' scales.
    return np.linalg.inv(triangle)


def _condition(gram: Array) -> float:
    size = np.sqrt(np.diag(gram))
    if not (np.isfinite(gram).all() and size.all()):
        return np.inf
    values = np.linalg.eigvalsh(gram / size / size[:, None])
    return values[-1] / values[0] if values[0] > 0 else np.inf


def _triangle(x: Array, weights: Array) -> Array:
    """Return R of the weighted matrix's QR decomposition, a chunk at a time."""
    triangle: Any = np.zeros((len(x), len(x)))
    for rows in chunks(x.shape[1]):
        block = x[:, rows] * np.sqrt(weights[rows])
        triangle = np.linalg.qr(np.vstack([triangle, block.T]), mode="r")
    return triangle


def _independent(triangle: Array) -> tuple[Array, Array, Array]:
    """Keep each column that the kept ones before it do not span."""
    k = len(triangle)
    size = np.linalg.norm(triangle, axis=0)
    # What the first column, as a rule the intercept, leaves of each other one.
    spread = np.linalg.norm(triangle[1:], axis=0)
    tolerance = np.maximum(_OF_SPREAD * spread, _OF_SIZE * size)
    axes, factor = np.zeros((k, k)), np.zeros((k, k))
    kept: list[int] = []
    for j in range(k):
        rank, rest = len(kept), triangle[:, j].copy()
        for _ in range(2):  # Gram-Schmidt needs a second sweep to stay orthogonal.
            along = axes[:rank] @ rest
            rest -= along @ axes[:rank]
            factor[:rank, j] += along
        length = np.linalg.norm(rest)
        if length > tolerance[j]:
            axes[rank], factor[rank, j] = rest / length, length
            kept.append(j)
    factor = factor[: len(kept)]
    dropped = np.setdiff1d(np.arange(k), kept)
    null = np.eye(k)[dropped]
    null[:, kept] = -(_inverse(factor[:, kept]) @ factor[:, dropped]).T
    null[np.abs(null) * size < _OF_SPREAD * size[dropped, None]] = 0.0
    return factor[:, kept], np.array(kept, dtype=int), null
