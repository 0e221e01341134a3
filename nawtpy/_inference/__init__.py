"""A finished analysis, and the covariance of its estimates: sandwich or bootstrap."""
