"""The user's functions, constraints and bounds, checked once and put in one internal form."""

from .constraints import Constraints
from .definition import Oracle, Problem, define_problem

__all__ = ["Constraints", "Oracle", "Problem", "define_problem"]
