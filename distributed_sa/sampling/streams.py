"""Random streams. Samples are numbered through a run; what one draws depends only on (seed, number)."""

from hashlib import blake2b
from typing import Any

import numpy as np
from numpy.random import PCG64DXSM, Generator, Philox, SeedSequence
from numpy.random.bit_generator import ISpawnableSeedSequence

_SCALAR, _SPAWNED, _VECTORIZED, _DIRECTIONS, _DRIVER = range(5)


class SampleSeed(ISpawnableSeedSequence):
    """The seed sequence behind an oracle's `rng`. It rewinds with the generator, so that the children of
    `rng.spawn` give common random numbers too."""

    def __init__(self, seed: int) -> None:
        self.seed = seed
        self.sample = 0
        self.children = 0

    def generate_state(self, n_words: int, dtype: Any = np.uint32) -> Any:
        return SeedSequence(self.seed, spawn_key=(_SCALAR, self.sample)).generate_state(n_words, dtype)

    def spawn(self, n_children: int) -> Any:
        first, self.children = self.children, self.children + n_children
        # Two words for every sample, or a large number's key could equal that of a grandchild.
        words = divmod(self.sample, 2**32)
        return [
            SeedSequence(self.seed, spawn_key=(_SPAWNED, *words, child))
            for child in range(first, self.children)
        ]


class Streams:
    """The generators of one run. Each is rewound, not rebuilt, which costs a tenth as much.

    Scalar oracles get Philox, the quicker to rewind; arrays come from PCG64DXSM, the quicker to draw from.
    """

    def __init__(self, seed: int) -> None:
        self.seed = seed
        self._position = SampleSeed(seed)
        self._bits = Philox(self._position)  # type: ignore[arg-type]
        self._scalar = Generator(self._bits)
        self._vectorized = Generator(PCG64DXSM(self._position))  # type: ignore[arg-type]
        self._directions = Generator(PCG64DXSM(0))
        self._counter = [0, 0, 0, 0]
        # Lists, as the state setter reads them faster than arrays.
        state: Any = self._bits.state
        state["state"] = {"counter": self._counter, "key": state["state"]["key"].tolist()}
        state["buffer"] = state["buffer"].tolist()
        self._state = state

    def scalar(self, sample: int) -> Generator:
        """Return the generator at a sample's own 2^128 blocks of the Philox counter."""
        position = self._position
        self._counter[2] = position.sample = sample
        position.children = 0
        self._bits.state = self._state
        return self._scalar

    def vectorized(self, sample: int) -> Generator:
        """Return the generator at the stream of the leaf whose first row is `sample`."""
        self._position.sample, self._position.children = sample, 0
        return self._rewind(self._vectorized, _VECTORIZED, sample)

    def directions(self, sample: int) -> Generator:
        """Return a generator for the smoothing directions of the leaf that starts at `sample`."""
        return self._rewind(self._directions, _DIRECTIONS, sample)

    def driver(self, sample: int) -> Generator:
        """Return a new generator for a method's own choices, paid for with a sample number."""
        return Generator(PCG64DXSM(SeedSequence(self.seed, spawn_key=(_DRIVER, sample))))

    def _rewind(self, generator: Generator, purpose: int, sample: int) -> Generator:
        digest = blake2b(b"%d %d %d" % (self.seed, purpose, sample), digest_size=32).digest()
        generator.bit_generator.state = {
            "bit_generator": "PCG64DXSM",
            "state": {"state": int.from_bytes(digest[:16]), "inc": int.from_bytes(digest[16:]) | 1},
            "has_uint32": 0,
            "uinteger": 0,
        }
        return generator
