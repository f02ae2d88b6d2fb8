"""Folders that earlier releases wrote open whole and resume. Bits are not compared: methods may improve."""

import json
import pickle
import re
import shutil
import zipfile

import numpy as np
import pyarrow.parquet as pq
import pytest
from scipy import sparse

from distributed_sa import MultistartResult, Result, load_result
from distributed_sa.runs import checkpoint
from distributed_sa.runs.archive import Archive, write_archive
from distributed_sa.runs.conversions import CONVERSIONS, read_state
from distributed_sa.runs.reading import load_failures
from distributed_sa.runs.report import write_report
from tests.runs import toy
from tests.runs.stored_runs import HOME, PICKLED, RUNS

pytestmark = pytest.mark.parametrize(
    "version", [int(path.name.removeprefix("format-")) for path in sorted(HOME.iterdir())]
)

FINISHED = [name for name, run in RUNS.items() if run.last_call is None]
FIELDS = ("x", "fun", "fun_stderr", "status", "message", "multipliers", "x_stderr", "nfev", "seed")
PRECISION = {
    "adaptive-values-late": 2.2e-4,
    "adaptive-gradients-late": 1.5e-4,
    "adaptive-cubics-late": 4.6e-3,
}
"""The norm of x_stderr at the end of each run, when the release of format 1 resumes it."""


def assert_differences_hold_the_pool(state, stored):
    """The store's rows are central differences that give the pooled gradient, on as many samples."""
    store, pooled = state.store, stored["gradient"]
    (ahead, behind), (up, down) = np.split(store.points[1:], 2), np.split(store.objective[1:], 2)
    np.testing.assert_allclose(np.linalg.solve(ahead - behind, up - down), pooled["mean"], atol=1e-9)
    variances = np.diag(stored["spread"]["covariance"]) / store.counts[0]
    assert np.median(variances / np.diag(pooled["covariance"])) == pytest.approx(1, abs=1 / store.counts[0])


def assert_keeps_what_it_had_learnt(state, stored):
    """Compare a converted state with a stored one of format 1, or with the model in one of format 2."""
    if "archive" in stored:
        np.testing.assert_array_equal(state.store.objective, stored["archive"]["values"][:, 0])
        np.testing.assert_array_equal(state.store.counts, stored["archive"]["counts"])
        offsets = (state.store.points - stored["region"]["center"]) @ stored["region"]["dual"]
        np.testing.assert_allclose(offsets, stored["archive"]["offsets"], atol=1e-9)
    elif "bends" in stored:
        (ahead, behind), (up, down) = np.split(state.store.points[1:], 2), np.split(state.store.means[1:], 2)
        np.testing.assert_allclose(state.store.means[0], stored["levels"]["means"])
        np.testing.assert_allclose(np.linalg.solve(ahead - behind, up - down).T, stored["slopes"]["means"])
    elif state.store.calls:
        assert_differences_hold_the_pool(state, stored)
    else:
        np.testing.assert_array_equal(state.estimator.pool.jacobian[0], stored["gradient"]["mean"])
        np.testing.assert_array_equal(state.estimator.pool.covariance, stored["gradient"]["covariance"])


def copy(tmp_path, version, name):
    if version < RUNS[name].since:
        pytest.skip(f"Format {version} could not hold this run.")
    return shutil.copytree(HOME / f"format-{version}" / name, tmp_path / name)


def resume(folder, growth=1, **arguments):
    run = RUNS[folder.name]
    return run.solve(None, run_dir=folder, resume=True, budget=growth * run.budget, **arguments)


def assert_as_stored(result, folder):
    stored = json.loads((folder / "result.json").read_text())
    for field in FIELDS:
        np.testing.assert_array_equal(getattr(result, field), stored[field])
    assert result.usage.nodes[0].calls == stored["usage"]["nodes"][0]["calls"] > 0


def assert_holds(found, stored, place="state"):
    """Assert that plain data has every stored value. It may have gained fields."""
    if isinstance(stored, dict):
        for name, value in stored.items():
            assert_holds(found[name], value, f"{place}.{name}")
    elif isinstance(stored, tuple):
        for at, (own, value) in enumerate(zip(found, stored, strict=True)):
            assert_holds(own, value, f"{place}[{at}]")
    elif sparse.issparse(stored):
        assert_holds(found.toarray(), stored.toarray(), place)
    else:
        np.testing.assert_equal(found, stored, err_msg=place)


