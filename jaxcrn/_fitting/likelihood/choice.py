"""Decides whether a fit can have the likelihood, and in which parameters it has derivatives."""

from jaxcrn._fitting import parameters
from jaxcrn._fitting.likelihood.total import Likelihood
from jaxcrn._sampling.allowance import WORK_IN_A_SECOND

# The work that `auto` allows the first value and gradient. A fit takes some tens of those. The
# moments of a followed system tell little, so its likelihood is worth more.
AFFORDABLE = {"cells": 10 * WORK_IN_A_SECOND, "paths": 30 * WORK_IN_A_SECOND}


def undifferentiable(likelihood: Likelihood, minds_ties: bool = False) -> dict[str, str]:
    """For each shared parameter in which it has no derivative, the reason: "it ...".

    The master equation takes second derivatives across corners in time, which samplers cannot, so
    only what forbids a first derivative counts.
    """
    return likelihood.rigid | parameters.blocked(likelihood.data, 1, minds_ties)
