"""Asynchronous runs on real actors."""

import os
import time

import numpy as np
import pytest

from distributed_sa import OracleError, minimize
from tests.runs.toy import assert_same


def solve(before=lambda sample: None, **arguments):
    def fun(x, rng):
        noise = rng.normal(size=2)
        before(noise[0])
        return np.sum((x - 1 - 0.3 * noise) ** 2)

    return minimize(fun, [3.0, -2.0], budget=300, seed=0, **arguments)


def test_the_schedule_gives_the_same_bits_on_any_number_of_workers(shared_ray):
    result = solve(lambda noise: time.sleep(0.003 * np.exp(noise)), asynchronous=True, workers=4)
    assert result.x == pytest.approx([1, 1], abs=0.2)
    for workers in (0, 2):
        assert_same(solve(schedule=result.schedule, workers=workers), result)


def test_the_other_workers_spend_the_budget_while_one_call_hangs(shared_ray, tmp_path):
    log, claim = tmp_path / "calls", tmp_path / "claim"

    def hang_once(noise):
        with log.open("a") as file:
            file.write(".")
        if log.stat().st_size > 10 and not claim.exists():
            claim.touch()
            deadline = time.monotonic() + 60
            while log.stat().st_size < 250:
                assert time.monotonic() < deadline, "The run waits for this call."
                time.sleep(0.01)

    assert solve(hang_once, asynchronous=True, workers=4).nfev > 250


def test_workers_that_die_lose_no_call(shared_ray, tmp_path):
    log = tmp_path / "calls"

    def die_twice(noise):
        with log.open("a") as file:
            file.write(".")
            if file.tell() in (30, 150):
                file.flush()
                os._exit(1)

    result = solve(die_twice, asynchronous=True, workers=3)
    assert set(result.failures["kind"].to_pylist()) == {"worker died"}
    assert_same(solve(schedule=result.schedule, workers=0), result)


def test_a_run_that_an_error_stops_resumes_once_that_is_mended(shared_ray, tmp_path):
    log, run = tmp_path / "calls", tmp_path / "run"

    def fail_once(noise):
        with log.open("a") as file:
            file.write(".")
        if log.stat().st_size > 120 and not (tmp_path / "mended").exists():
            raise ValueError("out of licences")

    with pytest.raises(OracleError, match="out of licences"):
        solve(fail_once, asynchronous=True, workers=3, run_dir=run)
    (tmp_path / "mended").touch()
    result = solve(fail_once, asynchronous=True, workers=2, run_dir=run, resume=True)
    # Only the calls that failed or were under way are made twice.
    assert log.stat().st_size < result.nfev + 25
    assert_same(solve(schedule=result.schedule, workers=0), result)
