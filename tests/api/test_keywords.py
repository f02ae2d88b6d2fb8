"""Habits from SciPy get an error that says what to write instead, before any worker starts."""

from functools import partial, wraps

import pytest

from distributed_sa import InputError, Optimizer, minimize, minimize_composite, minimize_multistart
from distributed_sa.driver import scheduler
from tests.runs import toy

SOLVERS = {
    "minimize": lambda fun, **more: minimize(fun, [1, 2], **more),
    "minimize_composite": lambda fun, **more: minimize_composite(fun, [1, 2], **more),
    "minimize_multistart": lambda fun, **more: minimize_multistart(fun, [[1, 2]], **more),
}
DOORS = SOLVERS | {"Optimizer": lambda fun, **more: Optimizer([1, 2], **more)}


@pytest.fixture
def no_workers(monkeypatch):
    monkeypatch.setattr(scheduler, "open_executor", lambda *_, **__: pytest.fail("Workers were started."))


@pytest.mark.parametrize("door", DOORS)
@pytest.mark.parametrize(
    ("name", "advice"),
    [
        ("jac", "grad=True"),
        ("hess", "Leave it out"),
        ("maxiter", "Write budget="),
        ("budjet", "mean 'budget'"),
    ],
)
def test_an_unknown_keyword(door, name, advice, no_workers):
    with pytest.raises(InputError, match=f"{door} has no argument '{name}'.*{advice}") as caught:
        DOORS[door](toy.fun, **{name: 1})
    assert isinstance(caught.value, TypeError)


@pytest.mark.parametrize("door", DOORS)
@pytest.mark.parametrize(
    ("name", "advice"), [("maxiter", "budget="), ("ftol", "tol="), ("disp", "progress=")]
)
def test_an_option_of_scipys(door, name, advice, no_workers):
    with pytest.raises(InputError, match=f"options has no setting '{name}'.*Write {advice}"):
        DOORS[door](toy.fun, options={name: 1})


@pytest.mark.parametrize("door", SOLVERS)
@pytest.mark.parametrize(
    ("fun", "more", "message"),
    [
        (lambda x: 0.0, {}, r"fun\(x, rng\), but it takes \(x\)"),
        (toy.fun, {"grad": lambda x: x}, r"grad\(x, rng\), but it takes \(x\)"),
        (lambda x, a: 0.0, {"args": (1,)}, r"fun\(x, rng, args\[0\]\), but it takes \(x, a\)"),
        (lambda x, rng, a: 0.0, {}, r"takes \(x, rng, a\).*from the tuple args"),
    ],
)
def test_a_forgotten_rng(door, fun, more, message, no_workers, tmp_path):
    with pytest.raises(InputError, match=message):
        SOLVERS[door](fun, run_dir=tmp_path / "run", **more)
    assert not (tmp_path / "run").exists()


def test_a_wrapper_that_supplies_arguments_is_not_refused():
    def cost(x):
        return x @ x

    for fun in (wraps(cost)(lambda x, rng: cost(x)), partial(lambda a, x, rng: cost(x), 1)):
        assert minimize(fun, [1, 2], budget=20, workers=0).nfev
