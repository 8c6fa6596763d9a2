"""Models and tools that the tests of the trees, the bounds and Girsanov share."""

import dataclasses
import importlib
import inspect
import sys
import types

import jax
import jax.numpy as jnp
import numpy as np

from jaxsde import SDE
from jaxsde.sde import normal_form
from jaxsde.tes.blocks import ROWS, TILE
from jaxsde.tes.certificate import refine, start
from jaxsde.tes.checks import count_bad
from jaxsde.tes.equation import Equation
from jaxsde.tes.oracle import scheme_for
from jaxsde.tes.streams import branch


def addresses(count, key=0):
    return branch(np.array([[0, key]]), np.arange(count))


def joined(paths, blocks):
    """Blocks `(..., TILE, tiles)` of at most `ROWS` paths, as one array `(..., rows, cells)`."""
    cells = np.concatenate([np.asarray(block).swapaxes(-1, -2) for block in blocks], -2)
    cells = cells[..., : len(paths) * 2**paths.level // TILE, :]
    return cells.reshape(*cells.shape[:-2], len(paths), -1)


def _by_group(paths, blocks):
    groups = (paths.take(slice(first, first + ROWS)) for first in range(0, len(paths), ROWS))
    return np.concatenate([joined(group, blocks(group)) for group in groups], 1)


def increments(paths):
    return _by_group(paths, lambda group: [x for _, x in group.blocks()])


def normals(paths):
    """Those that split the paths' level, read off the next one."""
    x = increments(paths.take(slice(None), paths.level + 1))
    return (x[..., 0::2] - x[..., 1::2]) * 2 ** (paths.level / 2)


def directions_from(function):
    """Flux directions that are a function of each increment."""
    return lambda paths: ((block, x, function(np.asarray(x))) for block, x in paths.blocks())


def _linear_drift(t, x, args):
    return args["matrix"] @ x + args["shift"] + args["trend"] * t


def _constant_noise(t, x, args):
    return args["noise"]


def linear(matrix=((0, 0), (0, 0)), shift=(0, 0), trend=(0, 0), noise=((1, 0), (0, 1))):
    """dX = (matrix X + shift + trend t) dt + noise dW. One family, so it compiles once."""
    given = {"matrix": matrix, "shift": shift, "trend": trend, "noise": noise}
    return SDE(_linear_drift, _constant_noise, {k: np.array(v, float) for k, v in given.items()})


def rotation(speed):
    return linear([[0, -speed], [speed, 0]])


def _growth(t, x, args):
    return args[0] * x


def _volatility(t, x, args):
    return args[1] * x


def geometric(rate, volatility):
    return SDE(_growth, _volatility, (rate, volatility))


def _twisted_noise(t, x, args):
    sine, cosine = 0.05 * jnp.sin(x), 0.05 * jnp.cos(x)
    return jnp.array([[0.3 + sine[1], cosine[0]], [sine[0], 0.3 + cosine[1]]])


TWISTED = SDE(lambda t, x, args: -0.2 * jnp.sin(x), _twisted_noise)
# The third coordinate is the Lévy area of the first two.
HEISENBERG = SDE(
    lambda t, x, args: 0.0,
    lambda t, x, args: jnp.array([[1.0, 0.0], [0.0, 1.0], [-x[1] / 2, x[0] / 2]]),
)


def equation(sde, size):
    return Equation.of(normal_form(sde, (size,)))


def scheme(sde, x0, t1=1.0, pieces=1):
    return scheme_for(equation(sde, len(x0)), x0, 0.0, t1, pieces)


def planted(scheme, count, level):
    trees = branch(addresses(count), np.arange(scheme.pieces))
    return refined(scheme.rules, start(scheme.rules, trees), level)


def refined(rules, paths, level, directions=None):
    while paths.level < level:
        paths = refine(rules, paths, directions)
    return paths


def extended(path, chosen):
    """One path of a level up to 16, split by these normals. They are stored like a breaker's."""
    first, offsets = 2**path.level // TILE, path.offsets.copy()
    stored = np.zeros((len(chosen), TILE, 4096))
    if (offsets >= 0).any():
        stored[...] = path.breakers
    stored[..., first : 2 * first] = chosen.reshape(len(chosen), -1, TILE).swapaxes(1, 2)
    offsets[0, path.level], notes = first, np.array([{}])
    path = dataclasses.replace(path, offsets=offsets, breakers=jax.device_put(stored), notes=notes)
    return path.take([0], path.level + 1)


def pushed(rules, path, direction, distance, generator, directions=None):
    """One more level of one path: normals `distance` along `direction`, with no bad event."""
    unit = direction / np.sqrt(np.square(direction).sum())
    for _ in range(100):
        chosen = generator.standard_normal(unit.shape)
        child = extended(path, chosen + (distance - (chosen * unit).sum()) * unit)
        if not count_bad(rules, child.take([0], path.level), directions)[0]:
            return child
    raise AssertionError("The push is itself a bad event.")


def levy_areas(steps, intervals):
    """The area between a plane polygon and its chord, on each of equal intervals of time."""
    x, y = steps.reshape(2, intervals, -1)
    return (x.cumsum(-1) * y - y.cumsum(-1) * x).sum(-1) / 2


def mutant(module, old, new):
    """A copy of a module with one deliberate mistake, for a statistical test to reject."""
    source = inspect.getsource(importlib.import_module(module))
    assert source.count(old) == 1, f"{module} has changed: update this mutation."
    copy = sys.modules["mutant"] = types.ModuleType("mutant")
    exec(source.replace(old, new), vars(copy))
    return sys.modules.pop("mutant")


def misfit(hits, unfinished, probabilities):
    """The largest gap, in standard errors, between events' frequencies and their probabilities.

    `hits` is `(draws, events)`. Unfinished draws count whichever way fits best, so leaving them
    out cannot make an exact sampler fail.
    """
    least = (hits & ~unfinished[:, None]).mean(0)
    gaps = np.maximum(least - probabilities, probabilities - least - unfinished.mean())
    return (gaps / np.sqrt(probabilities * (1 - probabilities) / len(hits))).max()
