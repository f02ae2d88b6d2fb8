"""Deterministic solvers on a fixed sample of the noisy inequalities, and DFO-LS on noisy residuals."""

import contextlib
from dataclasses import dataclass, replace

import numpy as np
import scipy.optimize
from scipy.optimize import NonlinearConstraint

from benchmarks import cutest
from benchmarks.outputs.inequalities import NoisyRows
from benchmarks.peers import OutOfBudgetError, nearest_feasible
from benchmarks.problem import Problem
from benchmarks.smooth import Array


@dataclass(frozen=True)
class OnSample:
    """SLSQP or COBYQA on the means of one sample, with each inequality tightened by `margin`.

    A point is paid for once for all outputs, and once more for their gradients. The answer is moved onto the
    exact constraints for free.
    """

    method: str
    samples: int
    margin: float = 0.0

    def __str__(self) -> str:
        return f"{self.method} on {self.samples:,} samples" + f", margin {self.margin}" * bool(self.margin)

    def __call__(self, problem: Problem, seed: int) -> Array:
        rows = NoisyRows(cutest.load(problem.name), self.samples)
        affordable, paid, iterates = problem.arguments["budget"] // self.samples, {}, [problem.x0]

        def means(oracle: str, x: Array) -> dict[str, Array]:
            if (key := (oracle, x.tobytes())) not in paid:
                if len(paid) == affordable:
                    raise OutOfBudgetError
                paid[key] = getattr(rows, oracle)(x, np.random.default_rng(problem.entropy(seed)))
            return paid[key]

        def slopes(output: str) -> dict[str, object]:
            return {"jac": lambda x: means("grad", x)[output].copy()} if problem.arguments["grad"] else {}

        limits = NonlinearConstraint(lambda x: means("fun", x)["c"], -np.inf, -self.margin, **slopes("c"))
        options = {"maxfev": affordable} if self.method == "COBYQA" else {"ftol": 1e-8, "maxiter": affordable}
        with contextlib.suppress(OutOfBudgetError):
            found = scipy.optimize.minimize(
                lambda x: means("fun", x)["f"],
                problem.x0,
                method=self.method,
                bounds=rows.smooth.bounds,
                constraints=[limits, *rows.equalities],
                callback=lambda x: iterates.append(x.copy()),
                options=options,
                **slopes("f"),
            )
            iterates.append(found.x)
        return nearest_feasible(replace(rows.smooth, constraints=tuple(rows.equalities)), iterates[-1])


@dataclass(frozen=True)
class Dfols:
    """DFO-LS, with its settings for noise or without. With `fixed`, every call is on one sample."""

    fixed: bool
    noisy: bool

    def __str__(self) -> str:
        return "DFO-LS" + ", set for noise" * self.noisy

    def __call__(self, problem: Problem, seed: int) -> Array:
        import dfols

        entropy = problem.entropy(seed)
        fresh = np.random.default_rng(entropy)

        def residuals(x: Array) -> Array:
            return problem.arguments["fun"](x, np.random.default_rng(entropy) if self.fixed else fresh)[
                "residuals"
            ]

        np.random.seed(entropy)  # noqa: NPY002  (DFO-LS draws from the global generator)
        budget = problem.arguments["budget"]
        return dfols.solve(
            residuals, problem.x0, maxfun=budget, objfun_has_noise=self.noisy, do_logging=False
        ).x
