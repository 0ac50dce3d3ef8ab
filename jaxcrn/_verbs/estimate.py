"""`mean`, `gradient` and `hessian`."""

from typing import Unpack

from numpy.typing import ArrayLike

from jaxcrn._calls import public, with_keywords
from jaxcrn._model.network import Network
from jaxcrn._results.estimate import Estimate
from jaxcrn._verbs.request import DEFAULTS, Options, Request
from jaxcrn._verbs.selection import Observables


@public
@with_keywords(DEFAULTS)
def mean(
    network: Network,
    observable: Observables,
    time: ArrayLike,
    **options: Unpack[Options],
) -> Estimate:
    """The expected value of an observable, with its standard error.

        crn.mean(gene, ["P", "P^2", "P > 50"], time=[5, 30], rtol=0.001)

    The arguments are those of `hessian`.
    """
    return Request(network, observable, time, 0, options).answer()


@public
@with_keywords(DEFAULTS)
def gradient(
    network: Network,
    observable: Observables,
    time: ArrayLike,
    **options: Unpack[Options],
) -> Estimate:
    """The gradient of an expected value in the parameters, with the mean.

        crn.gradient(gene, "P", time=30, wrt=["km", "gm"], scale="log")

    The arguments are those of `hessian`.
    """
    return Request(network, observable, time, 1, options).answer()


@public
@with_keywords(DEFAULTS)
def hessian(
    network: Network,
    observable: Observables,
    time: ArrayLike,
    **options: Unpack[Options],
) -> Estimate:
    """The Hessian of an expected value in the parameters, with the gradient and the mean.

        h = crn.hessian(gene, "P", time=30)
        h.value, h.stderr, h["km", "gm"].value, h.gradient, h.mean

    Args:
        network: The model.
        observable: A formula such as `"P"` or `"P > 100"`, or a JAX function of `x`. Or a list of
            them, or a dict of them by label. A formula may look at the whole path, through
            `ever(I > 9)`, `first(I == 0)`, `integral(P)` and `fired(reaction)`.
        time: A number, or an increasing list. Lists add leading axes, time first. The last may be
            `math.inf`, for the steady state.
        wrt: The names of parameters. By default, all that have a derivative.
        method: `"auto"`, the name of a method, or its settings, such as `Tree(stops=8)`.
        samples: Exactly this many, in place of a tolerance.
        rtol: Sample until ‖stderr‖ ≤ atol + rtol·‖value‖, each parameter axis scaled by that
            parameter. It is 0.01 by default.
        atol: See `rtol`.
        timeout: Seconds for the call, apart from compiling, after which it warns and returns what
            it has. It is 120 for a Hessian and else 60, or none if `samples` is given.
        scale: `"linear"`, or `"log"` for derivatives in log θ.
        parameters: Values in place of the network's own.
        start: Counts in place of the network's own, or `"steady"`, or a `Steady`.
        seed: An integer or a JAX key. By default a fresh one, which the result records.
        progress: Whether to show a bar. By default, on long runs in a terminal or notebook.
        checkpoint: A file to save to every few seconds, and to resume from.
        precision: `"double"`, or `"single"` for accelerators with slow doubles.
        max_steps: The most steps in one path. A longer one is an error.
    """
    return Request(network, observable, time, 2, options).answer()
