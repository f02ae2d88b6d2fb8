"""Targets with gaps, and masked numbers elsewhere."""

import io
import pickle

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from distributed_sa import (
    InputError,
    LeastSquares,
    Mean,
    OfMeans,
    OracleError,
    RunFolderError,
    load_result,
    minimize,
    minimize_multistart,
)
from distributed_sa.cli.job.arguments import job_arguments
from distributed_sa.cli.job.file import read_job
from distributed_sa.problem.definition import define_problem
from distributed_sa.runs.fingerprint import describe_problem, digest
from distributed_sa.runs.report import write_report
from distributed_sa.sampling.of_means import value_of

RUN = {"budget": 400, "seed": 1, "workers": 0}
MASKED = np.ma.masked_equal([2, -9999, 2], -9999)
FIT = LeastSquares("y", MASKED)


def level(x, rng):
    return {"y": rng.normal(x[0], 0.1, 3)}


def level_with_a_gap(x, rng):
    return {"y": level(x, rng)["y"] * [1, np.nan, 1]}


@pytest.mark.parametrize(
    "target",
    [
        MASKED,
        list(MASKED),
        np.ma.masked_invalid([2, np.inf, 2]),
        [2, np.nan, 2],
        [2, None, 2],
        [2, pd.NA, 2],
        pd.Series([2, None, 2], dtype="Int64"),
        pd.Series([2, pd.NA, 2], dtype=object),
        pd.read_csv(io.StringIO("t,y\n0,2\n1,\n2,2\n"))["y"],
        np.genfromtxt(io.StringIO("2,,2"), delimiter=",", usemask=True),
    ],
)
def test_every_way_to_write_a_gap_gives_it_no_weight(target):
    fit = LeastSquares("y", target)
    assert (fit.target.tolist(), fit.weights.tolist()) == ([2, 0, 2], [1, 0, 1])
    assert fit.missing.tolist() == [False, True, False]


def test_a_missing_target_is_left_out_and_its_entry_is_still_reported():
    result = minimize(level, [0], objective=FIT, **RUN)
    assert result.x == pytest.approx([2], abs=0.05)
    assert result.outputs["y"].mean == pytest.approx([2, 2, 2], abs=0.2)
    np.testing.assert_array_equal(result.targets["y"], [2, np.nan, 2])
    assert any("1 of the 3 targets" in note and "y[1]" in note for note in result.notes)
    assert "target missing" in str(result)


def joint(x, rng):
    return level_with_a_gap(x, rng), {"y": [[1], [np.nan], [1]]}


def vectorized(x, rng):
    values = rng.normal(x, 0.1, (len(x), 3))
    return {"y": np.ma.array(values, mask=np.broadcast_to(MASKED.mask, values.shape))}


@pytest.mark.parametrize(
    "oracle",
    [{"fun": level_with_a_gap}, {"fun": joint, "grad": True}, {"fun": vectorized, "vectorized": True}],
)
def test_an_entry_without_a_target_may_be_nan(oracle, tmp_path):
    minimize(x0=[0], objective=FIT, run_dir=tmp_path, **oracle, **RUN)
    result = load_result(tmp_path)
    assert result.x == pytest.approx([2], abs=0.05)
    assert len(result.failures) == 0
    assert np.isnan(result.outputs["y"].mean).tolist() == [False, True, False]
    assert np.isnan(result.evaluations["y"][0].as_py()[1])
    page = write_report([tmp_path]).read_text()
    assert "target missing" in page
    assert '"nan"' not in page


def test_a_multistart_says_it_once():
    result = minimize_multistart(level, [[0], [5]], objective=FIT, **RUN | {"budget": 1000})
    assert sum("left out of the fit" in note for note in result.notes) == 1
    assert result.outputs["y"].mean == pytest.approx([2, 2, 2], abs=0.2)


@pytest.mark.parametrize(
    "reader", [Mean("y") <= 9, LeastSquares("y", [2, 2, None]) <= 9, OfMeans(lambda x, m: m["y"][1]) <= 9]
)
def test_an_entry_that_another_statistic_may_read_must_be_finite(reader):
    with pytest.raises(OracleError, match=r"nan as the output 'y' at index \[1\]"):
        minimize(level_with_a_gap, [0], objective=FIT, constraints=reader, **RUN)


@settings(max_examples=50, derandomize=True, deadline=None)
@given(st.lists(st.booleans(), min_size=1, max_size=6).filter(lambda gaps: not all(gaps)), st.integers(0, 99))
def test_a_matrix_becomes_the_inverse_covariance_of_what_was_observed(gaps, seed):
    rng, seen = np.random.default_rng(seed), ~np.array(gaps)
    root, units = rng.normal(size=(seen.size, seen.size + 3)), 10 ** rng.uniform(-6, 6, seen.size)
    covariance, scales = root @ root.T, np.outer(units, units)
    fit = LeastSquares("y", np.where(seen, 1, np.nan), np.linalg.inv(covariance) / scales)
    truth = np.zeros_like(covariance)
    truth[np.ix_(seen, seen)] = np.linalg.inv(covariance[np.ix_(seen, seen)])
    np.testing.assert_allclose(fit.weights * scales, truth, atol=1e-9)
    assert not fit.weights[~seen].any()


