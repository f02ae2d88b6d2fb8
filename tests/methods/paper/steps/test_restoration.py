import numpy as np
import pytest

from distributed_sa.methods.paper.steps.euclidean import ConstraintModel
from distributed_sa.methods.paper.steps.restoration import restore


def run(c, jacobian, x0):
    def linearize(x):
        return ConstraintModel(np.array(c(x), dtype=float), np.array(jacobian(x), dtype=float))

    x0 = np.array(x0, dtype=float)
    return restore(x0, linearize(x0), linearize)


@pytest.mark.parametrize("scale", [1e-3, 1, 1e12])
@pytest.mark.parametrize("radius", [1.001, 0.01, 500])
def test_a_point_is_moved_to_the_nearest_on_a_circle(radius, scale):
    x, verdict = run(lambda x: [scale * (x @ x - 1)], lambda x: [2 * scale * x], [0.6 * radius, 0.8 * radius])
    assert verdict == "feasible"
    np.testing.assert_allclose(x, [0.6, 0.8], atol=1e-9)


def test_a_maximum_of_the_violation_is_not_called_infeasible():
    x, verdict = run(lambda x: [x @ x - 1], lambda x: [2 * x], [0, 0])
    assert verdict == "feasible"
    assert x @ x == pytest.approx(1)


@pytest.mark.parametrize(
    ("c", "jacobian", "best"),
    [
        (lambda x: [x @ x + 1], lambda x: [2 * x], [0, 0]),
        (lambda x: [x[0], x[0] - 2, x[1]], lambda x: [[1, 0], [1, 0], [0, 1]], [1, 0]),
        (lambda x: [x.sum(), x.sum() - 4], lambda x: [[1, 1], [1, 1]], [3.5, -1.5]),
    ],
)
def test_constraints_without_a_root_end_at_the_least_violation(c, jacobian, best):
    x, verdict = run(c, jacobian, [3, -2])
    assert verdict == "infeasible"
    np.testing.assert_allclose(x, best, atol=1e-6)


@pytest.mark.parametrize("x0", [[3, -2], [3e7, -2e7]])
def test_a_wrong_jacobian_is_not_called_infeasible(x0):
    assert run(lambda x: [x @ x - 1], lambda x: [-2 * x], x0).verdict == "unsettled"
