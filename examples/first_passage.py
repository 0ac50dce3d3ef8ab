"""A cell commits once a protein reaches 60 copies. When is that, and which rates decide it?"""

import math

import matplotlib.pyplot as plt

import jaxcrn as crn

gene = crn.load("gene")
times = [time / 10 for time in range(251)]
paths = crn.simulate(gene, times, samples=10_000, until="P >= 60", seed=0)

# In log parameters, an entry is the change in the mean wait for a relative change in a rate.
waiting = crn.gradient(gene, "first(P >= 60)", time=math.inf, scale="log", seed=0)
print(waiting.mean, waiting, sep="\n\n")

figure, (a, b, c) = plt.subplots(1, 3, figsize=(12, 3.4), layout="constrained")
a.step(times, paths["P"][:8].T, where="post", linewidth=1)
a.set(title="Eight cells, until they commit", xlabel="time", ylabel="P")
b.hist(paths.stopped[paths.stopped < math.inf], bins=50, density=True)
b.axvline(waiting.mean.value, color="black", label=f"mean, {waiting.mean.value:.2f}")
b.set(title="First-passage times", xlabel="time", ylabel="density")
b.legend(frameon=False)
for panel in (a, b):
    panel.spines[["top", "right"]].set_visible(False)
waiting.plot(ax=c)
c.spines[["top", "right"]].set_visible(False)
figure.savefig("first_passage.png", dpi=80)
print("Wrote first_passage.png")
