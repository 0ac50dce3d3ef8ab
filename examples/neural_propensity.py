"""Learns an unknown feedback law with a small neural network, trained by optax."""

import jax
import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np
import optax

import jaxcrn as crn

TIMES = [0.25, 0.5, 1, 2, 4]
# The chance that the count is at most 1, 3, 5, ...: a coarse form of the whole distribution.
OBSERVABLES = [f"X <= {count}" for count in range(1, 10, 2)]


def true_law(count):
    return 20 / (1 + (count / 6) ** 2)


def learned_law(count, p):
    return 10 * jax.nn.softplus(jnp.tanh(p["slope"] * count / 10 + p["offset"]) @ p["weight"])


def with_birth(law, parameters):
    reactions = [crn.Reaction("-> X", propensity=law), crn.Reaction("X ->", rate=1)]
    return crn.Network({"X": 0}, parameters, reactions)


truth = with_birth(lambda x, p: true_law(x["X"]), {})
data = crn.mean(truth, OBSERVABLES, TIMES, samples=50_000, seed=0).value

weights = {
    "slope": jnp.linspace(0.5, 2, 4),
    "offset": jnp.linspace(-1, 0, 4),
    "weight": jnp.zeros(4),
}
model = with_birth(lambda x, p: learned_law(x["X"], p), weights)
# With so many outputs and so few samples, `tree` is quicker than fitting a guide for each.
predict = crn.expectation(model, OBSERVABLES, TIMES, samples=256, method="tree")
optimizer = optax.adam(optax.cosine_decay_schedule(0.1, 300))


def loss(weights, key):
    """The square of one estimate would be biased by its variance. Two independent ones are not."""
    one, other = jax.random.split(key)
    gap = predict(jax.lax.stop_gradient(weights), other) - data
    return jnp.sum((predict(weights, one) - data) * gap)


def train(carry, key):
    weights, state = carry
    value, gradient = jax.value_and_grad(loss)(weights, key)
    updates, state = optimizer.update(gradient, state)
    return (optax.apply_updates(weights, updates), state), value


keys = jax.random.split(jax.random.key(0), 300)
(trained, _), losses = jax.lax.scan(train, (weights, optimizer.init(weights)), keys)
print(f"The loss fell from {losses[0]:.3f} to {losses[-50:].mean():.4f}.")

counts = np.arange(12.0)
figure, (left, right) = plt.subplots(1, 2, figsize=(9, 3.4), layout="constrained")
left.plot(losses)
left.set(xlabel="step", ylabel="loss (an unbiased estimate)")
right.plot(counts, true_law(counts), "k", label="true")
right.plot(counts, [learned_law(n, weights) for n in counts], ":", label="before training")
right.plot(counts, [learned_law(n, trained) for n in counts], "o", label="learned")
right.set(xlabel="count of X", ylabel="birth propensity")
right.legend(frameon=False)
figure.savefig("neural_propensity.png", dpi=100)
print("Wrote neural_propensity.png")
