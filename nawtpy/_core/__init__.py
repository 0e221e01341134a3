"""The numerical core: NumPy arrays in and out, and no pandas or statsmodels.

Matrices hold one variable per row, shape (k, n), so that each variable is
contiguous. With bootstrap replicates, arrays gain a leading axis. The solver takes an
ordinary fit as a batch of one.
"""
