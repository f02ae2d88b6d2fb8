"""Progress on standard error: a live panel on a terminal, and plain lines elsewhere."""

import logging
import sys
import time
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from datetime import timedelta
from typing import Any

from ..results.history import Progress
from ..results.summary import step_findings

logger = logging.getLogger("distributed_sa")

_LEAST_GAP, _MOST_GAP = 1.0, 60.0


class Display(logging.Handler):
    """Plain lines, further apart as the run gets older. It also shows the package's log."""

    def __init__(self, budget: int) -> None:
        super().__init__(logging.INFO)
        self._budget = budget
        self._calls = self._calls_at_start = 0
        self._latest: Progress | None = None
        self._shown: Progress | None = None
        self._label = ""
        self.begin()

    def begin(self) -> None:
        """Start the clock, once the workers are there."""
        self._started = time.monotonic()
        self._due = self._started + _LEAST_GAP

    def resume(self, calls: int, latest: Progress | None, label: str) -> None:
        """Note what a stored run had done."""
        self._calls += calls
        self._calls_at_start += calls
        if latest is not None:
            self._latest, self._shown, self._label = latest, latest, label

    def count(self, calls: int) -> None:
        """Note further calls, in the middle of a step."""
        self._calls += calls
        if time.monotonic() >= self._due:
            self._show()

    def change_budget(self, calls: int) -> None:
        self._budget += calls

    def step(self, progress: Progress, label: str) -> None:
        """Note the latest step. `label` names its run, if there are several."""
        first, self._latest, self._label = self._latest is None, progress, label
        if first or time.monotonic() >= self._due:
            self._show()

    def finish(self) -> None:
        if self._shown is not self._latest:
            self._show()

    def emit(self, record: logging.LogRecord) -> None:
        self._write(record.getMessage())

    def _show(self) -> None:
        now = time.monotonic()
        self._shown = self._latest
        self._due = now + min(max((now - self._started) / 10, _LEAST_GAP), _MOST_GAP)
        self._write(f"[{_clock(now - self._started)}] {self._spent()}  {self._findings()}".rstrip())

    def _write(self, line: str) -> None:
        # A closed pipe or a full log must not end a run.
        with suppress(OSError, ValueError):
            print(line, file=sys.stderr, flush=True)

    def _spent(self) -> str:
        return f"{self._calls:,} of {self._budget:,} calls"

    def _findings(self) -> str:
        return "" if self._latest is None else f"{self._label}  {step_findings(self._latest)}".lstrip()


class _Panel(Display):
    """Two lines that redraw themselves, also while a long round runs."""

    def __init__(self, budget: int) -> None:
        from rich.console import Console
        from rich.live import Live

        super().__init__(budget)
        # Standard output stays the user's own unless it is on the terminal too.
        self.live = Live(
            console=Console(stderr=True),
            get_renderable=self._draw,
            transient=True,
            redirect_stdout=_is_terminal(sys.stdout),
        )

    def _show(self) -> None:
        """The panel redraws on its own timer."""

    def _write(self, line: str) -> None:
        self.live.console.print(line, markup=False, highlight=False, emoji=False, soft_wrap=True)

    def _draw(self) -> Any:
        from rich.console import Group
        from rich.progress_bar import ProgressBar
        from rich.table import Table
        from rich.text import Text

        elapsed, done = time.monotonic() - self._started, self._calls - self._calls_at_start
        times = _clock(elapsed)
        if done > 0:
            times += f", about {_clock(elapsed * (self._budget - self._calls) / done)} left"
        top = Table.grid(padding=(0, 2))
        top.add_row(ProgressBar(self._budget, self._calls, width=24), self._spent(), Text(times, "dim"))
        return Group(top, Text(self._findings()))


@contextmanager
def open_display(wanted: bool | None, budget: int) -> Iterator[Display | None]:
    """Yield a `Display` if one is `wanted`, else None. With `wanted` None, only a terminal gets one."""
    terminal = _is_terminal(sys.stderr)
    if not (terminal if wanted is None else wanted):
        yield None
        return
    with ExitStack() as stack:
        display = Display(budget)
        if terminal and (panel := _Panel(budget)).live.console.is_interactive:
            display = panel
            stack.enter_context(panel.live)
        if not logger.isEnabledFor(logging.INFO):
            stack.callback(logger.setLevel, logger.level)
            logger.setLevel(logging.INFO)
        logger.addHandler(display)
        stack.callback(logger.removeHandler, display)
        stack.callback(display.finish)
        yield display


def _is_terminal(stream: Any) -> bool:
    try:
        return bool(stream.isatty())
    except (AttributeError, ValueError):
        return False


def _clock(seconds: float) -> str:
    return str(timedelta(seconds=round(min(seconds, 1e9))))
