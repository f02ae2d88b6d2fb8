import itertools
import math

calls = itertools.count(1)


def distance(x, rng, noise):
    gap = x - [3, 4] - noise * rng.standard_normal(2)
    return math.nan if next(calls) == 3 else gap @ gap


def circle(x):
    return x @ x
