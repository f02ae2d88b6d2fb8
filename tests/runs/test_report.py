import re
from dataclasses import replace
from html.parser import HTMLParser

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.optimize import LinearConstraint

from distributed_sa import InputError, OracleError, RunFolderError
from distributed_sa.results.usage import NodeUsage, Usage
from distributed_sa.runs import folder
from distributed_sa.runs.report import write_report
from distributed_sa.runs.report.axes import linear_axis, log_axis, variable_axis
from distributed_sa.runs.writing import write_result
from tests.runs import toy

MARKUP = '<script>x</script>"{{ 7 * 7 }}'


class Page(HTMLParser):
    def __init__(self, path):
        super().__init__()
        self.tags, self._words = [], []
        self.source = path.read_text()
        self.feed(self.source)
        self.text = " ".join(self._words)

    def handle_starttag(self, tag, attributes):
        self.tags.append((tag, dict(attributes)))

    def handle_data(self, data):
        self._words += data.split()

    def paths(self, style):
        return [named["d"] for tag, named in self.tags if tag == "path" and named["class"] == style]


def test_the_page_shows_a_finished_run_and_stands_alone(tmp_path):
    result = toy.solve(
        toy.Counting(toy.fun, 6, toy.crash),
        on_error="retry",
        names=["width", "depth"],
        constraints=LinearConstraint(np.eye(2), -9, 9),
        constraint_names=("box",),
        run_dir=tmp_path,
    )
    nodes = (NodeUsage("node-a", 2, 1234, 3.0, 4.0, 0), *result.usage.nodes)
    write_result(tmp_path, replace(result, x=np.array([1.0, -2.0]), usage=Usage(2, nodes=nodes)))
    assert write_report([tmp_path]) == tmp_path / "report.html"
    page = Page(tmp_path / "report.html")
    for part in (
        "Budget spent",
        "depth -2.000 ± 0.010 [-2.020, -1.980]",
        "box[0] 1.00 ± 0.50 [0.02, 1.98] active",
        "box[1] 2 inactive",
        "node-a 2 1,234 75% 0",
        "1 exception",
        "the simulator broke",
        "A note.",
        f"step 12, 96 calls: {result.history['fun'][-1].as_py():.5g}",
        *("Objective", "Stationarity", "Batch size", "Penalty"),
    ):
        assert part in page.text
    assert "Violation 0 over 2 constraints" in page.text
    progress = page.source.partition("<h2>Progress")[2]
    assert progress.count('class="line dashed c0"') == progress.count('class="band c0"') == 1
    assert not re.search(r"https?:|src=|href=|url\(|@import|<script", page.source)


def test_the_curve_is_the_history(tmp_path):
    history = toy.solve(run_dir=tmp_path).history
    source = write_report([tmp_path]).read_text()
    objective = re.search(r'aria-label="Objective">.*?class="line c0" d="(.*?)"', source, re.DOTALL)[1]
    x, y = np.array(re.findall(r"([\d.]+) ([\d.]+)", objective), dtype=float).T
    assert np.corrcoef(x, history["nfev"].to_numpy())[0, 1] > 0.9999
    assert np.corrcoef(y, history["fun"].to_numpy())[0, 1] < -0.9999


def test_users_text_stays_text(tmp_path):
    def break_with_markup():
        raise ValueError(MARKUP)

    runs = [tmp_path / "<script>", tmp_path / "failed"]
    arguments = {
        "names": [MARKUP, "b"],
        "constraints": LinearConstraint([[1, 1]], -9, 9),
        "constraint_names": (MARKUP,),
    }
    toy.solve(run_dir=runs[0], **arguments)
    with pytest.raises(OracleError):
        toy.solve(toy.Counting(toy.fun, 9, break_with_markup), run_dir=runs[1], **arguments)
    for chosen in (runs[:1], runs[1:], runs):
        page = Page(write_report(chosen))
        assert MARKUP in page.text
        assert "<script" not in page.source


