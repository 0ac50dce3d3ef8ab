"""Tunes a gene to make 50 proteins with a noise of 20%."""

import matplotlib.pyplot as plt

import jaxcrn as crn

MEAN, NOISE, TIME = 50, 0.2, 30

gene = crn.load("gene").replace(parameters={"km": 0.5, "kp": 25})

# Where the mean is on target, the second formula is the variance.
targets = {"P": MEAN, f"(P - {MEAN})^2": (NOISE * MEAN) ** 2}
result = crn.fit(gene, targets=targets, time=TIME, wrt=["km", "kp"], seed=0)
print(result)

figure, axes = plt.subplots(1, 2, figsize=(9, 3.4), sharex=True, sharey=True, layout="constrained")
for panel, title, network in zip(axes, ("Before", "After"), (gene, result.network), strict=True):
    paths = crn.simulate(network, [TIME], 20_000, seed=1)
    mean = paths["P"].mean()
    noise = paths["P"].std() / paths["P"].mean()
    paths.plot("P", ax=panel)
    panel.set(title=f"{title}: mean {mean:.1f}, noise {noise:.1%}", xlim=(0, 180))
    print(panel.get_title())
figure.savefig("tune_noise.png", dpi=100)
print("Wrote tune_noise.png")