def test_a_singular_matrix_keeps_the_contrasts_that_were_observed():
    differences = np.diff(np.eye(3), axis=0)
    # The least of (r1 - r0)² + (r2 - r1)² over r1 is (r2 - r0)² / 2.
    fit = LeastSquares("y", MASKED, differences.T @ differences)
    np.testing.assert_allclose(fit.weights, np.outer([1, 0, -1], [1, 0, -1]) / 2, atol=1e-14)


@pytest.mark.parametrize("weights", [MASKED, [2, np.nan, 2], [2, np.inf, 2], np.diag([2, np.nan, 2]), 2])
def test_a_missing_target_needs_no_weight(weights):
    found = LeastSquares("y", MASKED, weights).weights
    np.testing.assert_allclose(found if found.ndim == 2 else np.diag(found), np.diag([2, 0, 2]), atol=1e-14)


@pytest.mark.parametrize(
    ("target", "weights", "words"),
    [
        ([None, np.nan], None, "Every entry .* is missing"),
        ([1, -np.inf], None, "entry 1 is -inf. Write NaN"),
        ([1, None, "2"], None, "must hold real numbers"),
        ([1, 2, 3], MASKED, "masked or NaN only where the target is"),
        (MASKED, [0, 1, 0], "nothing to fit"),
        (MASKED, np.ones((3, 3)), "nothing to fit"),
    ],
)
def test_a_fit_that_makes_no_sense_is_refused(target, weights, words):
    with pytest.raises(InputError, match=words):
        LeastSquares("y", target, weights)


@pytest.mark.parametrize(
    "arguments",
    [
        {"x0": MASKED},
        {"x0": list(MASKED)},
        {"x_scale": abs(MASKED)},
        {"integrality": MASKED > 0},
        {"log_scale": MASKED > 0},
        {"bounds": np.ma.column_stack([MASKED, [9, 9, 9]])},
    ],
)
def test_no_argument_is_read_from_under_its_mask(arguments):
    with pytest.raises(InputError, match=rf"{next(iter(arguments))} is masked at index \[1\]"):
        define_problem(level, **{"x0": [1, 1, 1]} | arguments)


def test_no_limit_start_or_answer_is_read_from_under_its_mask():
    with pytest.raises(InputError, match=r"limit of the constraint on Mean\('y'\) is masked"):
        Mean("y") <= MASKED  # noqa: B015
    with pytest.raises(InputError, match=r"starts is masked at index \[1, 1\]"):
        minimize_multistart(level, [[1, 1, 1], MASKED], objective=FIT, **RUN)
    with pytest.raises(InputError, match="not finite at the start"):
        define_problem(level, [1], constraints={"type": "ineq", "fun": lambda x: MASKED * x})
    assert np.isnan(value_of(OfMeans(lambda x, means: MASKED[1]), np.zeros(1), {}))


@pytest.mark.parametrize(("target", "weights"), [([2, 3, 2], None), (MASKED, [1, 0, 1])])
def test_a_fit_whose_meaning_has_not_changed_keeps_its_fingerprint(target, weights):
    fit = pickle.loads(pickle.dumps(LeastSquares("y", target, weights)))
    released = digest(np.asarray(target), weights or ())[:12]
    assert describe_problem(define_problem(level, [0], objective=fit))["objective"].endswith(released)


def test_a_run_resumes_only_with_the_same_gaps(tmp_path):
    minimize(level, [0], objective=FIT, run_dir=tmp_path, **RUN)
    longer = RUN | {"budget": 600, "run_dir": tmp_path, "resume": True}
    with pytest.raises(RunFolderError, match="objective"):
        minimize(level, [0], objective=LeastSquares("y", [2, 0, 2]), **longer)
    assert minimize(level, [0], objective=LeastSquares("y", [2, None, 2]), **longer).budget == 600


def test_a_job_writes_a_gap_as_nan(tmp_path):
    (tmp_path / "model.py").write_text("def level(x, rng): return {'y': rng.normal(x[0], 0.1, 3)}")
    (tmp_path / "job.toml").write_text(
        'variables.a = 0\n[problem]\nfun = "model.py:level"\n'
        'objective = { least_squares = "y", target = [2, nan, 2] }'
    )
    assert job_arguments(read_job(tmp_path / "job.toml"))["objective"] == FIT
