"""A finished analysis, and the estimates and covariances that come of it."""
