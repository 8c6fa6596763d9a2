"""Imported before all else, so that the command starts quickly, and an early Ctrl-C is quiet."""

import gc
import os
import signal
import sys
import threading


def _is_the_command() -> bool:
    program, *_ = getattr(sys, "argv", None) or [""]
    if program == "-m":  # Python is still looking for the module, whose name precedes its options
        return sys.orig_argv[-len(sys.argv)] in ("jaxsde", "-mjaxsde")
    return os.path.basename(program) in ("jaxsde", "jaxsde.exe")


_is_muted = (
    _is_the_command()
    and threading.current_thread() is threading.main_thread()
    and signal.getsignal(signal.SIGINT) is signal.default_int_handler
)
if _is_muted:
    signal.signal(signal.SIGINT, signal.SIG_DFL)  # nothing is open yet, so just die

# Importing and tracing make many objects that last, and collecting among them slows the start.
_usual_thresholds = gc.get_threshold() if _is_the_command() else None
if _usual_thresholds:
    gc.set_threshold(1_000_000)


def hear_interrupts() -> None:
    """Let Ctrl-C raise KeyboardInterrupt again, now that the command is ready to catch it."""
    if _is_muted:
        signal.signal(signal.SIGINT, signal.default_int_handler)


def collect_as_usual() -> None:
    """The command has started, and from now on garbage could pile up."""
    if _usual_thresholds and gc.get_threshold() != _usual_thresholds:
        gc.freeze()
        gc.set_threshold(*_usual_thresholds)
