"""Runs without a barrier, through `Optimizer`, whose caller decides the order of the answers."""

import json
import time
from collections import Counter

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import stats

from benchmarks.clock.kinds import KINDS
from benchmarks.clock.pool import log_normal, on_clock, optimizer_for
from benchmarks.problem import Problem
from distributed_sa import (
    InputError,
    Optimizer,
    RunFolderError,
    Status,
    load_result,
    minimize,
    minimize_multistart,
)
from tests.runs.toy import assert_same

VALUES = KINDS["values"].problem


def shuffled(run, make, workers, rng, answers=np.inf, out=()):
    """Tell a few of the calls at a time, in any order. Return those told, and those still out."""
    told, out = [], list(out)
    while not run.done and len(told) < answers:
        out += run.ask(workers - len(out))
        for _ in range(min(rng.integers(1, 4), len(out))):
            told.append(out.pop(rng.integers(len(out))))
            run.tell(told[-1], make(told[-1]))
    return told, out


def solved(problem=VALUES, workers=8, order=0, **changes):
    run, make = optimizer_for(problem, 0, **{"budget": 150, "asynchronous": True} | changes)
    told, out = shuffled(run, make, workers, np.random.default_rng(order))
    assert not out
    return run.result(), told


@pytest.mark.parametrize("name", KINDS)
@settings(max_examples=2, deadline=None, derandomize=True)
@given(workers=st.integers(2, 24), order=st.integers(0, 2**32))
def test_every_answer_is_kept_and_the_schedule_repeats_the_run_in_one_process(name, workers, order):
    problem = KINDS[name].problem
    result, told = solved(problem, workers, order, budget=240)
    assert len({call.id for call in told}) == len(told) == result.nfev + result.njev <= 240
    kept = zip(*(result.evaluations[column].to_pylist() for column in ("sample", "x")), strict=True)
    assert Counter((at, *x) for at, x in kept) == Counter((call.sample, *call.x) for call in told)
    schedule = json.loads(json.dumps(result.schedule))
    assert_same(problem.solve(seed=0, budget=240, schedule=schedule), result)


def test_a_schedule_is_followed_whatever_the_order_of_the_answers_and_supplies_the_seed():
    result, _ = solved()
    assert not np.array_equal(solved(order=1)[0].x, result.x)
    assert_same(solved(workers=3, order=1, schedule=result.schedule)[0], result)
    assert_same(minimize(**VALUES.arguments, budget=150, workers=0, schedule=result.schedule), result)


@pytest.mark.parametrize(
    ("changes", "words"),
    [
        ({"x0": np.zeros(3)}, "another problem"),
        ({"budget": 151}, "budget=150"),
        ({"seed": 1}, "seed="),
        ({"options": {"initial_radius": 1}}, "options="),
        ({"fun": lambda x, rng: x @ x + rng.normal()}, "other answers"),
        ({"schedule": [1, 2]}, "must be the schedule"),
    ],
)
def test_a_schedule_of_something_else_is_refused(changes, words):
    arguments = VALUES.arguments | {"budget": 150, "workers": 0, "schedule": solved()[0].schedule}
    with pytest.raises(InputError, match=words):
        minimize(**arguments | changes)


@pytest.mark.parametrize(
    "event", [["answers", 2, [10**6]], ["answers", 0, []], "step", ["step", 150, 8, "0"]]
)
def test_a_damaged_schedule_is_refused(event):
    schedule = solved()[0].schedule
    schedule["events"][3] = event
    with pytest.raises(InputError, match="schedule"):
        minimize(**VALUES.arguments, budget=150, workers=0, schedule=schedule)


@pytest.mark.parametrize("more", [{"method": "penalty"}, {"options": {"estimator": "gaussian"}}])
def test_the_papers_methods_refuse_it_before_any_call(more):
    with pytest.raises(InputError, match="Wang, Ma and Yuan"):
        minimize(lambda x, rng: 1 / 0, [1.0], asynchronous=True, **more)


def solved_beside_slow_calls(problem, seed, workers=16, budget=480):
    usual, slow = log_normal(0.5, seed), {5, 40, 90}
    started = iter(range(budget))

    def duration(call, answer):
        return 1000.0 if next(started) in slow else usual(call, answer)

    run, make = optimizer_for(problem, seed, budget=budget, asynchronous=True)
    out, asked, now = [], 0, 0.0
    while now < 1000 and not run.done:
        calls = run.ask(workers - len(out))
        out = sorted([*out, *((now + duration(call, None), call.id, call) for call in calls)])
        # Only the calls that are held back for the end may be missing.
        assert len(out) == workers or asked + len(calls) > 0.7 * budget
        asked += len(calls)
        now, _, call = out.pop(0)
        run.tell(call, make(call))
    assert not run.done
    shuffled(run, make, workers, np.random.default_rng(0), out=[call for *_, call in out])
    return run.result()


