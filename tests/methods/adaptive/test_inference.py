"""Standard errors match closed forms and the spread between runs, or are withheld with the reason."""

import numpy as np
import pytest
from scipy import stats
from scipy.optimize import LinearConstraint

from tests.methods.adaptive.problems import SIMPLEX, SPHERE, Case, nearest_to, solve


def test_standard_errors_match_the_closed_form():
    result = SPHERE.solve(budget=50_000)
    per_sample = 1 / np.sqrt(result.njev)
    assert result.x_stderr == pytest.approx(per_sample / 3 * np.sqrt(1 - np.square(SPHERE.solution)), rel=0.1)
    assert result.multipliers_stderr[0] == pytest.approx([per_sample / 2], rel=0.1)


@pytest.mark.parametrize("given", ["fun+grad", "fun"])
def test_intervals_cover_at_their_level(given):
    runs, level = 40, 0.8
    covered = np.zeros(3)
    for seed in range(runs):
        intervals = SIMPLEX.solve(given, sigma=0.2, budget=3000, seed=seed).confidence_intervals(level)
        truths = SIMPLEX.solution[0], SIMPLEX.f(SIMPLEX.solution), SIMPLEX.multipliers[0]
        found = intervals.x[0], intervals.fun, intervals.multipliers[0][0]
        covered += [low <= truth <= high for truth, (low, high) in zip(truths, found, strict=True)]
    low, high = stats.binom.interval(0.999, runs, level)
    assert ((low <= covered) & (covered <= high)).all()


def test_a_variable_held_by_a_bound_has_no_error():
    assert SIMPLEX.solve(sigma=0.2).x_stderr[3] == 0


@pytest.mark.parametrize(
    ("case", "reason"),
    [
        (Case(lambda x: (x**4).sum(axis=-1), lambda x: 4 * x**3, [1.0, 2.0], None), "curvature"),
        (nearest_to([0, 1], [1, 2], None, bounds=[(0, None)] * 2), "bind"),
        (nearest_to([1, 1], [0, 0], None, constraints=[LinearConstraint([1, 1], ub=2)]), "bind"),
    ],
    ids=["quartic", "weak bound", "weak inequality"],
)
def test_errors_are_withheld_where_the_theory_fails(case, reason):
    results = [case.solve("grad", seed=seed) for seed in range(6)]
    withheld = [result for result in results if result.x_stderr is None]
    # A weakly active constraint looks clearly slack or clearly binding in about one run of forty.
    assert len(withheld) >= 5
    for result in withheld:
        assert reason in result.stderr_note


def test_a_variable_without_effect_is_named_and_the_others_keep_their_errors():
    case = Case(lambda x: x[..., 0] ** 2, lambda x: x * [2, 0], [1.0, 2.0], None)
    for seed in range(4):
        result = case.solve("grad", seed=seed, names=["used", "idle"])
        assert result.x_stderr[1] == np.inf
        assert abs(result.x[0]) < 4 * result.x_stderr[0] < 0.2
        assert any(note.endswith(": idle.") for note in result.notes)


def test_a_noisy_hessian_in_many_directions_does_not_inflate_the_errors():
    def slope(x, rng):
        features = rng.standard_normal(x.shape)
        return features * ((features * (x - 1)).sum(axis=1) - rng.standard_normal(len(x)))[:, None]

    runs = [
        solve(None, np.zeros(40), grad=slope, budget=30_000, vectorized=True, seed=seed) for seed in range(4)
    ]
    scores = [(run.x - 1) / run.x_stderr for run in runs if run.x_stderr is not None]
    # Each run's errors share one factor, which its 90 samples of the Hessian fix to about a fifth.
    assert np.std(scores) == pytest.approx(1, abs=0.35)
