"""A module that differs in the oracle's process is named, and one that doesn't is not."""

import importlib
import sys

import pytest

from tests.execution.support import draw, sampling

SOURCE = """
import logging, os, pathlib, threading, time
import numpy as np

RATE = 2.0
TABLE = np.zeros(5000)
HERE = os.path.dirname(__file__)
SITES = {name: len(name) for name in {"north", "south", "east", "west"}}
LOG, LOCK, RNG = logging.getLogger(), threading.Lock(), np.random.default_rng()

class Settings:
    def __init__(self):
        self.depth, self.whole = 1, [self] * 100

SETTINGS = Settings()

def fun(x, rng):
    return RATE + 1

def editing(x, rng):
    file = pathlib.Path(__file__)
    if "RATE + " + "1" in (text := file.read_text()):
        file.write_text(text.replace("RATE + " + "1", "RATE + 22"))
        os._exit(1)
    return fun(x, rng)
"""


@pytest.fixture
def plant(tmp_path, monkeypatch):
    (tmp_path / "plant.py").write_text(SOURCE)
    monkeypatch.syspath_prepend(tmp_path)
    yield importlib.import_module("plant")
    del sys.modules["plant"]


def named(caplog):
    return [record.args[0] for record in caplog.records if record.name.endswith("drift")]


@pytest.mark.parametrize(("workers", "timeout"), [(2, None), (1, 60)])
def test_values_set_after_the_import_are_named_once(shared_ray, plant, caplog, workers, timeout):
    plant.RATE, plant.TABLE[:], plant.SETTINGS.depth = 5.0, 1, 3
    with sampling(plant.fun, workers, timeout=timeout):
        assert named(caplog) == ["plant.RATE, plant.SETTINGS, plant.TABLE"]


def test_an_edit_that_a_restarted_process_picks_up_is_named(plant, caplog):
    plant.RATE = 5.0
    with sampling(plant.editing, 0, timeout=60) as (sampler, _):
        draw(sampler, 1)
    assert named(caplog) == ["plant.RATE", "plant.fun"]
