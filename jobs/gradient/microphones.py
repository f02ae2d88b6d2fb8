"""An array of microphones. Each row of `weights` is one point, and gets a snapshot of its own."""

import numpy as np


def snapshots(count, rng, gains, hiss):
    source = rng.standard_normal((count, 1))
    return source * gains + hiss * rng.standard_normal((count, len(gains)))


def power(weights, rng, *, gains, hiss):
    heard = snapshots(len(weights), rng, gains, hiss)
    return np.sum(weights * heard, axis=1) ** 2


def power_gradient(weights, rng, *, gains, hiss):
    heard = snapshots(len(weights), rng, gains, hiss)
    return 2 * np.sum(weights * heard, axis=1, keepdims=True) * heard


def squared_length(weights):
    """A constraint always takes a single point."""
    return weights @ weights


def squared_length_jacobian(weights):
    return 2 * weights
