"""The master-equation solver, cold, beside the first release's.

Each question runs in a process of its own, with whichever jaxcrn is first on the path:
python -P benchmarks/master.py NAME MODELS.
"""

import json
import math
import resource
import sys
import time
from collections.abc import Iterator
from pathlib import Path
from typing import Any

_TITLES = {
    "tail": "The Hessian of `P > 110` on `gene`",
    "bursts": "The Hessian of the protein in `gene_bursts.net`",
    "doses": "A mean after 99 doses",
    "division": "A Hessian with bursts and 20 divisions",
    "stationary": "The stationary distribution of 100 mRNAs and 2,000 proteins",
    "large": "A mean on two million states",
}
_RELEASED = ("tail", "bursts", "doses")
_PATIENCE = 60  # seconds


def _network(crn: Any, species: Any, rates: Any, parameters: Any = None, **options: Any) -> Any:
    reactions = [crn.Reaction(equation, rate=rate) for equation, rate in rates.items()]
    return crn.Network(species, parameters, reactions, **options)


def _ask(crn: Any, name: str, models: str) -> tuple[float, float | None]:
    """A number from the answer, and what that should be if it has a closed form."""
    if name == "tail":
        return crn.hessian(crn.load("gene"), "P > 110", 30, method="exact").value[0, 0], None
    if name == "bursts":
        model = crn.load(f"{models}/gene_bursts.net")
        return crn.hessian(model, "Obs_Tot_Protein", 14400, method="exact").mean.value, None
    if name == "doses":
        doses = [crn.Event(f"time >= {n}", {"X": "X + 20"}) for n in range(1, 100)]
        model = _network(crn, {"X": 0}, {"X ->": 0.2}, events=doses)
        exact = sum(20 * math.exp(-0.2 * n) for n in range(1, 100))
        return crn.mean(model, "X", 100, method="exact").value, exact
    if name == "division":
        halving = crn.Event.every(1, {"P": "binomial(P, q)"}, first=1)
        values = {"k": 5, "b": 8, "q": 0.5}
        model = _network(crn, {"P": 0}, {"-> geometric(b) P": "k"}, values, events=[halving])
        return crn.hessian(model, "P", 20.5, method="exact").mean.value, 40 * (1.5 - 0.5**20)
    if name == "stationary":
        rates = {"-> M": 50, "M ->": 0.5, "M -> M + P": 4, "P ->": 0.2}
        found = crn.distribution(_network(crn, {"M": 0, "P": 0}, rates), "P", math.inf)
        assert found.method == "exact"
        return found.probability @ (found.values - 2000) ** 2, 2000 * (1 + 4 / 0.7)
    # Every one of its 126³ states can be reached, and none is unlikely enough to be left out.
    species = dict.fromkeys("ABC", "floor(uniform(0, 126))")
    model = _network(crn, species, {f"{name} ->": 1 for name in species})
    found = crn.mean(model, "A*B*C", 0.5, method=crn.Exact(max_states=2_100_000))
    return found.value, (62.5 * math.exp(-0.5)) ** 3


def _measure(name: str, models: str) -> dict[str, Any]:
    import jaxcrn as crn

    crn.load("gene")  # which imports JAX
    began = time.process_time()
    value, exact = _ask(crn, name, models)
    seconds = time.process_time() - began
    if exact is not None and not math.isclose(value, exact, rel_tol=1e-6):
        raise SystemExit(f"{name} gave {value}, and not {exact}")
    memory = 1024 * resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    return {"seconds": seconds, "bytes": memory, "value": float(value)}


def main(write: bool) -> None:
    from benchmarks import report
    from benchmarks.questions import release, run

    def measured(name: str, package: Path, limit: float) -> Any:
        _, output = run([__file__, name, str(report.SHARED / "models")], package, limit)
        return output and json.loads(output)

    def rows(old: Path) -> Iterator[list[str]]:
        for name, title in _TITLES.items():
            if name == "bursts" and not report.SHARED.is_dir():
                continue
            if not (ours := measured(name, report.ROOT, 300)):
                raise SystemExit(f"{name} failed")
            row = [title, report.figure(ours["seconds"]), f"{ours['bytes'] / 1e9:.1f}"]
            theirs = measured(name, old, _PATIENCE) if name in _RELEASED else None
            if not theirs:
                yield [*row, f"none in {_PATIENCE}" if name in _RELEASED else "", ""]
                continue
            if not math.isclose(ours["value"], theirs["value"], rel_tol=1e-6):
                raise SystemExit(f"the two versions disagree on {name}")
            gain = theirs["seconds"] / ours["seconds"]
            yield [*row, report.figure(theirs["seconds"]), f"{report.figure(gain)}×"]

    report.use_cores(2)
    with release() as old:
        header = ["", "seconds", "peak GB", "first release", "speed"]
        report.publish("master", report.table(header, report.shown(rows(old))), write=write)


if __name__ == "__main__":
    print(json.dumps(_measure(*sys.argv[1:])))
