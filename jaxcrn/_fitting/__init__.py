"""Estimates parameters from measured data, by the likelihood or by the method of moments."""
