import os
import pickle
import shutil
import subprocess
import sys
import tracemalloc
from pathlib import Path

import numpy as np
import pytest

from distributed_sa import InputError, OracleError, Program, minimize
from tests.execution.support import eventually, running
from tests.program.support import X, call, script

HANG = 'sleep 600 & echo $! >"$1"; setsid sleep 600 & echo $! >>"$1"; echo $$ >>"$1"; echo "$2"; wait'


@pytest.mark.parametrize(
    ("command", "settings"),
    [
        (["echo", "{{x}}"], {}),
        (["printf", "%s\\n", "{{ x[0] }}", "{{x[1]}}"], {}),
        (["echo", "g={{w}}"], {"names": ["w[0]", "w[1]"], "label": "g"}),
        (["cat"], {"stdin": '{"in": {"g": [{{x|commas}}]}}', "label": "in.g"}),
        (["cat"], {"stdin": "{{x}} {{y}}", "names": ["x", "y"]}),
        (["printenv", "POINT"], {"env": {"POINT": "{{x}}"}}),
        (
            ["cp", "in/deck", "out/g"],
            {"templates": {"in/deck": "deck.in"}, "names": ["a", "b c"], "output": "out/g"},
        ),
    ],
)
def test_x_arrives_with_every_bit(job, scratch, command, settings):
    (job / "deck.in").write_bytes("20 °C\r\n{{a}}\r\n{{b c}}\r\n".encode("cp1252"))
    assert call(Program(command, gradient=True, **settings)).tolist() == X.tolist()
    assert not list(scratch.iterdir())


def test_a_template_keeps_its_other_bytes(job):
    (job / "deck.in").write_bytes("°{{x}} {{1, 2}} {a}\r\n".encode("utf-16"))
    command = [script('cp deck "$1"; echo 0'), str(job / "seen")]
    call(Program(command, templates={"deck": "deck.in"}), [2.0])
    assert (job / "seen").read_bytes() == "°2.0 {{1, 2}} {a}\r\n".encode("utf-16")


def test_arguments_stay_text(job):
    text = "$(echo 1); `id` 'a b' * {{seed}}"
    command = [script('printf %s "$1" >"$2"; echo $#'), "{{note}}", str(job / "seen"), "{{x}}"]
    assert call(Program(command, parameters={"note": text})) == 4
    assert (job / "seen").read_text() == text


def test_an_array_of_parameters_arrives_with_every_bit(job):
    program = Program(["echo", "{{w}}"], stdin="{{x}}", parameters={"w": X / 7}, gradient=True)
    assert call(program).tolist() == (X / 7).tolist()


def test_each_call_has_a_fresh_folder_and_fresh_inputs(job):
    (job / "table").write_text("5\n")
    program = Program(
        [script("test ! -e mark && touch mark && cat table && echo 6 >table"), "table", "{{x}}"]
    )
    assert [program(X, np.random.default_rng(0)), call(program)] == [5, 5]
    assert sorted(path.name for path in job.iterdir()) == ["sim", "table"]


def test_a_stale_output_file_is_never_the_answer(job):
    (job / "out").write_text("1")
    with pytest.raises(OracleError, match="didn't write its output file out"):
        call(Program(["true", "out", "{{x}}"], output="out", files=["."]))


def test_its_files_travel_in_its_pickle(job):
    (job / "data").mkdir()
    (job / "data" / "big").write_bytes(b" " * 2**21 + b"42")
    sent = pickle.dumps(Program([script("cat data/big"), "{{x}}"], files=["data"]))
    os.chdir("/")
    shutil.rmtree(job)
    assert call(pickle.loads(sent)) == 42


def test_the_fingerprint_follows_the_files_and_not_the_folder(job, tmp_path):
    command = [script("echo 1"), "{{x}}"]
    before = Program(command).fingerprint
    assert Program(command, base_dir=shutil.copytree(job, tmp_path / "copy")).fingerprint == before
    script("echo 2")
    assert Program(command).fingerprint != before


@pytest.mark.parametrize(
    ("ending", "named"),
    [
        ("exit 3", "status 3"),
        ("kill -SEGV $$", "signal 11"),
        ("echo 1,5", "'1,5'"),
        ("echo nan", "not finite"),
    ],
)
def test_a_failed_call_is_kept_and_can_be_run_by_hand(job, ending, named):
    command = [script(f'echo "got $1"; echo "mesh too coarse" >&2; echo 1 >partial; {ending}'), "{{x}}"]
    with pytest.raises(OracleError, match=named) as raised:
        call(Program(command, failed_calls_dir="failed"))
    (kept,) = (job / "failed").iterdir()
    assert str(kept) in str(raised.value)
    assert "mesh too coarse" in str(raised.value)
    assert (kept / "partial").exists()
    again = subprocess.run(["sh", "call.command"], cwd=kept, capture_output=True)
    assert again.stdout == (kept / "call.stdout").read_bytes()
    assert again.stdout.startswith(b"got 0.30000000000000004\n")


