"""The public entry points. Each checks its arguments and hands a run to the driver."""

from .composite import minimize_composite
from .multistart import minimize_multistart
from .solve import minimize

__all__ = ["minimize", "minimize_composite", "minimize_multistart"]
