"""The command line. Nothing heavy is imported until the arguments have been read."""

import atexit
import gc
import os
import sys
import warnings
from collections.abc import Sequence
from functools import partial
from typing import Any

from jaxcrn._cli.parser import Parser, Status, build_parser
from jaxcrn._errors import Error


def main(argv: Sequence[str] | None = None) -> int:
    """Runs one command, and returns its exit status."""
    parser = build_parser()
    options = parser.parse_args(argv)
    if options.command is None:
        parser.print_help(sys.stderr)
        return Status.MISTAKE
    if argv is None:  # the process is ours, and importing JAX and tracing leave little garbage
        gc.set_threshold(200_000)
        atexit.register(gc.freeze)  # or Python would look through it all once more as it exits
    for stream in (sys.stdout, sys.stderr):
        if hasattr(stream, "reconfigure"):  # a terminal without ± should not end a long run
            stream.reconfigure(errors="replace")
    try:
        with warnings.catch_warnings():
            warnings.showwarning = partial(_show_warning, parser)
            from jaxcrn._cli.commands import run

            return run(options, parser.in_flags)
    except Error as error:
        print(f"jaxcrn: error: {parser.in_flags(str(error))}", file=sys.stderr)
        return Status.MISTAKE
    except KeyboardInterrupt:
        print("jaxcrn: interrupted", file=sys.stderr)
        return Status.INTERRUPTED
    except BrokenPipeError:  # the reader has all that it wants, as `head` does
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return Status.BROKEN_PIPE


def _show_warning(parser: Parser, message: Warning | str, *_: Any, **__: Any) -> None:
    over_the_bar = "\r" if sys.stderr.isatty() else ""
    print(f"{over_the_bar}jaxcrn: warning: {parser.in_flags(str(message))}", file=sys.stderr)
