"""Ask and tell, against `minimize`."""

import os
import pickle
import random
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import numpy as np
import pytest
from scipy.optimize import NonlinearConstraint

from distributed_sa import InputError, Optimizer, OracleError, RunFolderError, Status, load_result, minimize
from distributed_sa.program.seeds import program_seed
from tests.runs import toy

X0 = [2.0, 1.0]
COMMON = {"constraints": NonlinearConstraint(lambda x: x @ x, 1, 1), "budget": 600, "seed": 3}
ORACLES = {"fun": toy.fun, "grad": toy.grad}


def both(x, rng):
    residual = x - toy.TARGET - 0.1 * rng.standard_normal(x.shape)
    return 0.5 * np.sum(residual**2, axis=-1), residual


def answer(call, functions=ORACLES):
    return functions[call.oracle](call.x, call.rng)


def finish(run, functions=ORACLES):
    """Tell a random half of the open calls at a time, each from a pickled copy."""
    order = random.Random(0)
    while calls := run.ask():
        for call in order.sample(calls, (len(calls) + 1) // 2):
            run.tell(call, answer(pickle.loads(pickle.dumps(call)), functions))
    return run.result()


def expected(functions=ORACLES, **arguments):
    return minimize(
        functions.get("fun"), X0, **{"grad": functions.get("grad")} | COMMON | arguments, workers=0
    )


@pytest.mark.parametrize("method", ["adaptive", "penalty"])
@pytest.mark.parametrize(
    ("functions", "more"),
    [
        ({"fun": toy.fun}, {}),
        (ORACLES, {}),
        ({"grad": toy.grad}, {}),
        ({"fun": both}, {"grad": True}),
        ({"fun": lambda x, rng: -both(x, rng.spawn(1)[0])[0]}, {"maximize": True}),
        ({"fun": lambda x, rng: both(x, rng)[0]}, {"vectorized": True, "budget": 3000}),
        ({"fun": both}, {"vectorized": True, "grad": True, "budget": 3000}),
    ],
    ids=["values", "both", "gradients", "joint", "spawned", "vectorized", "vectorized-joint"],
)
def test_shuffled_answers_give_the_bits_of_minimize(method, functions, more):
    result = finish(Optimizer(X0, oracles=list(functions), method=method, **COMMON | more), functions)
    toy.assert_same(result, expected(functions, method=method, **more))
    assert result.nit > 2


def tell_some_and_die(folder, method, count):
    """Tell the calls that the last process left, then others, and leave some open for the next."""
    run, left = Optimizer(X0, method=method, run_dir=folder, resume=True, **COMMON), Path(f"{folder}.calls")
    calls = pickle.loads(left.read_bytes()) if left.exists() else run.ask()
    with Path(f"{folder}.told").open("a", buffering=1) as told:
        for _ in range(int(count)):
            call = calls.pop(len(calls) // 2)
            run.tell(call, answer(call))
            told.write(f"{call.id}\n")
            calls = calls or run.ask()
    left.write_bytes(pickle.dumps(calls))
    os._exit(0)


@pytest.mark.parametrize("method", ["adaptive", "penalty"])
def test_a_process_that_dies_between_two_calls_loses_nothing(tmp_path, method):
    code = "import sys, tests.api.test_optimizer as it; it.tell_some_and_die(*sys.argv[1:])"
    for count in (5, 150):
        command = [sys.executable, "-c", code, tmp_path / "run", method, str(count)]
        subprocess.run(command, cwd=Path(__file__).parents[2], check=True)
    run, fun = (
        Optimizer(X0, method=method, run_dir=tmp_path / "run", resume=True, **COMMON),
        toy.Counting(toy.fun),
    )
    for name in (tmp_path / "run.told").read_text().split():
        with pytest.raises(InputError, match="answered already"):
            run.tell(name, 0.0)
    result = finish(run, {"fun": fun})
    toy.assert_same(result, expected({"fun": toy.fun}, method=method))
    assert fun.calls == result.nfev - 155
    toy.assert_same(load_result(tmp_path / "run"), result, but=())


def test_a_new_optimizer_for_every_answer(tmp_path):
    arguments = COMMON | {"budget": 70, "run_dir": tmp_path, "resume": True, "oracles": ("fun", "grad")}
    first = Optimizer(X0, **arguments)
    while calls := (run := Optimizer(X0, **arguments | {"seed": None})).ask():
        run.tell(calls[-1].id, answer(calls[-1]), seconds=2.5, node="bench 4")
    toy.assert_same(run.result(), expected(budget=70))
    assert run.result().evaluations.select(["seconds", "node"]).to_pylist() == [
        {"seconds": 2.5, "node": "bench 4"}
    ] * (run.result().nfev + run.result().njev)
    with pytest.raises(InputError, match="a later Optimizer resumed its run"):
        first.ask()


def test_a_torn_line_costs_only_its_own_answer(tmp_path):
    run = Optimizer(X0, run_dir=tmp_path, **COMMON)
    calls, checkpoint = run.ask(), (tmp_path / "checkpoints/latest.zip").read_bytes()
    for call in calls[:3]:
        run.tell(call, answer(call))
    del run
    (tmp_path / "checkpoints/latest.zip").write_bytes(checkpoint)
    os.truncate(log := tmp_path / "checkpoints/told.jsonl", log.stat().st_size - 4)
    again = Optimizer(X0, run_dir=tmp_path, resume=True, **COMMON).ask()
    assert [call.id for call in again] == [call.id for call in calls[2:]]


def test_a_folder_is_never_overwritten_and_passes_to_minimize_and_back(tmp_path):
    expected(run_dir=tmp_path, callback=toy.stop_after(2))
    with pytest.raises(RunFolderError, match="already holds a run"):
        Optimizer(X0, oracles=ORACLES, run_dir=tmp_path, **COMMON)
    with Optimizer(X0, oracles=ORACLES, run_dir=tmp_path, resume=True, **COMMON) as run:
        for call in run.ask():
            run.tell(call, answer(call))
        run.tell(call := run.ask()[0], answer(call))
    toy.assert_same(expected(run_dir=tmp_path, resume=True), expected())


def test_wrong_repeated_and_foreign_answers_are_refused_by_name_and_change_nothing():
    run = Optimizer(X0, **COMMON)
    first, second, *rest = run.ask()
    run.tell(first, answer(first))
    other_seed = Optimizer(X0, **COMMON | {"seed": 4}).ask()[1]
    other_plan = Optimizer(X0, **COMMON, options={"min_round_calls": 200}).ask()[-1]
    for call, value, words in [
        (first, 1.0, f"{first.id} has been answered already"),
        (other_seed, 1.0, f"{other_seed.id} belongs to another run"),
        (other_plan, 1.0, f"{other_plan.id} is not one that this run has asked for"),
        (second, [1.0, 2.0], f"one real number, but for call {second.id} it returned shape"),
        (second, None, "returned None"),
        (second, (1.0, np.ones(2)), "pass grad=True"),
        (second, "1.5", "returned '1.5'"),
        (second.x, 1.0, "must be a Call from ask"),
    ]:
        with pytest.raises(InputError, match=words):
            run.tell(call, value)
    with pytest.raises(InputError, match="seconds"):
        run.tell(second, 1.0, seconds=-1)
    with pytest.raises(InputError, match=f"not over: {len(rest) + 1} calls of round 1"):
        run.result()
    second.x[:] = np.nan
    toy.assert_same(finish(run), expected({"fun": toy.fun}))
    with pytest.raises(InputError, match="answered already"):
        run.tell(first, 1.0)


@pytest.mark.parametrize(("on_error", "quiet"), [("stop", 0), ("retry", 2)])
def test_a_failed_call_stays_open(on_error, quiet):
    run = Optimizer(X0, on_error=on_error, **COMMON)
    call = run.ask()[0]
    for _ in range(quiet):
        run.tell(call, np.nan)
    with pytest.raises(OracleError, match=r"(?s)fun failed at x = .*the node burnt"):
        run.tell(call, OSError("the node burnt"))
    assert run.ask()[0].id == call.id
    result = finish(run)
    toy.assert_same(result, expected({"fun": toy.fun}))
    assert result.failures["kind"].to_pylist() == ["not finite"] * quiet + ["exception"]


def test_retries_are_counted_across_restarts(tmp_path):
    def resumed():
        return Optimizer(X0, on_error="retry", run_dir=tmp_path, resume=True, **COMMON)

    first, second, *_ = resumed().ask()
    for call in (first, first, second):
        resumed().tell(call, np.nan)
    with pytest.raises(OracleError, match="It returned nan"):
        resumed().tell(first, np.nan)
    resumed().tell(second, np.nan)
    toy.assert_same(finish(resumed()), expected({"fun": toy.fun}))


def test_undecodable_text_does_not_cost_the_result(tmp_path):
    run, text = Optimizer(X0, on_error="retry", run_dir=tmp_path, **COMMON), "caf\udce9"
    call = run.ask()[0]
    run.tell(call, OSError(text), node=text)
    run.tell(call, answer(call), node=text)
    result = finish(run)
    assert result.evaluations["node"][0].as_py() == r"caf\udce9"
    assert r"caf\udce9" in result.failures["detail"][0].as_py()


def test_failures_shorten_the_step_as_in_minimize_and_survive_a_restart(tmp_path):
    def walled(x, rng):
        return np.nan if x[1] < -0.5 else toy.fun(x, rng)

    arguments = {"budget": 250, "seed": 3, "on_error": "shorten"}
    run = Optimizer(X0, run_dir=tmp_path, **arguments)
    while calls := run.ask():
        run.tell(calls[0], value := walled(calls[0].x, calls[0].rng))
        if np.isnan(value):
            del run
            run = Optimizer(X0, run_dir=tmp_path, resume=True, **arguments)
    whole = minimize(walled, X0, workers=0, **arguments)
    toy.assert_same(run.result(), whole)
    assert run.result().failures["sample"].to_pylist() == whole.failures["sample"].to_pylist() != []


def test_an_error_in_a_step_closes_the_optimizer_and_keeps_the_run(tmp_path):
    run = Optimizer(X0, run_dir=tmp_path, callback=lambda step: toy.crash(), **COMMON)
    with pytest.raises(ZeroDivisionError):
        finish(run)
    with pytest.raises(InputError, match=r"ended with ZeroDivisionError.*resume=True"):
        run.ask()
    toy.assert_same(
        finish(Optimizer(X0, run_dir=tmp_path, resume=True, **COMMON)), expected({"fun": toy.fun})
    )


def test_a_stopped_run_resumes_with_its_open_calls(tmp_path):
    run = Optimizer(X0, run_dir=tmp_path, **COMMON)
    first, second, *_ = run.ask()
    run.tell(first, answer(first))
    assert (run.stop().status, run.ask(), len(run.result().evaluations)) == (Status.STOPPED, [], 1)
    with pytest.raises(InputError, match="too late"):
        run.tell(second, 1.0)
    assert Optimizer(X0, run_dir=tmp_path, resume=True, **COMMON).ask()[0].id == second.id


@pytest.mark.parametrize("method", ["adaptive", "penalty"])
def test_the_message_says_what_stopped_the_run(method):
    assert "callback" in finish(Optimizer(X0, method=method, callback=lambda _: True, **COMMON)).message
    message = Optimizer(X0, method=method, **COMMON).stop().message
    assert "stop()" in message
    assert "callback" not in message


def test_threads_may_tell_at_once():
    run = Optimizer(X0, **COMMON)
    with ThreadPoolExecutor(4) as pool:
        while calls := run.ask():
            list(pool.map(lambda call: run.tell(call, answer(call)), calls))
    toy.assert_same(run.result(), expected({"fun": toy.fun}))


def test_a_seed_is_a_programs_and_a_pickled_rng_keeps_its_stream():
    seen = []
    result = minimize(lambda x, rng: seen.append(program_seed(rng, 31)) or 0.0, X0, workers=0, **COMMON)
    calls = Optimizer(X0, **COMMON).ask()
    assert [call.seed for call in calls] == seen[: len(calls)]
    assert [call.sample for call in calls] == result.evaluations["sample"].to_pylist()[: len(calls)]
    rng, copy = calls[-1].rng, pickle.loads(pickle.dumps(calls[-1].rng))
    assert (copy.random(), copy.spawn(1)[0].random()) == (rng.random(), rng.spawn(1)[0].random())
    assert calls[-1].rng is rng


@pytest.mark.parametrize(
    ("arguments", "words"),
    [
        ({"grad": toy.grad}, r"oracles=\('fun', 'grad'\)"),
        ({"oracles": "gradient"}, "Did you mean 'grad'"),
        ({"oracles": ()}, "oracles is empty"),
        ({"oracles": ("fun", "grad"), "grad": True}, "can't hold 'grad'"),
        ({"options": {"min_round_calls": "workers"}}, "needs a pool"),
        ({"resume": True}, "needs run_dir"),
    ],
)
def test_bad_input(arguments, words):
    with pytest.raises(InputError, match=words):
        Optimizer(X0, **arguments)
