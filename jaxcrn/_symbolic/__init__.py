"""Formulas as trees: parsing, evaluating and analysing them. It knows nothing of networks."""
