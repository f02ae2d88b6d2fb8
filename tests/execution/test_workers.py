"""What workers hold, how many fit, and how work is shared among them."""

import os
import time
from collections import Counter

import numpy as np
import pytest

from distributed_sa import ClusterError, InputError, Workers
from distributed_sa.sampling.batch import Batch
from distributed_sa.sampling.round import Round
from distributed_sa.sampling.streams import Streams
from tests.execution.support import X, bits, draw, first_time, noise, sample_of, sampling, undisturbed


@pytest.mark.parametrize(
    ("fields", "words"),
    [
        ({"count": -1}, "count must be a whole number"),
        ({"cpus": 0}, "cpus must be a finite number above 0"),
        ({"cpus": 1.5}, "cpus must be a whole number, or a fraction"),
        ({"gpus": "1"}, "gpus"),
        ({"memory": "2 GB"}, "memory must be a whole number"),
        ({"resources": ["licence"]}, "must map names to amounts"),
        ({"resources": {"GPU": 1}}, "Set Workers.gpus"),
        ({"resources": {"licence": -1}}, "licence"),
        ({"count": 2, "minimum": 3}, "minimum can't exceed count"),
        ({"wait": float("nan")}, "wait"),
    ],
)
def test_bad_settings(fields, words):
    with pytest.raises(InputError, match=words):
        Workers(**fields)


@pytest.mark.parametrize(
    ("workers", "words"),
    [
        (Workers(count=5), "asks for 5.*each needs 1 CPU.*has 4 CPU.*room for 4"),
        (Workers(cpus=8), "room for 0"),
        (Workers(count=3, gpus=0.4), "0.4 GPU.*room for 2"),
        (Workers(memory=2**50), "GiB of memory"),
        (Workers(resources={"license": 1}), "0 license"),
    ],
)
def test_more_than_can_ever_fit(shared_ray, workers, words):
    with pytest.raises(ClusterError, match=words), sampling(noise, workers):
        pass


def test_resources_are_held_and_set_the_default_count(shared_ray):
    def holds(x, rng):
        import ray

        held = ray.get_runtime_context().get_assigned_resources()
        return held == {"CPU": 0.5, "GPU": 0.25, "memory": 2**20, "licence": 1}

    workers = Workers(cpus=0.5, gpus=0.25, memory=2**20, resources={"licence": 1}, minimum=2)
    with sampling(holds, workers) as (sampler, executor):
        assert draw(sampler, 8).mean == 1
        assert executor.usage().workers == 2


def test_a_run_waits_for_its_minimum_and_says_so(shared_ray, caplog):
    workers = Workers(count=2, minimum=2, wait=1, resources={"licence": 3})
    with (
        pytest.raises(ClusterError, match="Only 0 of the 2 workers needed came within 1 s"),
        sampling(noise, workers),
    ):
        pass
    assert "Waiting up to 1 s for workers, with 0 of 2 there: each needs 1 CPU and 3 licence" in caplog.text


def test_workers_that_do_not_fit_yet_show_as_demand_and_join_later(shared_ray, tmp_path):
    def noting(x, rng):
        (tmp_path / str(os.getpid())).touch()
        time.sleep(0.01)
        return 0.0

    holder = shared_ray.util.placement_group([{"licence": 1}])
    assert holder.wait(60)
    with sampling(noting, Workers(count=2, minimum=1, resources={"licence": 1})) as (sampler, executor):
        draw(sampler, 10)
        assert executor.usage().workers == 1
        assert "PENDING_CREATION" in [actor["State"] for actor in shared_ray._private.state.actors().values()]
        shared_ray.util.remove_placement_group(holder)
        deadline = time.monotonic() + 60
        while len(list(tmp_path.iterdir())) < 2 and time.monotonic() < deadline:
            draw(sampler, 10)
        assert executor.usage().workers == len(list(tmp_path.iterdir())) == 2


def test_the_points_of_one_sample_go_to_all_workers(shared_ray, tmp_path):
    def noting(x, rng):
        (tmp_path / str(os.getpid())).touch()
        time.sleep(0.1)
        return 0.0

    with sampling(noting, Workers(count=3, minimum=3)) as (sampler, _):
        sampler.draw(Batch("fun", np.eye(6, 2), 0, 1))
    assert len(list(tmp_path.iterdir())) == 3


def test_a_straggler_is_duplicated_only_from_spare_calls(shared_ray, tmp_path):
    def straggling(x, rng):
        with (tmp_path / "calls").open("a") as log:
            log.write(f"{sample_of(rng)}\n")
        stalls = {5: 1, 15: 300}.get(sample_of(rng))
        time.sleep(stalls if stalls and first_time(tmp_path, sample_of(rng)) else 0.03)
        return noise(x, rng)

    def repeats():
        return sum(count - 1 for count in Counter((tmp_path / "calls").read_text().split()).values())

    with sampling(straggling, Workers(count=2, minimum=2)) as (sampler, executor):
        found = [bits(draw(sampler, 10))]
        assert repeats() == 0
        executor.spare_calls = 10
        found.append(bits(draw(sampler, 10)))
        assert 1 <= repeats() <= executor.usage().repeated_calls == 10 - executor.spare_calls <= 10
    assert found == undisturbed(10, 10)


def test_quick_calls_are_never_duplicated(shared_ray):
    def quick(x, rng):
        time.sleep(0.5 * (sample_of(rng) == 2500))
        return 0.0

    with sampling(quick, 2) as (sampler, executor):
        executor.spare_calls = 10**6
        draw(sampler, 2000), draw(sampler, 2000)
        assert executor.usage().repeated_calls == 0


@pytest.mark.parametrize("workers", [0, 1])
def test_pieces_of_a_long_round_keep_coming_though_calls_were_quick_before(shared_ray, workers):
    with sampling(lambda x, rng: time.sleep(0.1 * (sample_of(rng) >= 1000)) or 0.0, workers) as (
        sampler,
        executor,
    ):
        draw(sampler, 1000)
        work, sizes = Round(Streams(0), [Batch("fun", X, 1000, 16)], False), []
        work.on_piece = lambda index, piece: sizes.append(piece.stop - piece.start)
        executor.run(work)
        executor.run(work)
    assert sum(sizes) == 16
    assert max(sizes) <= 13


def test_captured_data_travels_once_and_stays_writable(shared_ray, tmp_path):
    class Heavy:
        def __init__(self):
            self.table = np.zeros(10**6)

        def __getstate__(self):
            (tmp_path / f"pickled-{time.time_ns()}").touch()
            return vars(self)

        def __call__(self, x, rng):
            self.table[0] = 1
            return self.table[0]

    with sampling(Heavy(), 2) as (sampler, _):
        assert [draw(sampler, 4).mean for _ in range(3)] == [1, 1, 1]
    assert len(list(tmp_path.iterdir())) == 1
