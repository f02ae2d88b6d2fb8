"""Constraints that are rounded, noisy or nearly repeated."""

import numpy as np
import pytest
from scipy.optimize import LinearConstraint, NonlinearConstraint

from distributed_sa import InputError, Status, minimize, minimize_multistart

COMMON = {"budget": 2000, "workers": 0}


def bowl(x, rng):
    return np.sum((x - rng.normal([3, 4], 1)) ** 2)


def slope(x, rng):
    return 2 * (x - rng.normal([3, 4], 1))


def six_digits(x):
    return float(f"{x @ x:.6g}")


@pytest.mark.parametrize("hint", [None, 1e-3])
def test_a_rounded_constraint_from_values(hint):
    disc = NonlinearConstraint(six_digits, -np.inf, 1, finite_diff_rel_step=hint)
    result = minimize(bowl, [0.1, 0.1], constraints=disc, seed=4, **COMMON)
    assert result.success
    assert result.x == pytest.approx([0.6, 0.8], abs=0.03)


@pytest.mark.parametrize(
    ("constraint", "x0", "precision"),
    [
        (NonlinearConstraint(six_digits, -np.inf, 1), [300, -1e-3], 3e-5),
        # No value with six digits meets these two.
        (NonlinearConstraint(six_digits, 1.000004, 1.000004), [0.1, 0.1], 3e-5),
        (NonlinearConstraint(six_digits, 1.000004, 1.000004, jac=lambda x: 2 * x), [0.1, 0.1], 3e-5),
        (NonlinearConstraint(lambda x: round(x @ x, 3), -np.inf, 1), [0, 0], 3e-3),
        (NonlinearConstraint(lambda x: round(x @ x, 4), -np.inf, 1), [1e-3, 1e-3], 3e-4),
        (NonlinearConstraint(lambda x: np.float32(x @ x), -np.inf, 1), [0.1, 0.1], 4e-7),
        (NonlinearConstraint(lambda x: six_digits(x[:1]) + x[1] ** 2, -np.inf, 1), [0.1, 0.1], 3e-6),
    ],
    ids=["far", "equality", "with-jac", "decimals", "flat-at-first", "single", "in-part"],
)
def test_a_rounded_constraint_holds_to_its_precision(constraint, x0, precision):
    result = minimize(None, x0, grad=slope, constraints=constraint, seed=0, **COMMON)
    assert result.success
    assert result.x == pytest.approx([0.6, 0.8], abs=0.015)
    assert result.x @ result.x == pytest.approx(1, abs=precision)
    assert result.active[0].all()
    assert result.multipliers[0] == pytest.approx(4, abs=0.15)
    assert "constraints[0] has limited precision" in result.notes[-1]


def test_runs_within_the_precision_contend_in_a_multistart():
    circle = NonlinearConstraint(lambda x: round(x @ x, 4), 1.00004, 1.00004)
    starts, stop = [[-1, 0], [1, 0]], lambda step: True
    result = minimize_multistart(bowl, starts, constraints=circle, callback=stop, seed=0, **COMMON)
    assert min(run.constr_violation for run in result.runs) > 1e-5
    assert "Run 1 was the best of 2" in result.notes[0]


def noisy_disc(radius, upper=np.inf):
    own = np.random.default_rng(0)
    return NonlinearConstraint(lambda x: radius**2 - x @ x + 0.01 * own.normal(), 0, upper)


def test_a_noisy_equality_is_refused_before_any_call():
    with pytest.raises(InputError, match=r"constraints\[0\] is noisy.*named output"):
        minimize(pytest.fail, [0.1, 0.1], constraints=noisy_disc(1, 0), **COMMON)


@pytest.mark.parametrize("radius", [1, 20])
def test_a_noisy_inequality_is_warned_of_and_bars_success_if_it_binds(radius):
    with pytest.warns(UserWarning, match=r"constraints\[0\] is noisy.*named output"):
        result = minimize(None, [0.1, 0.1], grad=slope, constraints=noisy_disc(radius), seed=0, **COMMON)
    assert result.status is (Status.STALLED if radius == 1 else Status.CONVERGED)
    assert ("constraints[0] is noisy and binds" in result.message) == (radius == 1)


@pytest.mark.filterwarnings("error")
def test_a_constraint_whose_last_digits_fail_to_repeat_is_only_imprecise():
    own = np.random.default_rng(0)
    circle = NonlinearConstraint(lambda x: x @ x + 1e-7 * own.normal(), 1, 1)
    result = minimize(None, [0.1, 0.1], grad=slope, constraints=circle, seed=0, **COMMON)
    assert result.success
    assert result.x == pytest.approx([0.6, 0.8], abs=0.015)


@pytest.mark.parametrize("x0", [[0.25] * 4, [1, 2, 0.1, 0.3]])
@pytest.mark.parametrize("gap", [1e-7, 1e-6, 1e-5])
def test_nearly_equal_equalities(gap, x0):
    result = minimize(
        None,
        x0,
        grad=lambda x, rng: x - [1, 0.5, -1, 0] - rng.normal(size=4),
        constraints=LinearConstraint([[1, 1, 1, 1], [1, 1 + gap, 1, 1 - gap]], 1, 1),
        bounds=[(0, 5)] * 4,
        budget=1500,
        seed=0,
        workers=0,
    )
    # Together the rows say that x[1] = x[3].
    assert result.success
    assert result.x == pytest.approx([5 / 6, 1 / 12, 0, 1 / 12], abs=0.05)
