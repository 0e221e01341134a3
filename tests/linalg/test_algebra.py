"""The short cuts for small matrices and long vectors, against NumPy's own routines."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

from nawtpy._linalg import algebra, arrays


@pytest.mark.parametrize("size", [1, 5, 40])
def test_matrix_routines(size):
    x = np.random.default_rng(0).standard_normal((size, 3 * size))
    matrix = x @ x.T
    (values,), (axes,) = algebra.eigen(matrix[None])
    assert_allclose(axes * values @ axes.T, matrix, atol=1e-11)
    assert_allclose(algebra.eigenvalues(matrix), np.linalg.eigvalsh(matrix))
    assert_allclose(algebra.root(matrix), np.linalg.cholesky(matrix).T, atol=1e-12)
    assert_allclose(algebra.inverse(x[:, :size]) @ x[:, :size], np.eye(size), atol=1e-10)
    for routine in (algebra.inverse, algebra.root):
        with pytest.raises(np.linalg.LinAlgError):
            routine(0 * matrix)


@pytest.mark.parametrize("shape", [(7,), (5000,), (3, 5000), (2, 30_000)], ids=str)
def test_sums_of_any_length(shape):
    x = 1 + np.random.default_rng(0).random(shape)
    assert_allclose(arrays.total(x), x.sum(axis=-1))
    assert_allclose(arrays.squares(x), (x**2).sum(axis=-1))
    x[..., -1] = np.inf
    assert_allclose(arrays.safe_exp(x), np.exp(x.clip(max=700)))
