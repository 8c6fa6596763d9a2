"""Families of random models. Each is traced once; its members differ only in `args`."""

import functools
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
import pytest

from jaxsde import SDE
from tests.walk.ball.probe import Probe


def _waves(t, x, wave):
    return wave["height"] * jnp.sin(wave["across"] @ x + wave["speed"] * t + wave["phase"])


def smooth_drift(t, x, args):
    return args["push"] + args["linear"] @ x + _waves(t, x, args["drift"])


def kinked_drift(t, x, args):
    return smooth_drift(t, x, args) + args["kink"] * jnp.abs(x - args["corner"])


def growing_drift(t, x, args):
    return x * smooth_drift(t, x, args)


def constant_noise(t, x, args):
    return args["mix"]


def additive_noise(t, x, args):
    return args["mix"] * (1 + _waves(t, 0 * x, args["columns"]))[None]


def curved_noise(t, x, args):
    return args["mix"] * (1 + _waves(t, x, args["columns"]))[None]


def vanishing_noise(t, x, args):
    """Rows that vanish as x, sqrt|x| and |x|^0.3."""
    sizes = [x[0], jnp.sqrt(abs(x[1])), abs(x[-1]) ** 0.3][: len(x)]
    return jnp.array(sizes)[:, None] * curved_noise(t, x, args)


def own_scales(t, x, args):
    """Each reads its own coordinate alone. Some are negative."""
    wave, size = args["columns"], len(x)
    angle = jnp.diag(wave["across"][:size]) * x + wave["speed"][:size] * t + wave["phase"][:size]
    return (1 + wave["height"][:size] * jnp.sin(angle)) * (-1.0) ** np.arange(size)


def diagonal_noise(t, x, args):
    return jnp.diag(own_scales(t, x, args) * args["mix"][:, 0])


def separable_noise(t, x, args):
    return own_scales(t, x, args)[:, None] * args["mix"]


def remote_noise(t, x, args):
    """It reads the first coordinate alone, which is one without noise in the families below."""
    wave = args["columns"]
    return curved_noise(t, x[:1], args | {"columns": wave | {"across": wave["across"][:, :1]}})


class Family(NamedTuple):
    force: object
    shaking: object
    dimension: int
    flatten: bool = False
    depths: str = ""  # each coordinate's layer, if some have no noise
    is_bent: bool = False  # whether layer 1's drift is nonlinear in layer 0
    order: int = 3

    def __str__(self):
        names = [self.force.__name__, self.shaking.__name__, self.depths or self.dimension]
        flags = ["flat" * self.flatten, "bent" * self.is_bent, self.order * (self.order != 3)]
        return "-".join(map(str, filter(None, names + flags)))

    @property
    def layers(self):
        depths = np.array(list(map(int, self.depths or "0" * self.dimension)))
        return [np.flatnonzero(depths == j) for j in range(depths.max() + 1)]

    def drift(self, t, x, args):
        rows, layers = list(self.force(t, x, args)), self.layers
        for j in range(1, len(layers)):
            before, own = layers[j - 1].tolist(), np.concatenate(layers[j:]).tolist()
            for i in layers[j].tolist():
                wave = {name: value[i] for name, value in args["drift"].items()}
                angle = wave["speed"] * t + wave["phase"]
                read = own + before * (j > 1 or self.is_bent)
                swell = jnp.sin(angle + sum(wave["across"][k] * x[k] for k in read))
                link = sum(args["link"][i, k] * x[k] for k in before)
                rows[i] = args["push"][i] + sum(args["linear"][i, k] * x[k] for k in own)
                rows[i] += link * jnp.exp(args["ripple"][i] * swell) + wave["height"] * swell
        return jnp.stack(rows)

    def noise(self, t, x, args):
        rows = self.shaking(t, x, args)
        return jnp.stack(
            [r if i in self.layers[0] else jnp.zeros_like(r) for i, r in enumerate(rows)]
        )


