"""Recovers four rates of gene expression from a CSV file of single cells, by their moments."""

import pandas as pd

import jaxcrn as crn

gene = crn.load("gene")

# A stand-in for an experiment: 400 cells, counted and discarded, at each of four times.
snapshots = [crn.simulate(gene, [time], 400, seed=time).to_pandas() for time in (1, 3, 8, 20)]
pd.concat(snapshots).to_csv("cells.csv")

guess = {"km": 6.0, "kp": 3.0, "gm": 0.75, "gp": 0.3}
# By default it would maximise the likelihood, which gives narrower intervals and takes longer.
result = crn.fit(gene, "cells.csv", objective="moments", parameters=guess, seed=0)
print(result)
print("The truth:", dict(gene.parameters))

result.plot().savefig("fit_from_csv.png", dpi=100)
print("Wrote fit_from_csv.png")
