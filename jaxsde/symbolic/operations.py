"""The scalar operations, by their values in NumPy."""

from collections.abc import Callable
from typing import Any

import numpy as np
import scipy

from jaxsde.symbolic import memory

NUMPY_OPERATIONS: dict[str, Callable[..., Any]] = {
    "add": np.add,
    "sub": np.subtract,
    "mul": np.multiply,
    "div": np.divide,
    "rem": np.fmod,  # only of step functions, for which it must be exact
    "neg": np.negative,
    "square": np.square,
    "pow": np.power,
    "abs": np.abs,
    "max": np.maximum,
    "min": np.minimum,
    "lt": np.less,
    "le": np.less_equal,
    "eq": np.equal,
    "and": np.logical_and,
    "or": np.logical_or,
    "not": np.logical_not,
    "select": np.where,
    "shift": lambda x: x,
    # SciPy loads each part on first use, which keeps a third of a second out of the import.
    "logistic": lambda x: scipy.special.expit(x),
    "softplus": lambda x: np.logaddexp(x, 0.0),
    "erf": lambda x: scipy.special.erf(x),
    "erfc": lambda x: scipy.special.erfc(x),
    "erf_inv": lambda x: scipy.special.erfinv(x),
    **memory.operations(np),
    **{
        name: getattr(np, name)
        for name in (
            *("sqrt", "cbrt", "exp", "expm1", "log", "log1p", "sign", "floor", "atan2"),
            *("sin", "cos", "tan", "asin", "acos", "atan"),
            *("sinh", "cosh", "tanh", "asinh", "acosh", "atanh"),
        )
    },
}
LOGICAL = frozenset(("lt", "le", "eq", "and", "or", "not", "all", "flags"))
STEPS = frozenset(("lt", "le", "eq", "floor", "sign", "search_left", "search_right"))
FLAT = LOGICAL | STEPS | {"lookup", "rem"}  # constant between their jumps
