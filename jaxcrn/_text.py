"""Pieces of the sentences that users read."""

from collections.abc import Iterable


def listing(names: Iterable[str], most: int = 12) -> str:
    """Names joined by commas, with a long list cut short."""
    every = list(names)
    rest = f" and {len(every) - most} more" if len(every) > most else ""
    return ", ".join(every[:most]) + rest


def quoted(names: Iterable[object], most: int = 12) -> str:
    """A listing with each name in quotes."""
    return listing((repr(str(name)) for name in names), most)


def counted(count: int, noun: str) -> str:
    """Such as "1 path" or "2,000 paths"."""
    plural = count != 1 and not noun.endswith("s")
    return f"{count:,} {noun}s" if plural else f"{count:,} {noun}"


def percent(share: float) -> str:
    """To two digits, such as "0.53%" or "120%"."""
    return f"{float(f'{100 * share:.2g}'):g}%"


def printable(text: object) -> str:
    """A user's name, with any control characters spelled out so that a terminal ignores them."""
    return "".join(c if c.isprintable() else repr(c)[1:-1] for c in str(text))
