"""Places a piece's ridges where the guide of the piece after is steep, and along its slope there.

Going backward, that follows a threshold or a sharp switch as it smooths out.
"""

from typing import Any

import numpy as np

from jaxcrn._arrays import namespace

_GENTLEST = 1.6  # the least that a ridge's argument changes over one spread of the states
_STAGGER = 1.4  # how far the arguments are from zero at the states chosen, at random


def place(count: int, points: Any, later: Any, rates: Any) -> Any:
    """[ridge, 1 + variable], b and then w.

    Args:
        points: The variables at some states and their neighbours, [variable, 1 + jump, state].
        later: The later guide there, [output, 1 + jump, state].
        rates: [jump, state]
    """
    xp = namespace(points)
    constants = np.random.default_rng(0)  # the states are random enough
    later = later / (2 * later[:, 0].std(axis=1) + 1e-100)[:, None, None]
    steps = later[:, 1:] - later[:, :1]
    rates = rates / (rates.sum(axis=0).mean() + 1e-300)
    noise = xp.sqrt(xp.minimum(xp.sum(rates * steps**2, axis=1), 1e6))
    reach = xp.cumsum(noise + 0.1 * noise.mean(axis=1, keepdims=True) + 1e-100)
    chosen = xp.searchsorted(reach, (constants.permutation(count) + 0.5) / count * reach[-1])
    output, state = xp.divmod(chosen, noise.shape[1])

    # The slope is the direction that best explains the steps of the reactions that can fire.
    moves = (points[:, 1:] - points[:, :1])[..., state]
    weighted = moves * (rates / (rates.mean(axis=1, keepdims=True) + 1e-300) + 1e-9)[:, state]
    gram = xp.einsum("akr,bkr->rab", weighted, moves)
    floor = 1e-9 * xp.trace(gram, axis1=1, axis2=2)[:, None, None] + 1e-100
    pull = xp.einsum("akr,rk->ra", weighted, steps[output, :, state])
    slopes = xp.linalg.solve(gram + floor * np.eye(len(points)), pull[..., None])[..., 0]

    def spread(directions: Any) -> Any:
        return (directions @ points[:, 0]).std(axis=1, keepdims=True) + 1e-100

    # Some ridges are turned aside, less so where the guide is sharp. Their widths range from the
    # guide's own there to that of the states.
    steepness = spread(slopes)
    aside = constants.normal(size=slopes.shape)
    turn = np.exp(constants.uniform(-4, 1, (count, 1))) / xp.maximum(steepness, 1)
    directions = slopes / steepness + turn * aside / spread(aside)
    gain = _GENTLEST * (2.5 * xp.clip(2 * steepness, 1, 1e4)) ** constants.random((count, 1))
    directions = directions * gain / xp.maximum(spread(directions), 1e-3)
    offsets = _STAGGER * constants.normal(size=count) - xp.sum(
        directions.T * points[:, 0, state], 0
    )
    return xp.concatenate([offsets[:, None], directions], axis=1)
