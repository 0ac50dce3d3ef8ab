"""Tells cells that were followed through time from snapshots whose labels merely repeat."""

from itertools import pairwise

import numpy as np

from jaxcrn._data.table import Table

_CLEARLY_ALIKE = 3.5  # standard errors


def are_followed(table: Table) -> bool:
    """Whether rows with one label resemble each other from one time to the next.

    Snapshots of different cells are often numbered 1, 2, 3 at every time too.
    """
    if table.subjects is None:
        return False
    for values in table.values.values():
        deviations = []
        for time in np.unique(table.times):
            rows = (table.times == time) & ~np.isnan(values)
            if rows.any() and values[rows].std() > 0:
                scores = (values[rows] - values[rows].mean()) / values[rows].std()
                deviations.append(
                    np.bincount(table.subjects[rows], scores, table.subjects.max() + 1)
                )
        products = np.array([earlier * later for earlier, later in pairwise(deviations)])
        if abs(products.sum()) > _CLEARLY_ALIKE * np.linalg.norm(products):
            return True
    return False
