"""Means of published models against bngsim (.net) and libRoadRunner (SBML), on unedited files."""

import re
import warnings
from pathlib import Path

import numpy as np

import jaxcrn as crn
from benchmarks import peers, report

# An end time at which much has happened and a path is still short, by part of the file's name.
_ENDS = {
    "0012": 10,
    "0035": 1,
    "0091": 0.5,
    "0188": 3500,
    "0344": 2,
    "0478": 0.5,
    "0483": 10,
    "0507": 5,
    "multistate": 0.5,
    "multisite2": 0.1,
    "egfr_net": 0.01,
    "catalysis": 0.01,
    "gene_bursts": 3600,
    "gene_expr": 20_000,
    "time_dependent": 3,
}


def _theirs(path: Path, species: list[str], end: float, samples: int) -> np.ndarray:
    if path.suffix == ".net":
        import bngsim

        simulator = bngsim.Simulator(bngsim.Model.from_net(str(path)), method="ssa")
        return peers.bngsim_counts(simulator, end, samples, seed=1)
    return peers.roadrunner_on(path.read_text("utf-8"), species, end)(samples, 1)


def _row(path: Path) -> list[object]:
    network = crn.load(path)
    name = re.sub(r"BIOMD0000000(\d+).*", r"BioModels \1", path.name)
    end = next(end for part, end in _ENDS.items() if part in path.name)
    samples = 60 if "egfr" in path.name else 400
    ours = crn.simulate(network, [end], 4 * samples, seed=1, progress=False).counts[:, 0]
    try:
        theirs = _theirs(path, list(network.species), end, samples)
    except Exception as error:  # whatever the peer raises for a model that it does not take
        return [name, end, f"the peer refuses it ({type(error).__name__})"]
    # Pooling, and one count's worth of variance, keep a rare species from seeming far off.
    variance = np.vstack([ours, theirs]).var(axis=0) + 1 / samples
    errors = np.sqrt(variance * (1 / len(ours) + 1 / len(theirs)))
    gaps = abs(ours.mean(axis=0) - theirs.mean(axis=0)) / errors
    return [name, end, f"{gaps.max():.1f} over {len(gaps)} species"]


def main(write: bool) -> None:
    warnings.simplefilter("ignore")
    paths = sorted([*report.SHARED.glob("models/*.xml"), *report.SHARED.glob("models/*.net")])
    table = report.table(["", "time", "largest gap"], report.shown(map(_row, paths)))
    report.publish("agreement", table, write=write)
