"""Random convex quadratics in integer and continuous variables, solved exactly."""

from functools import cache

import numpy as np
from scipy.optimize import Bounds

from benchmarks.noise import SharedNoise
from benchmarks.problem import Problem
from benchmarks.smooth import Array, SmoothProblem


@cache
def mixed_quadratic(number: int, size: int = 3) -> Problem:
    """`size` integer variables, then as many continuous ones, under `SharedNoise` at 300(n + 1) calls.

    The Hessian is rotated, with eigenvalues from 1 up to between 10 and 100. The error is the share of the
    start's gap that is left.
    """
    rng, n = np.random.default_rng([number, size]), 2 * size
    rotation = np.linalg.qr(rng.standard_normal((n, n)))[0]
    hessian = rotation * np.geomspace(1, 10 ** rng.uniform(1, 2), n) @ rotation.T
    centre = rng.uniform(-10, 10, n)

    def f(x: Array) -> Array:
        return np.sum((x - centre) @ hessian * (x - centre), axis=-1) / 2

    # With the integers moved by d from the centre, the best continuous variables move by `follow` d.
    follow = -np.linalg.solve(hessian[size:, size:], hessian[size:, :size])
    whole = nearest_integers(hessian[:size, :size] + hessian[:size, size:] @ follow, centre[:size])
    solution = np.append(whole, centre[size:] + follow @ (whole - centre[:size]))

    smooth = SmoothProblem(f"quadratic-{size}-{number}", np.zeros(n), f, lambda x: (x - centre) @ hessian)
    arguments = {
        "fun": SharedNoise(smooth).fun,
        "x0": smooth.x0,
        "bounds": Bounds(np.full(n, -20), 20),
        "integrality": np.arange(n) < size,
        "budget": 300 * (n + 1),
        "vectorized": True,
    }
    least = float(f(solution))
    return Problem(
        smooth.name,
        arguments,
        f,
        optimum=least,
        solution=solution,
        measure=lambda x: float((f(x) - least) / (f(smooth.x0) - least)),
    )


def nearest_integers(metric: Array, centre: Array) -> Array:
    """The whole z with the least (z − centre)′ metric (z − centre), by Schnorr and Euchner's enumeration."""
    root, z = np.linalg.cholesky(metric).T, centre.copy()
    least, best = np.inf, z

    def search(at: int, distance: float) -> None:
        nonlocal least, best
        if at < 0:
            least, best = distance, z.copy()
            return
        ideal = centre[at] - root[at, at + 1 :] @ (z - centre)[at + 1 :] / root[at, at]
        value = round(ideal)
        step = 1 if ideal >= value else -1
        while (reached := distance + (root[at, at] * (value - ideal)) ** 2) < least:
            z[at] = value
            search(at - 1, reached)
            value, step = value + step, -step - np.sign(step)

    search(centre.size - 1, 0.0)
    return best
