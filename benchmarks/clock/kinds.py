"""One small problem of each kind, with its solution in closed form and a call's noise as a standard score."""

from collections.abc import Callable
from copy import copy
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy.special import ndtri

from benchmarks.noise import Generator, generator_at
from benchmarks.problem import Problem
from benchmarks.smooth import Array
from distributed_sa import Call, LeastSquares, Mean, Probability

CENTRE = np.array([1.0, 2.0, 3.0])
LIMIT, RISK = 4.5, 0.1


@dataclass(frozen=True)
class Kind:
    """`score` is the standardized noise in a call's answer, higher where that is worse."""

    problem: Problem
    score: Callable[[Call, Any], float]


def _excess(x: Array) -> float:
    return float(np.sum((x - CENTRE) ** 2))


def _deviation(x: Array) -> float:
    """It grows along the first variable, so that a bias in the level would be one in the slope too."""
    return 0.3 * float(np.exp(np.tanh((x[0] - CENTRE[0]) / 2)))


def _unshared(x: Array, rng: Generator) -> float:
    return _excess(x) + _deviation(x) * generator_at(x, rng).standard_normal()


def _tilted(x: Array, rng: Generator) -> float:
    noise = rng.standard_normal(x.size)
    return _excess(x) + noise[0] + (x - CENTRE) @ noise


def _slope(x: Array, rng: Generator) -> Array:
    return 2 * (x - CENTRE) + rng.standard_normal(x.size)


def _plant(x: Array, rng: Generator) -> dict[str, float]:
    return {"cost": _unshared(x, rng), "load": x.sum() + 0.5 * generator_at(x, rng).standard_normal()}


def _levels(x: Array, rng: Generator) -> dict[str, Array]:
    return {"level": np.append(x, x.sum()) + 0.5 * generator_at(x, rng).standard_normal(x.size + 1)}


def _of_value(call: Call, answer: float) -> float:
    return (answer - _excess(call.x)) / _deviation(call.x)


def _of_sample(call: Call, answer: Any) -> float:
    """A simulator's first random number, which both its value and its first slope carry."""
    return copy(call).rng.standard_normal()


def _of_load(call: Call, answer: dict[str, float]) -> float:
    return 2 * (answer["load"] - call.x.sum())


def _kind(name: str, score: Callable, most: float = np.inf, **arguments: Any) -> Kind:
    """The sum of x may be at `most` so much."""
    solution = CENTRE - max(CENTRE.sum() - most, 0.0) / CENTRE.size
    arguments = {"x0": np.full(CENTRE.size, 0.5)} | arguments
    return Kind(
        Problem(name, arguments, _excess, lambda x: x.sum() <= most, _excess(solution), solution), score
    )


KINDS = {
    kind.problem.name: kind
    for kind in (
        _kind("values", _of_value, fun=_unshared),
        _kind("shared-values", _of_sample, fun=_tilted),
        _kind("gradients", _of_sample, fun=_tilted, grad=_slope),
        _kind(
            "mean-limit", _of_load, LIMIT, fun=_plant, objective="cost", constraints=[Mean("load") <= LIMIT]
        ),
        _kind(
            "chance-limit",
            _of_load,
            LIMIT - 0.5 * ndtri(1 - RISK),
            fun=_plant,
            objective="cost",
            constraints=[Probability("load", above=LIMIT) <= RISK],
        ),
        _kind(
            "calibration",
            lambda call, answer: 2 * (answer["level"][0] - call.x[0]),
            fun=_levels,
            objective=LeastSquares("level", np.append(CENTRE, CENTRE.sum())),
        ),
        _kind("integers", _of_value, fun=_unshared, integrality=True, x0=np.full(CENTRE.size, 9.0)),
        _kind("mixed", _of_value, fun=_unshared, integrality=[1, 0, 0], x0=np.full(CENTRE.size, 9.0)),
    )
}
