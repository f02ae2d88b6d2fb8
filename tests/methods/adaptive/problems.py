"""Problems with known solutions, and noisy oracles for them."""

from dataclasses import dataclass, field

import numpy as np
from scipy.optimize import LinearConstraint, NonlinearConstraint

from distributed_sa import minimize


@dataclass
class Case:
    """F = f(x) + σ ζ·x and its gradient. `f` and `gradient` work on the last axis."""

    f: object
    gradient: object
    x0: list
    solution: list
    constraints: list = field(default_factory=list)
    bounds: object = None
    multipliers: list | None = None

    def solve(self, given="fun+grad", sigma=1.0, budget=20_000, seed=0, wrap=lambda f: f, **settings):
        def fun(x, rng):
            return self.f(x) + sigma * (rng.standard_normal(x.shape) * x).sum(axis=-1)

        def grad(x, rng):
            return self.gradient(x) + sigma * rng.standard_normal(x.shape)

        arguments = {"constraints": self.constraints, "bounds": self.bounds, "vectorized": True} | settings
        return minimize(
            wrap(fun) if "fun" in given else None,
            arguments.pop("x0", self.x0),
            grad=wrap(grad) if "grad" in given else None,
            budget=budget,
            seed=seed,
            workers=0,
            **arguments,
        )


def solve(fun, x0, **settings):
    return minimize(fun, x0, **{"seed": 0, "workers": 0} | settings)


def nearest_to(target, x0, solution, **rest):
    """Half the squared distance to `target`."""
    target = np.array(target, float)
    return Case(lambda x: ((x - target) ** 2).sum(axis=-1) / 2, lambda x: x - target, x0, solution, **rest)


UNIT_SPHERE = NonlinearConstraint(lambda x: x @ x, 1, 1, jac=lambda x: 2 * x)

# The point of the sphere nearest to (2, 1, 2), where the Lagrangian's Hessian is 3I.
SPHERE = nearest_to(
    [2, 1, 2], [0.2, -1, 1.5], [2 / 3, 1 / 3, 2 / 3], constraints=[UNIT_SPHERE], multipliers=[1]
)


def _columns(x):
    return np.moveaxis(x, -1, 0)


def _hs71_gradient(x):
    a, b, c, d = _columns(x)
    return np.stack([d * (2 * a + b + c), a * d, a * d + 1, a * (a + b + c)], axis=-1)


# Published optima from Hock and Schittkowski (1981).
HS7 = Case(
    lambda x: np.log1p(x[..., 0] ** 2) - x[..., 1],
    lambda x: np.stack([2 * x[..., 0] / (1 + x[..., 0] ** 2), -np.ones(x.shape[:-1])], axis=-1),
    [2, 2],
    [0, 3**0.5],
    [{"type": "eq", "fun": lambda x: (1 + x[0] ** 2) ** 2 + x[1] ** 2 - 4}],
    multipliers=[1 / 12**0.5],
)
HS71 = Case(
    lambda x: x[..., 0] * x[..., 3] * x[..., :3].sum(axis=-1) + x[..., 2],
    _hs71_gradient,
    [1, 5, 5, 1],
    [1, 4.7429994, 3.8211503, 1.3794082],
    [NonlinearConstraint(np.prod, 25, np.inf), NonlinearConstraint(lambda x: x @ x, 40, 40)],
    [(1, 5)] * 4,
    [-0.5522937, 0.1614686],
)
# The projection of (0.7, 0.5, 0.2, -0.5) on the simplex.
SIMPLEX = nearest_to(
    [0.7, 0.5, 0.2, -0.5],
    [0.25] * 4,
    np.array([0.7, 0.5, 0.2, 0]) - np.array([1, 1, 1, 0]) * 0.4 / 3,
    constraints=[LinearConstraint(np.ones(4), 1, 1)],
    bounds=[(0, None)] * 4,
    multipliers=[0.4 / 3],
)
ROSENBROCK = Case(
    lambda x: 100 * (x[..., 1] - x[..., 0] ** 2) ** 2 + (1 - x[..., 0]) ** 2,
    lambda x: np.stack(
        [
            -400 * x[..., 0] * (x[..., 1] - x[..., 0] ** 2) + 2 * (x[..., 0] - 1),
            200 * (x[..., 1] - x[..., 0] ** 2),
        ],
        axis=-1,
    ),
    [-1.2, 1],
    [1, 1],
    multipliers=[],
)
CASES = {"sphere": SPHERE, "hs7": HS7, "hs71": HS71, "simplex": SIMPLEX, "rosenbrock": ROSENBROCK}


def unshared(x, rng):
    """Return a generator that repeats for a sample and a point, and is independent between points."""
    return np.random.default_rng([rng.integers(2**62), *x.view(np.uint64)])


def recording(points):
    """Return a wrapper that appends each point an oracle sees to `points`."""

    def wrap(oracle):
        def recorded(x, rng):
            points.extend(np.atleast_2d(x).copy())
            return oracle(x, rng)

        return recorded

    return wrap
