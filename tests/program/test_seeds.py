import numpy as np
import pytest

from distributed_sa import InputError
from distributed_sa.program.seeds import program_seed
from distributed_sa.sampling.streams import Streams


def seeds(run_seed, samples, bits):
    streams = Streams(run_seed)
    return [program_seed(streams.scalar(sample), bits) for sample in samples]


@pytest.mark.parametrize("bits", [8, 9, 11])
def test_a_run_uses_every_seed_once_and_then_says_so(bits):
    count = 2**bits - 2
    assert sorted(seeds(5, range(count), bits)) == list(range(1, count + 1))
    with pytest.raises(InputError, match="Raise seed_bits"):
        seeds(5, [count], bits)


@pytest.mark.parametrize("bits", [31, 64])
def test_each_bit_of_successive_seeds_is_a_fair_coin(bits):
    drawn = seeds(1, range(2000), bits)
    assert max(drawn) < 2**bits - 1
    ones = np.mean([[seed >> bit & 1 for bit in range(bits)] for seed in drawn], axis=0)
    assert np.abs(ones - 0.5).max() < 5 * 0.5 / np.sqrt(len(drawn))


def test_seeds_repeat_for_the_same_sample_of_the_same_run_only():
    assert seeds(1, [7, 3, 7], 31)[::2] == seeds(1, [7], 31) * 2
    assert not set(seeds(1, range(50), 31)) & set(seeds(2, range(50), 31))


def test_several_calls_in_one_sample_get_different_seeds_that_rewind():
    streams = Streams(1)

    def three():
        rng = streams.scalar(4)
        return [program_seed(rng, 31) for _ in range(3)]

    assert three() == three()
    assert len(set(three())) == 3


def test_any_generator_will_do():
    assert program_seed(np.random.default_rng(0), 31) == program_seed(np.random.default_rng(0), 31) > 0
