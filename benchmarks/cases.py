"""The networks of cases.toml, with their exact answers."""

import tomllib
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

import jaxcrn as crn


@dataclass(frozen=True)
class Case:
    """`exact` is the mean, the gradient and the Hessian, or empty if they are not known."""

    network: crn.Network
    observable: str
    time: float
    exact: tuple[np.ndarray, ...]

    def hessian(self, **options: Any) -> crn.Estimate:
        return crn.hessian(self.network, self.observable, self.time, **options)

    def norm(self, hessian: Any, wrt: Sequence[str] | None = None) -> float:
        """The norm that `rtol` is measured in. It is written afresh, to check the package's own."""
        values = self.network.parameters
        units = np.array([values[name] or 1 / self.time for name in wrt or values])
        return float(np.linalg.norm(hessian * np.outer(units, units)))


def _case(entry: dict[str, Any]) -> Case:
    reactions = [crn.Reaction(equation, propensity=law) for equation, law in entry["reactions"]]
    network = crn.Network(entry["species"], entry["parameters"], reactions)
    exact = tuple(np.array(entry[key]) for key in ("mean", "gradient", "hessian") if key in entry)
    return Case(network, entry["observable"], entry["time"], exact)


_ENTRIES = tomllib.loads(Path(__file__).with_suffix(".toml").read_text(encoding="utf-8"))
CASES = {name: _case(entry) for name, entry in _ENTRIES.items()}
EXACT = [name for name, case in CASES.items() if case.exact]
