"""The slices of the objective against closed forms."""

from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pyarrow as pa
import pytest
from scipy.stats import norm

from distributed_sa import CVaR, LeastSquares, Probability, Quantile, minimize
from distributed_sa.runs.report.slices import UnsupportedError, estimate_slices

CENTRE = np.array([1.0, -2.0])
CURVATURE = np.array([[4.0, 1.0], [1.0, 1.0]])
NONE = np.zeros(2, bool)
SEEDS = 12
MOST_MISSED = 0.05 + 3 * np.sqrt(0.05 * 0.95 / SEEDS)
"""A run's share of missed values lies in [0, 1] with a mean of at most 5%, so its variance is at most
0.05 · 0.95 however the values are correlated. This is three standard errors above that mean."""


def bowl(x):
    return (x - CENTRE) @ CURVATURE @ (x - CENTRE)


def skewed(x):
    return np.sum(np.exp(x - CENTRE) - (x - CENTRE))


def unshared(x, rng):
    return np.random.default_rng([rng.integers(2**31), *np.frombuffer(x.tobytes(), np.uint32)]).normal()


def moments(x):
    return np.array([x[0] * x[1], x[0] / x[1], x[0]])


@dataclass
class Case:
    fun: Any
    truth: Any
    arguments: dict = field(default_factory=dict)


CASES = {
    "shared noise": Case(lambda x, rng: bowl(x + 0.3 * rng.normal(size=2)), bowl),
    "unshared noise": Case(lambda x, rng: skewed(x) + 0.1 * unshared(x, rng), skewed),
    "maximized, from gradients in a logarithm": Case(
        None,
        lambda x: -np.sum(np.log(x / 30) ** 2),
        {
            "grad": lambda x, rng: -2 * (np.log(x / 30) + 0.3 * rng.normal(size=2)) / x,
            "maximize": True,
            "log_scale": True,
        },
    ),
    "least squares": Case(
        lambda x, rng: {"answer": moments(x) * rng.normal(1, 0.2, 3)},
        lambda x: (moments(x) - [6, 1.5, 3]) ** 2 @ [1, 4, 2],
        {"objective": LeastSquares("answer", [6, 1.5, 3], [1, 4, 2]), "log_scale": True},
    ),
    "an integer": Case(lambda x, rng: bowl(x + 0.3 * rng.normal(size=2)), bowl, {"integrality": [1, 0]}),
    "penalty method": Case(lambda x, rng: bowl(x + 0.1 * rng.normal(size=2)), bowl, {"method": "penalty"}),
}


def errors(slices, x, truth, log=NONE):
    """Return the error of each drawn value over half its band."""
    found = []
    for variable, each in enumerate(slices):
        moved = each.offsets != 0
        steps = np.outer(each.offsets[moved], np.eye(x.size)[variable])
        exact = np.array([truth(point) for point in (x * np.exp(steps) if log[variable] else x + steps)])
        found += list(np.abs(exact - truth(x) - each.change[moved]) / (each.reach[moved] + 1e-9))
    return np.array(found)


def table(points, samples, respond, column="answer", seed=0):
    """Return the calls of every sample at every point."""
    rows = [(sample, point) for sample in range(samples) for point in np.asarray(points, float)]
    answers = [respond(point, np.random.default_rng([seed, sample])) for sample, point in rows]
    return pa.table(
        {
            "sample": [sample for sample, _ in rows],
            "x": [point for _, point in rows],
            "answer": pa.nulls(len(rows), pa.float64()),
            "gradient": pa.nulls(len(rows), pa.list_(pa.float64())),
        }
        | {column: answers}
    )


def cloud(count=25, seed=0):
    return CENTRE + np.random.default_rng(seed).uniform(-1, 1, (count, 2))


@pytest.mark.parametrize("name", CASES)
def test_the_band_covers_the_true_slice_of_a_run(name):
    case, missed, used = CASES[name], [], []
    for seed in range(SEEDS):
        result = minimize(case.fun, [3, 1], budget=800, seed=seed, workers=0, **case.arguments)
        integers, log = (NONE if each is None else each for each in (result.integrality, result.log_scale))
        slices = estimate_slices(result.evaluations, result.x, integers, log, case.arguments.get("objective"))
        found = errors(slices, result.x, case.truth, log)
        missed.append(np.mean(found > 1))
        used.append(found.mean())
        assert all(
            (each.offsets % 1 == 0).all() for each, whole in zip(slices, integers, strict=True) if whole
        )
    assert np.mean(missed) <= MOST_MISSED
    # An exact band has E|Z| / 1.96 = 0.41 here. One four times as wide would cover anything.
    assert np.mean(used) > 0.41 / 4


