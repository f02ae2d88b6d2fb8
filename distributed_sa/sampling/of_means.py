"""Calls of an `OfMeans`' function f(x, means), at a cost that follows the outputs that it reads."""

import traceback
from collections.abc import Iterator, Mapping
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


class _CopiedOnLookup(ByName):
    """The dict that f gets and may write into. A mean is copied, and noted in `read`, when first asked for.

    Python builds `dict(d)`, `**d`, `d.copy()` and `d | other` from lookups once `__iter__` is overridden.
    """

    def __init__(self, means: Mapping[str, Array]) -> None:
        super().__init__("fun", dict.fromkeys(means, _UNREAD))
        self.means = means
        self.read: set[str] = set()

    def __getitem__(self, name: str) -> Any:
        if (mean := super().__getitem__(name)) is _UNREAD:
            mean = self[name] = np.array(self.means[name])[()]
            self.read.add(name)
        return mean

    def _filled(self) -> dict[str, Any]:
        return {name: self[name] for name in super().__iter__()}

    def get(self, name: str, default: Any = None) -> Any:
        if name not in self:
            return default
        return self[name]

    def setdefault(self, name: str, default: Any = None) -> Any:
        return super().setdefault(name, self.get(name, default))

    def pop(self, name: str, *default: Any) -> Any:
        self.get(name)
        return super().pop(name, *default)

    def popitem(self) -> tuple[str, Any]:
        self._filled()
        return super().popitem()

    def __iter__(self) -> Iterator[str]:
        return iter(self._filled())

    def values(self) -> Any:
        return self._filled().values()

    def items(self) -> Any:
        return self._filled().items()

    def __eq__(self, other: object) -> bool:
        return self._filled() == other

    def __ne__(self, other: object) -> bool:
        return self._filled() != other

    def __repr__(self) -> str:
        return repr(self._filled())

    def __reduce__(self) -> tuple[Any, ...]:
        return dict, (self._filled(),)
