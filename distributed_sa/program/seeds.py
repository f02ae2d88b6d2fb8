"""The integer seed that a program gets in place of a generator."""

from hashlib import blake2b

import numpy as np
from numpy.random import Generator

from ..errors import InputError
from ..sampling.streams import SampleSeed

_ROUNDS = 6


def program_seed(rng: Generator, bits: int) -> int:
    """Return a seed from 1 to 2^bits - 2. Both ends are left out, as they stall Lehmer generators.

    Within a run it is a keyed bijection of the sample's number: independent draws of 31 bits would collide
    after about 50,000 samples. Any other generator, and a second call within one sample, gets a plain draw.
    """
    count = 2**bits - 2
    position = rng.bit_generator.seed_seq
    if not isinstance(position, SampleSeed) or position.children:
        return 1 + int(rng.integers(count, dtype=np.uint64))
    position.spawn(1)
    if position.sample >= count:
        raise InputError(
            f"The run needs more than the {count:,} different seeds of seed_bits={bits}. Raise seed_bits."
        )
    # Walking a permutation's cycle until it returns to a smaller range permutes that range.
    value = _permute(position.sample, position.seed, bits)
    while value >= count:
        value = _permute(value, position.seed, bits)
    return 1 + value


def _permute(value: int, key: int, bits: int) -> int:
    """A Feistel network on `bits` bits, whose halves may differ in width."""
    low = bits // 2
    for turn in range(_ROUNDS):
        high = bits - low
        left, right = divmod(value, 1 << low)
        mask = int.from_bytes(blake2b(f"{key} {turn} {right}".encode(), digest_size=8).digest())
        value = (right << high) | ((left ^ mask) & ((1 << high) - 1))
        low = high
    return value
