"""The gain over the start and what is left, wherever a run is shown or stored."""

import re
from dataclasses import replace

import numpy as np
import pytest

from distributed_sa import load_result, minimize, minimize_composite, minimize_multistart
from distributed_sa.results.summary import upper_bound
from distributed_sa.runs.report import write_report
from distributed_sa.runs.view import view_run
from distributed_sa.runs.writing import write_result
from tests.runs import toy
from tests.runs.test_report import Page

GAINS = {"gain": 12.3456, "gain_stderr": 0.25, "remaining_gain": 0.01212}
COMMON = {"budget": 600, "seed": 1, "workers": 0}


def hill(x, rng):
    residual = x - rng.normal([3, 4], 0.1)
    return -residual @ residual, -2 * residual


def stored(folder, **changes):
    result = replace(toy.solve(run_dir=folder, names=["width", "depth"]), **changes)
    write_result(folder, result)
    return result


def test_the_summary_leads_with_the_gains():
    result = replace(toy.solve(), **GAINS)
    for text in (str(result), re.sub("<.*?>", " ", result._repr_html_())):
        assert re.search(
            r"ended\. gained 12\.35 ± 0\.25 over the start left to gain at most 0\.013 near .* optimality",
            " ".join(text.split()),
        )
    assert "left to gain  not known" in str(replace(result, remaining_gain=None))


@pytest.mark.parametrize(("value", "text"), [(0.0, "0"), (0.1, "0.1"), (0.101, "0.11"), (1234.0, "1300")])
def test_a_bound_is_rounded_up(value, text):
    assert upper_bound(value) == text


def test_the_pages_lead_with_the_gains(tmp_path):
    stored(tmp_path / "a", **GAINS)
    stored(tmp_path / "b")
    single = Page(write_report([tmp_path / "a"])).text
    assert re.search(r"Gain over the start 12\.35 ± 0\.25 .* Left to gain ≤ 0\.013 .* Stationarity", single)
    both = Page(write_report([tmp_path])).text
    assert "Gain over its start Left to gain Objective Stationarity" in both
    assert "a Budget spent 12.35 ± 0.25 ≤ 0.013" in both
    assert "b Budget spent – –" in both


def test_a_variable_that_is_not_determined_is_stored_and_shown_as_such(tmp_path):
    result = stored(tmp_path / "a", x=np.array([1.0, 2.5]), x_stderr=np.array([0.01, np.inf]), **GAINS)
    stored(tmp_path / "b")
    toy.assert_same(load_result(tmp_path / "a"), result, but=())
    assert result.confidence_intervals().x[1].tolist() == [-np.inf, np.inf]
    pages = [Page(write_report([folder])) for folder in (tmp_path / "a", tmp_path)]
    for text in (" ".join(str(result).split()), *(page.text for page in pages)):
        assert "depth 2.5 not determined" in text
        assert not re.search(r"\binf\b", text)
    assert "M0 4.0H220" in pages[1].paths("line dashed c0")


def test_steps_show_rough_gains_that_are_positive_when_maximizing(tmp_path, capsys):
    steps = []
    arguments = COMMON | {"grad": True, "maximize": True, "run_dir": tmp_path}
    result = minimize(hill, [0, 0], callback=steps.append, progress=True, **arguments)
    assert (result.gain, steps[-1].gain) == pytest.approx((25, 25), rel=0.2)
    assert 0 < steps[-1].remaining_gain < 0.1
    for name in ("gain", "remaining_gain"):
        assert result.history[name].to_pylist() == [getattr(step, name) for step in steps]
    assert re.search(r"step \d+  gained ~2\S+  likely left ~\S+  .*optimality", capsys.readouterr().err)
    assert Page(write_report([tmp_path])).text.count("each step's rough estimate") == 2
    unfinished = replace(view_run(tmp_path, "run"), result=None, last=steps[-1])
    assert unfinished.gain == (f"~{steps[-1].gain:.3g}", "")
    assert unfinished.remaining_gain == f"~{steps[-1].remaining_gain:.2g}"


def test_a_multistart_keeps_the_gains_of_its_winner(tmp_path):
    result = minimize_multistart(hill, [[0, 0], [9, 9]], grad=True, maximize=True, run_dir=tmp_path, **COMMON)
    for name in GAINS:
        assert getattr(result, name) == getattr(result.runs[result.winner], name) > 0
        assert getattr(load_result(tmp_path), name) == getattr(result, name)
    assert "Left to gain ≤" in Page(write_report([tmp_path])).text


def test_the_papers_methods_claim_no_gains(tmp_path):
    for result in (
        minimize(toy.fun, [2, 1], grad=toy.grad, method="penalty", run_dir=tmp_path, **COMMON),
        minimize_composite(toy.fun, [2, 1], grad=toy.grad, **COMMON),
    ):
        assert result.gain is result.gain_stderr is result.remaining_gain is None
        assert result.history["gain"].null_count == result.nit
        assert "gain" not in str(result)
    assert "Gain" not in Page(write_report([tmp_path])).text
