"""Several named outputs of one program."""

import numpy as np
import pytest

from distributed_sa import OracleError, Program
from tests.program.support import call, script


def answers(printed, outputs, **settings):
    found = call(Program(["cat"], stdin=printed, env={"X": "{{x}}"}, outputs=outputs, **settings))
    return {name: value.tolist() if isinstance(value, np.ndarray) else value for name, value in found.items()}


@pytest.mark.parametrize(
    "printed",
    [
        "cost = 3.2\nlate = true\ncensus = 1 2 3\nmean cost = 9",
        " cost   3.2\n late T\n census 1 2\n 3",
        '{"cost": 3.2, "late": true, "census": [1, 2, 3]}',
        "{'cost': np.float64(3.2), 'late': np.True_, 'census': array([1, 2, 3])}",
        "$cost\n[1] 3.2\n\n$late\n[1] TRUE\n\n$census\n[1] 1 2\n[3] 3",
        "cost,late\n3.2,TRUE\n\ncensus: [1, 2,\n 3]",
    ],
)
def test_a_number_a_boolean_and_a_vector(job, printed):
    found = answers(printed, ["cost", "late", "census"])
    assert found == {"cost": 3.2, "late": True, "census": [1, 2, 3]}
    assert found["late"] is True


def test_each_output_has_its_own_way_of_reading(job):
    outputs = {
        "cost": "total cost",
        "wait": {"row": "last"},
        "late": {"row": "mean"},
        "census": {"column": "n", "row": "all"},
        "load": {"pattern": r"(\d+)% busy", "output": "log/run"},
    }
    printed = "t,wait,late,n\n1,5,TRUE,7\n2,6,FALSE,8\n\ntotal cost = 3.2"
    command = [script("cat; echo 85% busy >log/run"), "{{x}}"]
    found = call(Program(command, stdin=printed, outputs=outputs))
    assert found.pop("census").tolist() == [7, 8]
    assert found == {"cost": 3.2, "wait": 6, "late": 0.5, "load": 85}


def test_outputs_inherit_the_programs_row(job):
    assert answers("a,b\n1,2\n3,6", {"a": {}, "b": {"row": "last"}}, row="mean") == {"a": 2, "b": 6}


def test_a_vector_of_one_stays_a_vector(job):
    assert answers('{"a": [1], "b": 2}', {"a": {}, "b": {"size": 1}}) == {"a": [1], "b": [2]}


def test_gradients_by_name(job):
    printed = '{"cost": [1, 2], "census": [[1, 2], [3, 4], [5, 6]]}'
    found = answers(printed, {"cost": {}, "census": {"size": 3}}, gradient=True)
    assert found == {"cost": [1, 2], "census": [[1, 2], [3, 4], [5, 6]]}


@pytest.mark.parametrize(
    ("how", "named"),
    [("wiat", "value for 'delay'.*Did you mean 'wait'"), ({"label": "wait", "size": 2}, "where 2 should be")],
)
def test_a_missing_or_reshaped_output_is_named(job, how, named):
    with pytest.raises(OracleError, match=named):
        answers("cost = 1\nwait = 2", {"cost": {}, "delay": how})
