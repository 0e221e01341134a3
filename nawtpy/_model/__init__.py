"""The statsmodels-style classes: thin fronts that read arguments and hand on."""
