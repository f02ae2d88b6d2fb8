"""The scheduler on a simulated clock, against the bound that no schedule beats."""

import heapq
import pickle
from concurrent.futures import Future
from itertools import count
from types import SimpleNamespace

import numpy as np
import pytest

from distributed_sa.execution import remote
from distributed_sa.execution.host import Reply
from distributed_sa.execution.meter import Meter
from distributed_sa.execution.pool import Member, Pool
from distributed_sa.execution.wire import write_reply
from distributed_sa.sampling.batch import Batch
from distributed_sa.sampling.failures import FailurePolicy
from distributed_sa.sampling.pieces import Piece
from distributed_sa.sampling.round import Round
from distributed_sa.sampling.streams import Streams

TRIP = 0.0015
ONE_SLOW = np.array([1, 1, 1, 10, 1, 1, 1, 1])


class SimulatedPool(Pool):
    """Worker w takes `seconds[w, u]` over unit u of the current round."""

    def __init__(self, size, meter):
        self.now, self.size, self.seconds = 0.0, size, None
        self._answers, self._order = [], count()
        self.idle = [Member(self._actor(worker), meter.node("", "")) for worker in range(size)]
        self._members = set(self.idle)

    def _actor(self, worker):
        def work(request):
            _, [(_, start, stop), *_], allowance, _ = pickle.loads(request)
            ends = np.cumsum(self.seconds[worker, start:stop])
            ends = ends[: np.searchsorted(ends, allowance) + 1]
            done = Future()
            done.set_result(write_reply(Reply([(0, Piece(start, start + len(ends)), ends[-1])])))
            return self.now + ends[-1] + TRIP, next(self._order), done

        return SimpleNamespace(work=SimpleNamespace(remote=work))

    def expect(self, reference, handler):
        heapq.heappush(self._answers, (*reference, handler))

    def pump(self, seconds):
        self.now = min(self.now + seconds + 1e-9, self._answers[0][0])
        while self._answers and self._answers[0][0] <= self.now:
            *_, done, handler = heapq.heappop(self._answers)
            handler(done)


@pytest.fixture
def simulate(monkeypatch):
    def run(seconds, spare):
        """Return the length of each round, and the duplicates. The axes are (round, worker, call)."""
        meter, lengths = Meter(remote=True), []
        pool = SimulatedPool(seconds.shape[1], meter)
        monkeypatch.setattr(remote, "monotonic", lambda: pool.now)
        executor = remote.RayExecutor(pool, FailurePolicy(), meter)
        executor.spare_calls = spare
        for pool.seconds in seconds:
            began, work = (
                pool.now,
                Round(Streams(0), [Batch("fun", np.ones((1, 1)), 0, seconds.shape[2])], False),
            )
            executor.run(work)
            assert not work.missing()
            lengths.append(pool.now - began)
        assert meter.repeated_calls <= spare
        return np.array(lengths), meter.repeated_calls

    return run


def lognormal(seed, rounds, size, sigma=0.75):
    return 0.04 * np.random.default_rng(seed).lognormal(0, sigma, (rounds, 1, size))


def ideal(seconds):
    """No schedule beats perfect sharing, nor the longest call on the quickest worker."""
    return np.maximum(1 / (1 / seconds.sum(axis=2)).sum(axis=1), seconds.min(axis=1).max(axis=1))


@pytest.mark.parametrize(("spare", "bound"), [(12, 1.25), (0, 1.35)])
def test_a_slow_worker_costs_little(simulate, spare, bound):
    cases = [lognormal(seed, 20, 64) * ONE_SLOW[:, None] for seed in range(6)]
    assert np.mean([simulate(each, spare)[0].sum() / ideal(each).sum() for each in cases]) < bound


def test_a_worker_that_recovers_gets_its_share_again(simulate):
    seconds = lognormal(0, 40, 64, sigma=0.01) * np.ones((8, 1))
    seconds[:5] *= ONE_SLOW[:, None]
    # Seven workers would need 10 waves, and so 1.25 times as long.
    assert np.median((simulate(seconds, 25)[0] / ideal(seconds))[-10:]) < 1.15


def test_calls_that_grow_dearer_are_not_taken_for_slow_workers(simulate):
    seconds = lognormal(0, 6, 64, sigma=0.3) * np.ones((8, 1))
    seconds[3:] *= 30
    assert (simulate(seconds, 4)[0] / ideal(seconds)).max() < 1.25


def test_a_stalled_call_goes_to_a_slow_worker_if_there_is_no_other(simulate):
    seconds = lognormal(0, 6, 8, sigma=0.01) * np.array([[1], [10]])
    seconds[-1, 0, -1] = 1e4
    assert simulate(seconds, 10)[0][-1] < 10


def test_few_calls_are_duplicated_just_for_being_long(simulate):
    assert simulate(lognormal(0, 40, 64, sigma=1.2) * np.ones((8, 1)), 1000)[1] < 0.01 * 40 * 64
