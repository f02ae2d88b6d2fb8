"""Noticing that the user's modules differ in another process, which imports them afresh.

`simulator.RATE = 5` in the caller, or an edit to the file, would otherwise change the problem without a sign.
"""

import hashlib
import logging
from collections.abc import Collection, Iterator, Mapping
from contextlib import suppress
from importlib.machinery import SourceFileLoader
from itertools import islice
from pathlib import PurePath
from types import CodeType, FunctionType, SimpleNamespace
from typing import Any

import numpy as np

from .shipping import own_modules

logger = logging.getLogger(__name__)

_MOST_PARTS = 1000
_MOST_DEPTH = 6
_MOST_NAMED = 5


def module_digests(only: Collection[str] | None = None) -> dict[str, bytes]:
    """Return a hash for each "module.name" of the user's modules. It samples what is large."""
    modules = {
        module.__name__: (vars(module), root)
        for module, _, root in own_modules()
        # Other loaders, such as pytest's, rewrite the code.
        if root is not None and type(vars(module).get("__loader__")) is SourceFileLoader
    }
    digests = {}
    for module, (names, root) in modules.items():
        for name, value in list(names.items()):
            if not name.startswith("__") and (only is None or f"{module}.{name}" in only):
                # The user's objects can raise anything when looked into.
                with suppress(Exception):
                    text = ascii(list(islice(_parts(value, modules, root, _MOST_DEPTH), _MOST_PARTS)))
                    digests[f"{module}.{name}"] = hashlib.sha256(text.encode()).digest()[:8]
    return digests


def drifted(expected: Mapping[str, bytes]) -> set[str]:
    """Return the names that this process has loaded, and with other values than the driver's."""
    return {name for name, digest in module_digests(expected).items() if digest != expected[name]}


def warn_of(names: Collection[str]) -> None:
    if names:
        logger.warning(
            "The oracle runs in a process that imported your modules afresh, and these differ there from the "
            "caller's: %s. It does not see what was set after the import, and does see later edits to the "
            "files. If it depends on these, it is solving another problem: pass the values with "
            "functools.partial, or set them in a Factory.",
            ", ".join(sorted(names)[:_MOST_NAMED]) + ", ..." * (len(names) > _MOST_NAMED),
        )


def _parts(item: Any, modules: Collection[str], root: str, depth: int) -> Iterator[Any]:
    """Yield the plain data and the user's code in `item`. Other objects count by their type alone."""
    inner: Any = ()
    yield type(item).__name__
    if isinstance(item, (str, PurePath)):
        # Paths made from `__file__` differ where the module was shipped.
        yield str(item).replace(root, "")
    elif item is None or isinstance(item, (int, float, complex, bytes, np.generic)):
        yield item
    elif isinstance(item, np.ndarray) and not item.dtype.hasobject:
        yield item.shape, item.flat[:: 1 + item.size // _MOST_PARTS].tobytes()
    elif isinstance(item, (list, tuple)):
        yield len(item)
        inner = item
    elif isinstance(item, dict):
        yield len(item)
        if len(item) <= _MOST_PARTS and all(isinstance(key, (str, int, float, tuple)) for key in item):
            # The order may be a set's, which differs between processes.
            inner = sorted(item.items(), key=lambda pair: repr(pair[0]))
    elif isinstance(item, CodeType):
        yield item.co_code, item.co_names
        inner = item.co_consts
    elif isinstance(item, FunctionType) and item.__module__ in modules:
        inner = (item.__code__, item.__defaults__, item.__kwdefaults__)
    elif isinstance(item, type) and item.__module__ in modules:
        inner = [{name: value for name, value in vars(item).items() if not name.startswith("__")}]
    elif isinstance(item, SimpleNamespace) or type(item).__module__ in modules:
        inner = [vars(item)]
    for part in inner if depth else ():
        yield from _parts(part, modules, root, depth - 1)
