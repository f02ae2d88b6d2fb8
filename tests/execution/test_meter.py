"""The meter's timeline and tail, against the calls that made them."""

import numpy as np
import pytest

from distributed_sa.execution.meter import Tally
from tests.execution.simulated import ends_of, lognormal, metered, started_meter


def at(timeline, when, name="busy"):
    return getattr(timeline, name)[np.searchsorted(timeline.seconds, when)]


@pytest.mark.parametrize(("workers", "scale"), [(1, 0.01), (7, 1), (10_000, 3600)])
def test_each_interval_holds_the_parts_of_the_calls_that_fall_in_it(workers, scale):
    seconds = scale * lognormal(1, 300 + 2 * workers)
    (timeline,) = metered([seconds], workers).timelines
    ends, edges = ends_of(seconds, workers), np.array([0, *timeline.seconds])
    done = [np.clip(edge - (ends - seconds), 0, seconds).sum() for edge in edges]
    np.testing.assert_allclose(timeline.busy, np.diff(done) / np.diff(edges), atol=1e-5)
    assert set(timeline.present) == {workers}
    assert 128 <= len(timeline.seconds) <= 256
    assert edges[-1] == ends.max()


def test_workers_come_and_go_and_the_pieces_of_a_task_follow_each_other():
    with started_meter(2) as (meter, node, clock):
        for clock.now, change in ((2, 3), (6, -1)):
            meter.count_workers(node, change)
        clock.now = 8
        with meter.charging(Tally(), node):
            meter.count_work(node, 1, 2.0)
            meter.count_work(node, 1, 3.0)
        (timeline,) = meter.usage().timelines
    assert [at(timeline, when, "present") for when in (1, 4, 7)] == [2, 5, 4]
    assert [at(timeline, when) for when in (2.5, 3.5, 7)] == [0, 1, 1]


def test_answers_that_are_heard_of_late_never_show_more_workers_than_there_are():
    with started_meter(1) as (meter, node, clock):
        for clock.now in (3, 4):
            meter.count_work(node, 1, 1.5)
        (timeline,) = meter.usage().timelines
    assert max(timeline.busy) == 1
    assert [at(timeline, when) for when in (0.9, 1.1)] == [0, 1]


def test_a_reset_forgets_the_calls():
    with started_meter(2) as (meter, node, clock):
        clock.now = 5
        meter.count_work(node, 1, 5.0)
        meter.reset()
        clock.now = 6
        assert (meter.usage().timelines, meter.usage().tail_seconds) == ((), 0)


def test_the_tail_of_exponential_times_is_the_harmonic_number():
    # Such calls have no memory, so the tail is the longest of one new call for each worker.
    usage = metered([np.random.default_rng(0).exponential(size=20_000)], 20)
    assert usage.tail_seconds == pytest.approx(sum(1 / k for k in range(1, 21)), rel=0.1)
