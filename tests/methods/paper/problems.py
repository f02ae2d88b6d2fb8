"""Equality-constrained problems of Hock and Schittkowski with their published solutions."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy.optimize import NonlinearConstraint

from distributed_sa import minimize


@dataclass
class Known:
    """`f` and `gradient` take the variables along the first axis, so they serve one point or many."""

    f: Any
    gradient: Any
    c: Any
    jacobian: Any
    x0: list
    solution: list
    multipliers: list

    def oracles(self, sigma):
        """Vectorized F = f + σζ·x, and its gradient."""

        def fun(X, rng):
            return self.f(X.T) + sigma * np.sum(rng.standard_normal(X.shape) * X, axis=1)

        def grad(X, rng):
            exact = np.column_stack(np.broadcast_arrays(*self.gradient(X.T), X[:, 0])[:-1])
            return exact + sigma * rng.standard_normal(X.shape)

        return fun, grad

    def solve(self, order=1, sigma=1.0, **arguments):
        fun, grad = self.oracles(sigma)
        defaults = {
            "grad": grad if order == 1 else None,
            "constraints": NonlinearConstraint(self.c, 0, 0, jac=self.jacobian),
            "method": "penalty",
            "vectorized": True,
            "workers": 0,
            "seed": 0,
        }
        return minimize(fun, self.x0, **(defaults | arguments))


ROOT2, ROOT3 = np.sqrt(2), np.sqrt(3)
HS = {
    "HS7": Known(
        lambda x: np.log1p(x[0] ** 2) - x[1],
        lambda x: [2 * x[0] / (1 + x[0] ** 2), -1],
        lambda x: [(1 + x[0] ** 2) ** 2 + x[1] ** 2 - 4],
        lambda x: [[4 * x[0] * (1 + x[0] ** 2), 2 * x[1]]],
        [2, 2],
        [0, ROOT3],
        [1 / (2 * ROOT3)],
    ),
    "HS28": Known(
        lambda x: (x[0] + x[1]) ** 2 + (x[1] + x[2]) ** 2,
        lambda x: [2 * (x[0] + x[1]), 2 * (x[0] + 2 * x[1] + x[2]), 2 * (x[1] + x[2])],
        lambda x: [x[0] + 2 * x[1] + 3 * x[2] - 1],
        lambda x: [[1, 2, 3]],
        [-4, 1, 1],
        [0.5, -0.5, 0.5],
        [0],
    ),
    "HS39": Known(
        lambda x: -x[0],
        lambda x: [-1, 0, 0, 0],
        lambda x: [x[1] - x[0] ** 3 - x[2] ** 2, x[0] ** 2 - x[1] - x[3] ** 2],
        lambda x: [[-3 * x[0] ** 2, 1, -2 * x[2], 0], [2 * x[0], -1, 0, -2 * x[3]]],
        [2, 2, 2, 2],
        [1, 1, 0, 0],
        [-1, -1],
    ),
    "HS42": Known(
        lambda x: sum((x[i] - i - 1) ** 2 for i in range(4)),
        lambda x: [2 * (x[i] - i - 1) for i in range(4)],
        lambda x: [x[0] - 2, x[2] ** 2 + x[3] ** 2 - 2],
        lambda x: [[1, 0, 0, 0], [0, 0, 2 * x[2], 2 * x[3]]],
        [1, 1, 1, 1],
        [2, 2, 0.6 * ROOT2, 0.8 * ROOT2],
        [-2, 5 / ROOT2 - 1],
    ),
}
