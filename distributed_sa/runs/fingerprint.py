"""Small records of a problem, which tell whether a resumed run still has the same one."""

import hashlib
import math
import random
import site
import sys
import sysconfig
from collections import deque
from collections.abc import Iterator, Mapping
from contextlib import suppress
from functools import cache, partial
from itertools import islice
from pathlib import PurePath
from types import CodeType, FunctionType, MethodType, ModuleType
from typing import Any

import numpy as np

from ..arrays import Array
from ..errors import DistributedSAError
from ..problem import Oracle, Problem
from ..problem.outputs import DEFAULT_CONFIDENCE
from ..problem.statistics import LeastSquares, OfMeans, Statistic
from ..sampling.of_means import value_of
from ..sampling.outputs import Shape

UNSTATED: dict[str, Any] = {
    "objective": None,
    "noisy constraints": [],
    "confidence": DEFAULT_CONFIDENCE,
    "integrality": [],
    "log_scale": [],
}
"""What a description leaves out, so that a problem without these is described as it was in older releases."""
_MOST_OBJECTS = 100_000
_MOST_ARRAY_BYTES = 2**28
_SAMPLED_ENTRIES = 4096
_MOVING = (Iterator, random.Random, np.random.Generator, np.random.RandomState, np.random.BitGenerator)
"""Their state is no part of the problem, and an oracle that draws on it could not repeat a stored answer."""


def digest(*arrays: Any) -> str:
    """Return a hash of the arrays' shapes and values."""
    state = hashlib.sha256()
    for array in arrays:
        values = np.ascontiguousarray(array, dtype="<f8")
        state.update(repr(values.shape).encode())
        state.update(values.reshape(-1).data)
    return state.hexdigest()[:32]


def describe_problem(problem: Problem) -> dict[str, Any]:
    """Return what must be exactly the same, keyed by the name that a refusal gives it."""
    constraints, oracle = problem.constraints, problem.oracle
    given = [name for name in ("fun", "grad") if getattr(oracle, name) is not None]
    optional = {
        "objective": None if problem.objective is None else _describe_statistic(problem.objective),
        "noisy constraints": [
            [place, _describe_statistic(each.statistic), digest(each.lower, each.upper)]
            for place, each in zip(problem.noisy_places, problem.noisy, strict=True)
        ],
        "confidence": problem.confidence,
        "integrality": np.flatnonzero(problem.integers).tolist(),
        "log_scale": np.flatnonzero(problem.log_scale).tolist(),
    }
    return {
        "variables": problem.x0.size,
        "oracles": ["fun with its gradient"] if oracle.joint else given,
        "vectorized": oracle.vectorized,
        "maximize": problem.maximize,
        "x0": digest(problem.x0),
        "bounds": digest(problem.lower, problem.upper),
        "x_scale": None if problem.scale is None else digest(problem.scale),
        "constraint rows": list(constraints.sizes),
        "constraint limits": digest(constraints.lower, constraints.upper, constraints.kept),
    } | {name: value for name, value in optional.items() if value != UNSTATED[name]}


def _describe_statistic(statistic: Statistic) -> str:
    if isinstance(statistic, LeastSquares):
        weights = () if statistic.weights is None else statistic.weights
        # What is left of a matrix without its missing entries may be rounded differently on another machine.
        stated = (weights,) if statistic.full_weights is None else (statistic.full_weights, statistic.missing)
        return f"{statistic} with target and weights {digest(statistic.target, *stated)[:12]}"
    return "OfMeans" if isinstance(statistic, OfMeans) else str(statistic)


def probe_formulas(problem: Problem, shapes: Mapping[str, Shape]) -> list[list[float | None]]:
    """Return the values of each `OfMeans` at x0, for three made-up sets of means of these shapes."""

    def made_up(turn: int) -> dict[str, Array]:
        sizes = [math.prod(shape) for shape in shapes.values()]
        parts = np.split(_weights(sum(sizes), turn), np.cumsum(sizes)[:-1])
        return {name: part.reshape(shapes[name]) for name, part in zip(shapes, parts, strict=True)}

    def value(statistic: OfMeans, means: dict[str, Array]) -> float | None:
        try:
            found = value_of(statistic, problem.x0, means)
        except DistributedSAError:
            return None
        return found if math.isfinite(found) else None

    formulas = [each for each in problem.statistics if isinstance(each, OfMeans)]
    probes = [made_up(turn) for turn in range(3)] if formulas else []
    return [[value(statistic, means) for means in probes] for statistic in formulas]


def probe_constraints(problem: Problem) -> list[list[float | None]]:
    """Return, for each constraint object, a weighted sum of its rows and of their sizes at four points.

    These are values rather than a hash, since another machine may round them differently.
    """
    reach = np.maximum(np.abs(problem.x0), 1.0) if problem.scale is None else problem.scale
    sums: list[list[float | None]] = [[] for _ in problem.constraints.sizes]
    for turn, width in enumerate((0.0, 1e-3, 0.1, -0.2) if sums else ()):
        x = np.clip(problem.x0 + width * reach * _weights(reach.size, turn), problem.lower, problem.upper)
        try:
            values = problem.constraints.values(x)
        except DistributedSAError:
            values = np.full(len(problem.constraints), np.nan)
        for record, rows in zip(sums, problem.constraints.split(values), strict=True):
            known = bool(np.isfinite(rows).all())
            record += [float(_weights(rows.size, 0) @ part) if known else None for part in (rows, abs(rows))]
    for place in problem.noisy_places:
        sums.insert(place, [])
    return sums


