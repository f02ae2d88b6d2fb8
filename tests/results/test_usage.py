import time
from dataclasses import replace

import numpy as np
import pytest

from distributed_sa import Workers
from distributed_sa.results.summary import advice
from distributed_sa.results.usage import NodeUsage, Timeline, Usage, seconds_without_barrier
from distributed_sa.sampling.batch import Batch
from distributed_sa.sampling.round import Round
from distributed_sa.sampling.streams import Streams
from tests.execution.simulated import lognormal, makespan, metered
from tests.execution.support import X, draw, noise, sampling
from tests.runs import toy


@pytest.fixture(scope="module")
def summary_of():
    result = replace(toy.solve(), method="adaptive", njev=0)
    return lambda usage, **changes: " ".join(str(replace(result, usage=usage, **changes)).split())


def test_the_usage_before_and_after_a_resume_adds_up_by_node():
    first = Usage(2, 10, 1, 6, 2, 1, 3, (NodeUsage("a", 2, 100, 12, 18, 1),))
    second = Usage(3, 5, 1, 2, 1, 1, 0, (NodeUsage("b", 2, 30, 4, 8, 0), NodeUsage("a", 1, 10, 2, 4, 0)))
    nodes = NodeUsage("a", 2, 110, 14, 22, 1), NodeUsage("b", 2, 30, 4, 8, 0)
    assert Usage() + first + second == Usage(3, 15, 2, 8, 3, 2, 3, nodes)
    assert (first + second).utilization == pytest.approx(18 / 30)


def test_a_run_that_was_resumed_without_ray_is_not_told_to_do_without_it():
    pool = Usage(2, 10, 6, 1, 2, 1, 0, (NodeUsage("a", 2, 100, 2, 8, 0),))
    alone = Usage(0, 2, 0, 1, 0, 1, 0, (NodeUsage("a", 0, 100, 1, 2, 0),))
    assert advice(pool + alone) == advice(pool + alone + alone) == advice(Usage() + (pool + alone)) is None
    assert "workers=0 is faster" in advice(pool + alone + pool)


def test_a_free_oracle_is_told_to_do_without_ray(shared_ray):
    for workers in (0, 1):
        with sampling(noise, workers) as (sampler, executor):
            draw(sampler, 100)
            usage = executor.usage()
        parts = [usage.startup_seconds, usage.oracle_seconds, usage.waiting_seconds, usage.driver_seconds]
        assert min(parts) >= 0
        assert np.sum(parts) == pytest.approx(usage.wall_seconds)
        assert ("workers=0 is faster" in str(advice(usage))) == bool(workers)


def test_small_rounds_bring_a_size_that_fills_the_pool(shared_ray):
    with sampling(lambda x, rng: time.sleep(0.2) or 0.0, Workers(count=3, minimum=3)) as (sampler, executor):
        executor.reset_usage()
        for _ in range(4):
            draw(sampler, 2)
        usage = executor.usage()
    assert usage.utilization < 2 / 3
    assert usage.suggested_round_calls in (3, 12)
    assert usage.tail_seconds > 0.19
    (timeline,) = usage.timelines
    assert set(timeline.present) == {3}
    assert np.diff(timeline.seconds, prepend=0) @ timeline.busy == pytest.approx(usage.nodes[0].busy_seconds)


@pytest.mark.parametrize(
    ("sigma", "size", "suggested"), [(0, 8, 16), (0, 15, 0), (0, 16, 0), (0.5, 16, 64), (0.5, 64, 0)]
)
def test_even_calls_fill_the_pool_with_one_each_and_uneven_ones_with_four(sigma, size, suggested):
    assert metered(lognormal(sigma, (10, size)), 16).suggested_round_calls == suggested


@pytest.mark.parametrize(
    ("sigma", "size", "workers"), [(0, 16, 64), (0.5, 64, 64), (1.5, 32, 64), (1, 24, 8)]
)
def test_the_time_without_a_barrier_agrees_with_a_simulation(sigma, size, workers):
    runs = [lognormal(sigma, (40, size), seed) for seed in range(20)]
    estimates = [seconds_without_barrier(metered(each, workers), staged=False) for each in runs]
    truths = [makespan(each.ravel(), workers) for each in runs]
    assert np.mean(estimates) == pytest.approx(np.mean(truths), rel=0.2)


def test_uneven_calls_are_told_what_asynchronous_saves(summary_of):
    seconds = np.tile([10.0] + [1.0] * 9, (10, 1))
    # 190 s of work at 95% of ten workers, then the longest of twenty (10 - 9 * 0.9**20) less half a mean.
    text = summary_of(metered(seconds, 10))
    assert "idle 81% of the time" in text
    assert "With asynchronous=True, as many calls would take about 28 s in place of 100 s" in text
    assert "min_round_calls" not in text
    assert "about 32 s" in summary_of(metered(seconds, 10), njev=50)


def test_asynchronous_is_advised_only_where_it_applies_and_helps(summary_of):
    usage = metered(lognormal(1, (20, 16)), 16)
    assert "asynchronous" in summary_of(usage)
    assert "asynchronous" not in summary_of(usage, method="penalty")
    assert "min_round_calls=64" in summary_of(replace(usage, tail_seconds=0.0))
    assert "sat idle" not in summary_of(usage, schedule={})
    assert advice(usage) is None
    full, one_round, quick = np.ones((20, 16)), lognormal(1, (1, 16)), lognormal(1, (20, 16)) / 2000
    for seconds in (full, lognormal(0.5, (5, 320)), one_round, quick):
        assert "asynchronous" not in summary_of(metered(seconds, 16))
    assert "asynchronous" not in summary_of(metered(lognormal(1, (20, 16)), 16, step=10))


def test_the_timeline_of_a_shared_pool_counts_once_and_those_of_resumes_follow_each_other():
    early, whole = Timeline(5.0, (1.0,), (2.0,), (4.0,)), Timeline(5.0, (1.0, 2.0), (2.0, 3.0), (4.0, 4.0))
    resumed = Timeline(9.0, (1.0,), (1.0,), (1.0,))
    total = Usage(timelines=(early, resumed)) + Usage(timelines=(whole,)) + Usage(timelines=(early,))
    assert total.timelines == (whole, resumed)


def test_any_number_of_resumes_keeps_the_timelines_small_and_their_work_whole():
    busy, total = np.random.default_rng(0).uniform(0, 8, (150, 11)), Usage()
    for started, each in enumerate(busy):
        total += Usage(timelines=(Timeline(started, tuple(range(1, 12)), tuple(each), (8,) * 11),))
    assert len(total.timelines) <= 64
    assert 128 < sum(len(each.seconds) for each in total.timelines) <= 256
    assert sum(each.seconds[-1] for each in total.timelines) == busy.size
    work = sum(np.diff(each.seconds, prepend=0) @ each.busy for each in total.timelines)
    assert work == pytest.approx(busy.sum())


def test_a_round_under_way_is_not_booked_as_the_drivers_time():
    with sampling(lambda x, rng: time.sleep(0.05) or 0.0, 0) as (_, executor):
        work, seen = Round(Streams(0), [Batch("fun", X, 0, 2)], False), []
        work.on_piece = lambda index, piece: seen.append(executor.usage())
        executor.run(work)
    assert seen[-1].oracle_seconds == pytest.approx(seen[-1].nodes[0].busy_seconds)
    assert seen[-1].driver_seconds <= seen[-1].wall_seconds - 0.1
