import io
import logging
import sys
import time

from tests.runs import toy

logger = logging.getLogger("distributed_sa")


class Terminal(io.StringIO):
    def isatty(self):
        return True


def test_nothing_is_shown_off_a_terminal_unless_asked(capsys):
    toy.solve()
    assert capsys.readouterr() == ("", "")


def test_plain_lines_are_throttled_and_include_the_log(capsys):
    began = time.monotonic()
    toy.solve(budget=2004, progress=True, callback=lambda step: step.nit == 2 and logger.info("Waiting [a]."))
    out, err = capsys.readouterr()
    lines = err.splitlines()
    assert out == ""
    assert "8 of 2,004 calls  step 1  fun " in err
    assert " ± " in lines[0]
    assert "Waiting [a]." in lines
    assert "2,000 of 2,004 calls  step 250" in err or "2,004 of 2,004 calls  step 250" in err
    assert len(lines) <= 3 + time.monotonic() - began
    assert (logger.handlers, logger.level) == ([], logging.NOTSET)


def test_a_terminal_gets_a_live_panel_that_is_cleaned_up(monkeypatch):
    monkeypatch.setattr(sys, "stderr", terminal := Terminal())
    monkeypatch.setenv("TERM", "xterm")
    toy.solve(callback=lambda step: step.nit == 3 and logger.info("Waiting for [bold]."))
    shown = terminal.getvalue()
    assert "Waiting for [bold]." in shown
    assert "step 12" in shown
    assert shown.rindex("\x1b[?25h") > shown.rindex("\x1b[?25l")
    assert sys.stderr is terminal


def test_a_closed_stream_does_not_end_the_run(monkeypatch):
    monkeypatch.setattr(sys, "stderr", io.StringIO())
    sys.stderr.close()
    assert toy.solve(progress=True).nit == 12
