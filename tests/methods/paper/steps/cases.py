"""Random and degenerate subproblems, and a conic solver's answers to them."""

from typing import NamedTuple

import cvxpy as cp
import numpy as np
from hypothesis import strategies as st
from scipy import sparse

KINDS = [
    "generic",
    "tall",
    "redundant",
    "inconsistent",
    "zero J",
    "tiny J",
    "zero c",
    "zero g",
    "ties",
    "rows",
]


class Case(NamedTuple):
    g: np.ndarray
    c: np.ndarray
    J: np.ndarray
    gamma: float
    rho: float

    def rounding(self, p):
        """Return the size of the terms that cancel in h(c + Jd) at multipliers p."""
        size = np.linalg.norm(self.J, 2)
        reach = self.gamma * size * (np.linalg.norm(self.g) + size * np.linalg.norm(p))
        return self.rho * (np.linalg.norm(self.c) + reach)


def make_case(kind, seed):
    rng = np.random.default_rng([seed, KINDS.index(kind)])
    n = rng.integers(3, 9)
    q = n + rng.integers(1, 6) if kind == "tall" else rng.integers(2, n + 1)
    g, c, J = rng.normal(size=n), rng.normal(size=q), rng.normal(size=(q, n))
    if kind in ("redundant", "inconsistent"):
        J = rng.normal(size=(q, q // 2)) @ J[: q // 2]
    if kind == "redundant":
        c = J @ rng.normal(scale=0.2, size=n)
    if kind == "ties":
        g, c, J = np.round(g), np.round(c), np.round(J)
    if kind == "rows":
        scales = 10 ** rng.uniform(-2, 2, q)
        c, J = c * scales, J * scales[:, None]
    J = J * {"zero J": 0, "tiny J": 1e-12}.get(kind, 1)
    return Case(g * (kind != "zero g"), c * (kind != "zero c"), J, *10 ** rng.uniform(-1, 1, 2))


cases = st.builds(make_case, st.sampled_from(KINDS), st.integers(0, 10**6))


def large_sparse_case(redundant):
    """A chain of constraints that all share one variable, and an empty row: too large to be made dense."""
    rng = np.random.default_rng(0)
    q, n = 220, 300
    J = sparse.diags_array(
        [rng.uniform(1, 2, q), rng.normal(size=q) / 2], offsets=[1, 2], shape=(q, n)
    ).tolil()
    J[:, 0] = 0.1
    if redundant:
        J[-20:] = J[:20]
        J[100] = 0
    return Case(rng.normal(size=n), rng.normal(size=q), sparse.csr_array(J), 0.5, 2.0)


def conic_step(case, h):
    d = cp.Variable(case.g.size)
    model = case.g @ d + h(case.c + case.J @ d) + cp.sum_squares(d) / (2 * case.gamma)
    cp.Problem(cp.Minimize(model)).solve(solver="CLARABEL")
    return d.value


def assert_is_the_step(case, h, move):
    """The step is no worse than the conic solver's, and as near to it as that solver's accuracy implies."""

    def model(d):
        return case.g @ d + h(cp.Constant(case.c + case.J @ d)).value + d @ d / (2 * case.gamma)

    theirs = conic_step(case, h)
    size = 1 + abs(model(theirs))
    assert -1e-10 * size <= model(theirs) - model(move) <= 1e-6 * size
    assert np.linalg.norm(move - theirs) <= np.sqrt(2e-6 * case.gamma * size)


def conic_phi(case, g, rho):
    s = cp.Variable(g.size)
    problem = cp.Problem(cp.Minimize(g @ s + rho * cp.norm(case.c + case.J @ s)), [cp.norm(s) <= 1])
    return rho * np.linalg.norm(case.c) - problem.solve(solver="CLARABEL")
