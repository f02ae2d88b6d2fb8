"""The exact part of the problem, as the steps want it."""

import numpy as np
from scipy import sparse

from ...arrays import Array
from ...problem import Problem
from .steps.euclidean import ConstraintModel


class ModelCache:
    """Linearizes c(x) − offset, and remembers the last two points, since a step visits each several times."""

    def __init__(self, problem: Problem, offset: Array | float) -> None:
        self._constraints, self.offset = problem.constraints, offset
        self._recent: dict[bytes, ConstraintModel | None] = {}

    def __call__(self, x: Array) -> ConstraintModel | None:
        """Return the model at x, or None where it is not finite."""
        key = x.tobytes()
        model = self._recent.pop(key) if key in self._recent else self._evaluate(x)
        self._recent = dict([*self._recent.items()][-1:]) | {key: model}
        return model

    def at(self, x: Array) -> ConstraintModel:
        """Return the model at a point that is known to have one."""
        model = self(x)
        assert model is not None
        return model

    def _evaluate(self, x: Array) -> ConstraintModel | None:
        values = self._constraints.values(x) - self.offset
        if not np.isfinite(values).all():
            return None
        jacobian = self._constraints.jacobian(x)
        finite = np.isfinite(jacobian.data if sparse.issparse(jacobian) else jacobian).all()
        return ConstraintModel(values, jacobian) if finite else None