@pytest.mark.parametrize("name", KINDS)
def test_free_workers_get_calls_at_once_and_one_slow_call_holds_up_only_the_end(name):
    """At most one run in 30 leaves a tenth of the gap, so two of three do with a chance of 0.3%."""
    problem = KINDS[name].problem
    left = [problem.shortfall(solved_beside_slow_calls(problem, seed).x) for seed in range(3)]
    assert np.median(left) < 0.1 * abs(problem.shortfall(problem.x0))


def test_a_pool_that_grows_and_shrinks_is_followed():
    run, make = optimizer_for(VALUES, 0, budget=1000, asynchronous=True)
    out = []
    for workers in (1, 1, 2, 100, 100, 3, 3, 50):
        for call in out[: max(len(out) - workers, 0) + 1]:
            run.tell(call, make(call))
            out.remove(call)
        out += run.ask(workers - len(out))
        assert len(out) == workers


def test_slow_bad_answers_bias_neither_a_pooled_gradient_nor_the_objective():
    kind, workers, runs = KINDS["gradients"], 32, 40

    def duration(call, answer):
        return np.exp(kind.score(call, answer))

    results = [
        on_clock(kind.problem, seed, workers, duration, budget=15 * workers, asynchronous=True).result
        for seed in range(runs)
    ]
    # Leaving out the calls that are under way at the end would move each mean by over one deviation.
    for errors in ([r.x[0] - 1 for r in results], [r.fun - kind.problem.objective(r.x) for r in results]):
        assert stats.ttest_1samp(errors, 0).pvalue > 1e-3


@pytest.mark.parametrize("asynchronous", [False, True])
def test_an_abandoned_call_goes_out_again_and_changes_nothing(asynchronous):
    run, make = optimizer_for(VALUES, 0, budget=100, asynchronous=asynchronous)
    seen = set()
    while not run.done:
        (call,) = run.ask(1)
        if len(seen) % 7 == 0:
            seen.add(call.id)
            run.abandon(call)
            with pytest.raises(InputError, match="was abandoned"):
                run.tell(call, 0.0)
            lost, (call,) = call, run.ask(1)
            assert (call.sample, *call.x) == (lost.sample, *lost.x)
        assert call.id not in seen
        seen.add(call.id)
        run.tell(call.id, make(call))
    assert_same(run.result(), VALUES.solve(budget=100, asynchronous=asynchronous))


def test_with_a_barrier_ask_hands_out_each_call_once_and_then_waits():
    run, _ = optimizer_for(VALUES, 0, budget=100)
    first, rest = run.ask(2), run.ask(1000)
    assert (len(first), run.ask(1), run.ask(0), run.done) == (2, [], [], False)
    assert [call.id for call in run.ask()] == [call.id for call in first + rest]
    with pytest.raises(InputError, match="count"):
        run.ask(-1)


@pytest.mark.parametrize("name", ["values", "gradients", "mean-limit", "mixed"])
def test_a_run_that_is_reopened_again_and_again_asks_for_no_answered_call_and_repeats(tmp_path, name):
    problem, rng, told, out = KINDS[name].problem, np.random.default_rng(0), [], []
    for stay in range(100):
        run, make = optimizer_for(problem, 0, budget=200, asynchronous=True, run_dir=tmp_path, resume=True)
        if run.done:
            break
        # Calls that an earlier process handed out may still be told.
        for call in out[:2]:
            run.tell(call, make(call))
        more, rest = shuffled(run, make, 6 + stay, rng, answers=rng.integers(10, 50))
        told, out = told + out[:2] + more, rest
    result = load_result(tmp_path)
    assert stay > 3
    assert len({call.id for call in told}) == len(told) == result.nfev + result.njev
    assert_same(problem.solve(budget=200, schedule=result.schedule), result)


def test_a_finished_run_goes_on_with_a_larger_budget_and_the_whole_schedule_repeats_it(tmp_path):
    first, _ = solved(run_dir=tmp_path)
    with pytest.raises(RunFolderError, match="asynchronous was True"):
        VALUES.solve(budget=300, run_dir=tmp_path, resume=True)
    longer, told = solved(budget=300, run_dir=tmp_path, resume=True)
    assert first.nfev + len(told) == longer.nfev > 280
    assert_same(VALUES.solve(budget=300, schedule=longer.schedule), longer)


