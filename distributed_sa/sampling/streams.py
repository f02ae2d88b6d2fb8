"""Random streams. Samples are numbered through a run; what one draws depends only on (seed, number)."""

from typing import Any

import numpy as np
from numpy.random import PCG64DXSM, Generator, Philox, SeedSequence
from numpy.random.bit_generator import ISpawnableSeedSequence

_SCALAR, _SPAWNED, _VECTORIZED, _DIRECTIONS, _DRIVER = range(5)


class SampleSeed(ISpawnableSeedSequence):
    """The seed sequence behind a scalar oracle's `rng`. It rewinds with the generator, so that the children
    of `rng.spawn` give common random numbers too."""

    def __init__(self, seed: int) -> None:
        self.seed = seed
        self.sample = 0
        self.children = 0

    def generate_state(self, n_words: int, dtype: Any = np.uint32) -> Any:
        return SeedSequence(self.seed, spawn_key=(_SCALAR, self.sample)).generate_state(n_words, dtype)

    def spawn(self, n_children: int) -> Any:
        first, self.children = self.children, self.children + n_children
        return [
            SeedSequence(self.seed, spawn_key=(_SPAWNED, self.sample, child))
            for child in range(first, self.children)
        ]


class Streams:
    """The generators of one run."""

    def __init__(self, seed: int) -> None:
        self.seed = seed
        self._position = SampleSeed(seed)
        self._bits = Philox(self._position)  # type: ignore[arg-type]
        self._generator = Generator(self._bits)
        self._counter = [0, 0, 0, 0]
        # Lists, as the state setter reads them faster than arrays.
        state: Any = self._bits.state
        state["state"] = {"counter": self._counter, "key": state["state"]["key"].tolist()}
        state["buffer"] = state["buffer"].tolist()
        self._state = state

    def scalar(self, sample: int) -> Generator:
        """Rewind the one scalar generator to a sample's own 2^128 blocks of the Philox counter."""
        self._counter[2] = self._position.sample = sample
        self._position.children = 0
        self._bits.state = self._state
        return self._generator

    def vectorized(self, sample: int) -> Generator:
        """Return a generator for the leaf whose first row is `sample`."""
        return self._fresh(_VECTORIZED, sample)

    def directions(self, sample: int) -> Generator:
        """Return a generator for the smoothing directions of the leaf that starts at `sample`."""
        return self._fresh(_DIRECTIONS, sample)

    def driver(self, sample: int) -> Generator:
        """Return a generator for a method's own choices, paid for with a sample number."""
        return self._fresh(_DRIVER, sample)

    def _fresh(self, purpose: int, sample: int) -> Generator:
        return Generator(PCG64DXSM(SeedSequence(self.seed, spawn_key=(purpose, sample))))
