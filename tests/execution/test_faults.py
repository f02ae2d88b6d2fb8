"""Oracles that raise, return nonsense, hang or crash."""

import os
import pickle
import signal
import threading
import time

import numpy as np
import pytest

from distributed_sa import InputError, OracleError, Workers
from distributed_sa.sampling.batch import Batch
from distributed_sa.sampling.factory import Callables, SelfTimed
from distributed_sa.sampling.failures import replay
from tests.execution.support import (
    SEED,
    X,
    bits,
    draw,
    first_time,
    noise,
    noted,
    sample_of,
    sampling,
    start_daemon,
    survivors,
    undisturbed,
)


def identities(failures):
    return [(each.sample, each.kind, each.x.tolist(), each.detail) for each in failures]


def test_the_first_failure_is_reported_whichever_worker_meets_one_first(shared_ray):
    def broken(x, rng):
        if sample_of(rng) == 30:
            time.sleep(0.3)
        if sample_of(rng) >= 30:
            raise KeyError("no such queue")
        return 0.0

    found = []
    for workers in (0, 3):
        with sampling(broken, workers) as (sampler, _), pytest.raises(OracleError) as caught:
            draw(sampler, 100)
        found.append((str(caught.value), identities(sampler.failures)))
        assert [bool(failure.node) for failure in sampler.failures] == [True]
    assert found[0] == found[1]
    assert f"fun failed at x = [ 0.5 , -1.25] (seed {SEED}, sample 30)" in found[0][0]
    assert 'raise KeyError("no such queue")' in found[0][0]
    assert "evaluator.py" not in found[0][0]
    with pytest.raises(KeyError, match="no such queue"):
        replay(Callables(broken, None, False), SEED, sampler.failures[0])


def test_shorten_marks_the_point_and_records_the_same_failures_on_any_workers(shared_ray):
    def walled(x, rng):
        return np.nan if x[0] > 1 and rng.random() < 0.3 else x[0]

    found = []
    for workers in (0, 3):
        with sampling(walled, workers, on_error="shorten") as (sampler, executor):
            [moments] = sampler.draw(Batch("fun", np.array([[0.0, 0], [2, 0]]), 0, 200))
            assert executor.usage().nodes[0].failures == len(sampler.failures) > 30
        np.testing.assert_array_equal(moments.mean, [0, np.nan])
        found.append(identities(sampler.failures))
    assert found[0] == found[1]


def test_retry_repeats_the_same_sample_and_counts_it(tmp_path):
    def flaky(x, rng):
        answer = noise(x, rng)
        return np.inf if sample_of(rng) % 10 == 0 and first_time(tmp_path, sample_of(rng)) else answer

    with sampling(flaky, 0, on_error="retry") as (sampler, executor):
        assert [bits(draw(sampler, 50))] == undisturbed(50)
        assert executor.usage().repeated_calls == 5
    assert [failure.sample for failure in sampler.failures] == [0, 10, 20, 30, 40]


def test_retry_gives_up_and_sys_exit_is_a_failure_like_any_other():
    def quitting(x, rng):
        raise SystemExit(3)

    with sampling(quitting, 0, on_error="retry", retries=4) as (sampler, _):
        with pytest.raises(OracleError, match="SystemExit: 3"):
            draw(sampler, 9)
        assert [failure.sample for failure in sampler.failures] == [0] * 5


@pytest.mark.parametrize("vectorized", [False, True])
def test_a_failure_along_a_smoothing_direction_replays_exactly(vectorized):
    seen = []

    def edgy(x, rng):
        seen.append((x.copy(), rng.random()))
        return np.where(x[..., 0] > 0.6, np.nan, 0.0)

    with sampling(edgy, 0, vectorized=vectorized) as (sampler, _), pytest.raises(OracleError, match="nan"):
        sampler.draw(Batch("fun", X, 5, 100, smoothing=0.1))
    assert np.isnan(replay(Callables(edgy, None, vectorized), SEED, sampler.failures[0])).any()
    np.testing.assert_equal(seen[-1], seen[-2])


@pytest.mark.parametrize(
    ("oracle", "vectorized", "answer", "words"),
    [
        ("fun", False, None, "one real number.*returned None"),
        ("fun", False, "1.5", "returned '1.5'"),
        ("fun", False, 1j, "returned 1j"),
        ("fun", False, (1.0, [1.0, 2.0]), "one real number"),
        ("grad", False, 1.0, r"shape \(2,\).*returned shape \(\)"),
        ("grad", False, np.zeros((2, 1)), r"returned shape \(2, 1\)"),
        ("fun", True, 1.0, r"shape \(5,\).*samples 0 to 4.*vectorized=True"),
        ("grad", True, np.zeros((2, 5)), r"shape \(5, 2\)"),
    ],
)
def test_a_wrong_shape_is_named_under_any_policy(oracle, vectorized, answer, words):
    def wrong(x, rng):
        return answer

    with sampling(wrong, 0, grad=wrong, vectorized=vectorized, on_error="shorten") as (sampler, _):  # noqa: SIM117
        with pytest.raises(InputError, match=f"{oracle} must return .*{words}"):
            draw(sampler, 5, oracle)


@pytest.mark.parametrize("answer", [2, True, np.float32(2), np.array(2.0), [2.0], np.int64(2)])
def test_any_one_real_number_will_do(answer):
    with sampling(lambda x, rng: answer, 0) as (sampler, _):
        assert draw(sampler, 3).mean == np.ravel(answer)


@pytest.mark.parametrize("timeout", [None, 60])
def test_a_wrong_shape_comes_back_from_a_worker(shared_ray, timeout):
    with (
        sampling(lambda x, rng: x, 1, timeout=timeout) as (sampler, _),
        pytest.raises(InputError, match="one real"),
    ):
        draw(sampler, 5)


