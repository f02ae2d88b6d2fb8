"""Statistics of named outputs as objectives and constraints, against closed forms."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import optimize, stats
from scipy.optimize import Bounds, LinearConstraint

from distributed_sa import (
    CVaR,
    InputError,
    LeastSquares,
    Mean,
    NoisyConstraint,
    OfMeans,
    Probability,
    Quantile,
    Status,
)
from distributed_sa.methods.adaptive.tails import excesses
from tests.methods.adaptive.problems import solve, unshared

CENTER, SEEDS = np.array([3.0, 4.0]), range(6)
Z90 = stats.norm.ppf(0.9)


def plant(x, rng):
    """The cost is least at `CENTER`, and the load is normal around the sum of x."""
    load = x.sum(axis=-1) + rng.standard_normal(x.shape[:-1])
    cost = np.sum((x - CENTER - rng.standard_normal(x.shape)) ** 2, axis=-1)
    return {"cost": cost, "load": load, "over": load > 4, "parts": x + rng.standard_normal(x.shape)}


def slopes(x, rng):
    rng.standard_normal(x.shape[:-1])
    return {"cost": 2 * (x - CENTER - rng.standard_normal(x.shape)), "load": np.ones(x.shape)}


def cheapest(constraint, x0=(0, 0), **more):
    more = {"objective": Mean("cost"), "budget": 3000, "vectorized": True} | more
    return solve(plant, x0, constraints=constraint, **more)


# Each of these says that the sum of x is at most a number.
LIMITS = {
    "mean": (Mean("load") <= 4, 4),
    "probability": (Probability("load", above=4) <= 0.1, 4 - Z90),
    "probability-below": (Probability("load", below=4) >= 0.9, 4 - Z90),
    "quantile": (Quantile("load", 0.9) <= 4, 4 - Z90),
    "cvar": (CVaR("load", 0.9) <= 4, 4 - stats.norm.pdf(Z90) / 0.1),
    "of-means": (OfMeans(lambda x, means: means["load"] ** 3) <= 64, 4),
    "event": (Mean("over") <= 0.1, 4 - Z90),
}


@pytest.mark.parametrize(
    ("name", "grad"), [*((name, None) for name in LIMITS), ("mean", slopes), ("probability", slopes)]
)
def test_a_noisy_limit_truly_holds_and_is_nearly_reached(name, grad):
    constraint, most = LIMITS[name]
    results = [cheapest(constraint, grad=grad, seed=seed) for seed in SEEDS]
    slack = most - np.array([result.x.sum() for result in results])
    # Three misses of a 95% margin in six runs have a chance of 0.2%.
    assert (slack < 0).sum() <= 2
    # The noisiest of these statistics deviates by 2 a sample, so 1,000 samples give a margin near 0.1.
    assert 0 < np.median(slack) < 0.25
    # Some 200 samples give a counted event's slopes to 0.035, which its multiplier of 24 turns into 0.6.
    assert np.median([abs(result.x[1] - result.x[0] - 1) for result in results]) < (
        0.6 if name == "event" else 0.25
    )
    assert name == "event" or sum(result.success for result in results) >= 4
    assert all(result.noisy_constraints[0].shown.all() for result in results if result.success)


def test_a_curved_limit_far_from_the_start_holds_and_is_estimated_at_the_answer():
    """The least cost with E[wait] = 1/x₀ + 1/x₁ ≤ 0.1 is 90."""

    def queues(x, rng):
        work = rng.exponential(size=x.shape)
        values = {"cost": x @ [1, 4], "wait": (work / x).sum(axis=1)}
        return values, {"cost": np.broadcast_to([1.0, 4.0], x.shape), "wait": -work / x**2}

    runs, stated = 16, {"objective": "cost", "constraints": Mean("wait") <= 0.1, "bounds": Bounds(0.1, 500)}
    more = {"grad": True, "vectorized": True, "budget": 3000}
    results = [solve(queues, [1, 1], **stated, **more, seed=seed) for seed in range(runs)]
    waits, limits = (
        np.array([(1 / each.x).sum() for each in results]),
        [each.noisy_constraints[0] for each in results],
    )
    assert (waits > 0.1).sum() <= stats.binom.isf(0.001, runs, 0.05)
    assert all(abs(each.estimate - wait) < 4 * each.stderr for each, wait in zip(limits, waits, strict=True))
    # Five standard errors of the mean of 1,000 waits cost 12%.
    assert np.median([each.x @ [1, 4] for each in results]) < 1.12 * 90


def test_the_margin_shrinks_with_the_budget_and_vanishes_at_even_odds():
    def mean_slack(**more):
        return 4 - np.mean([cheapest(Mean("load") <= 4, seed=seed, **more).x.sum() for seed in SEEDS])

    # Half the budget measures the load, to 0.01 at 20,000 calls and to 0.05 at 800.
    assert 0 < mean_slack(budget=20_000) < mean_slack(budget=800, confidence=0.999) / 3
    assert abs(mean_slack(budget=20_000, confidence=0.5)) < 4 * 0.01 / len(SEEDS) ** 0.5


@pytest.mark.parametrize("name", ["mean", "probability", "probability-below"])
def test_the_multiplier_is_in_the_units_in_which_the_limit_was_stated(name):
    constraint, most = LIMITS[name]
    rate = {"mean": 1, "probability": stats.norm.pdf(Z90), "probability-below": -stats.norm.pdf(Z90)}[name]
    result = cheapest(constraint, budget=20_000)
    assert result.multipliers[0] == pytest.approx((7 - most) / rate, abs=4 * result.multipliers_stderr[0][0])
    assert result.multipliers_stderr[0] < abs(result.multipliers[0]) / 3
    (row,) = result.noisy_constraints
    truth = {"mean": result.x.sum(), "probability": stats.norm.sf(4 - result.x.sum())}
    assert row.estimate == pytest.approx(truth.get(name, 1 - truth["probability"]), abs=4 * row.stderr[0])


@pytest.mark.parametrize("x0", [(9, 9), (-9, -9)], ids=["always", "never"])
def test_a_start_at_which_the_event_always_or_never_happens_is_ordinary(x0):
    sums = [cheapest(Mean("over") <= 0.1, x0, seed=seed).x.sum() for seed in SEEDS]
    assert 0 < 4 - Z90 - np.median(sums) < 0.3


def test_rows_of_an_array_an_equality_and_exact_constraints_go_together():
    limits = [Mean("parts") <= [0.7, 10], Mean("load") == 3, LinearConstraint([0, 1], ub=2.5)]
    result = cheapest(limits, budget=20_000)
    assert result.success
    assert result.x == pytest.approx([0.7, 2.3], abs=0.08)
    assert [each.tolist() for each in result.active] == [[True, False], [True], [False]]


def test_infeasible_unproven_and_too_thin_are_told_apart():
    impossible = cheapest(Mean("load") <= -5, bounds=[(0, 9)] * 2)
    assert impossible.status is Status.INFEASIBLE
    assert "Mean('load') <= -5" in impossible.message
    narrow = cheapest(NoisyConstraint(Mean("load"), 4, 4.01), budget=1000)
    assert narrow.status is Status.BUDGET_SPENT
    assert "could not show feasibility" in narrow.message
    for rare in (Probability("load", above=4) <= 1e-5, Mean("over") <= 1e-5):
        thin = cheapest(rare, budget=1000)
        assert not thin.success
        assert "thin a tail" in thin.message


@pytest.mark.parametrize(
    ("objective", "maximize", "best"),
    [
        (Quantile("loss", 0.9), False, 2 - Z90 / 2),
        (CVaR("loss", 0.9), False, 2 - stats.norm.pdf(Z90) / 0.2),
        (Quantile("gain", 0.1), True, 2 - Z90 / 2),
        (OfMeans(lambda x, means: means["loss"] + x[0]), False, 1.5),
        (Probability("loss", above=4), False, None),
    ],
    ids=["quantile", "cvar", "maximized", "of-means", "probability"],
)
def test_each_statistic_is_an_objective(objective, maximize, best):
    def fun(x, rng):
        loss = (x[:, 0] - 2) ** 2 + 3 + x[:, 0] * rng.standard_normal(len(x))
        return {"loss": loss, "gain": -loss}

    # The chance is least where (1 - (x - 2)²) / x is greatest.
    best = 3**0.5 if best is None else best
    more = {"objective": objective, "maximize": maximize, "bounds": [(0.1, 5)], "vectorized": True}
    found = [solve(fun, [2.5], budget=10_000, seed=seed, **more).x[0] for seed in range(3)]
    # The noisiest slope deviates by about 2.5 a sample, over a curvature of 2 and some 2,000 samples.
    assert np.median(found) == pytest.approx(best, abs=4 * 0.03)


@pytest.mark.parametrize("shared", [True, False])
def test_a_calibration_fits_the_mean_and_not_the_variance(shared):
    """The mean squared error of one replication is least at half the true rate."""

    def fun(x, rng):
        noise = (rng if shared else unshared(x, rng)).standard_normal(2)
        return {"counts": np.array([x[0], x[0] + x[1]]) + x[0] * noise}

    objective = LeastSquares("counts", [2, 5], weights=[1, 4])
    results = [solve(fun, [0.5, 0.5], objective=objective, budget=3000, seed=seed) for seed in SEEDS]
    # A mean of 1,000 samples that deviate by 2 is good to 0.06, and a difference of two to 0.09.
    assert np.mean([each.x for each in results], axis=0) == pytest.approx([2, 3], abs=4 * 0.09 / 6**0.5)
    given = [each for each in results if each.x_stderr is not None]
    assert len(given) >= 4
    assert all((np.abs(each.x - [2, 3]) < 4 * each.x_stderr).all() for each in given)


def test_a_calibration_with_additive_noise_has_the_errors_of_least_squares():
    times = np.arange(5)

    def fun(x, rng):
        return {"y": rng.normal(x[0] * np.exp(-x[1] * times), 0.1)}

    jacobian = np.exp(-0.7 * times)[:, None] * np.column_stack([np.ones(5), -3 * times])
    stderr = 0.1 * np.sqrt(np.linalg.inv(jacobian.T @ jacobian).diagonal() / 10_000)
    result = solve(fun, [1, 1], objective=LeastSquares("y", 3 * np.exp(-0.7 * times)), budget=10_000)
    # From a quarter of the calls to all of them go to the means.
    assert (0.7 * stderr < result.x_stderr).all()
    assert (result.x_stderr < 2 * stderr).all()
    assert (np.abs(result.x - [3, 0.7]) < 4 * result.x_stderr).all()


def test_a_cvar_is_lowered_at_a_middling_budget():
    means, deviations = np.array([0.03, 0.06, 0.1, 0.08]), np.array([0.05, 0.1, 0.25, 0.15])

    def cvar(x):
        return np.linalg.norm(x * deviations) * stats.norm.pdf(stats.norm.ppf(0.95)) / 0.05 - x @ means

    def fun(x, rng):
        return {"loss": -(x * rng.normal(means, deviations, x.shape)).sum(axis=1)}

    problem = {
        "x0": np.full(4, 0.25),
        "bounds": Bounds(0, 0.45),
        "constraints": LinearConstraint(np.ones(4), 1, 1),
    }
    best, more = optimize.minimize(cvar, **problem).fun, {"budget": 8000, "vectorized": True}
    points = [solve(fun, **problem, objective=CVaR("loss", 0.95), **more, seed=seed).x for seed in SEEDS]
    # COBYQA on 200 fixed samples leaves this much.
    assert np.median([cvar(x) for x in points]) < best + 0.0031


def test_a_function_of_the_means_is_differenced_only_in_what_it_reads():
    counts = []
    for length in (2, 500):
        calls = []

        def cost(x, means, calls=calls):
            calls.append(x)
            return means["y"] ** 2

        def fun(x, rng, length=length):
            return {"y": np.sum((x - 1) ** 2) + 1 + 0.1 * rng.standard_normal(), "trace": np.ones(length)}

        solve(fun, [0, 0], objective=OfMeans(cost), budget=60)
        counts.append(len(calls))
    assert counts[0] == counts[1]


def test_parameters_that_the_targets_do_not_identify_are_named():
    def fun(x, rng):
        return {"y": np.array([x[0], x[1] + x[2], 2 * (x[1] + x[2])]) + 0.1 * rng.standard_normal(3)}

    result = solve(fun, [1, 1, 1], objective=LeastSquares("y", [3, 4, 8]), names=["a", "b", "c"], budget=2000)
    assert any("don't identify" in note and note.endswith(": b, c.") for note in result.notes)
    assert abs(result.x[0] - 3) < 4 * result.x_stderr[0] < 0.1


def test_without_noise_a_calibration_is_exact_and_ends_early():
    def fun(x, rng):
        return {"r": np.array([10 * (x[1] - x[0] ** 2), 1 - x[0]])}

    result = solve(fun, [-1.2, 1], objective=LeastSquares("r", [0, 0]), budget=10_000)
    assert result.success
    assert result.x == pytest.approx([1, 1], abs=1e-5)
    assert result.nfev < 1500


def test_too_many_variables_are_refused():
    with pytest.raises(InputError, match="at most 200 variables; got 201"):
        cheapest(Mean("load") <= 4, np.zeros(201))


@settings(max_examples=25, derandomize=True, deadline=None)
@given(
    st.sampled_from(list(LIMITS)), st.integers(1, 300), st.booleans(), st.booleans(), st.integers(0, 10**6)
)
def test_any_budget_is_kept_within_the_bounds_and_whole(name, budget, whole, fails, seed):
    def fun(x, rng):
        assert (np.abs(x) <= 5).all()
        assert not whole or x[0] == round(x[0])
        return plant(x * (np.nan if fails and x[1] > 2 else 1), rng)

    more = {"objective": Mean("cost"), "constraints": LIMITS[name][0], "integrality": [whole, False]}
    result = solve(fun, [0, 0], bounds=Bounds(-5, 5), budget=budget, seed=seed, on_error="shorten", **more)
    assert result.nfev <= budget
    assert "exception" not in result.failures["kind"].to_pylist()
    assert not result.success or result.noisy_constraints[0].shown.all()


@pytest.mark.parametrize("size", [4, 20, 400])
@pytest.mark.parametrize("statistic", [Quantile("y", 0.95), CVaR("y", 0.95)], ids=str)
def test_tail_features_of_normal_samples_are_unbiased_even_when_few(statistic, size):
    samples = np.random.default_rng(0).normal(size=(size, 2000))
    estimates = samples + excesses(statistic, samples, smoothed=False)
    score = stats.norm.ppf(0.95)
    truth = score if isinstance(statistic, Quantile) else stats.norm.pdf(score) / 0.05
    means = estimates.mean(axis=0)
    # Blom's scores are good to a hundredth.
    assert means.mean() == pytest.approx(truth, abs=4 * means.std() / 2000**0.5 + 0.02)


def test_a_flag_that_opposes_the_objective_is_not_called_infeasible():
    """At the objective's own minimum it has no slope, and the flag's is faint."""

    def fun(x, rng):
        return {"cost": x @ x + rng.normal(), "ok": rng.random() < stats.logistic.cdf(x[0] + x[1] / 2 - 1)}

    for seed in SEEDS:
        result = solve(
            fun,
            [4, 4],
            bounds=[(0, 6)] * 2,
            objective=Mean("cost"),
            constraints=Mean("ok") >= 0.8,
            budget=1000,
            seed=seed,
        )
        assert result.status is not Status.INFEASIBLE
        # A rate from a few hundred samples has a standard error of about 0.025.
        assert stats.logistic.cdf(result.x[0] + result.x[1] / 2 - 1) > 0.8 - 3 * 0.025


def test_a_limited_output_has_one_estimate_and_an_unseen_event_has_an_error():
    def fun(x, rng):
        return {"cost": x[0], "gain": x[0] + rng.standard_normal(), "load": rng.random()}

    limits = [Mean("gain") >= 10, Probability("load", above=5) <= 0.2]
    result = solve(fun, [20.0], objective=Mean("cost"), constraints=limits, budget=2000)
    gain, overload = result.noisy_constraints
    assert (result.outputs["gain"].mean, result.outputs["gain"].stderr) == (gain.estimate[0], gain.stderr[0])
    assert overload.estimate[0] == 0 < overload.stderr[0]
