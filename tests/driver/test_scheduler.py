"""Several runs on one pool, and what the driver makes of the pool's size."""

import os
import signal
import time
from dataclasses import replace

import pytest

from distributed_sa import InputError, OracleError, Status, Workers, minimize, minimize_multistart
from distributed_sa.driver.run import drive
from distributed_sa.execution import local, open_executor
from distributed_sa.methods.registry import build_method
from distributed_sa.problem import define_problem
from distributed_sa.runs.settings import run_settings
from distributed_sa.sampling.failures import FailurePolicy
from tests.execution.support import first_time, sample_of
from tests.runs import toy

STARTS = [[0.0], [1.0], [2.0]]
COMMON = {"budget": 900, "seed": 1}


def bowl(x, rng):
    return (x[0] - 1 - 0.1 * rng.normal()) ** 2


def seed_of(rng):
    return rng.bit_generator.seed_seq.seed


def test_runs_do_not_wait_for_each_others_rounds_and_keep_their_bits(shared_ray, tmp_path):
    def holding(x, rng):
        """The first call of the first run lasts until a late call of another."""
        if seed_of(rng) != 1 and sample_of(rng) > 30:
            (tmp_path / "far").touch()
        deadline = time.monotonic() + 60
        if (seed_of(rng), sample_of(rng)) == (1, 0) and first_time(tmp_path, "held"):
            while not (tmp_path / "far").exists():
                assert time.monotonic() < deadline
                time.sleep(0.01)
        return bowl(x, rng)

    result = minimize_multistart(holding, STARTS, workers=Workers(count=3, minimum=3), **COMMON)
    toy.assert_same(result, minimize_multistart(bowl, STARTS, workers=0, **COMMON), but=("usage", "runs"))
    for start, run in zip(STARTS, result.runs, strict=True):
        toy.assert_same(run, minimize(bowl, start, budget=run.budget, seed=run.seed, workers=0))
        assert sum(node.calls for node in run.usage.nodes) == run.nfev
    usage = result.usage
    held = sum(node.worker_seconds for node in usage.nodes)
    assert held == pytest.approx(3 * (usage.wall_seconds - usage.startup_seconds), rel=0.01)


def test_a_dead_worker_is_charged_to_the_run_that_it_served(shared_ray, tmp_path):
    def dying(x, rng):
        if seed_of(rng) == 1 and sample_of(rng) > 5 and first_time(tmp_path, "died"):
            os.kill(os.getpid(), signal.SIGKILL)
        return bowl(x, rng)

    result = minimize_multistart(dying, STARTS, workers=2, **COMMON)
    assert [len(run.failures) for run in result.runs] == [1, 0, 0]
    assert [sum(node.failures for node in run.usage.nodes) for run in result.runs] == [1, 0, 0]
    whole = minimize_multistart(bowl, STARTS, workers=0, **COMMON)
    toy.assert_same(result, whole, but=("usage", "failures", "runs"))


@pytest.mark.parametrize("stop", [OracleError, KeyboardInterrupt])
def test_when_one_run_stops_all_are_saved_and_resume_to_the_same_bits(shared_ray, tmp_path, stop):
    def breaking(x, rng):
        if stop is OracleError and seed_of(rng) != 1 and sample_of(rng) > 10:
            toy.crash()
        return bowl(x, rng)

    def interrupt(progress):
        if stop is KeyboardInterrupt and progress.nit == 3:
            signal.raise_signal(signal.SIGINT)

    with pytest.raises(stop) as caught:
        minimize_multistart(breaking, STARTS, workers=2, run_dir=tmp_path, callback=interrupt, **COMMON)
    assert sorted(path.name for path in tmp_path.iterdir()) == ["run-0", "run-1", "run-2"]
    if stop is OracleError:
        assert f"saved in {tmp_path}," in caught.value.__notes__[-1]
    else:
        assert [run.status for run in caught.value.result.runs] == [Status.INTERRUPTED] * 3
    result = minimize_multistart(bowl, STARTS, workers=0, run_dir=tmp_path, resume=True, budget=900)
    whole = minimize_multistart(bowl, STARTS, workers=0, **COMMON)
    toy.assert_same(result, whole, but=("usage", "failures", "runs"))


def test_bad_input_in_runs_side_by_side_leaves_no_folder(shared_ray, tmp_path):
    with pytest.raises(InputError, match="one real number"):
        minimize_multistart(lambda x, rng: None, STARTS, workers=2, run_dir=tmp_path, **COMMON)
    assert not list(tmp_path.iterdir())


def test_a_time_limit_cuts_off_a_call_that_hangs_on_a_worker(shared_ray):
    result = minimize(lambda x, rng: time.sleep(300), [0.0], workers=1, time_limit=3)
    assert (result.status, result.nfev) == (Status.BUDGET_SPENT, 0)


@pytest.fixture
def solve_on(monkeypatch):
    """Return a solver on this process, which passes for a pool of any size."""

    def solve(workers, options=None, **arguments):
        usage = local.LocalExecutor.usage
        problem = define_problem(bowl, [0.0])
        settings = run_settings(**{"budget": 3000, "seed": 1} | arguments)
        with (
            monkeypatch.context() as patch,
            open_executor(problem.oracle, Workers(count=0), None, FailurePolicy()) as executor,
        ):
            patch.setattr(local.LocalExecutor, "usage", lambda self: replace(usage(self), workers=workers))
            return drive(problem, build_method("adaptive", problem, 3000, None, options), settings, executor)

    return solve


def test_rounds_are_sized_from_the_first_pool_and_keep_that_size(solve_on, tmp_path):
    options = {"min_round_calls": "workers"}
    solve_on(100, options, run_dir=tmp_path, callback=toy.stop_after(2))
    result = solve_on(7, options, run_dir=tmp_path, resume=True)
    toy.assert_same(result, solve_on(1, {"min_round_calls": 100}), but=("usage", "notes"))
    assert "min_round_calls to 100" in result.notes[-1]
    assert result.history != solve_on(7, options).history
    with pytest.raises(InputError, match="Did you mean 'workers'"):
        solve_on(1, {"min_round_calls": "worker"})


@pytest.mark.parametrize(
    ("workers", "options", "warnings"),
    [(500, None, 1), (4, None, 0), (500, {"min_round_calls": "workers"}, 0)],
)
def test_a_pool_far_larger_than_the_rounds_is_named_at_the_start(
    solve_on, caplog, workers, options, warnings
):
    early = []
    solve_on(workers, options, callback=lambda _: early.append(caplog.text))
    assert early[0].count("The pool has 500 workers") == caplog.text.count("The pool has") == warnings
