"""A method whose state has been regrouped since a run of it was stored."""

from dataclasses import dataclass

import pytest

from distributed_sa import RunFolderError
from distributed_sa.arrays import Array
from distributed_sa.runs.checkpoint import Checkpoints
from distributed_sa.runs.conversions import CONVERSIONS
from distributed_sa.runs.files import FORMAT_VERSION
from tests.runs import toy


@dataclass(frozen=True)
class Regrouped:
    point: Array | None = None
    calls: int = 0


@pytest.fixture
def stored(tmp_path, monkeypatch):
    result = toy.solve(run_dir=tmp_path, callback=toy.stop_after(3))
    monkeypatch.setattr(toy.Descent, "state_type", Regrouped)
    return result


def test_without_a_conversion_the_run_is_refused_and_left_alone(tmp_path, stored, monkeypatch):
    for other in (("descent", FORMAT_VERSION - 1), ("ascent", FORMAT_VERSION)):
        monkeypatch.setitem(CONVERSIONS, other, lambda state, method: Regrouped())
    before = toy.contents(tmp_path)
    with pytest.raises(RunFolderError, match="without loss: its Regrouped has the unknown field 'steps'"):
        toy.solve(run_dir=tmp_path, resume=True)
    assert toy.contents(tmp_path) == before


def test_a_conversion_gets_plain_data_and_the_method(tmp_path, stored, monkeypatch):
    def convert(state, method):
        return Regrouped(state["x"], state["steps"] * method.options.batch)

    monkeypatch.setitem(CONVERSIONS, ("descent", FORMAT_VERSION), convert)
    state = Checkpoints(tmp_path).load(toy.Descent(None, toy.Options(5))).record.position.state
    assert (state.point.tolist(), state.calls) == (stored.x.tolist(), 15)


def test_a_conversion_must_return_a_state(tmp_path, stored, monkeypatch):
    monkeypatch.setitem(CONVERSIONS, ("descent", FORMAT_VERSION), lambda state, method: None)
    with pytest.raises(RunFolderError, match="gives no state of the descent method"):
        toy.solve(run_dir=tmp_path, resume=True)
