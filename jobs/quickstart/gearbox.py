"""A housing, its bearings and its spacers are stacked on a shaft, so their errors of length add up."""

import numpy as np


def squared_play(tolerances, rng, *, pieces):
    """Assemble a lot of 20 gearboxes, and return the mean square of their error in play."""
    limits = np.repeat(tolerances, pieces)
    errors = limits * rng.uniform(-1, 1, size=(20, limits.size))
    return np.mean(errors.sum(axis=1) ** 2)


def machining_cost(tolerances, *, pieces, prices):
    """Return the cost of one gearbox. Halving a tolerance doubles the price of a piece."""
    return np.sum(np.multiply(pieces, prices) / tolerances)
