"""The algorithms of Wang, Ma and Yuan, *Penalty Methods with Stochastic Approximation for Stochastic
Nonlinear Programming* (arXiv 1312.2690). Numbers of algorithms and theorems refer to it."""

from .budgets import CostBound
from .options import CompositeOptions, PenaltyOptions
from .penalty import PenaltyMethod, penalty_bill

__all__ = ["CompositeOptions", "CostBound", "PenaltyMethod", "PenaltyOptions", "penalty_bill"]