@pytest.mark.parametrize(("redirect", "output"), [("", None), (">&2", None), (">out", "out")])
def test_endless_output_is_refused_without_filling_memory(job, redirect, output):
    program = Program([script(f"yes {redirect}"), "{{x}}"], output=output, max_output_bytes=4_000_000)
    tracemalloc.start()
    try:
        with pytest.raises(OracleError, match="more than 4,000,000 bytes"):
            call(program)
        assert tracemalloc.get_traced_memory()[1] < 2_000_000
    finally:
        tracemalloc.stop()


def test_a_timeout_kills_the_children_too(job):
    program = Program([script(HANG), str(job / "pids"), "{{x}}"])._with_timeout(1.5)
    with pytest.raises(TimeoutError, match=r"timeout of 1\.5 s"):
        program(X, np.random.default_rng(0))
    assert eventually(lambda: not running(job / "pids"))
    program.close()


def test_a_good_call_leaves_no_background_process(job):
    assert call(Program([script(HANG.removesuffix("; wait")), str(job / "pids"), "{{x}}"]), [2.0]) == 2
    assert eventually(lambda: not running(job / "pids"))


def test_nothing_outlives_an_owner_that_is_killed(job, scratch):
    pids = job / "pids"
    code = (
        "import sys, numpy, distributed_sa\n"
        "distributed_sa.Program(sys.argv[1:])([1.0], numpy.random.default_rng())"
    )
    with subprocess.Popen([sys.executable, "-c", code, script(HANG), pids, "{{x}}"]) as owner:
        assert eventually(lambda: pids.exists() and len(running(pids)) == 3)
        owner.kill()
    assert eventually(lambda: not running(pids) and not list(scratch.iterdir()))


def test_a_wrapped_program_leaves_no_scratch_on_a_worker(shared_ray, job):
    program = Program([script('pwd >"$1"; echo 0'), str(job / "where"), "{{x}}"])
    minimize(lambda x, rng: program(x, rng) + x[0] ** 2, [2.0], budget=50, seed=0, workers=1)
    workspace = Path((job / "where").read_text().strip()).parent
    assert eventually(lambda: not workspace.exists())


def test_a_hang_and_a_killed_actor_change_no_bit_and_leave_nothing(shared_ray, job):
    faults = f"""
        if mkdir "$1.hang"; then {HANG}; fi
        if mkdir "$1.kill"; then sleep 600 & echo $! >>"$1"; kill -9 $PPID; wait; fi
        awk -v x="$2" -v seed="$3" 'BEGIN {{ printf "%.17g", (x - seed / 2147483647) ^ 2 }}'
    """
    program = Program([script(faults), str(job / "pids"), "{{x}}", "{{seed}}"], failed_calls_dir="failed")
    disturbed = minimize(program, [2.0], budget=100, seed=3, workers=1, timeout=3)
    calm = minimize(program, [2.0], budget=100, seed=3, workers=0)
    assert "worker died" in disturbed.failures["kind"].to_pylist()
    assert list((job / "failed").iterdir())
    assert (disturbed.x.tolist(), disturbed.fun) == (calm.x.tolist(), calm.fun)
    assert eventually(lambda: not running(job / "pids"))