@pytest.mark.parametrize("name", RUNS)
def test_a_stored_run_opens_whole_and_resumes(tmp_path, version, name):
    run, folder = RUNS[name], copy(tmp_path, version, name)
    part = folder / run.part
    history = pq.read_table(part / "history.parquet")
    if run.part != "run-1":  # The one failed call of a multistart is in its first run.
        assert load_failures(part)[0].kind == "not finite"
    assert "north" in write_report([folder]).read_text()
    result = resume(folder, 2 if name in FINISHED else 1)
    resumed = load_result(part).history
    assert len(resumed) > len(history) > 0
    assert resumed.select(history.column_names)[: len(history)].equals(history)
    first, last, following = (
        np.array(resumed["x"][at].as_py()) for at in (0, len(history) - 1, len(history))
    )
    assert np.linalg.norm(following - last) < 0.5 * np.linalg.norm(first - last)
    # A start is 0.8 away or more. Gaussian smoothing is the noisiest: sqrt(2 * 8² / 1000) / 10 = 0.04.
    assert np.linalg.norm(result.x - run.solution) < 0.25 * np.sqrt(result.x.size / 2)


@pytest.mark.parametrize("name", FINISHED)
def test_a_finished_run_gives_its_stored_result(tmp_path, version, name):
    folder = copy(tmp_path, version, name)
    holder = folder if (folder / "result.json").exists() else folder / RUNS[name].part
    result = load_result(holder)
    assert_as_stored(result, holder)
    toy.assert_same(resume(folder), result, but=())


@pytest.mark.parametrize("name", RUNS)
def test_a_run_goes_on_from_the_state_that_was_stored(tmp_path, monkeypatch, version, name):
    folder, read = copy(tmp_path, version, name), {}

    def spy(archive, method):
        state = read_state(archive, method)
        read.setdefault(archive.path.resolve().parents[1], (method.name, archive.read_plain("state"), state))
        return state

    monkeypatch.setattr(checkpoint, "read_state", spy)
    part = (folder / RUNS[name].part).resolve()
    last_point = pq.read_table(part / "history.parquet")["x"][-1].as_py()
    resume(folder)
    method, stored, state = read[part]
    if (method, version) not in CONVERSIONS:
        write_archive(tmp_path / "again.zip", {"state": state})
        assert_holds(Archive(tmp_path / "again.zip").read_plain("state"), stored)
    else:
        np.testing.assert_array_equal(state.x, stored["x"])
        if version == 1:
            np.testing.assert_array_equal(state.x, last_point)
        assert_keeps_what_it_had_learnt(state, stored.get("model", stored))


@pytest.mark.parametrize("name", PRECISION)
def test_a_run_resumed_near_its_end_keeps_its_precision(tmp_path, version, name):
    """At most 30% of the calls are left, which by themselves would give errors 1.8 times as large or more."""
    result = resume(copy(tmp_path, version, name))
    assert 0.5 < np.linalg.norm(result.x_stderr) / PRECISION[name] < 1.3
    assert np.linalg.norm(result.x - RUNS[name].solution) < 3 * PRECISION[name]


@pytest.mark.parametrize(("file", "kind"), list(zip(PICKLED, (Result, MultistartResult), strict=True)))
def test_a_pickled_result_loads(version, file, kind):
    home = HOME / f"format-{version}"
    result = pickle.loads((home / file).read_bytes())
    assert type(result) is kind
    assert_as_stored(result, home / PICKLED[file])
    assert "north" in str(result)
    assert result.confidence_intervals().x.shape == (2, 2)
    assert len(result.history) == result.nit
    for field in kind.__dataclass_fields__:
        getattr(result, field)
    if kind is MultistartResult:
        assert [type(run) for run in result.runs] == [Result, Result]
        np.testing.assert_array_equal(result.runs[result.winner].x, result.x)


def test_no_stored_run_names_the_machine_that_made_it(version):
    for path in (HOME / f"format-{version}").rglob("*"):
        if path.suffix == ".zip":
            with zipfile.ZipFile(path) as archive:
                text = archive.read("document.json").decode()
        elif path.suffix == ".json":
            text = path.read_text()
        else:
            continue
        assert not re.findall(r'"/(?!moved/away/)[^"]*', text), path
        assert set(re.findall(r'"node": "([^"]+)"', text)) <= {"node"}, path
