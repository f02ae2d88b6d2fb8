"""What the page shows of variables, limits, targets and curves, and what it leaves out."""

import json
import re
from dataclasses import replace

import numpy as np
import pytest

from distributed_sa import (
    LeastSquares,
    Mean,
    OfMeans,
    OracleError,
    minimize,
    minimize_composite,
    minimize_multistart,
)
from distributed_sa.runs.report import write_report
from distributed_sa.runs.report.outputs import limit_rows, output_rows, target_charts
from distributed_sa.runs.report.sensitivity import sensitivity_of
from distributed_sa.runs.report.variables import variable_rows
from distributed_sa.runs.view import view_multistart, view_run
from distributed_sa.runs.writing import write_result
from tests.runs import named, toy
from tests.runs.test_report import MARKUP, Page

RUN = {"budget": 600, "seed": 1, "workers": 0}
CURVE = "changes the objective by up to"


def shares(gauge):
    """Return each mark's place between the gauge's two limits."""
    low, high = (place for style, place in gauge.marks if style == "limit")
    return {style: (place - low) / (high - low) for style, place in gauge.marks if style != "limit"}


def test_variables_stand_between_their_bounds_on_their_own_scales(tmp_path):
    bounds = [(0, 10), (1e-3, 10)]
    result = named.solve(x0=[8, 1], bounds=bounds, integrality=[1, 0], log_scale=[0, 1], run_dir=tmp_path)
    ties = np.array([[3, 0.02], [5, 0.01]])
    write_result(tmp_path, replace(result, x=np.array([4, 0.01]), x_stderr=np.array([0, 0.005]), ties=ties))
    whole, log = variable_rows(view_run(tmp_path, "run"))
    assert shares(whole.gauge) == pytest.approx({"start": 0.8, "estimate": 0.4, "tie": 0.5}, abs=1e-3)
    assert shares(log.gauge) == pytest.approx({"start": 0.75, "estimate": 0.25}, abs=1e-3)
    assert whole.gauge.interval is None
    assert np.mean(log.gauge.interval) == pytest.approx(dict(log.gauge.marks)["estimate"], abs=0.02)
    text = Page(write_report([tmp_path])).text
    assert "x[0] integer, tied with 3, 5 4 8 0 to 10" in text
    assert re.search(r"x\[1\] log scale 0\.0100 ± 0\.0050 \[.*?\] 1 0\.001 to 10", text)


def test_a_far_bound_is_written_but_not_drawn(tmp_path):
    toy.solve(bounds=[(-1, 1e6), (None, None)], run_dir=tmp_path)
    bounded, free = variable_rows(view_run(tmp_path, "run"))
    assert (bounded.bounds, free.bounds) == ("-1 to 1e+06", "")
    assert [style for style, _ in bounded.gauge.marks] == ["limit", "start", "estimate"]
    assert free.gauge.allowed is None


def test_a_folder_without_a_statement_shows_no_start(tmp_path):
    minimize(toy.fun, [3, 0], run_dir=tmp_path, **RUN)
    assert "Start" in Page(write_report([tmp_path])).text
    manifest = json.loads((tmp_path / "run.json").read_text())
    del manifest["statement"]
    (tmp_path / "run.json").write_text(json.dumps(manifest))
    text = Page(write_report([tmp_path])).text
    assert "Start" not in text
    assert text.count(CURVE) == 2


def test_constraints_and_outputs_stand_against_their_limits():
    result = named.solve(constraints=[Mean("wait") <= 15, Mean("census") >= [-9, 9]])
    assert [row.shown for row in limit_rows(result)] == [True, True, False]
    outputs = {row.estimate.name: row for row in output_rows(result)}
    assert outputs["cost"].gauge is None
    assert outputs["census[1]"].estimate.remark == "limit >= 9"
    for rows in (limit_rows(result), [outputs[name] for name in ("wait", "census[0]", "census[1]")]):
        inside = [
            row.gauge.allowed[0] < dict(row.gauge.marks)["estimate"] < row.gauge.allowed[1] for row in rows
        ]
        assert inside == [True, True, False]


def test_a_calibration_is_drawn_against_its_targets(tmp_path):
    def fun(x, rng):
        return {MARKUP: x[0] * np.arange(4) + rng.normal(size=4)}

    target = [1, 0, 5, 6]
    result = minimize(
        fun, [0], objective=LeastSquares(MARKUP, target), names=[MARKUP], run_dir=tmp_path, **RUN
    )
    [chart] = target_charts(result)
    paths = {stroke.style: stroke.path for stroke in chart.strokes}
    heights = re.findall(r" ([\d.]+)h", paths["dots large"] + paths["dots"])
    assert np.corrcoef(np.array(heights, float), [*target, *result.outputs[MARKUP].mean])[0, 1] < -0.9999
    page = Page(write_report([tmp_path]))
    assert f"{MARKUP} {CURVE}" in page.text
    assert "<script" not in page.source


def test_the_page_leaves_out_what_the_job_lacks(tmp_path):
    minimize(toy.fun, [3, 0], run_dir=tmp_path, **RUN)
    text = Page(write_report([tmp_path])).text
    assert re.search("Converged .* Gain over the start .* Left to gain .* Stationarity .* Solution", text)
    for absent in ("Violation", "Penalty", "Bounds", "onstraint", "Outputs", "Node", "Fail"):
        assert absent not in text


def test_a_failed_run_has_curves_through_its_current_point(tmp_path):
    with pytest.raises(OracleError):
        minimize(toy.Counting(toy.fun, 500, toy.crash), [3, 0], run_dir=tmp_path, **RUN)
    assert Page(write_report([tmp_path])).text.count(CURVE) == 2
    (tmp_path / "evaluations.parquet").write_text("damaged")
    assert "evaluations.parquet" in sensitivity_of(view_run(tmp_path, "run")).reason
    (tmp_path / "evaluations.parquet").unlink()
    assert "it kept none" in Page(write_report([tmp_path])).text


def test_a_multistart_has_the_curves_of_its_winner(tmp_path):
    minimize_multistart(toy.fun, [[3, 0], [-2, 2]], run_dir=tmp_path, **RUN | {"budget": 1500})
    view = view_multistart(tmp_path)
    assert len(sensitivity_of(view.whole).charts) == 2
    assert sensitivity_of(view.whole) == sensitivity_of(view.winner)


def test_no_curve_is_drawn_of_an_objective_that_the_calls_dont_give(tmp_path):
    named.solve(
        objective=OfMeans(lambda x, means: means["cost"]),
        constraints=[],
        grad=named.grad,
        run_dir=tmp_path / "a",
    )
    minimize_composite(toy.fun, [3, 0], grad=toy.grad, run_dir=tmp_path / "b", **RUN)
    assert "doesn't hold the formula" in sensitivity_of(view_run(tmp_path / "a", "a")).reason
    assert "only the noisy part" in sensitivity_of(view_run(tmp_path / "b", "b")).reason