@pytest.mark.parametrize(
    ("command", "settings", "named"),
    [
        ("./sim {{x}}", {}, "No shell splits"),
        (["./sim {{x}}"], {}, "No shell splits"),
        (["./sym", "{{x}}"], {}, "Did you mean 'sim'"),
        (["no-such-program", "{{x}}"], {}, "nor on the PATH"),
        (["./plain", "{{x}}"], {}, "not executable"),
        (["./sim", "{{x}}", "{{sead}}"], {}, "Did you mean 'seed'"),
        (["./sim", "{{a}}"], {"names": ["a", "b"]}, "never gets the variable b"),
        (["./sim", "{{x}}"], {"names": ["a", "seed"]}, "two meanings"),
        (["./sim", "{{x|json}}"], {}, "unknown filter"),
        (["./sim", "{{x}}"], {"files": ["plane"]}, "Did you mean 'plain'"),
        (["./sim", "{{x}}"], {"output": "../out"}, "inside the call's own folder"),
        (["./sim", "{{x}}"], {"seed_bits": 65}, "at most 64"),
        (["./sim", "{{x}}"], {"parameters": [1]}, "parameters must be a dict"),
        (["./sim", "{{x}}"], {"base_dir": 1}, "base_dir must be a folder"),
        (["./sim", "{{x}}"], {"exit_codes": 1}, "exit_codes must be a list"),
        (["./sim", "{{x}}"], {"label": "a", "column": "a"}, "Keep one"),
        (["./sim", "{{x}}"], {"column": "a", "row": "lats"}, "Did you mean 'last'"),
        (["./sim", "{{x}}"], {"row": "last"}, "row needs a column"),
        (["./sim", "{{x}}"], {"pattern": "(a"}, "not a valid regular expression"),
        (["./sim", "{{x}}"], {"decimal": "comma"}, "decimal must be"),
        (["./sim", "{{x}}"], {"outputs": "cost"}, "must be a list of names"),
        (["./sim", "{{x}}"], {"outputs": ["a", "a"]}, "twice"),
        (["./sim", "{{x}}"], {"outputs": ["a"], "label": "a"}, "for each output"),
        (["./sim", "{{x}}"], {"outputs": {"a": {"colum": "a"}}}, "Did you mean 'column'"),
        (["./sim", "{{x}}"], {"outputs": {"a": {"size": 0}}}, r"outputs\.a\.size"),
        (["./sim"], {"dakota": "yes"}, "dakota must be"),
        (["./sim"], {"dakota": True, "column": "a"}, "With dakota"),
        (["./sim"], {"dakota": True, "names": ["a", "b c"]}, "without blanks"),
        (["./sim", "{{x:F10.4}}"], {}, "unknown format"),
        (["./sim", "{{x}}", "{{seed:8d}}"], {}, "lower seed_bits"),
        (["./sim", "{{x}}", "{{n:5d}}"], {"parameters": {"n": "many"}}, "can't write 'many'"),
        (["./sim", "{{x}}", "huge"], {}, "limit of 256 MiB"),
    ],
)
def test_bad_settings_are_named(job, command, settings, named):
    script("echo 1")
    (job / "plain").touch()
    with (job / "huge").open("wb") as sparse:
        sparse.truncate(2**30)
    with pytest.raises(InputError, match=named):
        call(Program(command, **settings))


def test_a_program_learns_its_names_and_role_from_the_run(job):
    slope = Program(["echo", "{{east}}", "{{north}}"])
    result = minimize(None, [1.0, 2.0], grad=slope, names=["east", "north"], budget=100, workers=0)
    assert result.x == pytest.approx([0, 0], abs=1e-6)


def test_a_variable_named_x_in_the_run_leaves_a_complete_program_alone(job):
    result = minimize(
        None, [1.0, 2.0], grad=Program(["echo", "{{x}}"]), names=["x", "y"], budget=100, workers=0
    )
    assert result.x == pytest.approx([0, 0], abs=1e-6)


def test_failed_calls_go_to_the_run_folder(job):
    with pytest.raises(OracleError, match="failed-calls"):
        minimize(Program(["false", "{{x}}"]), [1.0], workers=0, run_dir="run")
    assert len(list(job.glob("run/failed-calls/*/call.command"))) == 1


@pytest.mark.parametrize(
    ("placeholder", "arguments", "words"),
    [
        ("{{x[0]}}", {}, r"never gets the variable x\[1\]"),
        ("{{eats}}", {"names": ["east", "north"]}, "is unknown.*east"),
        ("{{north}}", {"names": ["seed", "north"]}, "two meanings"),
        ("{{x}}", {"vectorized": True}, "Leave out vectorized"),
    ],
)
def test_a_program_that_does_not_fit_is_refused_before_workers_start(job, placeholder, arguments, words):
    with pytest.raises(InputError, match=words):
        minimize(Program(["echo", placeholder]), [1.0, 2.0], address="no address", **arguments)


def test_a_program_keeps_the_fingerprint_of_its_stored_runs(job):
    assert Program(["echo", "{{x}}"]).fingerprint.startswith("df2695a8d54b39dc")
    settings = {
        "stdin": "{{a}} {{b|commas}} {{on}} {{w}} {{1, 2}} {{seed}}",
        "names": ["a", "b"],
        "parameters": {"on": True, "w": [1, 0.5, "z"], "unused": 1},
        "output": "./out/f",
        "label": "cost",
        "env": {"A": "1"},
        "gradient": True,
        "seed_bits": 20,
    }
    assert Program(["cat"], **settings).fingerprint.startswith("fd10878eff12cb73")
    changes = [{}, {"row": "last"}, {"row": "mean"}, {"decimal": ","}, {"dakota": True}, {"exit_codes": [1]}]
    assert len({Program(["cat"], **settings | change).fingerprint for change in changes}) == len(changes)


def test_other_exit_codes_can_count_as_success(job):
    command = [script("echo 7; exit 1"), "{{x}}"]
    assert call(Program(command, exit_codes=[0, 1])) == 7
    with pytest.raises(OracleError, match="status 1"):
        call(Program(command, exit_codes=[0, 2]))


@pytest.mark.parametrize("lines", [12, 5000])
def test_an_error_shows_both_ends_of_standard_error(job, lines):
    with pytest.raises(OracleError, match=rf"(?s)the cause\n.*\n    {lines}\n"):
        call(Program([script(f"(echo the cause; seq {lines}) >&2; exit 2"), "{{x}}"]))
