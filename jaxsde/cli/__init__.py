"""The `jaxsde` command. docs/command-line.md is its manual."""

import os
import signal
import sys
from collections.abc import Sequence

from jaxsde._launch import hear_interrupts
from jaxsde.cli import commands
from jaxsde.cli.cache import keep_compiled_code
from jaxsde.cli.errors import explain
from jaxsde.cli.parser import parse
from jaxsde.symbolic import float64

__all__ = ["main"]

_INTERRUPTED = 128 + signal.SIGINT


def main(argv: Sequence[str] | None = None) -> int:
    """Run the command on `argv`, or on the process's own arguments, and return its exit code.

    Only without `argv` is the process the command's own, whose JAX settings it may change.

    >>> main(["--version"])  # doctest: +ELLIPSIS
    jaxsde ...
    0
    """
    try:
        options = parse(sys.argv[1:] if argv is None else argv)
    except SystemExit as stop:
        return int(stop.code or 0)
    try:
        hear_interrupts()
        if argv is None and options.command != "models":
            keep_compiled_code()
        with float64():
            commands.run(options)
        sys.stdout.flush()
    except KeyboardInterrupt as interrupt:
        print("jaxsde: interrupted.", *getattr(interrupt, "__notes__", ()), file=sys.stderr)
        if argv is None:
            _die_of_interrupt()
        return _INTERRUPTED
    except BrokenPipeError:  # the reader left, as `head` does; Python would complain at exit
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return 1
    except Exception as error:
        references = [getattr(options, name, None) for name in ("model", "inside")]
        message = explain(error, [*references, *getattr(options, "payoff", ())])
        if message is None:
            raise
        print(f"jaxsde: error: {message}", file=sys.stderr)
        return 1
    return 0


def _die_of_interrupt() -> None:
    """A normal exit would wait for the compiler's threads, and would not stop a shell's loop."""
    sys.stderr.flush()
    signal.signal(signal.SIGINT, signal.SIG_DFL)
    signal.raise_signal(signal.SIGINT)
