"""The fast truths of SimOpt's constrained problems, against its simulators and the published optima."""

import itertools

import numpy as np
import pytest
import scipy.optimize
from scipy import stats

from benchmarks.simopt_cases import OPTIMA
from benchmarks.simopt_problems import Simulator
from benchmarks.simopt_truth import MEANS, contamination, facility_sizing


@pytest.mark.parametrize(
    ("name", "x"),
    [
        ("FACSIZE-1", [130, 160, 150]),
        ("SAN-2", [0.6, 4.3, 2.3, 0.9, 2.8, 3.8, 1, 1.1, 3.7, 2.1, 3.4, 0.9, 3.7]),
        ("CONTAM-2", [0.1, 0.8, 0.3, 0.7, 0.6]),
    ],
)
def test_the_means_are_those_of_the_simulator(name, x):
    pytest.importorskip("simopt")
    x = np.array(x, dtype=float)
    samples = np.column_stack(Simulator(name).replicate(x, 0, 0, 4000))
    errors = abs(samples.mean(axis=0) - np.hstack(MEANS[name](x)))
    np.testing.assert_array_less(errors, 4.5 * stats.sem(samples) + 1e-9)


def test_the_facilities_have_the_published_optimum():
    optimum, solution = OPTIMA["FACSIZE-1"]

    def least_total(shares):
        return scipy.optimize.brentq(
            lambda t: facility_sizing(t * shares / shares.sum())[1][0], 500, 700, xtol=0.01
        )

    assert least_total(solution) == pytest.approx(optimum, abs=0.05)
    for move in ([5, -5, 0], [-5, 5, 0], [0, 5, -5], [0, -5, 5]):
        assert least_total(solution + move) > optimum + 0.1


def test_contamination_has_the_published_optimum():
    feasible = [x for x in itertools.product((0, 1), repeat=5) if contamination(np.array(x))[1].max() <= 0]
    optimum, solution = OPTIMA["CONTAM-1"]
    assert [x for x in feasible if sum(x) <= optimum] == [tuple(solution)]
