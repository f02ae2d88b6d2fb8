"""All that the adaptive method carries from one step to the next."""

from dataclasses import dataclass
from math import inf, isnan, nan

from ...arrays import Array
from .diagnosis import Diagnosis
from .hessian import Hessian
from .pooling import Anchor, Estimate, Spread
from .secants import Secants


@dataclass
class AdaptiveState:
    """A step works on a shallow copy: it may set fields, and never writes into an array.

    Checkpoints store these fields by name, so a new one needs a default.
    """

    x: Array
    typical: Array
    """Each variable's scale at the start."""
    scale: Array
    radius: float
    diagnosis: Diagnosis
    examined_at: int = 0
    """The calls spent when a step was last examined for roughness."""
    penalty: float = 0.0
    stride: float = 0.0
    """The scaled length of recent steps."""
    bend: float = inf
    """The curvature that the last step met. A model's may stem from far away."""
    stuck_steps: int = 0
    """Steps in a row that hardly lowered the violation."""
    wary_steps: int = 0
    """Above 0 for a few steps after the oracle has failed."""
    plateau_steps: int = 0
    restarts: int = 0
    confirmed: int = 0
    """The samples in a row after which neither a gradient nor any noise showed."""
    steepest: float = 0.0
    """The largest norm of the Lagrangian's gradient that stood clear of the noise."""

    gradient: Estimate | None = None
    """The gradient at x, pooled over the run."""
    spread: Spread | None = None
    samples: int = 0
    """All that went into the pool, however much of them it has lost since."""
    batch_size: int = 0
    leak: float = 0.0
    """The share of the pooled precision that the last step lost."""
    fun: float = nan
    fun_stderr: float = nan

    # The paired tracker's.
    secants: Secants | None = None
    pair_noise: float = 0.0
    """The noise power in one sample's gradient difference, for a step of unit length."""
    pair_need: float = 0.0
    """The samples that make a gradient difference twice its standard error."""

    # The wide tracker's.
    hessian: Hessian | None = None
    anchor: Anchor | None = None
    widths: Array | None = None
    cubics: Estimate | None = None
    block_start: int = 0

    @property
    def rounding(self) -> float:
        """The error of one value of the objective near x that no averaging removes."""
        return 0.0 if isnan(self.fun) else self.diagnosis.grain * abs(self.fun)

    def forget_curvature(self) -> None:
        self.secants = self.hessian = self.cubics = self.anchor = None
