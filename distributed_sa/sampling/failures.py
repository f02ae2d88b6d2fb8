"""Failed oracle calls, and the policy that deals with them."""

from dataclasses import dataclass

import numpy as np

from ..arrays import Array
from ..errors import OracleError

POLICIES = ("stop", "retry", "shorten")


@dataclass(frozen=True)
class FailurePolicy:
    """`on_error` is one of `POLICIES`; `retries` counts the further tries of one call."""

    on_error: str = "stop"
    retries: int = 2
    timeout: float | None = None


@dataclass(frozen=True)
class Failure:
    """One failed call: `rows` samples from number `sample` on, at x. That is enough to replay it."""

    oracle: str
    x: Array
    sample: int
    rows: int
    kind: str
    detail: str
    node: str = ""

    def as_error(self, seed: int) -> OracleError:
        point = np.array2string(self.x, separator=", ", floatmode="unique", threshold=50)
        return OracleError(
            f"{self.oracle} failed at x = {point} (seed {seed}, sample {self.sample}):\n{self.detail}"
        )
