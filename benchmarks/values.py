"""Accuracy from noisy values alone on the CUTEst sets, beside COBYQA, pycma and Gaussian smoothing."""

from benchmarks.comparison import Part, Peer, compare
from benchmarks.cutest import EQUALITY, INEQUALITY
from benchmarks.peers import Cma, Cobyqa
from benchmarks.trials import Method, Target, Trial

COBYQA = Peer([Cobyqa(500), Cobyqa(1000), Cobyqa(2000)])
PYCMA = Peer([Cma(50), Cma(100)])
# Smoothing puts every sample at a new point, which no cache helps: one seed takes minutes.
SMOOTHING = Peer([Method("penalty")], most_seeds=1)

PARTS = {
    "equality": Part(EQUALITY, Trial(given="fun"), Target(ratio=1.5, within=0.93), [COBYQA, SMOOTHING]),
    "inequality": Part(INEQUALITY, Trial(given="fun"), Target(within=0.90), [COBYQA]),
    "unshared": Part(EQUALITY, Trial(given="fun", shared=False), Target(), [COBYQA, PYCMA], lead=3),
}

if __name__ == "__main__":
    compare(__doc__, PARTS)
