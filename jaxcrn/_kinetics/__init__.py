"""Propensities as JAX computations, with their derivatives and their ceilings."""
