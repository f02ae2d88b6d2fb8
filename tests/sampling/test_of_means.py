import copy
import json

import numpy as np
import pytest

from distributed_sa import OfMeans
from distributed_sa.sampling.influence import estimate
from distributed_sa.sampling.of_means import names_read, value_of

X = np.zeros(1)
MEANS = {"a": np.array(2.0), "b": np.array(3.0), "c": np.array(5.0)}


@pytest.mark.parametrize(
    ("formula", "read"),
    [
        (lambda m: 1.0, ""),
        (lambda m: 2 * ("b" in m) + ("other" in m), ""),
        (lambda m: m["c"] + len(m), "abc"),
        (lambda m: m["c"] * next(iter(m.values())), "abc"),
        (lambda m: m.update(d=1) or sum(m.values()), "abc"),
        (lambda m: m == {"a": 2, "b": 3, "c": 5}, "abc"),
        (lambda m: m["a"] / m["c"], "ac"),
        (lambda m: m["b"] if m["a"] > 0 else m["c"], "ab"),
        (lambda m: m.get("b") + m.get("other", 1), "b"),
        (lambda m: m.pop("b") + m.pop("b", 7) + m.get("b", 1), "abc"),
        (lambda m: m.setdefault("c", 0) + m.setdefault("d", 1), "c"),
        (lambda m: m.update(b=10) or m["a"] + m["b"], "a"),
        (lambda m: eval("a * b", {}, m), "ab"),
        (lambda m: m.popitem()[1], "abc"),
        (lambda m: sum(m.values()), "abc"),
        (lambda m: max(value for _, value in m.items()), "abc"),
        (lambda m: sum(m[name] for name in m), "abc"),
        (lambda m: (lambda a, b, c: a * b - c)(**m), "abc"),
        (lambda m: dict(m)["a"], "abc"),
        (lambda m: m.copy()["a"], "abc"),
        (lambda m: (m | {"d": 1})["a"] + ({"d": 1} | m)["b"], "abc"),
        (lambda m: copy.deepcopy(m)["a"], "abc"),
        (lambda m: json.loads(json.dumps(m))["a"], "abc"),
    ],
)
def test_a_formula_gets_what_a_plain_dict_gives_and_its_reads_are_seen(formula, read):
    statistic = OfMeans(lambda x, means: formula(means))
    assert value_of(statistic, X, MEANS) == formula({"a": 2.0, "b": 3.0, "c": 5.0})
    assert names_read(statistic, X, MEANS) == set(read)


def test_a_formula_that_writes_into_a_mean_changes_only_its_own_copy():
    def doubled(x, means):
        means["v"][:] *= 2
        return means["v"].sum()

    means = {"v": np.ones(3)}
    assert [value_of(OfMeans(doubled), X, means) for _ in range(2)] == [6, 6]


def test_only_the_outputs_that_a_formula_reads_are_differenced():
    rng, calls = np.random.default_rng(0), []
    values = {"a": rng.normal(2, 0.1, 50), "long": rng.normal(size=(50, 1000))}
    value, influence = estimate(OfMeans(lambda x, means: calls.append(1) or means["a"] ** 2), X, values)
    mean = values["a"].mean()
    assert len(calls) < 10
    np.testing.assert_allclose(value, mean**2)
    np.testing.assert_allclose(influence[:, 0], 2 * mean * (values["a"] - mean), rtol=1e-6)


def test_the_outputs_that_a_formula_leaves_alone_are_never_visited():
    class Counted(dict):
        visits = 0

        def __iter__(self):
            for name in super().__iter__():
                self.visits += 1
                yield name

    values = Counted({f"c{at}": np.array([at, at + 2.0]) for at in range(1000)})
    assert estimate(OfMeans(lambda x, means: means["c500"]), X, values)[0] == 501
    assert values.visits < 10
