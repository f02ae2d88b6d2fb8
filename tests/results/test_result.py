import pickle
from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.optimize import LinearConstraint

from distributed_sa import InputError
from distributed_sa.results.summary import NamedEstimate
from distributed_sa.results.usage import NodeUsage, Usage
from tests.runs import toy


@pytest.fixture(scope="module")
def result():
    return toy.solve(names=["width", "<b>depth</b>"], constraints=LinearConstraint(np.eye(2), -9, 9))


@pytest.mark.parametrize(
    ("dof", "level", "tabled"), [(np.inf, 0.95, 1.960), (10, 0.95, 2.228), (5, 0.99, 4.032)]
)
def test_intervals_agree_with_students_table(result, dof, level, tabled):
    intervals = replace(result, dof=dof).confidence_intervals(level)
    reach = np.array([-tabled, tabled])
    np.testing.assert_allclose(intervals.x - result.x[:, None], [0.01 * reach] * 2, rtol=3e-4)
    np.testing.assert_allclose(intervals.fun - result.fun, result.fun_stderr * reach, rtol=3e-4)
    np.testing.assert_allclose(intervals.multipliers[0][1] - 2, 0.5 * reach, rtol=3e-4)


@pytest.mark.parametrize("level", [0, 1, 95, np.nan, "0.9", None, True])
def test_the_level_is_checked(result, level):
    with pytest.raises(InputError, match="level must lie between 0 and 1"):
        result.confidence_intervals(level)


def test_withheld_errors_give_no_interval_and_the_reason(result):
    bare = replace(result, fun=None, x_stderr=None, multipliers_stderr=None, stderr_note="It is flat here.")
    intervals = bare.confidence_intervals()
    assert intervals.x is intervals.fun is intervals.multipliers is None
    assert "It is flat here." in str(bare)
    assert "95%" not in str(bare)


def test_what_a_run_could_not_estimate_is_not_printed_as_nan(result):
    text = str(replace(result, optimality=np.nan, multipliers=(np.full(2, np.nan),)))
    assert "nan" not in text
    assert "unknown" in text


def test_the_summary_has_names_errors_notes_times_and_advice(result):
    usage = Usage(2, 10.0, 6.0, 1.0, 2.0, 1.0, 0, (NodeUsage("a", 2, 100, 2.0, 8.0, 0),))
    text = " ".join(str(replace(result, x=np.array([1.23456, 0.0]), usage=usage)).split())
    for part in (
        "Budget spent. The toy has ended.",
        "width 1.235 ± 0.010 [1.215, 1.254] at its lower bound",
        "constraints[0][0] 1.00 ± 0.50 [0.02, 1.98] active",
        "constraints[0][1] 2 inactive",
        "100 of 100 (52 fun, 48 grad) in 12 steps and 25 rounds",
        "10 s with 2 workers, 25% busy: oracle 1.00 s, waiting 2.00 s, driver 1.00 s, start-up 6.00 s",
        "A note.",
        "workers=0 is faster",
    ):
        assert part in text


def test_the_summary_of_a_large_problem_is_short(result):
    x = np.zeros(100_000)
    text = str(replace(result, x=x, x_stderr=x, bound_multipliers=x, names=None))
    assert "and 99,980 more" in text
    assert len(text.splitlines()) < 45


def test_names_stay_text(result):
    assert "&lt;b&gt;depth&lt;/b&gt;" in result._repr_html_()
    assert ">multipliers</th>" in result._repr_html_()
    assert "\x1b" not in str(replace(result, names=("\x1b[2J", "b")))


@settings(derandomize=True, max_examples=200, deadline=None)
@given(st.floats(-1e100, 1e100), st.floats(0, 1e100))
def test_rounding_stays_well_within_the_error(value, stderr):
    written = float(NamedEstimate("x", value, stderr, (value, value)).cells()[1])
    assert abs(written - value) <= max(0.051 * stderr, 1e-5 * abs(value))


def test_a_result_pickles(result):
    toy.assert_same(pickle.loads(pickle.dumps(result)), result, but=())
