"""One process of a test of cores, devices and hosts. It prints its results as JSON.

Usage: worker.py METHODS [PORT PROCESS [CHECKPOINT]]
"""

import json
import os
import sys

import jax

import jaxcrn as crn
from benchmarks.cases import CASES


def join(port, process):
    address = f"127.0.0.1:{port}"
    # No collective is used, and setting them up would listen on the host's own address.
    jax.config.update("jax_cpu_collectives_implementation", None)
    jax.distributed.initialize(
        address, 2, process, coordinator_bind_address=address, cluster_detection_method="deactivate"
    )


def paths_in_parts(network, process):
    """Streams a run, continues its part, and tries calls that the hosts must not simply share."""
    part = crn.simulate(network, [1, 3], 3001, seed=1, output="paths.npz")
    crn.simulate(network, [1, 3], 3001, seed=1, output="paths.csv")
    found = {"first": part.first, "counts": part.counts.tolist()}
    found["later"] = crn.simulate(network, [4], start=part, seed=1).counts.tolist()
    found["own"] = crn.simulate(network, [1, 3], 3001, seed=process).counts.tolist()
    failing = {
        "clash": {"seed": process, "output": "clash.npz"},
        "fault": {"parameters": {"b": [4.0] * 3000 + [1e5]}, "max_steps": 1000},
    }
    for name, options in failing.items():
        try:
            crn.simulate(network, [1, 3], 3001, **options)
        except crn.Error as error:
            found[name] = str(error)
    return found


def main(methods, port=None, process=None, checkpoint=None):
    case = CASES["birth_death_square"]
    if port:
        join(port, int(process))
    if checkpoint:
        from jaxcrn._runtime import hosts

        hosts.PATIENCE = 5
        try:
            case.hessian(method=methods, samples=10**10, timeout=240, checkpoint=checkpoint)
        except crn.SimulationError as error:
            print(error, flush=True)
            os._exit(2)  # JAX would wait for the dead process before it shuts down
    results = {"counts": crn.simulate(case.network, [1, 3], 3001, seed=1).counts.tolist()}
    if port:
        results["parts"] = paths_in_parts(case.network, int(process))
    for method in methods.split(","):
        goal = {"rtol": 0.008} if method == "tree" else {"samples": 3001}
        found = case.hessian(method=method, seed=1, **goal)
        results[method] = [found.samples, found.steps, *found.value.ravel(), *found.stderr.ravel()]
    print(json.dumps(results))


if __name__ == "__main__":
    main(*sys.argv[1:])
