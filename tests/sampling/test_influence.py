import numpy as np
import pytest
from scipy.stats import norm

from distributed_sa import CVaR, InputError, LeastSquares, Mean, OfMeans, OracleError, Probability, Quantile
from distributed_sa.sampling.influence import estimate, standard_error

X, WEIGHTS = np.array([5.0]), np.array([[2.0, 1.0], [1.0, 3.0]])


def samples(rng, size):
    noise = rng.standard_normal((size, 2))
    return {"y": 3 + 2 * noise[:, 0], "pair": noise + np.array([1, 2])}


@pytest.mark.parametrize(
    ("statistic", "truth"),
    [
        (Mean("pair"), [1, 2]),
        (Probability("y", above=5), norm.sf(1)),
        (Probability("y", below=5), norm.cdf(1)),
        (Quantile("y", 0.9), 3 + 2 * norm.ppf(0.9)),
        (CVaR("y", 0.9), 3 + 2 * norm.pdf(norm.ppf(0.9)) / 0.1),
        (LeastSquares("pair", [0, 0], WEIGHTS), 18),
        (LeastSquares("pair", [0, 0], [2, 3]), 14),
        (OfMeans(lambda x, means: x[0] * means["y"] / means["pair"][1]), 7.5),
    ],
    ids=str,
)
def test_estimates_centre_on_the_truth_and_scatter_as_their_errors_say(statistic, truth):
    rng = np.random.default_rng(0)
    found = [estimate(statistic, X, samples(rng, 1000)) for _ in range(200)]
    values = np.array([value for value, _ in found])
    errors = np.mean([standard_error(influence) for _, influence in found], axis=0)
    assert (np.abs(values.mean(axis=0) - truth) < 0.3 * errors).all()
    np.testing.assert_allclose(values.std(axis=0), errors, rtol=0.17)


def test_least_squares_has_no_bias_from_few_samples():
    rng, statistic = np.random.default_rng(0), LeastSquares("pair", [1, 2], WEIGHTS)
    # Without the correction the mean is tr(W)/3 = 1.67.
    assert abs(np.mean([estimate(statistic, X, samples(rng, 3))[0] for _ in range(2000)])) < 0.2


@pytest.mark.parametrize("statistic", [Probability("y", above=0), OfMeans(lambda x, means: 1.0)], ids=str)
def test_a_failed_sample_is_not_dropped(statistic):
    assert np.isnan(estimate(statistic, X, {"y": np.array([1.0, np.nan])})[0]).all()


def test_a_faulty_formula_is_named():
    values = samples(np.random.default_rng(0), 5)
    with pytest.raises(InputError, match=r"'pairs', which fun doesn't return\. Did you mean 'pair'"):
        estimate(OfMeans(lambda x, means: means["pairs"]), X, values)
    with pytest.raises(InputError, match="must return one number"):
        estimate(OfMeans(lambda x, means: means["pair"]), X, values)
    with pytest.raises(OracleError, match="IndexError"):
        estimate(OfMeans(lambda x, means: x[3]), X, values)
