"""The answers of the circuit, epidemic and staffing jobs, computed without their simulators."""

import itertools

import numpy as np
import scipy.optimize
import scipy.sparse
from scipy import stats
from scipy.sparse.linalg import expm_multiply


def amplifier(x):
    """The mean power, the mean gain and the yield, by the square law and Gauss-Hermite quadrature."""
    drain, source, width = x
    nodes, weights = np.polynomial.hermite_e.hermegauss(15)
    weights = weights / weights.sum()
    resistor, drive, beta = source * (1 + 0.03 * nodes[:, None]), 0.5 - 0.03 * nodes, 100e-6 * width
    # The drive is the overdrive v, and the drop across the source resistor at the current β v² / 2.
    overdrive = (np.sqrt(1 + 2 * beta * resistor * drive) - 1) / (beta * resistor)
    most_picofarads = 1e12 / (2 * np.pi * 5e6 * drain * (1 + 0.03 * nodes)) - 0.02 * width
    return np.array(
        [
            5e6 * beta / 2 * weights @ overdrive**2 @ weights,
            beta * drain * weights @ overdrive @ weights,
            weights @ stats.norm.cdf(most_picofarads, 1, 0.1),
        ]
    )


def best_amplifier(gain, share):
    limits = {"type": "ineq", "fun": lambda y: amplifier(np.exp(y))[1:] - [gain, share]}
    best = scipy.optimize.minimize(
        lambda y: np.log(amplifier(np.exp(y))[0]), np.log([15e3, 7e3, 50]), constraints=limits, tol=1e-12
    )
    return np.exp(best.x)


def mean_ill(rates, *, people, first_cases, days):
    """The mean number ill on evenly spaced days, from the SIR master equation."""
    well, ill = (each.ravel() for each in np.indices((people + 1, people + 1)))
    possible = well + ill <= people
    infections, recoveries = possible * rates[0] * well * ill / people, possible * rates[1] * ill
    # An infection leads `people` states back, and a recovery one.
    generator = scipy.sparse.diags_array(
        [-infections - recoveries, recoveries[1:], infections[people:]], offsets=[0, 1, people]
    ).tocsr()
    start = 1.0 * ((well == people - first_cases) & (ill == first_cases))
    return expm_multiply(generator, start, days[0], days[-1], len(days)) @ ill


def best_rates(target, **model):
    """SciPy's fit of the exact means, with its Jacobian."""
    return scipy.optimize.least_squares(lambda x: mean_ill(x, **model) - target, [0.5, 0.2])


def on_time(staff, sessions, *, patients, minutes_apart, minutes_with, patience, **_):
    """The share of patients on time in each session, by Kiefer and Wolfowitz's recursion."""
    rng, rows = np.random.default_rng(0), np.arange(sessions)
    ready = np.cumsum(rng.exponential(minutes_apart, (sessions, patients)), axis=1)
    waits = np.zeros_like(ready)
    for count, minutes in zip(staff, minutes_with, strict=True):
        free_at = np.zeros((sessions, count))
        for patient in np.argsort(ready, axis=1).T:
            server = free_at.argmin(axis=1)
            begin = np.maximum(ready[rows, patient], free_at[rows, server])
            waits[rows, patient] += begin - ready[rows, patient]
            ready[rows, patient] = free_at[rows, server] = begin + rng.gamma(2, minutes / 2, sessions)
    return np.mean(waits <= patience, axis=1)


def cheapest_roster(level, **clinic):
    """Try the rosters in order of cost. A few sessions rule out those that are far from the level."""
    rosters = sorted(
        itertools.product(range(1, 11), repeat=3), key=lambda staff: np.dot(clinic["wages"], staff)
    )
    for staff in rosters:
        for sessions in (30, 300, 10_000):
            shares = on_time(staff, sessions, **clinic)
            if shares.mean() + 5 * stats.sem(shares) < level:
                break
        else:
            return staff
    return None
