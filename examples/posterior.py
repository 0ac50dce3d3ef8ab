"""Samples the posterior of two rates with NumPyro, from the exact likelihood of counted mRNA.

It needs `pip install "jaxcrn[posterior]"`.
"""

import jax
import matplotlib.pyplot as plt
import numpy as np
import numpyro
from numpyro.distributions import LogNormal
from numpyro.infer import MCMC, NUTS, init_to_value

import jaxcrn as crn

gene = crn.load("gene")

# A stand-in for an experiment: 60 cells at each of two times, with 30% of the molecules missed.
counts = [crn.simulate(gene, [time], 60, seed=time)["M"][:, 0] for time in (1, 8)]
data = {
    "time": np.repeat([1, 8], 60),
    "spots": np.random.default_rng(0).binomial(np.ravel(counts), 0.7),
}
observe = {"spots": "binomial(M, 0.7)"}

log_likelihood = crn.log_likelihood(gene, data, observe=observe)
best = crn.fit(gene, data, ["km", "gm"], observe=observe)


def model():
    rates = {name: numpyro.sample(name, LogNormal(0, 2)) for name in best.names}
    numpyro.factor("cells", log_likelihood(rates))


# The maximum gives the chain its start and its scales, so it needs little warming up.
errors = np.array([best.stderr[name] / best.parameters[name] for name in best.names])
scales = {best.names: best.correlation * np.outer(errors, errors)}
kernel = NUTS(
    model,
    init_strategy=init_to_value(values=dict(best.parameters)),
    dense_mass=[best.names],
    inverse_mass_matrix=scales,
    adapt_mass_matrix=False,
)
chain = MCMC(kernel, num_warmup=30, num_samples=200, progress_bar=False)
chain.run(jax.random.key(0))
chain.print_summary(0.95)
draws = chain.get_samples()

figure, panel = plt.subplots(figsize=(4.6, 3.4), layout="constrained")
panel.plot(draws["km"], draws["gm"], ".", alpha=0.5, label="posterior")
panel.plot(gene.parameters["km"], gene.parameters["gm"], "k+", markersize=14, label="truth")
panel.set(xlabel="transcription rate km", ylabel="decay rate gm")
panel.legend(frameon=False)
figure.savefig("posterior.png", dpi=100)
print("Wrote posterior.png")
