"""Read the values of options."""

import ast
import decimal
import math
import re
from argparse import ArgumentTypeError
from typing import Any

import numpy as np

_MOST_TIMES = 10**6
_MALFORMED = (ValueError, SyntaxError, TypeError, ArithmeticError)
_GROUPED = re.compile(r"[-+]?[1-9]\d{0,2}(,\d{3})+(\.\d*)?")


def _ungrouped(text: str) -> str:
    """One number without the commas between its thousands."""
    return text.replace(",", "") if _GROUPED.fullmatch(text.strip()) else text


def _ungrouped_if_plain(text: str) -> str:
    """Where a list may stand, 100,200 is one. But nobody writes an entry as 000 or 050."""
    text = _ungrouped(text) if ",0" in text else text
    if re.search(r"\d,0\d\d", text):
        raise ArgumentTypeError(
            f"{text!r} has commas both between numbers and inside one. In a list, write 1000 "
            "and not 1,000"
        )
    return text


def number(text: str) -> float:
    """One finite number."""
    value = extended(text)
    if math.isinf(value):
        raise ArgumentTypeError(f"{text!r} is not finite. Give a number such as 10 or 1e6")
    return value


def extended(text: str) -> float:
    """One number, which may be infinite."""
    try:
        above, slash, below = _ungrouped(text).partition("/")
        value = float(above) / float(below) if slash else float(above)
    except (ValueError, ZeroDivisionError):
        value = math.nan
    if math.isnan(value):
        raise ArgumentTypeError(
            f"{text!r} is not a number. Write numbers like -1, 0.5, 1e-3 or 1/12"
        )
    return value


def numbers(text: str) -> float | list[float]:
    """A scalar, or a vector if there is a comma: `1,` has one entry."""
    text = _ungrouped_if_plain(text)
    return [number(entry) for entry in _entries(text)] if "," in text else number(text)


def state(text: str) -> Any:
    """As `numbers`, or a Python literal for a matrix, a dict or a tuple of vectors."""
    if not re.match(r"\s*(\{|.+[\[(])", text):
        return numbers(text)
    try:
        return _literal(text)
    except _MALFORMED:
        raise ArgumentTypeError(
            f"{text!r} is not a state. Write it as in Python, like [[1,0],[0,1]] or "
            """'{"x": [1,0], "v": 0}'"""
        ) from None


def barriers(text: str) -> list[float]:
    """A vector whose entries may be infinite."""
    return [extended(entry) for entry in _entries(_ungrouped_if_plain(text))]


def _entries(text: str) -> list[str]:
    return text.strip("[]() ").removesuffix(",").split(",")


def times(text: str) -> float | list[float]:
    """As `numbers`, or FIRST:LAST:COUNT for evenly spaced times."""
    if ":" not in text:
        return numbers(text)
    parts = [_ungrouped(part) for part in text.split(":")]
    if len(parts) != 3 or not parts[2].isdecimal() or not 2 <= int(parts[2]) <= _MOST_TIMES:
        raise ArgumentTypeError(
            f"{text!r} is not FIRST:LAST:COUNT with a count from 2 to {_MOST_TIMES:,}, like 0:1:11"
        )
    return np.linspace(number(parts[0]), number(parts[1]), int(parts[2])).tolist()


def count(text: str) -> int:
    """A whole number from 1, which may be written 1e6 or 1,000,000."""
    return _whole(text, 1, 62)


def seed(text: str) -> int:
    """A whole number from 0."""
    return _whole(text, 0, 63)


def _whole(text: str, least: int, bits: int) -> int:
    try:
        value = decimal.Decimal(_ungrouped(text))
        if least <= value < 2**bits and value == int(value):
            return int(value)
    except decimal.InvalidOperation:
        pass
    raise ArgumentTypeError(f"{text!r} is not a whole number from {least} to 2^{bits} - 1")


def devices(text: str) -> str | int:
    """`all`, or how many."""
    if text != "all" and not (text.isdecimal() and int(text)):
        raise ArgumentTypeError(f"{text!r} is neither 'all' nor a number of devices")
    return text if text == "all" else int(text)


def assignment(text: str) -> tuple[str, Any]:
    """NAME=VALUE, where the value is a Python literal, which may hold fractions, or a bare word."""
    name, _, value = (part.strip() for part in text.partition("="))
    if not name.isidentifier() or not value:
        raise ArgumentTypeError(f"{text!r} is not NAME=VALUE, like rho=-0.5 or vols=0.2,0.4")
    if value.isidentifier() and value not in ("True", "False", "None"):
        return name, {"true": True, "false": False}.get(value, value)
    try:
        plain = _ungrouped(value) if name.lower().startswith("max_") else _ungrouped_if_plain(value)
        return name, _literal(plain)
    except _MALFORMED:
        raise ArgumentTypeError(
            f"the value in {text!r} is malformed. Write a number (0.5 or 1/12), a vector "
            "(0.2,0.4), a matrix ([[1,0.5],[0.5,1]]) or a word"
        ) from None


def _literal(text: str) -> Any:
    return ast.literal_eval(_Fractions().visit(ast.parse(text.strip(), mode="eval")))


class _Fractions(ast.NodeTransformer):
    def visit_BinOp(self, node: ast.BinOp) -> ast.expr:
        if not isinstance(node.op, ast.Div):
            return node
        return ast.Constant(ast.literal_eval(node.left) / ast.literal_eval(node.right))
