"""Newton against Adam, and our gradient against stochastix's, in wall time on one core."""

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
    fit = partial(crn.fit, network, recovery.snapshots("gene", 0), **options)
    best = fit()
    _ = fit(optimizer=optax.adam(0.1), max_iterations=1)

    def arrival(result: crn.Fit) -> float:
        """When every parameter first came within a standard error of the best fit."""
        near = (
            s
            for s in result.history
            if all(abs(x - best.parameters[n]) < best.stderr[n] for n, x in s.parameters.items())
        )
        return next((step.seconds for step in near), np.inf)

    newton = arrival(fit())
    rows = [["Newton", f"{report.figure(newton)} s", ""]]
    for rate in _LEARNING_RATES:
        adam = arrival(
            fit(optimizer=optax.adam(rate), timeout=_PATIENCE * newton, max_iterations=10**5)
        )
        cells = (
            [f"{report.figure(adam)} s", f"{adam / newton:.1f}×"]
            if adam < np.inf
            else ["not there yet", f"over {_PATIENCE}×"]
        )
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


def _gradients() -> str:
    case = CASES["gene"]
    exact = case.exact[1] * np.array(list(case.network.parameters.values()))

    def error(value: np.ndarray, stderr: np.ndarray) -> float:
        """The root-mean-square error: the noise, and any bias that shows above it."""
        return float(
            max(np.linalg.norm(value - exact), np.linalg.norm(stderr)) / np.linalg.norm(exact)
        )

    errors = {}
    for method in ("auto", "tree"):
        run = partial(
            crn.gradient,
            case.network,
            "P",
            case.time,
            method=method,
            scale="log",
            seed=0,
            rtol=1e-9,
        )
        run(timeout=0)
        found = run(timeout=_SECONDS - report.timed(partial(run, timeout=0))[0])
        errors[f"jaxcrn, `{method}`"] = error(found.value, found.stderr)
    for name, estimator in _stochastix_estimators().items():
        batch = jax.jit(jax.vmap(estimator))
        samples = []
        spent = 0.0
        while spent < _SECONDS:
            keys = jax.random.split(jax.random.key(len(samples)), 64)
            seconds, values = report.timed(
                lambda batch=batch, keys=keys: np.asarray(batch(keys), float)
            )
            spent += seconds * bool(samples)
            samples.append(values)
        values = np.concatenate(samples[1:])
        errors[f"stochastix, {name}"] = error(
            values.mean(axis=0), values.std(axis=0) / np.sqrt(len(values))
        )
    rows = [
        [name, report.figure(value) if np.isfinite(value) else "not finite"]
        for name, value in errors.items()
    ]
    return report.table(["", f"relative error after {_SECONDS:g} s"], rows)


def main(write: bool) -> None:
    report.use_cores(1)
    warnings.simplefilter("ignore")
    report.publish("fitting", _optimizers(), _gradients(), write=write)
