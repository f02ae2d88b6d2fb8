"""The command line. Each command imports what it needs when it runs, so that the help appears at once."""

import io
import sys
import warnings
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

import typer

from ..launch.exits import reporting_errors, say


def main() -> None:
    """Run the command that `sys.argv` names."""
    if isinstance(sys.stdout, io.TextIOWrapper):
        # A batch job's locale may be ASCII, and a summary must not be lost to one character.
        sys.stdout.reconfigure(errors="backslashreplace")
    with reporting_errors(), _plain_warnings():
        build_app()(prog_name="distributed-sa")


@contextmanager
def _plain_warnings() -> Iterator[None]:
    """Show each warning once, and its place only if that is in the job's code or a library that it uses."""
    shown: set[str] = set()
    # A warning about the input points at the package's caller, which here is Typer.
    ours = Path(__file__).parents[1], Path(typer.__file__).parent

    def show(message: Warning | str, category: type[Warning], filename: str, lineno: int, *_: Any) -> None:
        place = "" if any(map(Path(filename).is_relative_to, ours)) else f" ({filename}, line {lineno})"
        if (text := f"Warning: {message}{place}") not in shown:
            shown.add(text)
            # A closed pipe or a full log must not end a run.
            with suppress(OSError, ValueError):
                say(text)

    with warnings.catch_warnings():
        warnings.showwarning = show  # type: ignore[assignment]
        yield


def build_app() -> typer.Typer:
    from . import cluster_commands, commands

    app = typer.Typer(
        no_args_is_help=True,
        add_completion=False,
        rich_markup_mode=None,
        pretty_exceptions_enable=False,
        context_settings={"help_option_names": ["-h", "--help"]},
        epilog="Exit codes: 0 success, 1 failed run, 2 bad input, 3 no convergence, 130 interrupted.",
    )
    commands.register(app)
    cluster_commands.register(app)
    return app