def test_a_stopped_run_is_repeated_up_to_its_point_and_trusts_no_unfinished_heat():
    problem = KINDS["mean-limit"].problem
    run, make = optimizer_for(problem, 0, budget=400, asynchronous=True)
    out = []
    while not run.done and (calls := run.ask(400)):
        # Every answer with a high load is held back.
        for call in calls:
            answer = make(call)
            if answer["load"] > call.x.sum() + 0.5 and sum(each.sample != call.sample for each in calls) > 20:
                out.append(call)
            else:
                run.tell(call, answer)
    result = run.stop()
    assert out
    assert not result.noisy_constraints[0].shown.any()
    again = problem.solve(budget=400, schedule=result.schedule)
    assert (again.status, again.x.tolist()) == (Status.STOPPED, result.x.tolist())


def test_a_time_limit_is_on_the_schedule_and_does_not_bind_the_repeat():
    def fun(x, rng, pause):
        time.sleep(pause)
        return x @ x + rng.normal()

    arguments = {"x0": [1.0, 2.0], "budget": 10**9, "workers": 0}
    result = minimize(fun, args=(0.005,), asynchronous=True, time_limit=1.5, **arguments)
    again = minimize(fun, args=(0.0,), schedule=result.schedule, time_limit=1e-3, **arguments)
    assert result.out_of_time
    assert (again.x.tolist(), again.fun, again.message) == (result.x.tolist(), result.fun, result.message)


def test_failed_calls_that_come_first_do_not_end_a_run_whose_others_will_answer():
    run, out = Optimizer([1.0, 1.0], budget=300, seed=0, asynchronous=True, on_error="shorten"), []
    while not run.done:
        out = sorted(out + run.ask(16 - len(out)), key=lambda call: -call.x[0])
        if out:
            call = out.pop(0)
            run.tell(call, np.nan if call.x[0] > 1 else call.x @ call.x + 0.01 * call.rng.normal())
    assert run.result().x == pytest.approx([0, 0], abs=0.2)


def test_a_multistart_has_a_schedule_of_its_own(shared_ray):
    def fun(x, rng):
        return (x[0] ** 2 - 1) ** 2 + 0.3 * x[0] + 0.05 * rng.normal()

    starts, common = [[-2.0], [2.0]], {"budget": 300, "seed": 0}
    result = minimize_multistart(fun, starts, asynchronous=True, workers=3, **common)
    again = minimize_multistart(fun, starts, schedule=result.schedule, workers=0, **common)
    assert result.x[0] < 0
    for own, expected in zip([again, *again.runs], [result, *result.runs], strict=True):
        assert_same(own, expected, but=("usage", "runs"))
    with pytest.raises(InputError, match="multistart of 2 runs"):
        minimize_multistart(fun, starts[:1], schedule=result.schedule, workers=0, **common)
    with pytest.raises(InputError, match="minimize_multistart"):
        minimize(fun, [2.0], schedule=result.schedule, workers=0, **common)


def bowl(lost=0.0):
    """Its noise is shared, and `lost` is the share of the calls that fail for an outside cause."""
    outside = np.random.default_rng(0)

    def fun(x, rng):
        return np.nan if outside.random() < lost else np.sum((x - rng.normal([3, 4], 1)) ** 2)

    arguments = {"fun": fun, "x0": [1.0, 1.0], "on_error": "shorten", "asynchronous": True}
    return Problem("bowl", arguments, lambda x: np.sum((x - [3, 4]) ** 2))


@pytest.mark.parametrize("lost", [0.0, 0.08])
def test_probes_that_come_one_by_one_still_cancel_the_noise_that_they_share(lost):
    results = [on_clock(bowl(lost), seed, 6, log_normal(1, seed), budget=400).result for seed in range(5)]
    # The best possible is √(3 / 400) = 0.09. The noise in a value, which a broken pairing adds, gives over 1.
    assert np.median([np.inf if each.x_stderr is None else each.x_stderr.max() for each in results]) < 0.3


def test_a_pool_as_large_as_the_budget_leaves_calls_for_later_steps():
    timed = on_clock(bowl(), 0, 1000, log_normal(1, 0), budget=1000)
    assert bowl().objective(timed.result.x) < 1
    assert timed.busy < 0.25
    assert_same(bowl().solve(budget=1000, schedule=timed.result.schedule), timed.result)
