"""Noise models that turn a smooth problem into oracles.

Every oracle takes one point or a matrix of points, so it serves with `vectorized` true or false.
"""

import zlib
from dataclasses import dataclass
from typing import Any

import numpy as np

from benchmarks.smooth import Array, SmoothProblem

Generator = np.random.Generator


def generator_at(x: Array, rng: Generator) -> Generator:
    """A generator that repeats for a sample and a point, and is independent between points."""
    return np.random.default_rng([rng.integers(2**63), zlib.crc32(x.tobytes())])


@dataclass(frozen=True)
class SharedNoise:
    """F = (1 + relative η) f(x) + σ ζ·x and its gradient, with η and ζ standard normal from `rng`."""

    problem: SmoothProblem
    sigma: float = 1.0
    relative: float = 0.1

    def fun(self, x: Array, rng: Generator) -> Any:
        factor, zeta = self._draw(x, rng)
        return factor * self.problem.f(x) + self.sigma * np.einsum("...i,...i->...", zeta, x)

    def grad(self, x: Array, rng: Generator) -> Array:
        factor, zeta = self._draw(x, rng)
        return factor[..., None] * self.problem.gradient(x) + self.sigma * zeta

    def mean_of(self, samples: int) -> "SharedNoise":
        """The oracle whose one draw is distributed as the mean of `samples` draws of this one."""
        return SharedNoise(self.problem, self.sigma / samples**0.5, self.relative / samples**0.5)

    def normals(self, rng: Generator, shape: tuple[int, ...]) -> Array:
        return rng.standard_normal(shape)

    def _draw(self, x: Array, rng: Generator) -> tuple[Array, Array]:
        normal = self.normals(rng, (*x.shape[:-1], x.shape[-1] + 1))
        return 1 + self.relative * normal[..., 0], normal[..., 1:]


@dataclass(frozen=True)
class UnsharedNoise:
    """F = f(x) + spread η and G = ∇f(x) + σ ζ, drawn from a generator that no solver can rewind."""

    problem: SmoothProblem
    source: Generator
    sigma: float = 1.0
    spread: float = 0.1

    def fun(self, x: Array, rng: Generator) -> Any:
        return self.problem.f(x) + self.spread * self.source.standard_normal(x.shape[:-1])

    def grad(self, x: Array, rng: Generator) -> Array:
        return self.problem.gradient(x) + self.sigma * self.source.standard_normal(x.shape)

    def mean_of(self, samples: int) -> "UnsharedNoise":
        """The oracle whose one draw is distributed as the mean of `samples` draws of this one."""
        return UnsharedNoise(self.problem, self.source, self.sigma / samples**0.5, self.spread / samples**0.5)
