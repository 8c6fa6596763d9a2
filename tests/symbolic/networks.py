"""Random networks, written in the ways that people write them."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import nn

WIDTH = 24
SMOOTH = [jnp.tanh, nn.softplus, nn.silu, nn.gelu, lambda z: nn.gelu(z, False), jnp.sin, nn.sigmoid]
ACTIVATIONS = [*SMOOTH, nn.relu, nn.elu, nn.leaky_relu, abs]


def normalised(h):
    return (h - h.mean()) / jnp.sqrt(h.var() + 0.1)


def gated(z):
    half = z[: WIDTH // 2] * nn.sigmoid(z[WIDTH // 2 :])
    return jnp.concatenate([half, -half[::-1]])


# Each takes an activation, a square matrix, a bias, the hidden values and the input.
LAYERS = [
    lambda f, w, b, h, x: f(w @ h + b),
    lambda f, w, b, h, x: h + f(h @ w - b),
    lambda f, w, b, h, x: f(jnp.einsum("ij,j->i", w, h) * b + x[0]),
    lambda f, w, b, h, x: f(jnp.dot(w, jnp.concatenate([x, h[3:]]))),
    lambda f, w, b, h, x: f(normalised(w @ h) + b),
    lambda f, w, b, h, x: gated(w @ h + b),
    lambda f, w, b, h, x: f((w * h[None]).sum(axis=1)) * jnp.cos(x[1]),
    lambda f, w, b, h, x: jnp.where(b > 0, f(w @ h), 0.5 * h),
    lambda f, w, b, h, x: f(jnp.stack([h, h * h]) @ w).sum(axis=0),
    lambda f, w, b, h, x: jax.vmap(lambda p, q: f(p @ q))(
        jnp.stack([w, w.T]), jnp.stack([h, b * h])
    )[1],
    lambda f, w, b, h, x: jax.grad(lambda v: jnp.tanh(w @ v + b).sum())(h),
]


def network(seed, activations=ACTIVATIONS):
    """A function from three numbers to two, and its weights. Seeds go through every layer."""
    random = np.random.default_rng(seed)
    f = activations[seed % len(activations)]
    layers = [LAYERS[seed % len(LAYERS)], LAYERS[random.integers(len(LAYERS))]]
    shapes = [(WIDTH, 3), (WIDTH, WIDTH), (WIDTH, WIDTH), (2, WIDTH)]
    weights = [(random.normal(size=s) / s[1] ** 0.5, random.normal(size=s[0]) / 2) for s in shapes]

    def function(x, weights):
        first, *hidden, last = weights
        h = f(first[0] @ x + first[1])
        for layer, (w, b) in zip(layers, hidden, strict=True):
            h = layer(f, w, b, h, x)
        return last[0] @ h + last[1]

    return function, weights
