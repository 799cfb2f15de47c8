"""Abhinav R, Singh and Garg, Pricing European, American and barrier options using spectral collocation methods.

The slides give no parameters and no figures, so these are our own, and what is tested is the trends that they claim.
"""

from functools import partial

import numpy as np

from experiments.papers import systems, truth
from experiments.papers.axes import collocation, mesh_on
from experiments.papers.predictor_corrector import adaptive, fixed
from experiments.papers.tables import Plot, Table

STRIKE, MATURITY, RATE, VOL, BARRIER = 10.0, 0.5, 0.05, 0.2, 15.0
SPOTS = np.arange(7.0, 14.1, 0.5)
CALL, KNOCK_OUT, PUT = "European call", "up-and-out call", "American put"


class Problem:
    """One contract on `count` equal elements, which have an edge on the strike if `count` is a multiple of six."""

    def __init__(self, contract, count, degree, epsilon=1e-4):
        top = BARRIER if contract == KNOCK_OUT else 2 * STRIKE
        axis = collocation(mesh_on(np.linspace(0, top, count + 1), degree), SPOTS)
        if contract == PUT:
            self.system = systems.american_put(axis, STRIKE, RATE, VOL)
            self.floor, self.epsilon = self.system.start, epsilon
        else:
            self.system = systems.call(axis, STRIKE, RATE, VOL, top if contract == CALL else None)
            self.floor, self.epsilon = -np.inf, None

    def slope(self, time, values):
        change = self.system.matrix @ values + self.system.forcing(time)
        if self.epsilon is None:
            return change
        return change + self.epsilon * RATE * STRIKE / (values + self.epsilon - STRIKE + self.system.axis.inner)

    def adaptive(self, tolerance):
        values, attempts = adaptive(self.slope, self.floor, self.system.start, MATURITY, tolerance)
        return self.system.read(values, MATURITY), attempts

    def fixed(self, steps):
        return self.system.read(fixed(self.slope, self.floor, self.system.start, MATURITY, steps), MATURITY)


def error(true, prices):
    """Infinite for a run that has blown up."""
    largest = np.abs(prices - true).max()
    return largest if largest < STRIKE else np.inf


def step_control(contract, problem, true, tolerances):
    rows = []
    for tolerance in tolerances:
        prices, attempts = problem.adaptive(tolerance)
        errors = {"adaptive": error(true, prices), "fixed": error(true, problem.fixed(attempts))}
        rows.append({"steps tried": attempts, "tolerance": tolerance} | errors)
    plot = Plot("largest error", ("adaptive", "fixed"), xscale="log")
    return Table(f"{contract}, adaptive and as many fixed steps: error with m = 6, N = 12", rows, plot, 3)


def run(quick):
    terms = SPOTS, STRIKE, MATURITY, RATE, VOL
    true = {CALL: truth.call(*terms), KNOCK_OUT: truth.knock_out_call(*terms, BARRIER), PUT: truth.american_put(*terms)}
    usual, at_strike = partial(Problem, count=6, degree=12), SPOTS.tolist().index(STRIKE)

    def solved(contract, **grid):
        return usual(contract, **grid).adaptive(1e-6)[0]

    def sweep(title, label, name, values, contracts=tuple(true), xscale="linear", **grid):
        rows = [
            {label: value} | {each: error(true[each], solved(each, **grid, **{name: value})) for each in contracts}
            for value in values
        ]
        return Table(f"{title}: error at a tolerance of 1e-6", rows, Plot("largest error", xscale=xscale), 3)

    prices = [{"contract": each, "ours": solved(each)[at_strike], "true": true[each][at_strike]} for each in true]
    tolerances = (1e-3, 1e-6) if quick else (1e-3, 1e-4, 1e-5, 1e-6, 1e-7, 1e-8)
    return {
        "prices": Table("At the money, with m = 6 elements of degree N = 12", prices, digits=9),
        "degree": sweep("Raising the degree, m = 6", "N", "degree", (6, 12) if quick else (4, 6, 8, 10, 12, 16)),
        "elements": sweep("Adding elements, N = 6", "m", "count", (6, 12) if quick else (6, 12, 18, 24), degree=6),
        "epsilon": sweep("Shrinking the penalty", "epsilon", "epsilon", (1e-2, 1e-3, 1e-4), [PUT], "log"),
    } | {each: step_control(each, usual(each), true[each], tolerances) for each in true}
