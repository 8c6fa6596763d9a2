"""The command's options."""

import argparse
import re
from collections.abc import Sequence
from typing import Any, NoReturn

import jaxsde
from jaxsde.cli import values
from jaxsde.cli.mends import mend
from jaxsde.cli.methods import METHODS

_NEGATIVE = re.compile(r"-(\.?\d|inf)")
_OPTION = re.compile(r"--?[a-z][a-z0-9-]*")
_LONG = re.compile(r"--[a-z][a-z0-9-]*")


class _Parser(argparse.ArgumentParser):
    def __init__(self, **settings: Any) -> None:
        # An abbreviation that works today would break when an option is added.
        super().__init__(allow_abbrev=False, **settings)

    def error(self, message: str) -> NoReturn:
        self.exit(2, f"jaxsde: error: {message}. See `{self.prog} --help`.\n")


def parse(argv: Sequence[str]) -> argparse.Namespace:
    """The options. Raises SystemExit after printing help, the version or an error."""
    words: list[str] = []
    for word in argv:
        # argparse would take -1,2 or -1e-3 for an option.
        is_value = _NEGATIVE.match(word) or (words[-1:] == ["--payoff"] and word[:2] != "--")
        if words and is_value and _OPTION.fullmatch(words[-1]):
            words[-1] += f"={word}"
        else:
            words.append(word)
    parser, commands = _build()
    options, extra = parser.parse_known_args(words or ["--help"])
    if extra:
        known = {name: set(_LONG.findall(sub.format_help())) for name, sub in commands.items()}
        advice = mend(options.command, words, extra[0], known)
        commands[options.command].error(f"unknown arguments: {' '.join(extra)}. {advice}")
    return options


def _build() -> tuple[_Parser, dict[str, Any]]:
    """The parser, and that of each command."""
    parser = _Parser(
        prog="jaxsde",
        description="Exact samples of Itô diffusions.",
        epilog="Try: jaxsde sample heston -n 100000 --out draws.npy",
    )
    parser.add_argument("--version", action="version", version=f"jaxsde {jaxsde.__version__}")
    commands = parser.add_subparsers(dest="command", required=True, metavar="COMMAND")

    add = _command(commands, "sample", "draw the state at given times", 10_000)
    _add_times(add)
    add(
        "--method",
        type=str.lower,
        choices=METHODS,
        default="walk",
        help="the sampler (default: walk)",
    )

    add = _command(commands, "expect", "estimate a payoff's mean and its sensitivities", 10_000)
    _add_times(add)
    add(
        "--payoff",
        action="append",
        required=True,
        metavar="EXPRESSION",
        help="like 'max(S - 100, 0)', or FILE.py:NAME for a function (values, args); repeat it",
    )
    add(
        "--wrt",
        action="append",
        default=[],
        metavar="NAME,...",
        help="differentiate in these parameters, coordinates of the start, or all of `start`",
    )

    add = _command(commands, "exit", "draw when and where paths leave a domain", 10_000)
    _add_span(add, values.extended, "the latest time, or inf")
    for name, none in (("lower", "-inf"), ("upper", "inf")):
        add(
            f"--{name}",
            type=values.barriers,
            metavar="X,...",
            help=f"one {name} barrier per coordinate, {none} for none",
        )
    add("--radius", type=values.number, help="stay within this distance of --centre")
    add("--centre", type=values.numbers, metavar="X,...", help="for --radius (default: the origin)")
    add("--inside", metavar="FILE.py:NAME", help="a function (t, x, args), positive inside")
    add(
        "--distance",
        type=values.number,
        default=1e-12,
        help="the relative stopping distance (default: 1e-12)",
    )

    add = _command(commands, "tube", "draw a path within a tolerance, or bounds for many", None)
    _add_span(add, values.number, "the final time")
    add("--tolerance", type=values.number, required=True, help="the tube's radius (required)")

    _model_command(commands, "describe", "print a model's structure and the steps it will take")
    commands.add_parser("models", help="list the named models and their parameters")
    return parser, commands.choices


def _add_times(add: Any) -> None:
    meaning = "one time, a list, or FIRST:LAST:COUNT (default: 1)"
    add("--times", type=values.times, default=1.0, metavar="T,...", help=meaning)


def _add_span(add: Any, read: Any, meaning: str) -> None:
    add("--t1", type=read, default=1.0, help=f"{meaning} (default: 1)")
    add(
        "--breaks",
        type=values.times,
        default=[],
        metavar="T,...",
        help="known times at which the model or the domain changes abruptly",
    )


def _model_command(commands: Any, name: str, purpose: str) -> Any:
    """Add a command that takes a model and the method's options. Returns its parser."""
    parser = commands.add_parser(
        name, help=purpose, description=f"{purpose.capitalize()}.", usage="%(prog)s MODEL [options]"
    )
    parser.set_defaults(method="walk")
    pairs = {"type": values.assignment, "action": "append", "default": [], "metavar": "NAME=VALUE"}

    add = parser.add_argument_group("model").add_argument
    add("model", metavar="MODEL", help="a name from `jaxsde models`, or FILE.py:NAME")
    add("-p", "--parameter", **pairs, help="set a parameter of the model; may be repeated")
    add("--start", type=values.state, metavar="X,...", help="the starting state")

    add = parser.add_argument_group("method").add_argument
    add("--option", **pairs, help="set an option or budget of the method, like max_steps=1e9")
    add("--no-shortcuts", action="store_true", help="take no linear or square-root step")
    return parser


def _command(commands: Any, name: str, purpose: str, count: int | None) -> Any:
    """Add a command that draws, and return the function that adds its own options."""
    parser = _model_command(commands, name, purpose)
    own = parser.add_argument_group(name).add_argument
    own("--t0", type=values.number, default=0.0, help="the starting time (default: 0)")

    add = parser.add_argument_group("draws").add_argument
    add(
        "-n",
        "--num-samples",
        type=values.count,
        default=count,
        metavar="N",
        help=f"how many draws (default: {count or 'one, with its whole path'})",
    )
    add("--seed", type=values.seed, default=0, help="the random seed (default: 0)")
    add("--devices", type=values.devices, metavar="N|all", help="spread over local devices")
    add(
        "--keep-unfinished",
        action="store_true",
        help="write an unfinished draw as NaN and go on, where the default is to stop",
    )

    add = parser.add_argument_group("output").add_argument
    add("-o", "--out", metavar="FILE", help="write .npy or .csv; the same command resumes it")
    add("--count-events", action="store_true", help="add a column for each event's count")
    add("--restart", action="store_true", help="discard the work saved for --out")
    add(
        "--plot",
        nargs="?",
        const="",
        metavar="FILE",
        help="write a .png, .pdf or .svg (default: a .png named after --out or the model)",
    )
    return own
