"""The parts of the regression, against closed forms, differences and enumeration."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from distributed_sa.methods.adaptive.constants import KERNEL_PRIOR
from distributed_sa.methods.adaptive.estimators.pooled.secants import remember_all
from distributed_sa.methods.adaptive.estimators.regression.candidates import Candidates
from distributed_sa.methods.adaptive.estimators.regression.gaussian_process import (
    Design,
    GaussianProcess,
    Posterior,
)
from distributed_sa.methods.adaptive.estimators.regression.link import Link, fit_mean

seeds = st.integers(0, 2**32 - 1)
quick = settings(max_examples=15, deadline=None, derandomize=True)


def fitted(points, values, groups=None, steps=12):
    process = GaussianProcess(Design(points, np.ones(len(points)), groups), np.array(KERNEL_PRIOR))
    for _ in range(steps):
        process = process.improved(values)
    return process


@quick
@given(seeds)
def test_several_quadratic_outputs_are_recovered(seed):
    rng = np.random.default_rng(seed)
    points, slopes, roots = (
        rng.standard_normal((40, 3)),
        rng.standard_normal((3, 2)),
        rng.standard_normal((2, 3, 3)),
    )
    values = points @ slopes + ((points @ roots) ** 2).sum(axis=2).T / 2
    process = fitted(points, values)
    posterior = Posterior(process, values)
    assert posterior.slopes(np.zeros(3)) == pytest.approx(slopes, abs=1e-3)
    assert process.hessian(np.zeros(3), posterior.weights[:, 1]) == pytest.approx(
        roots[1] @ roots[1].T, abs=1e-2
    )


@quick
@given(seeds)
def test_derivatives_and_their_covariance_are_those_of_the_fitted_values(seed):
    rng, width = np.random.default_rng(seed), 1e-3
    points, u = rng.standard_normal((25, 2)), rng.standard_normal(2)
    process = fitted(points, values := np.sin(2 * points[:, :1]) * points[:, 1:], steps=2)
    posterior, beside = Posterior(process, values), u + width * np.vstack([np.eye(2), -np.eye(2)])
    weights = np.hstack([np.eye(2), -np.eye(2)]) / (2 * width)
    assert posterior.slopes(u) == pytest.approx(weights @ posterior.means(beside), abs=1e-4)
    hessian = weights @ np.array([posterior.slopes(each)[:, 0] for each in beside])
    assert process.hessian(u, posterior.weights[:, 0]) == pytest.approx(hessian, abs=1e-3)
    assert process.slope_covariance(u) == pytest.approx(
        weights @ process.covariance(beside) @ weights.T, rel=1e-2, abs=1e-4
    )


@pytest.mark.parametrize("shared", [True, False])
def test_the_noise_that_samples_share_is_told_from_the_rest(shared):
    rng = np.random.default_rng(0)
    points, groups = rng.standard_normal((200, 2)), np.repeat(np.arange(25), 8)
    noise = 0.1 * rng.standard_normal(200) + shared * rng.standard_normal(25)[groups]
    values = ((points**2).sum(axis=1) + noise)[:, None]
    process = fitted(points, values, groups, steps=20)
    # A variance on 170 degrees of freedom has a relative error of 0.11.
    assert Posterior(process, values).variances[0] * process.difference_noise == pytest.approx(0.01, rel=0.4)


def test_the_link_is_that_of_the_mean_and_not_the_mean_of_the_link():
    rng = np.random.default_rng(0)
    values = rng.exponential(size=(400, 1))
    link = Link(floor=np.zeros(1), offset=np.ones(1), shape=0.0)
    process = fitted(0.1 * rng.standard_normal((400, 1)), link.forward(values), np.arange(400))
    level = link.back(fit_mean(process, link.forward(values)).fitted).mean()
    assert level == pytest.approx(values.mean(), abs=0.01)
    assert link.back(link.forward(values).mean()) < values.mean() - 0.1


@quick
@given(seeds)
def test_a_pick_lowers_the_gradients_variance_most(seed):
    rng, kernel = np.random.default_rng(seed), np.array(KERNEL_PRIOR)
    known, candidates = rng.standard_normal((8, 2)), rng.standard_normal((7, 2))

    def process(*more):
        points = np.vstack([known, *candidates[list(more)]])
        return GaussianProcess(Design(points, np.ones(len(points)), None), kernel)

    left = [np.trace(process(0, index).slope_covariance(candidates[0])) for index in range(1, 7)]
    assert Candidates(process(), candidates, np.eye(2)).pick(2, 1) == [0, 1 + np.argmin(left)]


@quick
@given(seeds)
def test_secants_from_one_point_give_the_whole_hessian(seed):
    rng = np.random.default_rng(seed)
    root, moves, scale = rng.standard_normal((4, 4)), rng.standard_normal((4, 4)), rng.uniform(0.1, 10, 4)
    hessian = root @ root.T + np.eye(4)
    metric = remember_all(None, moves, moves @ hessian, scale).metric(scale, dense=True)
    assert metric == pytest.approx(hessian * np.outer(scale, scale), rel=1e-6)
