"""The objective along each variable through a point, estimated from the calls that a run kept.

`calls` reads the table, `contrasts` cancels the noise that calls share, `regression` fits a polynomial
within a window, `bands` cuts slices from the fits, and `search` chooses among those of all windows.
"""

from .bands import Slice
from .calls import UnsupportedError
from .search import estimate_slices

__all__ = ["Slice", "UnsupportedError", "estimate_slices"]
