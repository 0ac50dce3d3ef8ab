"""A gene makes protein in bursts. What is its steady state, and how fast does a drug act?"""

import math

import matplotlib.pyplot as plt

import jaxcrn as crn

bursty = crn.Network(
    species={"P": 0},
    parameters={"frequency": 1.5, "size": 10, "decay": 0.5, "drug": 0.8},
    reactions=[
        crn.Reaction("-> geometric(size) P", rate="frequency * (1 - drug)"),
        crn.Reaction("P ->", rate="decay"),
    ],
)
untreated = bursty.replace(parameters={"drug": 0})
stationary = crn.distribution(untreated, "P", time=math.inf)
rates = ["frequency", "size", "decay"]
high = crn.gradient(untreated, "P > 50", time=math.inf, wrt=rates, scale="log")
print(high)

# The cells are at their untreated steady state when the drug arrives, at time 0.
before = crn.Steady(parameters={"drug": 0})
response = crn.mean(bursty, "P", time=[*range(9), math.inf], start=before)
print(response)

figure, panels = plt.subplots(1, 3, figsize=(12, 3.4), layout="constrained")
for result, panel in zip((stationary, high, response), panels, strict=True):
    result.plot(ax=panel)
    panel.spines[["top", "right"]].set_visible(False)
figure.savefig("steady_state.png", dpi=80)
print("Wrote steady_state.png")
