"""The default method: prox-linear steps in a learned metric, on a gradient pooled over the whole run."""

from .method import AdaptiveMethod
from .options import AdaptiveOptions

__all__ = ["AdaptiveMethod", "AdaptiveOptions"]
