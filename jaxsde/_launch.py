"""Imported before all else, so that Ctrl-C while the command loads JAX prints no traceback."""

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


def hear_interrupts() -> None:
    """Let Ctrl-C raise KeyboardInterrupt again, now that the command is ready to catch it."""
    if _is_muted:
        signal.signal(signal.SIGINT, signal.default_int_handler)
