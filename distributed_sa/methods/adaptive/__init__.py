"""The default method: trust-region steps on a model that keeps what every call has shown."""

from .method import AdaptiveMethod
from .options import AdaptiveOptions

__all__ = ["AdaptiveMethod", "AdaptiveOptions"]
