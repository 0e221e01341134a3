"""The numerical core: NumPy arrays in and out, and no pandas or statsmodels.

Matrices hold one variable per row, shape (k, n), so that each variable is
contiguous. A leading axis, where there is one, runs over bootstrap replicates;
an ordinary fit is a batch of one.
"""
