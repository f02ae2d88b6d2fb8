import time

import numpy as np
import pytest

from distributed_sa import Workers
from distributed_sa.results.usage import NodeUsage, Usage, advice
from distributed_sa.sampling.batch import Batch
from distributed_sa.sampling.round import Round
from distributed_sa.sampling.streams import Streams
from tests.execution.support import X, draw, noise, sampling


def test_the_usage_before_and_after_a_resume_adds_up_by_node():
    first = Usage(2, 10, 1, 6, 2, 1, 3, (NodeUsage("a", 2, 100, 12, 18, 1),))
    second = Usage(3, 5, 1, 2, 1, 1, 0, (NodeUsage("b", 2, 30, 4, 8, 0), NodeUsage("a", 1, 10, 2, 4, 0)))
    nodes = NodeUsage("a", 2, 110, 14, 22, 1), NodeUsage("b", 2, 30, 4, 8, 0)
    assert Usage() + first + second == Usage(3, 15, 2, 8, 3, 2, 3, nodes)
    assert (first + second).utilization == pytest.approx(18 / 30)


def test_a_run_that_was_resumed_without_ray_is_not_told_to_do_without_it():
    pool = Usage(2, 10, 6, 1, 2, 1, 0, (NodeUsage("a", 2, 100, 2, 8, 0),))
    alone = Usage(0, 2, 0, 1, 0, 1, 0, (NodeUsage("a", 0, 100, 1, 2, 0),))
    assert advice(pool + alone) == advice(pool + alone + alone) == advice(Usage() + (pool + alone)) == ()
    assert "workers=0 is faster" in advice(pool + alone + pool)[0]


def test_a_free_oracle_is_told_to_do_without_ray(shared_ray):
    for workers in (0, 1):
        with sampling(noise, workers) as (sampler, executor):
            draw(sampler, 100)
            usage = executor.usage()
        parts = [usage.startup_seconds, usage.oracle_seconds, usage.waiting_seconds, usage.driver_seconds]
        assert min(parts) >= 0
        assert np.sum(parts) == pytest.approx(usage.wall_seconds)
        assert ["workers=0 is faster" in line for line in advice(usage)] == [True] * workers


def test_small_rounds_bring_a_size_that_fills_the_pool(shared_ray):
    with sampling(lambda x, rng: time.sleep(0.2) or 0.0, Workers(count=3, minimum=3)) as (sampler, executor):
        executor.reset_usage()
        for _ in range(4):
            draw(sampler, 2)
        usage = executor.usage()
    assert usage.utilization < 2 / 3
    assert usage.suggested_round_calls == 12
    quiet = Usage(3, 10, 0, 6, 4, 0, 0, (NodeUsage("a", 3, 90, 18, 30, 0),), usage.suggested_round_calls)
    assert "idle 40% of the time" in advice(quiet)[0]
    assert "min_round_calls=12" in advice(quiet)[0]


def test_a_round_under_way_is_not_booked_as_the_drivers_time():
    with sampling(lambda x, rng: time.sleep(0.05) or 0.0, 0) as (_, executor):
        work, seen = Round(Streams(0), [Batch("fun", X, 0, 2)], False), []
        work.on_piece = lambda index, piece: seen.append(executor.usage())
        executor.run(work)
    assert seen[-1].oracle_seconds == pytest.approx(seen[-1].nodes[0].busy_seconds)
    assert seen[-1].driver_seconds <= seen[-1].wall_seconds - 0.1
