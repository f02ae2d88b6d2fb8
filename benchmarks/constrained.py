"""The constrained CUTEst sets from a few hundred noisy values, beside COBYQA."""

from benchmarks.comparison import Part, Peer, compare
from benchmarks.cutest import EQUALITY, INEQUALITY
from benchmarks.peers import Cobyqa
from benchmarks.trials import Target, Trial

PARTS = {
    f"{name}-{calls}": Part(
        problems,
        Trial(given="fun", calls_a_variable=calls),
        Target(),
        [Peer([Cobyqa(calls // share, restored=True) for share in (25, 12, 5)])],
        lead=1,
    )
    for calls in (25, 100)
    for name, problems in (("equality", EQUALITY), ("inequality", INEQUALITY))
}

if __name__ == "__main__":
    compare(__doc__, PARTS)
