import pytest

from distributed_sa import RunFolderError
from distributed_sa.launch import submission
from distributed_sa.launch.jobs_api import RayJob
from distributed_sa.launch.record import load_record, save_record
from distributed_sa.launch.submission import LOG, RECORD, JobState, LogError, UnreachableError, watch


class Scripted:
    name = "Job"

    def __init__(self, *moments):
        self._moments = iter(moments)

    def state(self):
        state, self._log = next(self._moments, (None, None))
        if state is None:
            raise UnreachableError("No answer.")
        return state

    def log(self):
        if self._log is None:
            raise UnreachableError("No answer.")
        if isinstance(self._log, Exception):
            raise self._log
        return self._log


@pytest.fixture
def clock(monkeypatch):
    """Let each sleep last a minute, at once."""

    class Clock:
        now = 0

        def monotonic(self):
            return self.now

        def sleep(self, _):
            self.now += 60

    monkeypatch.setattr(submission, "time", Clock())


def test_following_rides_out_an_outage_and_shows_each_line_once(clock):
    end = JobState("failed", ended=True, exit_code=3)
    job = Scripted((JobState("running"), "a\n"), (None, None), (end, None), (end, "a\nb\n"))
    shown = []
    assert watch(job, shown.append, lambda _: None) == end
    assert "".join(shown) == "a\nb\n"


def test_following_outlasts_a_log_that_cannot_be_read(clock):
    running, end, garbled = JobState("running"), JobState("done", ended=True), LogError("Garbled.")
    job = Scripted((running, "a\n"), *[(running, garbled)] * 9, (running, "a\nb\n"), (end, garbled))
    shown, said = [], []
    assert watch(job, shown.append, said.append) == end
    assert "".join(shown) == "a\nb\n"
    assert said.count("Garbled.") == 1


def test_following_gives_up_on_a_long_outage(clock):
    with pytest.raises(UnreachableError):
        watch(Scripted(), print, print)


def test_a_collected_job_is_described_without_its_cluster(tmp_path):
    job = RayJob(tmp_path, "a", "http://127.0.0.1:9", "/remote", {"job": "/job.toml"})
    save_record(tmp_path, job)
    assert load_record(tmp_path) == job
    (tmp_path / LOG).write_text("done")
    save_record(tmp_path, job, end := JobState("succeeded", ended=True, exit_code=0))
    ended = load_record(tmp_path)
    assert (ended.name, ended.state(), ended.log()) == (job.name, end, "done")


def test_a_record_cannot_hand_slurm_an_option_for_a_number(tmp_path):
    job = '{"format_version": 1, "kind": "slurm", "job": {"id": "%s"}, "end": null}'
    (tmp_path / RECORD).write_text(job % "7")
    assert load_record(tmp_path).name == "Slurm job 7"
    (tmp_path / RECORD).write_text(job % "--me")
    with pytest.raises(RunFolderError, match="not the number of a job"):
        load_record(tmp_path)


def test_a_missing_or_damaged_record_is_named(tmp_path):
    with pytest.raises(RunFolderError, match="no submitted job"):
        load_record(tmp_path)
    (tmp_path / RECORD).write_text('{"format_version": 1}')
    with pytest.raises(RunFolderError, match="damaged"):
        load_record(tmp_path)
