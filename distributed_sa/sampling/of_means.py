"""Calls of an `OfMeans`' function f(x, means), at a cost that follows the outputs that it reads."""

import traceback
from collections.abc import Mapping
from itertools import islice
from typing import Any

import numpy as np

from ..arrays import Array
from ..errors import DistributedSAError, InputError, OracleError
from ..problem.statistics import OfMeans
from ..validation import real_answer
from .outputs import ByName

_UNREAD = object()


def value_of(statistic: OfMeans, x: Array, means: Mapping[str, Array]) -> float:
    """Return f(x, means), which need not be finite. A mean of shape () reaches f as a number."""
    return _call(statistic, x, _CopiedOnLookup(means))


def names_read(statistic: OfMeans, x: Array, means: Mapping[str, Array]) -> set[str]:
    """Return the outputs that f looks up at these means: all of them if it goes through the dict.

    The others have no effect on f here. An f with branches may read other outputs at other x or means.
    """
    given = _CopiedOnLookup(means)
    _call(statistic, x, given)
    return given.read


def _call(statistic: OfMeans, x: Array, given: "_CopiedOnLookup") -> float:
    try:
        with np.errstate(all="ignore"):
            answer = statistic.f(x.copy(), given)
    except DistributedSAError:
        raise
    except Exception as error:
        seen = {name: given.means[name] for name in sorted(given.read)}
        raise OracleError(f"{statistic} failed with the means {seen}:\n{traceback.format_exc()}") from error
    value = real_answer(f"The value of {statistic}", answer)
    if value.size != 1:
        raise InputError(f"{statistic} must return one number; got shape {value.shape}.")
    return float(value.item())


def _on_the_whole(method: Any) -> Any:
    """Return a method of dict that first looks up every mean."""

    def filling_first(self: "_CopiedOnLookup", *arguments: Any) -> Any:
        self.fill()
        return method(self, *arguments)

    return filling_first


class _CopiedOnLookup(ByName):
    """The dict that f gets and may write into. A mean is copied in, and noted in `read`, when asked for.

    Python builds `dict(d)` and `**d` from `keys` and lookups once `__iter__` is overridden.
    """

    def __init__(self, means: Mapping[str, Array]) -> None:
        # Code in C, such as json's, calls no method of a dict that holds nothing.
        super().__init__("fun", dict.fromkeys(islice(means, 1), _UNREAD))
        self.means = means
        self.read: set[str] = set()
        self._is_filled = False

    def __contains__(self, name: object) -> bool:
        return super().__contains__(name) or (not self._is_filled and name in self.means)

    def __getitem__(self, name: str) -> Any:
        if name in self and super().get(name, _UNREAD) is _UNREAD:
            self[name] = np.array(self.means[name])[()]
            self.read.add(name)
        return super().__getitem__(name)

    def get(self, name: str, default: Any = None) -> Any:
        if name not in self:
            return default
        return self[name]

    def setdefault(self, name: str, default: Any = None) -> Any:
        return super().setdefault(name, self.get(name, default))

    def fill(self) -> None:
        """Become a plain dict of all the means, in their order, and then of what f has added."""
        if not self._is_filled:
            whole = {name: self[name] for name in [*self.means, *super().keys()]}
            super().clear()
            self.update(whole)
            self._is_filled = True

    def __reduce__(self) -> tuple[Any, ...]:
        return dict, (self.copy(),)

    keys, values, items = map(_on_the_whole, (dict.keys, dict.values, dict.items))
    __iter__, __reversed__, __len__ = map(_on_the_whole, (dict.__iter__, dict.__reversed__, dict.__len__))
    __eq__, __ne__, __repr__ = map(_on_the_whole, (dict.__eq__, dict.__ne__, dict.__repr__))
    copy, __or__, __ror__ = map(_on_the_whole, (dict.copy, dict.__or__, dict.__ror__))
    pop, popitem = map(_on_the_whole, (dict.pop, dict.popitem))
    clear, __delitem__ = map(_on_the_whole, (dict.clear, dict.__delitem__))