def same_values(before: list[float | None], now: list[float | None]) -> bool:
    """Compare two records of one constraint object, wherever it was defined both times."""
    pairs = np.array([before, now], dtype=float)
    pairs = pairs[:, ~np.isnan(pairs).any(axis=0)]
    return bool((np.abs(pairs[0] - pairs[1]) <= 1e-10 * np.abs(pairs).max(initial=0.0)).all())


def _weights(size: int, turn: int) -> Array:
    """Return unequal numbers in [0.5, 1.5), by a formula that no library's release can change."""
    return 0.5 + (np.arange(1, size + 1) * (0.6180339887498949 + 0.4142135623730951 * turn)) % 1.0


def describe_oracle(oracle: Oracle, args: tuple[Any, ...] = ()) -> str:
    """Return a hash of the oracles' code, of the data that they reach and of their further arguments.

    It errs towards change: a counter or another Python release alters it. So a new hash only prompts the
    replay of a stored sample. An object with a string `fingerprint` is described by that alone.
    """
    state = hashlib.sha256()
    seen: dict[int, Any] = {}
    queue: deque[Any] = deque([oracle.fun, oracle.grad, *args])
    while queue and len(seen) < _MOST_OBJECTS:
        item = queue.popleft()
        # The user's objects can raise anything when looked into; what can't be read doesn't count.
        with suppress(Exception):
            if isinstance(own := getattr(item, "fingerprint", None), str):
                item = own
            if isinstance(item, bytes):
                state.update(item)
            elif item is None or isinstance(item, (int, float, complex, str, np.generic, PurePath)):
                state.update(repr(item).encode(errors="backslashreplace"))
            elif id(item) not in seen:
                seen[id(item)] = item
                if isinstance(item, np.ndarray) and not item.dtype.hasobject:
                    stride = 1 if item.nbytes <= _MOST_ARRAY_BYTES else item.size // _SAMPLED_ENTRIES
                    state.update(repr(item.shape).encode())
                    state.update((item if stride == 1 else item.flat[::stride]).tobytes())
                else:
                    queue.extend(islice(_parts(item), _MOST_OBJECTS))
    return state.hexdigest()[:32]


def _parts(item: Any) -> Iterator[Any]:
    """Yield what decides the behaviour of `item`. Installed code counts by its name alone."""
    if isinstance(item, (FunctionType, ModuleType, type)) and _installed(item):
        yield item.__name__
    elif isinstance(item, FunctionType):
        yield from (item.__code__, item.__defaults__, item.__kwdefaults__, vars(item))
        names = list(_names(item.__code__))
        for value in (item.__globals__[name] for name in names if name in item.__globals__):
            yield value
            if isinstance(value, ModuleType) and not _installed(value):
                yield from (vars(value).get(name) for name in names)
        for cell in item.__closure__ or ():
            try:
                yield cell.cell_contents
            except ValueError:
                yield None
    elif isinstance(item, CodeType):
        yield from (item.co_code, *item.co_names, *item.co_consts)
    elif isinstance(item, (MethodType, staticmethod, classmethod)):
        yield from (item.__func__, getattr(item, "__self__", None))
    elif isinstance(item, property):
        yield item.fget
    elif isinstance(item, partial):
        yield from (item.func, item.args, item.keywords)
    elif isinstance(item, type):
        yield from item.__bases__
        yield from (value for name, value in vars(item).items() if callable(value) or name[:2] != "__")
    elif isinstance(item, Mapping):
        yield from (part for pair in list(item.items()) for part in pair)
    elif isinstance(item, (list, tuple)):
        yield from item
    elif isinstance(item, (set, frozenset)):
        yield from sorted(item)
    elif isinstance(item, np.ndarray):
        yield from item.flat
    elif hasattr(type(item), "to_numpy"):
        yield from (item.to_numpy(), getattr(item, "axes", None))
    elif not isinstance(item, ModuleType):
        yield from (type(item), getattr(item, "__dict__", None))
        if not _installed(type(item)):
            yield object.__getstate__(item)  # With its slots.
        elif not isinstance(item, _MOVING) and getattr(item, "nbytes", 0) <= _MOST_ARRAY_BYTES:
            # A library's object may keep its state where only pickling finds it.
            yield [list(part) if isinstance(part, Iterator) else part for part in item.__reduce_ex__(4)]


def _names(code: CodeType) -> Iterator[str]:
    yield from code.co_names
    for constant in code.co_consts:
        if isinstance(constant, CodeType):
            yield from _names(constant)


def _installed(item: Any) -> bool:
    """Tell a library's module, class or plain function from the user's own."""
    if isinstance(item, FunctionType):
        return item.__closure__ is None and item.__code__.co_filename.startswith(_library_folders())
    module = item if isinstance(item, ModuleType) else sys.modules.get(item.__module__)
    if module is None or module.__name__ == "__main__":
        return False
    file = vars(module).get("__file__")
    return file is None or file.startswith(_library_folders())


@cache
def _library_folders() -> tuple[str, ...]:
    return (sysconfig.get_path("stdlib"), *site.getsitepackages(), str(PurePath(__file__).parents[1]))
