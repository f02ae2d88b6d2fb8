"""The report's chart of busy workers."""

import re

import numpy as np
import pytest

from distributed_sa import Optimizer, load_result, minimize_multistart
from distributed_sa.results.usage import Timeline, Usage
from distributed_sa.runs.report import workers, write_report
from tests.runs import toy


def corners(path):
    return np.array(re.findall(r"([\d.]+) ([\d.]+)", path), float)


def test_the_chart_reads_true_against_its_own_ticks():
    first = Timeline(1.0, (3600.0, 7200.0), (10_000.0, 2000.0), (10_000.0, 10_000.0))
    chart = workers.timeline(Usage(timelines=(first, Timeline(9e9, (7200.0,), (4000.0,), (6000.0,)))))
    x, y = ({label: at for at, label in ticks} for ticks in (chart.x_ticks, chart.y_ticks))
    area, present, resumes = (stroke.path for stroke in chart.strokes)
    steps = [("0", "10k"), ("1", "10k"), ("1", "2k"), ("2", "2k"), ("2", "4k"), ("4", "4k"), ("4", "0")]
    np.testing.assert_allclose(corners(area)[:7], [(x[across], y[up]) for across, up in steps])
    np.testing.assert_allclose(corners(present)[[0, -1], 1], [y["10k"], y["6k"]])
    assert corners(resumes)[:, 0].tolist() == [x["2"]]
    assert "hours" in chart.caption
    assert chart.readings[-1].text == "at 3.0 h: 4,000.0 busy of 6,000"


def test_a_resumed_run_keeps_and_shows_both_parts(tmp_path):
    toy.solve(run_dir=tmp_path, callback=toy.stop_after(3))
    result = toy.solve(run_dir=tmp_path, resume=True)
    assert len(result.usage.timelines) == 2
    assert load_result(tmp_path).usage == result.usage
    assert "upright lines: resumes" in write_report([tmp_path]).read_text()


def test_a_multistart_has_one_chart_with_all_its_work(tmp_path):
    usage = minimize_multistart(toy.fun, [[0, 0], [1, 1]], budget=200, workers=0, run_dir=tmp_path).usage
    (timeline,) = usage.timelines
    work = np.diff(timeline.seconds, prepend=0) @ timeline.busy
    assert work == pytest.approx(usage.nodes[0].busy_seconds, rel=0.01)
    assert write_report([tmp_path]).read_text().count("<h3>Busy workers") == 1


@pytest.mark.parametrize("seconds", [None, 0.01])
def test_an_optimizer_has_a_chart_if_it_is_told_the_seconds(tmp_path, seconds):
    run = Optimizer([0.0, 0.0], budget=40, seed=1, run_dir=tmp_path)
    while calls := run.ask():
        for call in calls:
            run.tell(call, toy.fun(call.x, call.rng), seconds=seconds)
    page = write_report([tmp_path]).read_text()
    assert ("Busy workers" in page) == (seconds is not None)
    assert "workers present" not in page
