"""Random streams, each derived from the user's key by `fold_in` along an address.

An address is a row of integers: the key's two words, then one index per choice that leads to the
stream (draw, piece, level, candidate). The host keeps addresses, and the device makes their keys.
No stream is the parent of another, so variates and keys never share a Threefry block.
"""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxsde.runtime import variates
from jaxsde.tes.compiling import kernel

UNIFORMS = 8  # in one stream's chunk
WORDS = 18  # in the longest address
_FEW, _MANY = 2**8, 2**12  # addresses in one call


def address_of(keys: jax.Array) -> np.ndarray:
    """The addresses of one Threefry key or a batch of them, shape `(rows, 2)`."""
    return jax.device_get(jax.random.key_data(keys)).reshape(-1, 2).astype(np.int64)


def extend(addresses: np.ndarray, *indices: Any) -> np.ndarray:
    """Append indices, each one number or one per row."""
    return np.column_stack(np.broadcast_arrays(*addresses.T, *indices))


def branch(addresses: np.ndarray, indices: Any) -> np.ndarray:
    """An address for each address and index, with the index varying fastest."""
    indices = np.atleast_1d(indices)
    return extend(np.repeat(addresses, len(indices), axis=0), np.tile(indices, len(addresses)))


def fold_in(key: Any, word: Any) -> jax.Array:
    """`jax.random.fold_in` on the words `(2, ...)` of keys, as straight-line vector code."""
    return jnp.stack(variates.threefry(key, np.uint32(0), word.astype(jnp.uint32)))


def words_of(addresses: np.ndarray, lanes: int) -> np.ndarray:
    """Addresses in one shape, for `keys_of`. An index is two words, high first; -1 fills up."""
    indices, words = addresses[:, 2:].T, np.full((WORDS, lanes), -1)
    halves = np.stack([indices >> 32, indices & 0xFFFFFFFF], 1).reshape(-1, len(addresses))
    words[: 2 + len(halves), : len(addresses)] = np.vstack([addresses[:, :2].T, halves])
    return words


def keys_of(words: jax.Array) -> jax.Array:
    """The words `(2, lanes)` of each address's key."""

    def follow(index: jax.Array, key: jax.Array) -> jax.Array:
        return fold_in(key, words[index])

    return jax.lax.fori_loop(2, (words[:, 0] >= 0).sum(), follow, words[:2].astype(jnp.uint32))


def key_at(address: np.ndarray) -> jax.Array:
    """The typed key of one address."""
    words = jax.device_get(_uniforms(jax.device_put(words_of(address, _FEW)))[1])[:, 0]
    return jax.random.wrap_key_data(jax.device_put(words), impl="threefry2x32")


def uniforms(addresses: np.ndarray) -> np.ndarray:
    """`(rows, UNIFORMS)` numbers in (0, 1) for the host's decisions. Call it with x64 on."""
    lanes = _FEW if len(addresses) <= 2 * _FEW else _MANY
    starts = range(0, len(addresses), lanes)
    words = (words_of(addresses[start : start + lanes], lanes) for start in starts)
    parts = [_uniforms(jax.device_put(part))[0] for part in words]
    return np.hstack([np.zeros((UNIFORMS, 0)), *jax.device_get(parts)]).T[: len(addresses)]


@kernel()
def _uniforms(words: jax.Array) -> tuple[jax.Array, jax.Array]:
    keys: Any = keys_of(words)
    return variates.uniforms(keys, jnp.zeros_like(keys[0]), UNIFORMS), keys
