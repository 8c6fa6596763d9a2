"""Random compositions, transformed and at extreme scales, have JAX's values inside their bounds."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax, nn
from jax.scipy import special

from jaxsde.intervals import enclose
from jaxsde.splines import spline
from jaxsde.symbolic.algebra import Factoring, Simplifier
from jaxsde.symbolic.dependence import trace_vector_function
from jaxsde.symbolic.evaluation import bind, in_numpy

KNOTS, HEIGHTS = np.linspace(-2.1, 2.3, 12), np.cos(np.arange(12.0))
# Each takes two arrays in units of s, and gives one. Most make a pure number on the way.
OPERATIONS = [
    lambda a, b, s: a + b,
    lambda a, b, s: a - 0.3 * b,
    lambda a, b, s: a * b / s,
    lambda a, b, s: s * (a / jnp.hypot(b, s)),
    lambda a, b, s: jnp.hypot(a, b),
    lambda a, b, s: jnp.sqrt(a * a + 2 * b * b),
    lambda a, b, s: jnp.maximum(a, b) + abs(b),
    lambda a, b, s: jnp.where(a < b, a, 2 * b),
    lambda a, b, s: b * (s / (s + abs(a) / 30)) ** 36,
    lambda a, b, s: b * (a / (2 * s)) ** 13 + a,
    lambda a, b, s: b * (a / s) ** 5 * (s / jnp.hypot(a, s)) ** 6 * (b / s) ** 2,
    lambda a, b, s: s * ((a * a + b * b) / s**2) ** -0.3,
    lambda a, b, s: s * jnp.logaddexp(a / s, b / s),
    lambda a, b, s: s * jnp.logaddexp2(a / s, 0.5) + b,
    lambda a, b, s: b * nn.softplus(a / s),
    lambda a, b, s: b * nn.elu(a / s) + s * nn.gelu(b / s),
    lambda a, b, s: s * special.logit(special.ndtr(jnp.tanh(a / s))) - b,
    lambda a, b, s: s * nn.logsumexp(jnp.stack(jnp.broadcast_arrays(a, b)) / s, axis=0),
    lambda a, b, s: s * jnp.arctan2(a, b) * jnp.exp(jnp.sin(a / s)),
    lambda a, b, s: a % (0.7 * s) + s * (jnp.floor(3 * jnp.tanh(b / s)) % 2),
    lambda a, b, s: jnp.interp(a / s, KNOTS, HEIGHTS) * b,
    lambda a, b, s: spline(KNOTS * s, HEIGHTS * s)(a) + b,
    lambda a, b, s: jnp.asarray(HEIGHTS)[jnp.searchsorted(KNOTS[1:] * s, a)] * b,
]


def total(x):
    return x.reshape(3, -1) @ np.cos(np.arange(x.size // 3))


# Each calls f in another way. All take and give vectors of three.
WRAPPERS = [
    lambda f, a, b: f(a, b),
    lambda f, a, b: jax.jit(f)(a, b[::-1]),
    lambda f, a, b: jax.vmap(f)(a, b),
    lambda f, a, b: total(f(a[:, None], b)),
    lambda f, a, b: total(jax.vmap(f, (0, None))(a, b)),
    lambda f, a, b: total(jax.vmap(f, (None, 0), 1)(a, b)),
    lambda f, a, b: total(jax.vmap(f, (1, 0))(jnp.stack([a, b, a - b]), jnp.stack([b, a + b, a]))),
    lambda f, a, b: total(jax.vmap(jax.vmap(f, (None, 0)), (0, None))(a, b)),
    lambda f, a, b: lax.cond(a[0] < b[1], f, lambda a, b: f(b, a), a, b),
    lambda f, a, b: jax.vmap(lambda p, q: lax.cond(p > 0, f, lax.sub, p, q))(a, b),
    lambda f, a, b: lax.map(lambda pair: f(*pair), (a, b)),
    lambda f, a, b: jax.checkpoint(f)(a, b[0]),
]


def composition(seed):
    """A function of a vector and a scale. Consecutive seeds go through every operation."""
    random = np.random.default_rng(seed)
    steps = [(2 * seed + k) % len(OPERATIONS) for k in range(2)] + [
        random.integers(len(OPERATIONS))
    ]
    steps = [
        (i, random.integers(len(WRAPPERS)), random.integers(9)) for i in random.permutation(steps)
    ]

    def function(x, s):
        values = [x[:3], x[3:]]
        for operation, wrapper, other in steps:
            f = lambda a, b, operation=operation: OPERATIONS[operation](a, b, s)
            values.append(WRAPPERS[wrapper](f, values[-1], values[other % (len(values) - 1)]))
        return values[-1]

    return function


SEEDS = [*range(12), *(pytest.param(seed, marks=pytest.mark.slow) for seed in range(12, 120))]


@pytest.mark.parametrize("seed", SEEDS)
def test_every_form_of_the_graph_has_jaxs_value(x64, seed):
    function, random = composition(seed), np.random.default_rng(seed)
    points = random.uniform(-1.5, 1.5, (8, 6))
    points[:, 0] = abs(points[:, 0])
    with jax.numpy_rank_promotion("allow"), jax.numpy_dtype_promotion("standard"):
        by_jax = jax.jit(function, compiler_options={"xla_backend_optimization_level": 0})
        for s, in_args in [(1e-30, seed % 2), (1e30, seed % 2), (10 ** random.uniform(-30, 30), 1)]:
            form, given = (function, (s,)) if in_args else (lambda x, s=s: function(x, s), ())
            expected, moved = (
                np.array([by_jax(x, s) for x in points * s * k]) for k in (1, 1 + 1e-12)
            )
            slack = 1e-11 * (abs(expected) + s) + 100 * abs(moved - expected)

            tracer, inputs, outputs = trace_vector_function(given, form, 6)
            known = bind(tracer.parameters, tracer.numbers(given)) | bind(inputs, s * points.T)
            factored = [inputs[0] ** p * rest for p, rest in map(Factoring(inputs[0]), outputs)]
            for values in (outputs, map(Simplifier(), outputs), factored):
                actual = np.transpose(np.broadcast_arrays(*in_numpy(values, known)))
                assert np.all(abs(actual - expected) <= slack), (s, in_args)
            margins = s * 10 ** random.uniform(-14, -1, points.shape)
            (bounds,) = enclose(form, s * points - margins, s * points + margins[::-1], *given)
            assert np.all((bounds.lower <= expected + slack) & (expected - slack <= bounds.upper))
            assert np.isfinite(bounds.magnitude).mean() > 0.5
