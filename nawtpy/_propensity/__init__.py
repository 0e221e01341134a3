"""Estimands, methods, the rows of a study, and its fitted propensity models."""