FAMILIES = [
    Family(kinked_drift, constant_noise, 1),
    Family(smooth_drift, constant_noise, 3),
    Family(kinked_drift, additive_noise, 2),
    Family(smooth_drift, additive_noise, 4),
    Family(smooth_drift, curved_noise, 1),
    Family(kinked_drift, curved_noise, 2),
    Family(smooth_drift, curved_noise, 3),
    Family(growing_drift, vanishing_noise, 2, flatten=False),
    Family(growing_drift, vanishing_noise, 2, flatten=True),
]
LAYERED_FAMILIES = [
    Family(kinked_drift, constant_noise, 2, depths="10"),
    Family(smooth_drift, additive_noise, 2, depths="01", is_bent=True),
    Family(smooth_drift, remote_noise, 3, depths="102"),
    Family(kinked_drift, curved_noise, 2, depths="10", is_bent=True),
    Family(smooth_drift, curved_noise, 3, depths="010", is_bent=True),
]
SEPARABLE_FAMILIES = [
    Family(kinked_drift, separable_noise, 2),
    Family(smooth_drift, diagonal_noise, 3),
    Family(smooth_drift, separable_noise, 5),
]
LARGE_FAMILIES = [
    Family(kinked_drift, constant_noise, 7),
    Family(growing_drift, constant_noise, 5, order=2),
    Family(smooth_drift, constant_noise, 2, depths="10", order=4),
    Family(kinked_drift, curved_noise, 2, order=1),
    Family(smooth_drift, constant_noise, 2, depths="10", order=1),
    Family(smooth_drift, curved_noise, 3, depths="210", is_bent=True),
    Family(smooth_drift, additive_noise, 4, depths="1100"),
    Family(kinked_drift, constant_noise, 4, depths="0123", is_bent=True),
    Family(smooth_drift, remote_noise, 6, depths="120010", is_bent=True),
    Family(growing_drift, vanishing_noise, 3, flatten=True),
    Family(kinked_drift, curved_noise, 4),
    Family(smooth_drift, curved_noise, 5),
]
_QUICK = {FAMILIES[i] for i in (0, 3, 4, 5)} | {LAYERED_FAMILIES[i] for i in (0, 2, 3)}
_QUICK.add(SEPARABLE_FAMILIES[0])


def for_each(families):
    marked = [pytest.param(x, marks=() if x in _QUICK else pytest.mark.slow) for x in families]
    return pytest.mark.parametrize("family", marked, ids=str)


every_family = for_each(FAMILIES + LAYERED_FAMILIES + SEPARABLE_FAMILIES + LARGE_FAMILIES)


def random_args(rng, x):
    """Each effect has its own size, often zero, so that each in turn dominates the load."""
    size, noises = len(x), len(x) + (len(x) < 4)

    def effect(shape, least, most):
        return rng.normal(size=shape) * 10 ** rng.uniform(least, most) * (rng.random() < 0.6)

    def wave(count, height):
        across, speed = effect((count, size), -2, 0.7), effect(count, -1, 2)
        return {"height": height, "across": across, "speed": speed, "phase": 7 * rng.random(count)}

    left, _, right = np.linalg.svd(rng.normal(size=(size, noises)), full_matrices=False)
    spectrum = np.geomspace(1, rng.choice([1, 0.3, 1e-2, 1e-3]), size)
    return {
        "push": effect(size, -1, 3),
        "linear": effect((size, size), -1, 1.5),
        "kink": effect(size, -1, 1.5),
        "corner": x + effect(size, -3, 0),
        "mix": left * spectrum @ right * 10 ** rng.uniform(-1, 0.5),
        "drift": wave(size, effect(size, -1, 1.5)),
        "columns": wave(noises, rng.uniform(0, 0.8, noises) * (rng.random() < 0.8)),
        "link": rng.normal(size=(size, size)) * 10 ** rng.uniform(-1, 1),
        "ripple": effect(size, -2, 0),
    }


@functools.cache
def probe_of(family):
    args = random_args(np.random.default_rng(0), np.ones(family.dimension))
    sde = SDE(family.drift, family.noise, args)
    return Probe(sde, family.dimension, family.flatten, order=family.order, follows_from=4)


def random_states(family, count, seed=0):
    """Members of the family, each at its own state, and their `args`."""
    rng, shape = np.random.default_rng(seed), (count, family.dimension)
    x = rng.choice([-1, 1], shape) * rng.uniform(0.2, 2, shape)
    args = [random_args(rng, row) for row in x]
    time, pace = rng.normal(size=count), rng.uniform(0.5, 1, count)
    return probe_of(family).states(x, args=args, time=time, pace=pace), args


@functools.cache
def valid_states(family, count=150):
    """Trial scales at, above and below the balanced one, with long and tiny times left."""
    probe, rng = probe_of(family), np.random.default_rng(1)
    states = probe.settled(random_states(family, count)[0], rounds=16)
    trial = states.trial * rng.choice([1, 1, 1, 0.1, 3, 30], count)
    states = states._replace(trial=trial, tau=trial * rng.choice([9, 9, 0.5, 1e-2, 1e-5], count))
    (valid,) = probe.evaluate([probe.bound.valid], states)
    assert valid.mean() > 0.7
    return states.take(valid)
