"""Independent values of contracts on returns, in NumPy. Each takes `Rows` and gives their prices."""

import numpy as np
from scipy.linalg import expm

import jaxpricer as jp

_NODES, _WEIGHTS = np.polynomial.legendre.leggauss(16)
_JUMPS = ("jump_intensity", "jump_mean", "jump_std")
# A continuous average is extrapolated from this many fixings and from half as many.
_MIDPOINTS = 256


def _log_moment(powers, durations, vol=0.0, jump_intensity=0.0, jump_mean=0.0, jump_std=0.0, **variance):
    """Of the sum of each period's log return over the forward, times that period's power."""
    total = weight = 0j
    for power, time in zip(powers[::-1], durations[::-1], strict=True):
        jumps = np.expm1(power * jump_mean + (power * jump_std) ** 2 / 2) - power * np.expm1(
            jump_mean + jump_std**2 / 2
        )
        total = total + time * (vol**2 * power * (power - 1) / 2 + jump_intensity * jumps)
        if variance:
            kappa, theta, sigma, rho = (variance[name] for name in ("kappa", "theta", "sigma", "rho"))
            pull = kappa - rho * sigma * power
            root = np.sqrt(pull**2 - sigma**2 * power * (power - 1) + 0j)
            steady = (pull - root) / sigma**2
            growth = 1 + sigma**2 / 2 * (steady - weight) * -np.expm1(-root * time) / root
            total = total + kappa * theta * (steady * time - 2 / sigma**2 * np.log(growth))
            weight = steady + (weight - steady) * np.exp(-root * time) / growth
    return total + weight * variance.get("v0", 0.0)


def _exchange(rows, row, times):
    """An option on the geometric mean of the spot at these times, by Lewis's integral."""
    maturity, terms = rows.maturity[row], rows.terms
    spot, rate, paid_out = (rows.market[name][row] for name in ("spot", "rate", "dividend_yield"))
    durations, to_come = np.diff([0.0, *times, maturity]), np.linspace(1, 0, len(times) + 1)
    strike = terms["strike"][row] if "strike" in terms else 1.0
    is_floating = rows.contract is jp.ForwardStart or "strike" not in terms
    received, paid = (np.ones_like(to_come), to_come) if is_floating else (to_come, 0 * to_come)
    log_received = np.log(spot) + (rate - paid_out) * received @ durations
    log_paid = np.log(strike * spot**is_floating) + (rate - paid_out) * paid @ durations
    parameters = {name: one[row] for name, one in rows.parameters.items()}

    def log_moment(power):
        powers = [power * more + (1 - power) * less for more, less in zip(received, paid, strict=True)]
        return _log_moment(powers, durations, **parameters) + power * log_received + (1 - power) * log_paid

    trials = np.geomspace(1, 1e6, 200)
    end = 1.1 * trials[log_moment(0.5 + 1j * trials).real > np.log(spot * trials) - 30].max(initial=1.0)
    count = 100 + int(end * (abs(log_received - log_paid) + 0.3) / 4)
    edges = np.append(np.linspace(0, 4, 17), np.linspace(4, 4 + end, count))
    half = np.diff(edges)[:, None] / 2
    power = 0.5 + 1j * (edges[:-1, None] + half * (_NODES + 1))
    least = (half * _WEIGHTS / np.pi * np.exp(log_moment(power)) / (power * (1 - power))).real.sum()
    return np.exp(-rate * maturity) * (np.exp(log_moment(float(terms["kind"][row] == "call"))).real - least)


def geometric(rows):
    """Geometric Asians with no past fixings, and forward starts."""

    def price(row):
        if rows.contract is jp.ForwardStart:
            return _exchange(rows, row, [rows.terms["start_time"][row]])
        if "fixing_times" in rows.terms:
            return _exchange(rows, row, np.unique(rows.terms["fixing_times"][row]))
        fine, coarse = (
            _exchange(rows, row, rows.maturity[row] * (np.arange(n) + 0.5) / n) for n in (_MIDPOINTS, _MIDPOINTS // 2)
        )
        return fine + (fine - coarse) / 3

    return np.array([price(row) for row in range(len(rows))])


def variance_swap(rows):
    """The means of 1, v, v^2, x, x v and x^2 obey linear equations, where x is the return since the last fixing."""
    prices = np.empty(len(rows))
    for row, maturity in enumerate(rows.maturity):
        given = {name: one[row] for name, one in rows.parameters.items()}
        kappa, theta, sigma, rho = (given.get(name, 0.0) for name in ("kappa", "theta", "sigma", "rho"))
        intensity, mean, std = (given.get(name, 0.0) for name in _JUMPS)
        rate, pull = rows.market["rate"][row], kappa * theta
        drift = rate - rows.market["dividend_yield"][row] + intensity * (mean - np.expm1(mean + std**2 / 2))
        equations = np.array([
            [0, 0, 0, 0, 0, 0],
            [pull, -kappa, 0, 0, 0, 0],
            [0, 2 * pull + sigma**2, -2 * kappa, 0, 0, 0],
            [drift, -0.5, 0, 0, 0, 0],
            [0, drift + rho * sigma, -0.5, pull, -kappa, 0],
            [intensity * (mean**2 + std**2), 1, 0, 2 * drift, -1, 0],
        ])  # fmt: skip
        v0 = given["v0"] if "v0" in given else given["vol"] ** 2
        means, total = np.array([1, v0, v0**2, 0, 0, 0]), 0.0
        for duration in np.diff(np.unique(rows.terms["fixing_times"][row]), prepend=0.0):
            means = expm(equations * duration) @ means
            total, means[3:] = total + means[5], 0.0
        prices[row] = np.exp(-rate * maturity) * (total / maturity - rows.terms["vol_strike"][row] ** 2)
    return prices
