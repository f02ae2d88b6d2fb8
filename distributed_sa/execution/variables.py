"""Changes to the environment. A value of None stands for a variable that is not set."""

import os
from collections.abc import Iterator, Mapping
from contextlib import contextmanager

Variables = Mapping[str, str | None]


def set_variables(variables: Variables) -> None:
    for name, value in variables.items():
        if value is None:
            os.environ.pop(name, None)
        else:
            os.environ[name] = value


@contextmanager
def with_variables(variables: Variables) -> Iterator[None]:
    before = {name: os.environ.get(name) for name in variables}
    set_variables(variables)
    try:
        yield
    finally:
        set_variables(before)


def environment_with(variables: Variables) -> dict[str, str]:
    """Return the environment for a child process."""
    return {name: value for name, value in {**os.environ, **variables}.items() if value is not None}