@pytest.mark.parametrize(("workers", "timeout"), [(2, None), (0, 60)])
def test_a_sample_that_kills_every_worker_ends_the_run(shared_ray, tmp_path, workers, timeout):
    def poisoned(x, rng):
        if sample_of(rng) == 137:
            start_daemon(tmp_path)
            os.kill(os.getpid(), signal.SIGKILL)
        return 0.0

    with sampling(poisoned, workers, timeout=timeout, on_error="shorten") as (sampler, _):
        with pytest.raises(OracleError, match=r"(?s)x = \[ 0.5 , -1.25\].*sample 137\).*killed every worker"):
            draw(sampler, 200)
        assert not survivors(noted(tmp_path))
    assert {failure.kind for failure in sampler.failures} == {"worker died"}
    assert 3 <= len(sampler.failures) == len(noted(tmp_path)) <= 6


def test_workers_that_died_while_idle_blame_no_sample(shared_ray, tmp_path):
    def noting(x, rng):
        (tmp_path / f"pid-{os.getpid()}").touch()
        time.sleep(0.02)
        return noise(x, rng)

    with sampling(noting, 4) as (sampler, _):
        found = [bits(draw(sampler, 16))]
        for pid in noted(tmp_path):
            os.kill(pid, signal.SIGKILL)
        found.append(bits(draw(sampler, 1)))
    assert found == undisturbed(16, 1)


def test_the_death_of_an_idle_worker_is_seen_though_its_last_call_was_slow(shared_ray, tmp_path):
    def once_slow(x, rng):
        if sample_of(rng) == 20:
            (tmp_path / f"pid-{os.getpid()}").touch()
        time.sleep(0.4 if sample_of(rng) == 20 else 0.012 * (sample_of(rng) < 24))
        return 0.0

    with sampling(once_slow, Workers(count=2, minimum=2)) as (sampler, _):
        draw(sampler, 16), draw(sampler, 8)
        os.kill(noted(tmp_path)[0], signal.SIGKILL)
        deadline = time.monotonic() + 60
        while not sampler.failures and time.monotonic() < deadline:
            draw(sampler, 1)
    assert [failure.kind for failure in sampler.failures] == ["worker died"]


@pytest.mark.parametrize("on_error", ["stop", "shorten"])
def test_a_call_that_always_hangs_is_given_up(on_error):
    def hanging(x, rng):
        time.sleep(300 * (sample_of(rng) == 2))
        return 0.0

    with sampling(hanging, 0, timeout=0.5, retries=1, on_error=on_error) as (sampler, _):
        if on_error == "shorten":
            assert np.isnan(draw(sampler, 4).mean)
        else:
            with pytest.raises(OracleError, match=r"(?s)sample 2\).*timeout=0.5 s"):
                draw(sampler, 4)
    assert [(failure.sample, failure.kind) for failure in sampler.failures] == [(2, "timeout")] * 2


def test_the_timeout_bounds_a_call_and_not_a_task():
    with sampling(lambda x, rng: time.sleep(0.01) or 0.0, 0, timeout=0.4) as (sampler, _):
        assert draw(sampler, 80).count == 80
    assert not sampler.failures


def test_an_oracle_may_keep_its_own_time(tmp_path):
    class Punctual(SelfTimed):
        def close(self):
            pass

        def __call__(self, x, rng):
            raise AssertionError("The copy with the timeout should have been called.")

        def _with_timeout(self, seconds):
            def timed(x, rng):
                if first_time(tmp_path, "late"):
                    raise TimeoutError(f"No answer in {seconds} s.")
                return noise(x, rng)

            return timed

    with sampling(Punctual(), 0, timeout=7) as (sampler, _):
        assert [bits(draw(sampler, 3))] == undisturbed(3)
    assert [(failure.kind, failure.detail) for failure in sampler.failures] == [
        ("timeout", "No answer in 7 s.")
    ]


def test_a_simulators_own_methods_are_left_alone(tmp_path):
    class Client:
        def __call__(self, x, rng):
            return 1.0

        def with_timeout(self, seconds):
            (tmp_path / "timed").touch()

        def close(self):
            (tmp_path / "closed").touch()

    with sampling(Client(), 0, timeout=60) as (sampler, _):
        assert draw(sampler, 2).mean == 1
    assert not list(tmp_path.iterdir())


@pytest.mark.parametrize(("workers", "timeout"), [(0, None), (0, 300), (2, None), (2, 300)])
def test_an_interrupt_leaves_no_process(shared_ray, tmp_path, workers, timeout):
    driver = os.getpid()

    def stuck(x, rng):
        start_daemon(tmp_path)
        if os.getpid() != driver:
            (tmp_path / f"pid-{os.getpid()}").touch()
        if first_time(tmp_path, "interrupted"):
            os.kill(driver, signal.SIGINT)
        time.sleep(300)

    with pytest.raises(KeyboardInterrupt), sampling(stuck, workers, timeout=timeout) as (sampler, _):
        draw(sampler, 4)
    assert noted(tmp_path)
    assert not survivors(noted(tmp_path), 0)


def test_what_cannot_be_pickled_or_loaded_is_named(shared_ray):
    lock = threading.Lock()
    with (
        pytest.raises(InputError, match=r"picklable.*lock.*Factory"),
        sampling(lambda x, rng: lock and 0.0, 1),
    ):
        pass

    class Unloadable:
        def __call__(self, x, rng):
            return 0.0

        def __reduce__(self):
            return pickle.loads, (b"cabsent_package\nthing\n.",)

    with pytest.raises(InputError, match="No module named 'absent_package'"), sampling(Unloadable(), 1):
        pass
