"""One self-contained HTML page about a run, or about several side by side. It holds no script."""

from .page import write_report

__all__ = ["write_report"]
