"""The command line. Each command imports what it needs when it runs, so that the help appears at once."""

import io
import sys

import typer

from ..launch.exits import reporting_errors


def main() -> None:
    """Run the command that `sys.argv` names."""
    if isinstance(sys.stdout, io.TextIOWrapper):
        # A batch job's locale may be ASCII, and a summary must not be lost to one character.
        sys.stdout.reconfigure(errors="backslashreplace")
    with reporting_errors():
        build_app()(prog_name="distributed-sa")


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
