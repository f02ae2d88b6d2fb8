"""A few timed oracle calls."""

import time
from dataclasses import dataclass, field
from typing import Literal

import numpy as np

from ..arrays import Array
from ..execution import Executor
from ..problem import Problem
from ..sampling.batch import Batch
from ..sampling.blocking import BlockingSampler
from ..sampling.draws import Draws
from ..sampling.outputs import ByName
from ..sampling.sampler import Ledger, expected_outputs

OracleName = Literal["fun", "grad"]
Outputs = dict[str, Array]
"""Each output or gradient by name, with a first axis of samples. A plain oracle's is called "fun"."""
_MOST_SAMPLES = 32
_TIMED_CALLS = 128
_TIMED_ENTRIES = 2**16


def noise_in(answers: Array) -> float:
    """Return the norm of the rows' standard deviation: exactly zero, despite rounding, if they are equal."""
    return float(np.linalg.norm((answers - answers[0]).std(axis=0, ddof=1)))


@dataclass
class TrialCalls:
    """Calls the oracle through an executor, so that it fails just as it would in a run.

    `seconds` is a soft limit: whoever asks stops once it has passed, but first takes the least it needs.
    """

    problem: Problem
    executor: Executor
    seed: int
    seconds: float
    ledger: Ledger = field(default_factory=Ledger)

    def __post_init__(self) -> None:
        self._sampler = BlockingSampler(self.problem, self.seed, 2**62, self.executor.run, self.ledger)
        self._began = time.monotonic()
        self._times: dict[OracleName, list[tuple[int, float]]] = {name: [] for name in self.oracles}
        """The sample and the seconds of each call."""

    @property
    def oracles(self) -> list[OracleName]:
        names: tuple[OracleName, ...] = ("fun", "grad")
        return [name for name in names if getattr(self.problem.oracle, name) is not None]

    @property
    def time_left(self) -> float:
        return self.seconds - (time.monotonic() - self._began)

    def answer(self, oracle: OracleName, x: Array, sample: int) -> Outputs:
        """Return one sample's outputs, or their gradients, each with a first axis of one."""
        began = time.perf_counter()
        answer = self.draw(oracle, x, sample, 1)
        self._times[oracle].append((sample, time.perf_counter() - began))
        return answer

    def draw(self, oracle: OracleName, x: Array, first: int, size: int) -> Outputs:
        draws: Draws = self._sampler.draw(Batch(oracle, x[None], first, size, raw=True))[0]
        if oracle == "fun":
            return draws.at(0)
        return ByName("grad", {name: each[:, 0] for name, each in draws.gradients.items()})

    def replicate(self, oracle: OracleName, seconds: float) -> Outputs:
        """Return the answers at x0 of as many samples as `seconds` allow, or two."""
        began, rows = time.monotonic(), []
        for sample in range(_MOST_SAMPLES):
            rows.append(self.answer(oracle, self.problem.x0, sample))
            if sample and time.monotonic() - began > seconds:
                break
        return {name: np.concatenate([row[name] for row in rows]) for name in rows[0]}

    def in_use(self, outputs: Outputs) -> Array:
        """Return the numbers of the outputs that statistics use, a row a sample."""
        expected = expected_outputs(self.problem)
        used = [each for name, each in outputs.items() if expected is None or expected.uses(name)]
        return np.hstack([each.reshape(len(each), -1) for each in used])

    def mean_seconds(self, oracle: OracleName) -> float:
        """Return the mean time of the calls so far but the first, which builds and warms the simulator."""
        return float(np.mean([seconds for _, seconds in self._times[oracle][1:]]))

    def sample_seconds(self, oracle: OracleName) -> list[float]:
        """Return one time for each sample, as a repeat shows nothing new. The first call is left out."""
        return list(dict(self._times[oracle][1:]).values())

    def seconds_per_call(self, oracle: OracleName) -> float:
        """Return the time of a call in a run. A quick oracle is timed again, in bulk."""
        mean = self.mean_seconds(oracle)
        size = int(min(0.2 / mean, _TIMED_CALLS))
        if self.problem.oracle.vectorized and mean < 1:
            size = max(size, 32, _TIMED_ENTRIES // self.problem.x0.size if mean < 0.002 else 0)
        if size < 32:
            return mean
        began = time.perf_counter()
        self._sampler.draw(
            Batch(oracle, self.problem.x0[None], 0, size, raw=self.problem.objective is not None)
        )
        return (time.perf_counter() - began) / size
