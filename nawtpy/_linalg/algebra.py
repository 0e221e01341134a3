"""NumPy's matrix routines. On one small matrix its checks take longer than LAPACK does."""

from __future__ import annotations

import numpy as np
from scipy.linalg import lapack

from .arrays import Array

# SciPy has threads of its own, which would compete with NumPy's on larger matrices.
_SMALL = 32


def eigen(matrices: Array) -> tuple[Array, Array]:
    """Return the ascending eigenvalues and the axes of each of some symmetric matrices."""
    if len(matrices) == 1 and 0 < matrices.shape[1] <= _SMALL:
        values, axes, failed = lapack.dsyev(matrices[0], lower=True)
        if not failed:
            return values[None], axes[None]
    return np.linalg.eigh(matrices)


def inverse(matrix: Array) -> Array:
    """Pivoting leaves an upper triangle as it is, so there the scales do not matter."""
    if 0 < len(matrix) <= _SMALL:
        *_, found, failed = lapack.dgesv(matrix, identity(len(matrix)))
        if not failed:
            return found
    return np.linalg.inv(matrix)


def root(matrix: Array) -> Array:
    """Return the upper triangle R of a positive definite matrix R'R."""
    if 0 < len(matrix) <= _SMALL:
        found, failed = lapack.dpotrf(matrix.T)
        if not failed:
            return found
    return np.linalg.cholesky(matrix).T


def eigenvalues(matrix: Array) -> Array:
    if 0 < len(matrix) <= _SMALL:
        values, _, failed = lapack.dsyev(matrix, compute_v=False, lower=True)
        if not failed:
            return values
    return np.linalg.eigvalsh(matrix)


_IDENTITY = np.eye(_SMALL)
_IDENTITY.flags.writeable = False


def identity(size: int) -> Array:
    """It must not be changed."""
    return _IDENTITY[:size, :size] if size <= _SMALL else np.eye(size)
