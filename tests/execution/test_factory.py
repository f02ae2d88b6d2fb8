import os
import threading
from contextlib import contextmanager

import pytest

from distributed_sa import ClusterError, Factory, InputError, OracleError
from tests.execution.support import bits, draw, noise, sampling, undisturbed


class Simulator:
    def __init__(self, folder, *, shift):
        self.lock, self.shift = threading.Lock(), shift
        self.log = (folder / str(os.getpid())).open("a", buffering=1)
        self.log.write("built ")

    def value(self, x, rng):
        return noise(x, rng)

    def slope(self, x, rng):
        return x + self.shift

    def close(self):
        self.log.write("closed")
        self.log.close()


@pytest.mark.parametrize(("workers", "timeout"), [(0, None), (0, 60), (2, None), (2, 60)])
def test_one_simulator_a_worker_serves_fun_and_grad_and_is_closed(shared_ray, tmp_path, workers, timeout):
    factory = Factory(Simulator, tmp_path, shift=1)
    with sampling(factory.method("value"), workers, grad=factory.method("slope"), timeout=timeout) as (
        sampler,
        _,
    ):
        assert [bits(draw(sampler, 20))] == undisturbed(20)
        assert draw(sampler, 20, "grad").mean.tolist() == [1.5, -0.25]
    assert [file.read_text() for file in tmp_path.iterdir()] == ["built closed"] * max(workers, 1)


def test_a_context_manager_is_left_after_a_failure_too():
    events = []

    @contextmanager
    def licensed():
        yield lambda x, rng: 1 / 0
        events.append("left")

    with (
        pytest.raises(OracleError, match="ZeroDivisionError"),
        sampling(Factory(licensed), 0) as (sampler, _),
    ):
        draw(sampler, 1)
    assert events == ["left"]


def test_a_failure_to_close_is_logged_and_loses_nothing(caplog):
    @contextmanager
    def sticky():
        yield noise
        raise OSError("licence server down")

    with sampling(Factory(sticky), 0) as (sampler, _):
        draw(sampler, 1)
    assert "licence server down" in caplog.text


@pytest.mark.parametrize("workers", [0, 1])
def test_a_failed_build_shows_its_traceback(shared_ray, tmp_path, workers):
    factory = Factory(Simulator, tmp_path / "absent", shift=0)
    with pytest.raises(OracleError, match=r"(?s)Building.*in __init__.*absent"), sampling(factory, workers):
        pass


def test_a_build_that_kills_its_worker_ends_the_run(shared_ray):
    with (
        pytest.raises(ClusterError, match="died while it loaded or built"),
        sampling(Factory(os._exit, 1), 1),
    ):
        pass


def test_mistakes_are_named(tmp_path):
    factory = Factory(Simulator, tmp_path, shift=0)
    with pytest.raises(InputError, match="Did you mean 'value'"), sampling(factory.method("valeu"), 0):
        pass
    with pytest.raises(InputError, match=r"factory\.method"), sampling(factory, 0):
        pass
    with pytest.raises(InputError, match="needs a class or a function"):
        Factory("model.py")
    with pytest.raises(InputError, match="can't be called"):
        factory([0.0], None)
