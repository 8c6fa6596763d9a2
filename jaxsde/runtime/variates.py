"""Counter-based random numbers for lanes: one Threefry block per variate.

This is JAX's default generator, written out so that it compiles to straight-line vector code.
Every word is a uint32, which an outer `jit` without x64 leaves alone.
"""

import functools
import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxsde.runtime.elementary import log_of_normal, small_wave
from jaxsde.runtime.fusion import pin

_ROTATIONS = ((13, 15, 26, 6), (17, 29, 16, 24))
_PARITY = np.uint32(0x1BD11BDA)
_NORMAL = np.int32(2**29)  # with this bit a word reads as a normal float32, which nothing flushes


def threefry(key: tuple[Any, Any], left: Any, right: Any) -> tuple[jax.Array, jax.Array]:
    """Threefry-2x32 with 20 rounds."""
    schedule = (key[0], key[1], key[0] ^ key[1] ^ _PARITY)
    left, right = left + schedule[0], right + schedule[1]
    for group in range(1, 6):
        for turn in _ROTATIONS[1 - group % 2]:
            left = left + right
            right = ((right << np.uint32(turn)) | (right >> np.uint32(32 - turn))) ^ left
        left = left + schedule[group % 3]
        right = right + schedule[(group + 1) % 3] + np.uint32(group)
    return left, right


def uniforms(key: tuple[Any, Any], counter: jax.Array, count: int, one: Any = None) -> jax.Array:
    """`count` rows of lanes, uniform on the midpoints of 2^52 cells of (0, 1).

    A run-time `one` makes them faster on a CPU, and no different.
    """
    shape = (count, len(counter))

    def blocks() -> list[jax.Array]:
        rows = lax.broadcasted_iota(jnp.uint32, shape, 0)
        words = threefry((key[0][None], key[1][None]), counter[None], rows)
        # Signed words of 26 bits convert exactly, and faster than unsigned ones.
        return [(word >> np.uint32(6)).astype(jnp.int32) for word in words]

    if one is None or jax.default_backend() != "cpu":
        high, low = blocks()
    else:  # XLA fuses nothing out of a branch
        like = key[0] ^ key[1] ^ counter  # under shard_map, it varies over the same axes
        unused = functools.partial(lax.full_like, like, 0, jnp.complex64, shape)
        high, low = _unpack(lax.cond(one > 0, lambda: _pack(*blocks()), unused))
    return high.astype(jnp.float64) * 2.0**-26 + (low.astype(jnp.float64) + 0.5) * 2.0**-52


def _pack(*words: jax.Array) -> jax.Array:
    """A kernel has one result, and its widest type decides how many lanes fill a register.

    Only a complex number holds two words, and counts as no wider than one.
    """
    return lax.complex(*(lax.bitcast_convert_type(word ^ _NORMAL, jnp.float32) for word in words))


def _unpack(both: jax.Array) -> list[jax.Array]:
    return [lax.bitcast_convert_type(x, jnp.int32) ^ _NORMAL for x in (both.real, both.imag)]


def exponentials(uniform: jax.Array) -> jax.Array:
    return -log_of_normal(uniform)


def directions(uniform: jax.Array) -> tuple[jax.Array, jax.Array]:
    """The cosine and sine of 2 pi (u - 1/2), from those of a quarter of that angle."""
    cosine, sine = small_wave((uniform - 0.5) * (math.pi / 2))
    for _ in range(2):
        cosine, sine = (cosine - sine) * (cosine + sine), 2.0 * cosine * sine
    return cosine, sine


class Needs(NamedTuple):
    """How many of each variate one step takes."""

    normals: int
    exponentials: int
    uniforms: int


def variates(key: tuple[Any, Any], counter: jax.Array, needs: Needs, one: Any) -> list[jax.Array]:
    """Independent rows in the order of `needs`, fixed by each lane's key and counter."""
    if not any(needs):
        return []
    pairs = -(-needs.normals // 2)
    logs = pairs + needs.exponentials
    block = pin(uniforms(key, counter, logs + pairs + needs.uniforms, one), one)
    clocks = pin(exponentials(block[:logs]), one)
    radius = jnp.sqrt(2.0 * clocks[:pairs])  # Box and Muller's transform
    normals = [row for x in directions(block[logs:][:pairs]) for row in pin(radius * x, one)]
    return [*normals[: needs.normals], *clocks[pairs:], *block[logs + pairs :]]
