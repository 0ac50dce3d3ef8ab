"""Which observables a call is about, and which parameters."""

from collections import Counter
from collections.abc import Callable, Mapping
from typing import Any

from jaxcrn._errors import ModelError, ModelWarning, located, unknown_name, warn
from jaxcrn._model.differentiability import obstacles
from jaxcrn._model.dynamics import entry_names
from jaxcrn._model.function import Function
from jaxcrn._model.network import Network
from jaxcrn._symbolic.expression import Expr, substitute, symbol
from jaxcrn._symbolic.parser import parse, resolve
from jaxcrn._text import listing
from jaxcrn._verbs.arguments import is_list

Observable = str | Callable[..., Any]


def observables_of(network: Network, given: Any) -> dict[str, Expr | Function]:
    """Written out in the state and θ, by label."""
    items = list(given) if is_list(given) else [given]
    if not items:
        raise ModelError("give at least one observable")
    found: dict[str, Expr | Function] = {}
    for item in items:
        label = str(item) if isinstance(item, str) else getattr(item, "__name__", "function")
        with located(f"the observable {label!r}"):
            formula = _formula_of(network, item)
        label = "function" if label == "<lambda>" else label
        found[f"{label} ({len(found) + 1})" if label in found else label] = formula
    return found


def _formula_of(network: Network, given: Any) -> Expr | Function:
    dynamics = network._dynamics
    if callable(given):
        return Function(given, range(1, 4), dynamics.species, dynamics.shapes)
    if not isinstance(given, str):
        raise ModelError(f"it must be a formula such as 'P', or a function, not {given!r}")
    names = network._scope.names
    formula = symbol(given) if given in names else parse(given)
    return substitute(resolve(formula, names), dynamics.meanings)


def entries_of(network: Network, wrt: Any) -> list[str]:
    """The entries of θ that names stand for."""
    dynamics = network._dynamics
    entries: list[str] = []
    for name in wrt if is_list(wrt) else [wrt]:
        if not isinstance(name, str):
            raise ModelError(f"wrt must list the names of parameters, not {name!r}")
        if name in dynamics.shapes:
            entries += entry_names(name, dynamics.shapes[name])
        elif (entry := name.replace(" ", "")) in dynamics.entries:
            entries.append(entry)
        elif name in network.species:
            raise ModelError(f"'{name}' is a species: there is no derivative in a starting count")
        elif name in network.rules:
            sources = sorted(dynamics.entries_read(dynamics.meanings[name]))
            raise ModelError(
                f"'{name}' is derived, as {network.rules[name]}. Differentiate in what it is made "
                f"of ({listing(sources) or 'no parameter'}), or set it to a number first."
            )
        elif "," in name and "[" not in name:
            names = [part.strip() for part in name.split(",")]
            raise ModelError(f"give several parameters as a list: wrt={names}")
        else:
            raise unknown_name("parameter", name, dynamics.shapes)
    if repeated := [entry for entry, count in Counter(entries).items() if count > 1]:
        raise ModelError(f"wrt names '{repeated[0]}' twice")
    return entries


def wrt_of(
    network: Network, wrt: Any, observables: Mapping[str, Expr | Function], order: int
) -> tuple[tuple[int, ...], list[str]]:
    """Indices into θ, and a notice of any parameters that the default leaves out."""
    dynamics = network._dynamics
    entries = list(dynamics.entries) if wrt is None else entries_of(network, wrt)
    if order == 0:
        return (), []
    blocked = obstacles(network, observables, order)
    reasons = [f"'{entry}' {blocked[entry]}" for entry in entries if entry in blocked]
    entries = [entry for entry in entries if entry not in blocked]
    if reasons and (wrt is not None or not entries):
        raise ModelError(f"no derivative can be taken: {listing(reasons, 4)}")
    if not entries:
        raise ModelError("there is no parameter to differentiate in: name rates in parameters=")
    notes = [f"left out, as it has no derivative: {listing(reasons, 40)}"] if reasons else []
    for note in notes:
        warn(note, ModelWarning)
    return tuple(dynamics.entries[entry] for entry in entries), notes
