"""Accuracy from noisy gradients on the CUTEst sets, beside SLSQP on a fixed sample and the penalty method."""

from benchmarks.comparison import Part, Peer, compare
from benchmarks.cutest import EQUALITY, INEQUALITY
from benchmarks.peers import Slsqp
from benchmarks.trials import Method, Target, Trial

SLSQP = Peer([Slsqp(1000), Slsqp(2000), Slsqp(4000)])
PENALTY = Peer([Method("penalty")])

PARTS = {
    "equality": Part(EQUALITY, Trial(), Target(ratio=1.2, within=0.97, rounds=50), [SLSQP, PENALTY]),
    "grad-alone": Part(EQUALITY, Trial(given="grad"), Target(ratio=1.5, within=0.90)),
    "inequality": Part(INEQUALITY, Trial(), Target(within=0.95), [SLSQP]),
    "unshared": Part(EQUALITY, Trial(given="grad", shared=False), Target()),
}

if __name__ == "__main__":
    compare(__doc__, PARTS)
