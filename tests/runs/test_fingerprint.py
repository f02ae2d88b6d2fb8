import os
import subprocess
import sys
from collections import deque
from dataclasses import dataclass
from datetime import timedelta
from fractions import Fraction
from functools import partial

import numpy as np
import pandas as pd
import pytest
from scipy.interpolate import CubicSpline

from distributed_sa.problem import Oracle
from distributed_sa.runs.fingerprint import describe_oracle

SOURCE = """
import numpy as np
DATA = {"rates": np.arange(3.0)}
def helper(x):
    return x * 2
class Model:
    def __init__(self):
        self.size = 5
    def cost(self, x):
        return x + 7
def build(shift):
    model = Model()
    def fun(x, rng, gain=1.5):
        return sum(helper(v) for v in x) + DATA["rates"] @ model.cost(x) * gain + shift + (x[0] in {"a", "b"})
    return fun
fun = build(0.25)
"""


def hashed(function):
    return describe_oracle(Oracle(function, None, False))


def of_source(source):
    namespace = {"__name__": "__main__"}
    exec(source, namespace)
    return hashed(namespace["fun"])


@pytest.mark.parametrize(
    ("old", "new"),
    [
        ("3.0", "4.0"),
        ("* 2", "* 3"),
        ("= 5", "= 6"),
        ("+ 7", "- 7"),
        ("1.5", "2.5"),
        ("0.25", "0.5"),
        ("sum", "max"),
    ],
)
def test_code_and_data_that_the_oracle_reaches_count(old, new):
    assert of_source(SOURCE.replace(old, new)) != of_source(SOURCE)


def test_comments_file_names_and_the_process_do_not_count(tmp_path):
    (tmp_path / "script.py").write_text(
        f"# A comment.\n{SOURCE}\n"
        "from distributed_sa.problem import Oracle\n"
        "from distributed_sa.runs.fingerprint import describe_oracle\n"
        "print(describe_oracle(Oracle(fun, None, False)))"
    )
    environment = os.environ | {"PYTHONHASHSEED": "12"}
    printed = subprocess.check_output([sys.executable, tmp_path / "script.py"], env=environment, text=True)
    assert printed.strip() == of_source(SOURCE)


def test_an_objects_own_fingerprint_is_all_that_counts():
    def described(fingerprint, scratch):
        function = partial(print, scratch)
        function.fingerprint = fingerprint
        return hashed(function)

    assert described("a", "/here") == described("a", "/there") != described("b", "/here")


def test_the_contents_of_a_data_frame_count():
    first, same, other = (hashed(partial(print, pd.DataFrame({"a": ["x"], "b": [b]}))) for b in (1, 1, 2))
    assert first == same != other


def test_odd_objects_do_not_stop_a_run():
    class Touchy:
        def __getattr__(self, name):
            raise RuntimeError(name)

        def __call__(self):
            pass

    loop = [Touchy(), 10**5000, np.zeros((0, 3)), np.array(["a"]), np.array([None])]
    loop.append(loop)
    assert hashed(partial(print, loop, 1)) != hashed(partial(print, loop, 2))


@dataclass(slots=True)
class Slotted:
    size: int


def with_attribute(size):
    def function():
        return function.size

    function.size = size
    return function


@pytest.mark.parametrize(
    "make",
    [
        Slotted,
        with_attribute,
        Fraction,
        timedelta,
        range,
        lambda size: deque([size]),
        lambda size: {"size": size}.get,
        lambda size: property(lambda _: size),
        lambda size: np.zeros((size, 10 // size)),
        lambda size: pd.Series([1.0], index=[size]),
        lambda size: CubicSpline([0, 1], [0, size]),
    ],
)
def test_state_outside_an_objects_dict_counts(make):
    first, same, other = (hashed(partial(print, make(size))) for size in (2, 2, 5))
    assert first == same != other


def test_the_state_of_a_generator_of_the_users_does_not_count():
    assert hashed(np.random.default_rng(1).normal) == hashed(np.random.default_rng(2).normal)
