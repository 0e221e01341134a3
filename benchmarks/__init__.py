"""Measurements of speed, coverage and agreement with the paper. See ./run."""
