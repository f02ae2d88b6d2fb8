import signal
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from functools import partial

import pytest

from distributed_sa import Status, load_result
from distributed_sa.driver import scheduler
from distributed_sa.runs.checkpoint import Checkpoints
from tests.runs import toy

DEFAULTS = {signal.SIGINT: signal.default_int_handler, signal.SIGTERM: signal.SIG_DFL}
ctrl_c = partial(signal.raise_signal, signal.SIGINT)
terminate = partial(signal.raise_signal, signal.SIGTERM)


@pytest.fixture(autouse=True)
def _default_handlers():
    before = {number: signal.signal(number, handler) for number, handler in DEFAULTS.items()}
    yield
    for number, handler in before.items():
        signal.signal(number, handler)


@pytest.mark.parametrize(("send", "raised"), [(ctrl_c, KeyboardInterrupt), (terminate, SystemExit)])
def test_a_signal_saves_reports_and_then_reaches_the_caller(tmp_path, caplog, send, raised):
    fun, whole = toy.Counting(toy.fun, 18, send), toy.solve()
    with pytest.raises(raised) as stop:
        toy.solve(fun, run_dir=tmp_path)
    result = stop.value.result
    assert (result.status, result.nit, fun.calls) == (Status.INTERRUPTED, 4, 18)
    assert result.x.tolist() == whole.history["x"][3].as_py()
    assert getattr(stop.value, "code", 143) == 143
    assert "interrupted after step 4, at x = [" in caplog.text
    assert {number: signal.getsignal(number) for number in DEFAULTS} == DEFAULTS
    toy.assert_same(load_result(tmp_path), result, but=())
    toy.assert_same(toy.solve(fun, run_dir=tmp_path, resume=True), whole)


def test_a_handler_that_returns_lets_the_solve_return():
    heard = []
    signal.signal(signal.SIGTERM, lambda number, _: heard.append(number))
    assert toy.solve(toy.Counting(toy.fun, 18, terminate)).status is Status.INTERRUPTED
    assert heard == [signal.SIGTERM]


def test_an_ignored_signal_stays_ignored():
    signal.signal(signal.SIGINT, signal.SIG_IGN)
    assert toy.solve(toy.Counting(toy.fun, 18, ctrl_c)).status is Status.BUDGET_SPENT


def test_an_oracle_that_swallows_the_interrupt_is_still_stopped():
    def swallow():
        with suppress(BaseException):
            ctrl_c()

    with pytest.raises(KeyboardInterrupt) as stop:
        toy.solve(toy.Counting(toy.fun, 18, swallow))
    assert stop.value.result.nit == 4


def test_repeated_signals_do_not_cut_the_saving_short(tmp_path, monkeypatch):
    save = Checkpoints.save

    def disturbed(self, checkpoint):
        if checkpoint.record.position.nit == 4:
            terminate()
        save(self, checkpoint)

    monkeypatch.setattr(Checkpoints, "save", disturbed)
    with pytest.raises(SystemExit):
        toy.solve(toy.Counting(toy.fun, 18, terminate), run_dir=tmp_path)
    assert load_result(tmp_path).nit == 4


def test_a_signal_while_workers_start_reports_the_start(monkeypatch):
    monkeypatch.setattr(scheduler, "open_executor", lambda *_: ctrl_c())
    with pytest.raises(KeyboardInterrupt) as stop:
        toy.solve(x0=[3, 4])
    assert (stop.value.result.x.tolist(), stop.value.result.nfev) == ([3, 4], 0)
    assert str(stop.value.result).startswith("Interrupted.")


def test_solves_run_off_the_main_thread(tmp_path):
    with ThreadPoolExecutor(1) as pool:
        toy.assert_same(pool.submit(toy.solve, run_dir=tmp_path).result(), toy.solve())
