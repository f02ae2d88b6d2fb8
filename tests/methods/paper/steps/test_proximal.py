import cvxpy as cp
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from distributed_sa.methods.paper.steps.outer import MaxNorm, OneNorm, Proximable
from distributed_sa.methods.paper.steps.proximal import proximal_step
from tests.methods.paper.steps.cases import KINDS, assert_is_the_step, cases, large_sparse_case, make_case


def outers(w):
    """Each h for the solver and for cvxpy, its conjugate's domain as a gauge, and the conjugate there."""
    return {
        "l1": (OneNorm(w), lambda z: w * cp.norm1(z), lambda p: abs(p).max(), 0),
        "linf": (MaxNorm(w), lambda z: w * cp.norm_inf(z), lambda p: abs(p).sum(), 0),
        "l2 by prox": (
            Proximable(lambda z, t: z * (1 - t * w / max(np.linalg.norm(z), t * w))),
            lambda z: w * cp.norm(z),
            np.linalg.norm,
            0,
        ),
        "hinge by prox": (
            Proximable(lambda z, t: z - np.clip(z, 0, t * w)),
            lambda z: w * cp.sum(cp.pos(z)),
            lambda p: abs(2 * p - w).max(),
            0,
        ),
        "huber by prox": (
            Proximable(lambda z, t: z - t * np.clip(z / (1 + t), -w, w)),
            lambda z: cp.sum(cp.huber(z, w)) / 2,
            lambda p: abs(p).max(),
            0.5,
        ),
    }


CASES = {kind: make_case(kind, 0) for kind in KINDS} | {"sparse": large_sparse_case(True)}


@pytest.mark.parametrize("name", outers(1))
@pytest.mark.parametrize("case", CASES.values(), ids=CASES)
def test_step_agrees_with_a_conic_solver(case, name):
    outer, h, _, _ = outers(case.rho)[name]
    assert_is_the_step(case, h, proximal_step(case.g, case.c, case.J, case.gamma, outer).move)


@settings(max_examples=250, derandomize=True, deadline=None)
@given(cases, st.sampled_from(list(outers(1))), st.booleans())
def test_step_closes_the_duality_gap_to_rounding_error_from_any_start(case, name, warm):
    outer, h, gauge, quadratic = outers(case.rho)[name]
    move, p = proximal_step(case.g, case.c, case.J, case.gamma, outer, np.cos(case.c) if warm else None)
    z = case.c + case.J @ move
    assert gauge(p) <= case.rho * (1 + 1e-11)
    assert abs(h(cp.Constant(z)).value + quadratic * p @ p - p @ z) <= 1e-11 * case.rounding(p) + 1e-14


def test_a_map_that_is_no_prox_is_reported():
    case = make_case("generic", 0)
    noisy = np.random.default_rng(0)
    outer = Proximable(lambda z, t: z / (1 + t) + 1e-3 * noisy.normal(size=z.size))
    with pytest.raises(ArithmeticError, match="did not settle"):
        proximal_step(case.g, case.c, case.J, case.gamma, outer)
