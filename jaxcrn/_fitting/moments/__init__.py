"""Least squares on means and second moments, which are estimated from sample paths."""
