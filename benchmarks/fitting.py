"""Newton against Adam, and our gradient against stochastix's, in wall time on one core."""

import time
import warnings
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import optax

import jaxcrn as crn
from benchmarks import peers, recovery, report
from benchmarks.cases import CASES

_LEARNING_RATES = (0.03, 0.1, 0.3)
_PATIENCE = 12  # times Newton's own, after which Adam is stopped
_SECONDS = 4.0  # for each estimator of the gradient


def _optimizers() -> str:
    network = CASES["gene"].network
    options = {"parameters": recovery.far_start(network), "seed": 0, "progress": False}
    fit = partial(crn.fit, network, recovery.snapshots("gene", 0), objective="moments", **options)
    best = fit()
    _ = fit(optimizer=optax.adam(0.1), max_iterations=1)

    def arrival(result: crn.Fit) -> float:
        """When every parameter first came within a standard error of the best fit."""
        for step in result.history:
            gaps = {name: abs(step.parameters[name] - best.parameters[name]) for name in best.names}
            if all(gap < best.stderr[name] for name, gap in gaps.items()):
                return step.seconds
        return np.inf

    newton = arrival(fit())
    rows = [["Newton", f"{report.figure(newton)} s", ""]]
    for rate in _LEARNING_RATES:
        result = fit(optimizer=optax.adam(rate), timeout=_PATIENCE * newton, max_iterations=10**5)
        adam = arrival(result)
        cells = ["not there yet", f"over {_PATIENCE}×"]
        if adam < np.inf:
            cells = [f"{report.figure(adam)} s", f"{adam / newton:.1f}×"]
        rows.append([f"Adam, learning rate {rate}", *cells])
    return report.table(["", "reaches the fit in", "against Newton"], rows)


def _stochastix_estimators() -> dict[str, Any]:
    """Each takes a key, and gives one path's estimate of the gradient in log parameters."""
    import stochastix as stx

    case = CASES["gene"]
    theta = jnp.log(jnp.array(list(case.network.parameters.values())))
    most = int(1.1 * crn.simulate(case.network, [case.time], 2000, seed=0).events.max())

    def path(theta: Any, key: Any, solver: Any) -> tuple[Any, Any, Any]:
        model, start, order = peers.stochastix_network(case.network, jnp.exp(theta))
        results = stx.stochsimsolve(key, model, start, T=case.time, max_steps=most, solver=solver)
        return model, results, results.x[-1, order[1]]

    def score(theta: Any, key: Any) -> Any:
        _, results, value = path(jax.lax.stop_gradient(theta), key, stx.DirectMethod())
        model = peers.stochastix_network(case.network, jnp.exp(theta))[0]
        return jnp.sum(model.log_prob(results)) * (value - case.exact[0])  # the best baseline

    def relaxed(solver: Any) -> Any:
        return partial(jax.grad(lambda theta, key: path(theta, key, solver)[2]), theta)

    return {
        "REINFORCE": partial(jax.grad(score), theta),
        "Gumbel-softmax": relaxed(stx.DifferentiableDirect()),
        "Gumbel-softmax, temperature 0.3": relaxed(stx.DifferentiableDirect(0.3)),
        "DGA": relaxed(stx.DGA()),
    }


def _ours(method: str) -> tuple[np.ndarray, np.ndarray]:
    """The gradient in log parameters and its standard error, in the time allowed."""
    case = CASES["gene"]
    run = partial(crn.gradient, case.network, "P", case.time, method=method, scale="log")
    run = partial(run, seed=0, rtol=1e-9)
    run(timeout=0)
    pilots, _ = report.timed(partial(run, timeout=0))
    found = run(timeout=_SECONDS - pilots)
    return found.value, found.stderr


def _theirs(estimator: Any) -> tuple[np.ndarray, np.ndarray]:
    batch = jax.jit(jax.vmap(estimator))

    def draw(seed: int) -> np.ndarray:
        return np.asarray(batch(jax.random.split(jax.random.key(seed), 64)), float)

    draw(0)
    batches = []
    deadline = time.perf_counter() + _SECONDS
    while time.perf_counter() < deadline:
        batches.append(draw(1 + len(batches)))
    values = np.concatenate(batches)
    return values.mean(axis=0), values.std(axis=0) / np.sqrt(len(values))


def _gradients() -> str:
    case = CASES["gene"]
    exact = case.exact[1] * np.array(list(case.network.parameters.values()))

    def error(value: np.ndarray, stderr: np.ndarray) -> str:
        """The root-mean-square error: the noise, and any bias that shows above it."""
        share = max(np.linalg.norm(value - exact), np.linalg.norm(stderr)) / np.linalg.norm(exact)
        return report.figure(share) if np.isfinite(share) else "not finite"

    rows = [[f"jaxcrn, `{method}`", error(*_ours(method))] for method in ("auto", "tree")]
    for name, estimator in _stochastix_estimators().items():
        rows.append([f"stochastix, {name}", error(*_theirs(estimator))])
    return report.table(["", f"relative error after {_SECONDS:g} s"], rows)


def main(write: bool) -> None:
    report.use_cores(1)
    warnings.simplefilter("ignore")
    report.publish("fitting", _optimizers(), _gradients(), write=write)
