"""Matrices, sums over their rows, and rows that are not in memory.

This folder and those up to `_balance` are the numerics: NumPy arrays in and out, and no
pandas or statsmodels. Matrices hold one variable per row, shape (k, n), so that each
variable is contiguous. With bootstrap replicates, arrays gain a leading axis. Newton's
method takes an ordinary fit as a batch of one.
"""
