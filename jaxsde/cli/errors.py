"""Turn an exception into one paragraph, in the command line's own words."""

import difflib
import re
import traceback
from collections.abc import Iterable
from pathlib import Path

from jaxsde.status import SamplingError

# The library's advice names Python arguments.
_TRANSLATIONS = {
    r" All of x0 is one state.*? starts\)\.": "",
    r"Walk\(max_steps=\.\.\.\)": "--option max_steps=N",
    r"Raise (max_level|max_proposals|max_calls)": r"Raise --option \1=N",
    r"(jaxsde\.)?Walk\(shortcuts=False\)": "--no-shortcuts",
    r"method=jaxsde\.Walk\(\)": "--method walk",
    r"or jaxsde\.Multilevel\b": "or --method multilevel",
    r"Multilevel\((bound|ellipticity)=([^()]*)\)": r"--option \1=\2",
    r"jaxsde\.first_exit": "`jaxsde exit`",
    r"throw=False": "--keep-unfinished",
    r"keep_path=False": "-n N",
    r"`breaks`": "--breaks",
    r"\bx0\b": "--start",
    r"\bts\b": "--times",
    r"(?<![-\w])(t0|t1)\b": r"--\1",
}
_EXPECTED = (SamplingError, ValueError, TypeError, NotImplementedError)


class CommandError(Exception):
    """A mistake that the user can mend. The message gives the cause and the remedy."""


def unknown(kind: str, name: str, known: Iterable[str], remedy: str = "") -> CommandError:
    """The error for a name that is not one of `known`."""
    known = list(known)
    folded = {choice.lower(): choice for choice in known}
    close = difflib.get_close_matches(name.lower(), folded, 1)
    guesses = [f"Did you mean {folded[guess]}?" for guess in close]
    choices = f"The choices are {', '.join(known)}." if known else "There are none."
    return CommandError(" ".join([f"Unknown {kind} {name!r}.", *guesses, choices, remedy]))


def spelled(name: str, known: Iterable[str]) -> str:
    """The one of `known` that differs from `name` in letter case alone, or else `name`."""
    matches = [choice for choice in known if choice.lower() == name.lower()]
    return matches[0] if len(matches) == 1 else name


def explain(error: BaseException, references: Iterable[str | None]) -> str | None:
    """What to tell the user, or None for a bug of ours. `references` may be `FILE.py:NAME`."""
    files = {Path(text.rpartition(":")[0]).resolve() for text in references if text and ":" in text}
    place = _place_in(files, error)
    if isinstance(error, CommandError):
        message = str(error)
    elif place:
        message = f"{place}: {type(error).__name__}: {str(error).rstrip('.')}. Mend the file."
    elif isinstance(error, _EXPECTED):
        message = str(error)
        for pattern, replacement in _TRANSLATIONS.items():
            message = re.sub(pattern, replacement, message)
    elif isinstance(error, OSError):
        name = f" ({error.filename})" if error.filename else ""
        message = f"{error.strerror or error}{name}. Check the disk and the permissions."
    elif isinstance(error, MemoryError):
        message = "Out of memory. Ask for fewer times or coordinates, or a larger tolerance."
    else:
        return None
    return " ".join(" ".join([message, *_notes(error)]).split())


def _notes(error: BaseException) -> list[str]:
    # JAX adds a note on its filtered traceback, which is not shown here.
    return [note for note in getattr(error, "__notes__", ()) if "JAX_TRACEBACK" not in note]


def _place_in(files: set[Path], error: BaseException | None) -> str | None:
    """The innermost line of the user's that led to the error."""
    while error is not None:
        for frame in reversed(traceback.extract_tb(error.__traceback__)):
            if Path(frame.filename).resolve() in files:
                return f"{Path(frame.filename).name}, line {frame.lineno}"
        error = error.__cause__
    return None
