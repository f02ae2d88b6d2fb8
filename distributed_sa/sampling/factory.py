"""Simulators that are built where they run."""

import copy
import logging
import traceback
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, ExitStack, contextmanager
from dataclasses import dataclass
from typing import Any, NoReturn, Protocol, Self

from ..errors import DistributedSAError, InputError, OracleError, did_you_mean


class Factory:
    """A simulator that is costly to build or can't be pickled, to pass as `fun` or `grad`.

    Each worker calls `build(*args, **kwargs)` once, and then calls what that returns as `simulator(x, rng)`.
    At the end of the run it calls the simulator's `close()`, if there is one. A simulator that is a context
    manager is entered and left instead.

    Args:
        build: A class or a function that returns the simulator.
        *args: Positional arguments of `build`.
        **kwargs: Keyword arguments of `build`.
    """

    _arguments: tuple[Any, ...] = ()

    def __init__(self, build: Callable[..., Any], /, *args: Any, **kwargs: Any) -> None:
        if not callable(build):
            raise InputError(f"Factory needs a class or a function that builds the simulator; got {build!r}.")
        self._recipe = (build, args, kwargs)
        self._method: str | None = None

    def method(self, name: str) -> "Factory":
        """Return one of the simulator's methods, to pass as `fun` or `grad`.

        All the methods of one factory share a worker's simulator.

        Args:
            name: The name of a method that takes `(x, rng)`.
        """
        if not isinstance(name, str):
            raise InputError(f"Factory.method needs a method's name as a string; got {name!r}.")
        chosen = copy.copy(self)
        chosen._method = name
        return chosen

    def __call__(self, *args: Any, **kwargs: Any) -> NoReturn:
        raise InputError("A Factory can't be called. Pass it, or its method(name), as fun or grad itself.")


class SelfTimed(ABC):
    """An oracle that runs processes of its own, and so can cut a call short without a supervisor."""

    @abstractmethod
    def _with_timeout(self, seconds: float) -> Self:
        """Return a copy that ends a call after `seconds`, and raises TimeoutError."""

    @abstractmethod
    def close(self) -> None:
        """End its processes. A later call starts afresh."""


class Functions(Protocol):
    """The user's noisy functions."""

    @property
    def fun(self) -> Any: ...
    @property
    def grad(self) -> Any: ...
    @property
    def vectorized(self) -> bool: ...


@dataclass(frozen=True)
class Callables:
    """`Functions` in a form that a worker can load without importing SciPy's optimizers."""

    fun: Any
    grad: Any
    vectorized: bool


@dataclass(frozen=True)
class _WithArguments:
    function: Any
    arguments: tuple[Any, ...]

    def __call__(self, x: Any, rng: Any) -> Any:
        return self.function(x, rng, *self.arguments)


def with_arguments(function: Any, arguments: tuple[Any, ...]) -> Any:
    """Return an oracle, or a factory of one, that also gets `arguments` after `rng`."""
    if function is None or not arguments:
        return function
    if isinstance(function, SelfTimed):
        raise InputError("args can't be passed to a Program. Give it the values as its parameters.")
    if not isinstance(function, Factory):
        return _WithArguments(function, arguments)
    bound = copy.copy(function)
    bound._arguments = arguments
    return bound


@contextmanager
def open_oracle(oracle: Functions) -> Iterator[Callables]:
    """Build the simulators that factories stand for, and close them on the way out."""
    built: dict[int, Any] = {}
    stack = ExitStack()

    def resolve(function: Any) -> Any:
        if not isinstance(function, Factory):
            return function
        key = id(function._recipe)
        if key not in built:
            build, args, kwargs = function._recipe
            with _blamed("Building"):
                built[key] = build(*args, **kwargs)
                if isinstance(built[key], AbstractContextManager):
                    built[key] = stack.enter_context(built[key])
                elif callable(getattr(built[key], "close", None)):
                    stack.callback(built[key].close)
        return with_arguments(_entry_point(built[key], function._method), function._arguments)

    try:
        yield Callables(resolve(oracle.fun), resolve(oracle.grad), oracle.vectorized)
    finally:
        try:
            with _blamed("Closing"):
                stack.close()
        except OracleError as error:
            # The answers are in hand, or another error is on its way: neither should be lost to this.
            logging.getLogger(__name__).warning("%s", error)


@contextmanager
def _blamed(action: str) -> Iterator[None]:
    try:
        yield
    except DistributedSAError:
        raise
    except Exception:
        raise OracleError(f"{action} the simulator failed:\n{traceback.format_exc()}") from None


def _entry_point(simulator: Any, name: str | None) -> Any:
    function = simulator if name is None else getattr(simulator, name, None)
    if callable(function):
        return function
    kind = type(simulator).__name__
    if name is None:
        raise InputError(f"The factory built a {kind}, which can't be called. Use factory.method(name).")
    public = [each for each in dir(simulator) if not each.startswith("_")]
    raise InputError(
        f"The factory built a {kind}, which has no method {name!r}. {did_you_mean(name, public)}"
    )