def test_the_band_counts_samples_and_not_calls():
    """Each sample tilts the whole bowl, so the error at offset t is |t| / √samples, whatever the calls."""
    samples, ratios, missed, seeds = 64, [], [], 60
    for seed in range(seeds):
        calls = table(cloud(), samples, lambda x, rng: bowl(x) + x @ rng.normal(size=2), seed=seed)
        slices = estimate_slices(calls, CENTRE, NONE, NONE)
        ratios += [each.reach[-1] / (1.96 * each.offsets[-1] / np.sqrt(samples)) for each in slices]
        missed += [errors(slices, CENTRE, bowl)[at] > 1 for at in (0, -1)]
    # Student's quantile for 32 groups adds 4%. Each ratio varies by 1 / √(2 · 31), and their mean by 1.2%.
    assert np.mean(ratios) == pytest.approx(1.04, abs=0.07)
    assert np.mean(missed) <= 0.05 + 3 * np.sqrt(0.05 * 0.95 / len(missed))


@pytest.mark.parametrize(
    ("statistic", "truth"),
    [
        (Quantile("y", 0.8), lambda mean, spread: mean + spread * norm.ppf(0.8)),
        (CVaR("y", 0.8), lambda mean, spread: mean + spread * norm.pdf(norm.ppf(0.8)) / 0.2),
        (Probability("y", above=2), lambda mean, spread: norm.sf(2, mean, spread)),
    ],
    ids=["quantile", "cvar", "probability"],
)
def test_the_slice_is_that_of_the_statistic_and_not_of_the_mean(statistic, truth):
    def law(x):
        return x[1] + 2, 2 + x[0]

    missed = []
    for seed in range(SEEDS):
        calls = table(cloud(16), 300, lambda x, rng: rng.normal(*law(x)), "y", seed)
        slices = estimate_slices(calls, CENTRE, NONE, NONE, statistic)
        missed.append(np.mean(errors(slices, CENTRE, lambda x: truth(*law(x))) > 1))
    assert np.mean(missed) <= MOST_MISSED


def test_noise_that_samples_share_cancels_and_an_idle_variable_is_flat():
    calls = table(cloud(), 3, lambda x, rng: (x[0] - 1) ** 2 + 1e3 * rng.normal())
    used, idle = estimate_slices(calls, CENTRE, NONE, NONE)
    assert used.change == pytest.approx(used.offsets**2, abs=1e-4)
    assert np.abs(idle.change).max() + idle.reach.max() < 1e-3
    for each, offsets in zip((used, idle), (cloud() - CENTRE).T, strict=True):
        assert offsets.min() - 1e-9 <= each.offsets[0] < -0.7
        assert offsets.max() + 1e-9 >= each.offsets[-1] > 0.7


@pytest.mark.parametrize("wall", [1e6, 1e300, np.nan])
def test_far_calls_of_another_shape_are_left_out(wall):
    def respond(x, rng):
        return wall if np.abs(x - CENTRE).max() > 1 else bowl(x) + rng.normal()

    points = np.vstack([cloud(), CENTRE + 5 * (cloud(8, seed=1) - CENTRE)])
    slices = estimate_slices(table(points, 10, respond), CENTRE, NONE, NONE)
    assert all(0.5 < each.width <= 2 for each in slices)
    assert errors(slices, CENTRE, bowl).max() <= 1


def test_a_variable_that_never_moved_has_no_slice():
    calls = table(cloud() * [1, 0] + [0, -2], 10, lambda x, rng: bowl(x) + rng.normal())
    moved, fixed = estimate_slices(calls, CENTRE, NONE, NONE)
    assert moved.width > 1
    assert fixed is None


@pytest.mark.parametrize(
    "calls",
    [
        table(CENTRE + np.outer(np.linspace(-1, 1, 20), [1, 1]), 20, lambda x, rng: bowl(x) + rng.normal()),
        table(cloud(), 2, lambda x, rng: bowl(x + rng.normal(size=2))),
        table(cloud(), 20, lambda x, rng: bowl(x) + 1e3 * unshared(x, rng)),
        table([CENTRE], 20, lambda x, rng: rng.normal()),
        table(cloud(), 2, lambda x, rng: np.nan),
    ],
    ids=["on a line", "two samples", "all noise", "one point", "no answers"],
)
def test_calls_that_support_nothing_say_so(calls):
    with pytest.raises(UnsupportedError, match="support no curve"):
        estimate_slices(calls, CENTRE, NONE, NONE)


def test_too_many_variables_are_refused():
    none = np.zeros(21, bool)
    with pytest.raises(UnsupportedError, match="This run has 21"):
        estimate_slices(table(np.eye(21), 2, lambda x, rng: 0.0), np.zeros(21), none, none)
