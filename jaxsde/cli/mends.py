"""Guess what an argument that was not understood was meant to be."""

import difflib
import re

_LISTS = ("--start", "--times", "--breaks", "--lower", "--upper", "--centre", "-p", "--parameter")
_SYNONYMS = {
    **dict.fromkeys(("t", "t1", "ts", "time", "times", "horizon"), ("--times", "--t1")),
    **dict.fromkeys(("x0", "y0"), ("--start",)),
    **dict.fromkeys(("n", "paths", "samples", "draws"), ("--num-samples",)),
    "breaks": ("--times",),
    "key": ("--seed",),
}
_NUMBER = re.compile(r"[-+,]?([.\d]|inf)|,")


def mend(command: str, words: list[str], word: str, options: dict[str, set[str]]) -> str:
    """A sentence on `word`, one of the command line's `words`. `options` are each command's."""
    if word.startswith("-") and not _NUMBER.match(word):
        return _mend_option(command, word.partition("=")[0], options)
    before = words[: len(words) - 1 - words[::-1].index(word)]
    option = next((x.partition("=")[0] for x in reversed(before) if x.startswith("-")), "")
    if word.partition("=")[0].isidentifier() and "=" in word:
        flag = "--option" if option == "--option" else "-p"
        return f"Each NAME=VALUE needs its own {flag}, as in {flag} {word}"
    if option in _LISTS and _NUMBER.match(word):
        return "Lists take commas and no spaces"
    return "Each option takes one value, and only the model stands alone"


def _mend_option(command: str, option: str, options: dict[str, set[str]]) -> str:
    name, own = option.lstrip("-"), options[command]
    for meant in own.intersection(_SYNONYMS.get(name.lower(), ())):
        return f"For that, `jaxsde {command}` takes {meant}"
    if owners := [f"`jaxsde {other}`" for other in options if option in options[other]]:
        return f"{option} belongs to {' and '.join(owners)}"
    if name in ("dt", "dt0", "steps"):
        return "The draws are exact, so there is no step size to set"
    if name.startswith(("max-", "max_")) and "--option" in own:
        return f"To set a budget, write --option {name.replace('-', '_')}=N"
    for guess in difflib.get_close_matches(option.lower(), own, 1, 0.8):
        return f"Perhaps you meant {guess}"
    if "--parameter" in own:
        return f"To set a parameter of the model, write -p {name}=VALUE"
    return f"`jaxsde {command}` has no such option"
