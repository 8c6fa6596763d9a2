"""Uniform numbers from a JAX key, one at a time, for the loops whose length is not known."""

import math
from typing import Any

import jax
import numpy as np

from jaxsde.arguments import as_key
from jaxsde.tes.streams import address_of, branch, extend, uniforms

_CHUNKS = 2**8  # made at once, after the first


class Coins:
    """A source of randomness for the factories and the printed algorithms, fixed by a JAX key.

    The device makes the uniforms in chunks, each from `fold_in` of its number. The methods have
    the laws of their namesakes in `numpy.random.Generator`.

    Example:
        >>> import jax
        >>> from jaxsde.multilevel import Coins
        >>> Coins(jax.random.key(0)).random() == Coins(jax.random.key(0)).random()
        True
    """

    def __init__(self, key: Any) -> None:
        self._address, self._chunk = address_of(as_key(key)), 0
        self._left: list[float] = []

    @classmethod
    def at(cls, addresses: np.ndarray) -> list["Coins"]:
        """One source per address, with all their first chunks made together."""
        sources = [object.__new__(cls) for _ in addresses]
        chunks = uniforms(extend(addresses, 0))[:, ::-1].tolist()
        for source, address, chunk in zip(sources, addresses[:, None], chunks, strict=True):
            source._address, source._chunk, source._left = address, 1, chunk
        return sources

    def random(self, size: int | None = None) -> Any:
        """A uniform number in (0, 1), or an array of `size` of them."""
        if size is not None:
            return np.array([self.random() for _ in range(size)])
        if not self._left:
            with jax.enable_x64(True):
                chunks = uniforms(branch(self._address, self._chunk + np.arange(_CHUNKS)))
            self._chunk, self._left = self._chunk + _CHUNKS, chunks.ravel()[::-1].tolist()
        return self._left.pop()

    def geometric(self, p: float) -> int:
        """The number of trials up to the first success, if each succeeds with probability p."""
        return 1 if p == 1 else 1 + math.floor(math.log(self.random()) / math.log1p(-p))

    def zipf(self, a: float) -> int:
        """k >= 1 with probability proportional to k^-a, for a >= 2."""
        if not a >= 2:
            raise ValueError(f"a must be at least 2, not {a}.")
        while True:
            k = math.floor(1 / self.random())  # with probability 1 / (k (k + 1))
            if self.random() < (k + 1) * k ** (1.0 - a) / 2:
                return k


Source = Coins | np.random.Generator


def check_generator(generator: Any) -> None:
    """Refuse a bare key or a seed: these loops draw as they go."""
    if not isinstance(generator, Source):
        raise TypeError(
            "generator must be jaxsde.multilevel.Coins(key) or numpy.random.default_rng(seed), "
            f"not {type(generator).__name__}."
        )
