"""What the model carries from one round to the next."""

from dataclasses import dataclass
from math import inf

from .....arrays import Array, Mask
from .features import Layout
from .hessians import Bends
from .pool import Levels, Slopes


@dataclass(frozen=True)
class Travel:
    """The `size` samples from `common` on serve the travel, and as many from `second` on check it.

    Attributes:
        wide: Whether differences must stand clear of noise that the points don't share.
        age: The steps since the slopes were measured; None if they are due.
        checked: The point of the last check, and the means there on the common and the second samples.
        noisy: Whether the two have ever differed, and `doubted` whether they disagreed at the last check.
    """

    common: int
    second: int
    size: int
    checked: tuple[Array, Array, Array]
    wide: bool = False
    age: int | None = None
    noisy: bool = False
    doubted: bool = False


@dataclass(frozen=True)
class Race:
    """Whole points that are compared on common samples, of which the `leader` is the current one.

    `blocks` has axes (block, point, feature), with NaN where a point had dropped out or not yet entered. A
    block stands for its entry of `sizes` in samples. `near` marks the leader's neighbours, and `together`
    says that the last round sampled all the contenders.
    """

    points: Array
    near: Mask
    leader: int
    blocks: Array
    sizes: Array
    size: int = 0
    decided: bool = False
    together: bool = False


@dataclass(frozen=True, kw_only=True)
class SQPState:
    """`typical` is each variable's scale at the start, and `radius` is in scales.

    Attributes:
        stretch: A factor on each scale, which is below 1 where steps in that variable have failed.
        widths: Of the differences, for each variable.
        blocked: How far each variable may move up, and down, before the oracle has failed.
        previous: The point before the last move, for a retreat if the oracle fails at this one.
        measured: Where the slopes were last measured, their values there and their variances.
        margins: By how much each row's limit is drawn in.
        multipliers: Of the exact rows and then the noisy ones, from the last step.
        size: The samples for the next stencil.
        moving: Whether fresh samples showed the last step to be a clear gain.
        resting: The stencils in a row after which the point has stayed.
        signal: The slopes along the constraints before the last step, in standard errors.
        quiet: Travel has converged, and no noise has shown.
    """

    typical: Array
    stretch: Array
    radius: float
    widths: Array
    blocked: Array
    previous: Array | None = None
    layout: Layout | None = None
    levels: Levels | None = None
    slopes: Slopes | None = None
    bends: Bends | None = None
    measured: tuple[Array, Array, Array] | None = None
    margins: Array | None = None
    multipliers: Array | None = None
    travel: Travel | None = None
    race: Race | None = None
    size: int = 0
    moving: bool = True
    resting: int = 0
    signal: float = inf
    quiet: bool = False
