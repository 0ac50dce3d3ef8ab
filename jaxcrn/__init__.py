"""Exact stochastic reaction networks in JAX, with unbiased gradients and Hessians.

    import jaxcrn as crn

    gene = crn.load("gene")  # an example; or the path of a file, or crn.Network(...)
    print(crn.simulate(gene, times=range(31), samples=1000))
    print(crn.hessian(gene, "P", time=30))

`mean` and `gradient` are like `hessian`. `fit` finds parameters from data, and `expectation` puts
a simulation under `jax.grad`.
"""

import importlib as _importlib
import typing as _typing

__version__ = "0.1.0"

__all__ = [
    "AccuracyWarning",
    "Distribution",
    "Error",
    "Estimate",
    "Event",
    "Exact",
    "FiniteDifference",
    "Firings",
    "FisherInformation",
    "Fit",
    "Guided",
    "LikelihoodRatio",
    "ModelError",
    "ModelWarning",
    "Network",
    "Paths",
    "PoissonPath",
    "Profile",
    "Reaction",
    "Series",
    "SimulationError",
    "Steady",
    "Tree",
    "distribution",
    "expectation",
    "fisher",
    "fit",
    "gradient",
    "hessian",
    "load",
    "log_likelihood",
    "mean",
    "simulate",
]

if _typing.TYPE_CHECKING:
    from jaxcrn._api import *
else:

    def __getattr__(name: str) -> object:
        # Names are imported on first use, so that `jaxcrn --help` does not wait for JAX.
        if name not in __all__:
            raise AttributeError(f"module 'jaxcrn' has no attribute {name!r}")
        return getattr(_importlib.import_module("jaxcrn._api"), name)

    def __dir__() -> list[str]:
        return [*__all__, "__version__"]
