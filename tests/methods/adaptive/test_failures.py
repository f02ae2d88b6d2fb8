"""Calls that are lost at random are told from the edge of the oracle's domain."""

import numpy as np
import pytest
from scipy import stats

from distributed_sa.methods.adaptive.failures import filled
from distributed_sa.sampling.draws import Draws
from tests.methods.adaptive.problems import solve

NOTE = "don't follow x"


def bowl(x, rng):
    return np.sum((x - 1 - 0.3 * rng.standard_normal(3)) ** 2)


def test_calls_lost_at_random_leave_the_minimum_and_a_note():
    noted = 0
    for seed in range(6):
        faults = np.random.default_rng(seed)

        def fun(x, rng, faults=faults):
            return np.nan if faults.random() < 0.02 else bowl(x, rng)

        result = solve(fun, np.zeros(3), budget=1000, on_error="shorten", seed=seed)
        # Five standard errors of the mean of 25 samples, each of which the fit calls at many points.
        assert result.x == pytest.approx(np.ones(3), abs=5 * 0.3 / 5)
        assert result.fun is not None
        noted += any(NOTE in note for note in result.notes) and "edge" not in result.message
    assert noted >= stats.binom.ppf(0.001, 6, 0.98)


def test_failures_beyond_an_edge_are_not_taken_for_random():
    result = solve(
        lambda x, rng: np.nan if x[0] > 0.5 else bowl(x, rng), np.zeros(3), budget=400, on_error="shorten"
    )
    assert result.x[0] <= 0.5
    assert "edge" in result.message
    assert not any(NOTE in note for note in result.notes)


def test_a_lost_value_is_filled_from_its_point_and_its_sample():
    values = np.add.outer([0.0, 10, -10, 5, -5], [1.0, 2, 3])[..., None]
    lost = np.zeros((5, 3), bool)
    lost[0, 1] = True
    draws = Draws(values={"y": np.where(lost[..., None], np.nan, values)}, gradients={}, shapes={"y": ()})
    assert filled(draws, lost).values["y"] == pytest.approx(values)
