"""Checks the rows at time 0, which a fit does not use, against the model's start."""

from collections.abc import Collection, Mapping

import numpy as np

from jaxcrn._fitting.snapshots import has_cells
from jaxcrn._formats.table import Table
from jaxcrn._model.network import Network
from jaxcrn._symbolic.expression import Expr
from jaxcrn._symbolic.operators import compute
from jaxcrn._text import listing
from jaxcrn._verbs.simulate import simulate

_CLEARLY_OFF = 4  # standard errors
_SHARE_OFF = 0.1  # of a column's size, for means that have no errors


def start_conflict(
    network: Network, table: Table, columns: Mapping[str, Expr], fitted: Collection[str]
) -> str | None:
    """A warning if they contradict it. A column that follows a fitted parameter has no say."""
    conflicts = []
    for name, values in table.values.items():
        rows = (table.times == 0) & ~np.isnan(values)
        if not rows.any() or not columns[name].symbols.isdisjoint(fitted):
            continue
        start = _at_the_start(network, name, columns[name])
        seen = values[rows]
        if has_cells(table):  # which are fitted as exact counts
            slack = 0.0
        elif name in table.errors and table.errors[name][rows][0] >= 0:
            slack = _CLEARLY_OFF * table.errors[name][rows][0]
        else:
            slack = _SHARE_OFF * np.sqrt(np.nanmean(values**2))
        if abs(seen - start).max() > slack + 1e-3 * abs(start) * (name not in network.species):
            spread = f" ± {seen.std():.3g}" * bool(np.ptp(seen))
            conflicts.append(
                f"'{name}' is {seen.mean():.4g}{spread} there, and starts at {start:g}"
            )
    if not conflicts:
        return None
    return (
        f"the rows at time 0 contradict the model's start: {listing(conflicts, 4)}. A fit takes "
        "the start as known, so its values are biased. Set the start to match the data, with "
        "network.replace(species=...) or --set. If the cells differ at time 0, let the model run "
        "for a while before it, and add that while to the times."
    )


def _at_the_start(network: Network, name: str, formula: Expr) -> float:
    dynamics = network._dynamics
    if dynamics.resets:  # some may run at time 0
        return float(simulate(network, [0], seed=0, progress=False)[name][0, 0])
    return float(compute(formula, {**network.species, **dynamics.by_entry(network._theta)}))
