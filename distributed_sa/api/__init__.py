"""The public entry points. Each checks its arguments and hands a run to the driver."""

# Pickles of earlier releases look for it here. The others load only when they are used.
from .solve import minimize

__all__ = ["minimize"]
