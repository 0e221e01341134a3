"""The statsmodels-style classes, which read arguments and hand on, and the run of a fit."""
