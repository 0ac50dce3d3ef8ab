"""The flags that several commands share, and the reading of their values."""

import argparse
import re
from argparse import Namespace
from typing import Any

from jaxcrn._errors import ModelError
from jaxcrn._estimators.registry import METHODS
from jaxcrn._text import listing

KNOWN: set[str] = set()  # the flags of every command


class Flags:
    """A titled group in a command's help."""

    def __init__(self, parser: argparse.ArgumentParser, title: str) -> None:
        self._group = parser.add_argument_group(title)

    def add(self, usage: str, purpose: str, **settings: Any) -> None:
        """`usage` is the flag, and then what stands for its value."""
        flag, _, metavar = usage.partition(" ")
        KNOWN.add(flag)
        if metavar:
            settings["metavar"] = metavar
        self._group.add_argument(flag, help=purpose, **settings)


# A value that does not convert is reported under the name of its type, so these have plain ones.
def number(text: str) -> float:
    return float(text)


def count(text: str) -> float:
    """Takes 1e6 too. The verbs check that it is whole."""
    return int(text) if text.isdecimal() else float(text)


def numbers(text: str) -> list[float]:
    return [float(part) for part in text.split(",")]


def methods() -> str:
    return f"auto (default), {listing(sorted(METHODS))}"


def start_flags(parser: argparse.ArgumentParser) -> None:
    add = Flags(parser, "the start").add
    add("--start S", "steady, or counts such as M=3,P=0", action="append", default=[])
    add(
        "--steady NAME=VALUE",
        "start from the steady state that has this value until time 0",
        action="append",
        default=[],
    )


def model_flags(parser: argparse.ArgumentParser) -> None:
    add = Flags(parser, "the model").add
    add(
        "--set NAME=VALUE",
        "a parameter or a starting count: a number, a formula or a draw",
        action="append",
        default=[],
    )
    add("--system-size N", "molecules in one unit of amount, for concentrations", type=number)
    add("--fixed A,B", "species to hold at their starting counts", action="append")
    switch = argparse.BooleanOptionalAction
    add("--combinatorial", "read k*X^n, for n of X, as k*X*(X - 1)*...", action=switch)
    add("--per-volume", "multiply laws by the compartment that they omit", action=switch)


def run_flags(parser: argparse.ArgumentParser, precision: bool = True) -> Flags:
    flags = Flags(parser, "how to run")
    flags.add("--seed N", "repeats a run (default: a fresh one, which is printed)", type=int)
    flags.add("--max-steps N", "the most steps in one path (default: 1e8)", type=count)
    if precision:
        flags.add("--precision P", "double (default), or single for accelerators")
    return flags


def output_flags(parser: argparse.ArgumentParser, plots: bool = True) -> Flags:
    flags = Flags(parser, "output")
    flags.add("--json", "print the result as JSON", action="store_true")
    if plots:
        switch = argparse.BooleanOptionalAction
        flags.add("--progress", "show a bar (default: in a terminal)", action=switch)
        flags.add("--plot FILE", "save a picture, such as result.png")
    return flags


def given(options: Namespace, *names: str) -> dict[str, Any]:
    """The flags that were set, so that the verbs' own defaults apply to the rest."""
    values = {name: vars(options).get(name) for name in (*names, "seed", "progress", "max_steps")}
    if values.get("wrt"):
        values["wrt"] = items(options.wrt)
    return {name: value for name, value in values.items() if value is not None}


def items(texts: list[str]) -> list[str]:
    """Of a flag that may be repeated, and may hold a list each time."""
    return [item for text in texts for item in _split(text)]


def _split(text: str) -> list[str]:
    """At the commas that are outside brackets and quotes."""
    parts = [""]
    depth = 0
    for token in re.findall(r"`[^`]*`|.", text, re.S):
        depth += (token in "([") - (token in ")]")
        if token == "," and not depth:
            parts.append("")
        else:
            parts[-1] += token
    return [part.strip() for part in parts]


def assignments(flag: str, texts: list[str]) -> dict[str, Any]:
    """Each value is a number, or else the text of a formula."""
    values: dict[str, Any] = {}
    for setting in items(texts):
        found = re.fullmatch(r"(.+?)\s*(?<![<>=!])=(?!=)\s*(\S.*)", setting, re.S)
        if not found:
            raise ModelError(f"{flag} takes NAME=VALUE, as in k=0.5, not '{setting}'")
        try:
            values[found[1]] = float(found[2])
        except ValueError:
            values[found[1]] = found[2]
    return values