def test_a_run_is_shown_while_it_goes_on_and_after_it_fails(tmp_path, monkeypatch):
    monkeypatch.setattr(folder.RunFolder, "save_is_due", True)
    pages = []

    def look():
        pages.append(Page(write_report([tmp_path])).text)

    toy.solve(toy.Counting(toy.fun, 1, look), run_dir=tmp_path, callback=toy.stop_after(2))
    with pytest.raises(OracleError):
        toy.solve(toy.Counting(toy.fun, 9, lambda: look() or toy.crash()), run_dir=tmp_path, resume=True)
    look()
    assert "Running This is the run at its last checkpoint, after step 0." in pages[0]
    assert "Running This is the run at its last checkpoint, after step 4." in pages[1]
    assert "Current point" in pages[1]
    assert re.search(r"Objective \S+ ± \S+ the last step's estimate", pages[1])
    assert "Failed This is the run at its last checkpoint, after step 4." in pages[2]


def test_runs_are_compared_by_name_even_when_they_differ(tmp_path):
    runs = [tmp_path / "a" / "run", tmp_path / "b" / "run", tmp_path / "c" / "run"]
    toy.solve(run_dir=runs[0], names=["p", "q"])
    toy.solve(run_dir=runs[1], names=["q", "r"], seed=2)
    toy.solve(lambda x, rng: 0.0, lambda x, rng: x, x0=np.zeros(300), run_dir=runs[2])
    page = Page(write_report(runs, tmp_path / "all.html"))
    assert "3 runs compared" in page.text
    assert "Variable a/run b/run c/run" in page.text
    assert re.search(r" p \S+ ± 0.010 at its lower bound, multiplier -3 – – q ", page.text)
    assert "And 100 more" in page.text
    assert all(page.paths(f"line dashed c{index}") for index in range(3))
    assert not re.search(r"nan|inf", "".join(named.get("d", "") for _, named in page.tags))


def test_a_budget_raised_too_little_to_go_on_leaves_the_result_on_the_page(tmp_path):
    toy.solve(run_dir=tmp_path, budget=100)
    toy.solve(run_dir=tmp_path, budget=105, resume=True)
    assert "Solution" in Page(write_report([tmp_path])).text


def test_a_parent_stands_for_its_runs_in_order(tmp_path):
    for name in ("run-10", "run-9"):
        toy.solve(run_dir=tmp_path / name)
    assert write_report([tmp_path]) == tmp_path / "report.html"
    assert "Variable run-9 run-10" in Page(tmp_path / "report.html").text


def test_bad_requests_are_refused(tmp_path):
    with pytest.raises(RunFolderError, match="holds no run"):
        write_report([tmp_path])
    with pytest.raises(InputError, match=r"must end in \.html"):
        write_report([tmp_path], tmp_path / "result.json")


@settings(derandomize=True, max_examples=300, deadline=None)
@given(st.lists(st.floats(allow_nan=False, allow_infinity=False), min_size=1, max_size=4), st.booleans())
def test_axes_hold_any_finite_values_in_order(values, log):
    values = np.sort(np.abs(values) if log else values)
    axis = (log_axis if log else linear_axis)(values, 0, 100)
    places = axis.place(values)
    assert (np.diff([0, *places, 100]) >= 0).all()
    labels = [label for _, label in axis.ticks()]
    assert 1 <= len(set(labels)) == len(labels) <= 9


@settings(derandomize=True, max_examples=200, deadline=None)
@given(st.lists(st.floats(1e-300, 1e300), min_size=1, max_size=4), st.sampled_from(["log", "whole"]))
def test_a_variables_axis_has_ticks_of_its_kind(values, kind):
    values = np.sort(values if kind == "log" else np.round(values))
    axis = variable_axis(values, 0, 100, **{kind: True})
    assert (np.diff([0, *axis.place(values), 100]) >= 0).all()
    assert 1 <= len({label for _, label in axis.marks}) == len(axis.marks) <= 9
    assert kind == "log" or all(at == round(at) for at, _ in axis.marks)
