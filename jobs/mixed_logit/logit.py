"""Panel mixed logit by maximum simulated likelihood. x holds the means of the tastes, then their spreads."""

import numpy as np
from choices import Person, read_choices
from scipy.optimize import Bounds, NonlinearConstraint
from scipy.special import logsumexp, ndtri
from scipy.stats import qmc

from distributed_sa import InputError


def build(*, person, situation, chosen, price, attributes, decimal, willingness_to_pay, draws, choices=None):
    """Return the arguments of `minimize`."""
    names = [price, *attributes]
    if unknown := set(willingness_to_pay) - set(attributes):
        raise InputError(f"willingness_to_pay names {sorted(unknown)}; use any of {attributes}.")
    if choices is None:
        people = simulate(len(names))
    else:
        people = read_choices(choices, person, situation, chosen, names, decimal)
    model = MixedLogit(people, draws)

    # A coefficient matters on the scale at which it moves utility by about one.
    variation = np.vstack([each.differences for each in people]).std(axis=0)
    if not variation.all():
        raise InputError(f"{names[variation.argmin()]!r} never differs between alternatives; leave it out.")
    scale = np.tile(1 / variation, 2)
    start, lower = np.repeat([0.0, 0.5], len(names)) * scale, np.repeat([-np.inf, 0.0], len(names))
    upper, constraints = np.full(len(scale), np.inf), []
    start[0] = -scale[0]
    if willingness_to_pay:
        valued, worth = [names.index(name) for name in willingness_to_pay], list(willingness_to_pay.values())

        def willingness(x):  # The summary and the report name a constraint after its function.
            return -x[valued] / x[0]

        constraints.append(NonlinearConstraint(willingness, worth, worth))
        upper[0] = -1e-3 * scale[0]  # The ratio has a meaning only while people dislike paying.
    return {
        "fun": model.loss,
        "grad": model.gradient,
        "x0": start,
        "x_scale": scale,
        "names": [f"{kind} {name}" for kind in ("mean", "spread") for name in names],
        "bounds": Bounds(lower, upper),
        "constraints": constraints,
    }


class MixedLogit:
    """A sample is one person, who keeps the same draws of taste for the whole run.

    The logarithm of a mean over fresh draws would be biased. With fixed draws, the mean over people is
    exactly the simulated negative log-likelihood a person.
    """

    def __init__(self, people, draws):
        self.people = people
        tastes = people[0].differences.shape[1]
        halton = qmc.Halton(tastes, scramble=False).fast_forward(100)
        self.normals = ndtri(halton.random(len(people) * draws)).reshape(len(people), draws, tastes)

    def loss(self, x, rng):
        return self.of_person(x, rng.integers(len(self.people)))[0]

    def gradient(self, x, rng):
        return self.of_person(x, rng.integers(len(self.people)))[1]

    def of_person(self, x, index):
        """One person's negative log-likelihood, and its gradient."""
        (differences, sizes), normals = self.people[index], self.normals[index]
        means, spreads = np.split(x, 2)
        utility = differences @ (means + spreads * normals).T  # alternatives × draws, zero where chosen
        firsts = np.cumsum(sizes) - sizes
        best = np.maximum.reduceat(utility, firsts)
        odds = np.exp(utility - best.repeat(sizes, axis=0))
        totals = np.add.reduceat(odds, firsts)
        by_draw = -(best + np.log(totals)).sum(axis=0)  # the log-probability of all the person's choices
        overall = logsumexp(by_draw)
        slopes = (odds / totals.repeat(sizes, axis=0)).T @ differences
        weights = np.exp(by_draw - overall)
        return np.log(len(normals)) - overall, np.concatenate(
            [weights @ slopes, weights @ (slopes * normals)]
        )


def simulate(tastes, people=300, situations=10, alternatives=3):
    """Choices made with mean tastes -1, -0.5, 2, 1 (repeated as needed), and spreads of 0.6."""
    rng = np.random.default_rng(0)
    panel = []
    for taste in rng.normal(np.resize([-1.0, -0.5, 2.0, 1.0], tastes), 0.6, (people, tastes)):
        offers = rng.standard_normal((situations, alternatives, tastes))
        picks = (offers @ taste + rng.gumbel(size=(situations, alternatives))).argmax(axis=1)
        panel.append(Person.who_chose(picks, offers))
    return panel
