import pytest

from distributed_sa import CVaR, Mean, NoisyConstraint, Probability, Quantile
from distributed_sa.preflight.tails import check_tails
from distributed_sa.problem import define_problem

LATE = Probability("wait", above=6)


@pytest.mark.parametrize(
    ("stated", "words"),
    [
        (LATE <= 1e-4, "about 0.2 of a run's 2,000 calls"),
        (LATE >= 0.999, "take 100,000 calls"),
        (LATE <= 0, "no number of samples"),
        (Quantile("wait", 0.001) >= 1, "about 2 of"),
        (CVaR("wait", 0.999), "about 2 of"),
        (CVaR("wait", 0.001), None),
        (Quantile("wait", 0.995), None),
        (NoisyConstraint(LATE, 0, 0.05), None),
        (Mean("wait") <= 1e-4, None),
    ],
)
def test_only_a_thin_tail_is_warned_of(stated, words):
    limit = isinstance(stated, NoisyConstraint)
    arguments = {"objective": Mean("cost"), "constraints": stated} if limit else {"objective": stated}
    found = list(check_tails(define_problem(print, [0], **arguments), 2000))
    assert [words in each.text for each in found] == ([True] if words else [])
