"""Logistic regression under a limit on one class's loss.

The data are the Breast Cancer Wisconsin (Diagnostic) set of Wolberg, Street and Mangasarian, as shipped with
scikit-learn.
"""

import numpy as np
from scipy.optimize import NonlinearConstraint
from scipy.special import expit
from sklearn.datasets import load_breast_cancer


def build(*, malignant_loss, ridge):
    """Return the arguments of `minimize`. A positive score predicts a malignant tumour."""
    data = load_breast_cancer()
    standardized = (data.data - data.data.mean(axis=0)) / data.data.std(axis=0)
    features = np.column_stack([standardized, np.ones(len(standardized))])
    malignant, benign = features[data.target == 0], features[data.target == 1]

    # The oracles are vectorized: each row of `weights` gets a case of its own, and so a call is a minibatch.
    def minibatch(weights, rng):
        cases = benign[rng.integers(len(benign), size=len(weights))]
        return cases, (cases * weights).sum(axis=1)

    def loss(weights, rng):
        _, scores = minibatch(weights, rng)
        return np.logaddexp(0, scores) + ridge / 2 * (weights**2).sum(axis=1)

    def gradient(weights, rng):
        cases, scores = minibatch(weights, rng)
        return expit(scores)[:, None] * cases + ridge * weights

    # A constraint is exact, so it takes all the malignant cases.
    def loss_on_malignant(weights):
        return np.logaddexp(0, -malignant @ weights).mean()

    def its_jacobian(weights):
        return -expit(-malignant @ weights) @ malignant / len(malignant)

    return {
        "fun": loss,
        "grad": gradient,
        "vectorized": True,
        "x0": np.zeros(features.shape[1]),
        "names": [*data.feature_names.tolist(), "intercept"],
        "constraints": NonlinearConstraint(loss_on_malignant, -np.inf, malignant_loss, jac=its_jacobian),
    }
