"""Cautions about a fit, and reasons for failure, in a researcher's words."""
