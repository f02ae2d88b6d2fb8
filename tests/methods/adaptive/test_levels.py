"""What heats show of a row, against the closed forms for a mean."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from distributed_sa import Mean
from distributed_sa.api.arguments import DEFAULTS, problem_of
from distributed_sa.methods.adaptive.levels import Carrier, Heat, Levels
from distributed_sa.methods.adaptive.statistics import Layout, Statistics

STATED = {"fun": lambda x, rng: {}, "x0": [0.0], "objective": "cost", "constraints": Mean("load") <= 1}
STATISTICS = Statistics(problem_of(DEFAULTS | STATED), Layout({"cost": (), "load": ()}))
ORIGIN, NOISE = np.zeros((1, 1)), np.ones(2)


class Line:
    def means(self, points):
        return points * [0.0, 2.0]


@settings(max_examples=20, derandomize=True, deadline=None)
@given(st.lists(st.integers(200, 400), min_size=1, max_size=4), st.integers(0, 10**6))
def test_heats_at_the_point_count_as_one_sample(sizes, seed):
    samples = np.random.default_rng(seed).standard_normal((sum(sizes), 1, 2))
    heats = [Heat.of(ORIGIN, part) for part in np.split(samples, np.cumsum(sizes)[:-1])]
    rows, errors = Levels(STATISTICS, ORIGIN, heats, NOISE).estimates
    assert rows == pytest.approx(samples.mean(axis=0))
    assert errors == pytest.approx(samples.std(axis=0, ddof=1) / sum(sizes) ** 0.5, rel=0.01)


def test_a_heat_elsewhere_is_carried_by_the_model_at_a_price():
    samples = np.random.default_rng(0).standard_normal((400, 1, 2))
    carrier = Carrier(Line(), np.ones(1), np.array([0.0, 2.0]))
    levels = Levels(STATISTICS, ORIGIN + 0.2, [Heat.of(ORIGIN, samples)], NOISE, carrier)
    rows, errors = (each[0, 1] for each in levels.estimates)
    price = 2 * (0.1 * 0.2 + 0.2**2 / 2)
    assert rows == pytest.approx(samples[:, 0, 1].mean() + 2 * 0.2)
    assert errors == pytest.approx(np.hypot(samples[:, 0, 1].std() / 20, price), rel=0.01)
    assert levels.worth == pytest.approx(1 / (1 / 400 + price**2))
