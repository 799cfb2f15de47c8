"""Standard inputs, seeded draws and independent prices."""

import re
import shlex
import subprocess
import sys
from pathlib import Path

import numpy as np
from scipy.integrate import quad, solve_ivp
from scipy.stats import norm

import jaxpricer as jp
from experiments.sweep.draws import ORDINARY
from jaxpricer.batching import devices
from jaxpricer.calibration.quotes.selection import as_smiles
from jaxpricer.calibration.quotes.vol_table import vol_table
from jaxpricer.portfolio.books.positions import split
from tests import forked

ROOT = Path(__file__).resolve().parents[1]
DATA, EXAMPLES, MARKET_FILES = ROOT / "tests" / "data", ROOT / "examples", ROOT.parent / "shared" / "market"

MARKET = jp.Market(spot=100.0, rate=0.04, dividend_yield=0.01)
BLACK_SCHOLES = jp.BlackScholes(vol=0.25)
VARIANCE = {"v0": 0.04, "kappa": 1.5, "theta": 0.04, "sigma": 0.5, "rho": -0.7}
JUMPS = {"jump_intensity": 0.6, "jump_mean": -0.12, "jump_std": 0.18}
HESTON, MERTON, BATES = jp.Heston(**VARIANCE), jp.Merton(vol=0.2, **JUMPS), jp.Bates(**VARIANCE, **JUMPS)


def draw(kind, count, seed):
    """A model, a market, maturities and strikes within two and a half deviations, each `count` long."""
    rng = np.random.default_rng(seed)
    model = kind(**{name: rng.uniform(*ORDINARY[name], count) for name in kind.columns()})
    market = jp.Market(spot=100.0, rate=rng.uniform(-0.01, 0.08, count), dividend_yield=rng.uniform(0, 0.05, count))
    maturity = rng.choice((7 / 365, 0.1, 0.25, 0.5, 1, 2), count)
    vol = np.sqrt(model.v0) if kind.stochastic_variance else model.vol
    return model, market, maturity, 100 * np.exp(rng.uniform(-2.5, 2.5, count) * np.minimum(vol * np.sqrt(maturity), 1))


def black_scholes(sign, spot, strike, maturity, rate, dividend_yield, vol):
    forward, deviation = spot * np.exp((rate - dividend_yield) * maturity), vol * np.sqrt(maturity)
    upper = np.log(forward / strike) / deviation + deviation / 2
    return (
        sign
        * np.exp(-rate * maturity)
        * (forward * norm.cdf(sign * upper) - strike * norm.cdf(sign * (upper - deviation)))
    )


def riccati_log_moment(model, power, maturity):
    """Heston's log E[exp(power X)] by integrating its differential equations, which have no branch to choose."""

    def slope(_, state):
        pull = model.kappa - model.rho * model.sigma * power
        return [
            power * (power - 1) / 2 - pull * state[0] + model.sigma**2 * state[0] ** 2 / 2,
            model.kappa * model.theta * state[0],
        ]

    weight, constant = solve_ivp(slope, (0, maturity), [0j, 0j], method="DOP853", rtol=1e-12, atol=1e-14).y[:, -1]
    return constant + weight * model.v0


def lognormal_mean(function, spot, time, carry, vol, kinks=()):
    """E[function(spot at time)] by adaptive quadrature."""
    centre, deviation = np.log(spot) + (carry - vol**2 / 2) * time, vol * np.sqrt(time)
    points = [(np.log(kink) - centre) / deviation for kink in kinks]
    return quad(
        lambda z: function(np.exp(centre + deviation * z)) * norm.pdf(z), -12, 12, points=points or None, limit=200
    )[0]


def slope(function, at, step):
    """A fourth-order central difference."""
    return (8 * (function(at + step) - function(at - step)) - function(at + 2 * step) + function(at - 2 * step)) / (
        12 * step
    )


def count_groups(monkeypatch):
    """A list that gets the number of groups in each job from now on."""
    groups, group_rows = [], devices.group_rows

    def counted(*arguments):
        found = group_rows(*arguments)
        groups.append(len(found.slots))
        return found

    monkeypatch.setattr(devices, "group_rows", counted)
    return groups


def parts_of(book):
    """The families of an opened book's first chunk, and its messages."""
    fallbacks = book.fallbacks
    return split(fallbacks.complete(next(book.chunks).values), fallbacks.catalogue, fallbacks.snapshot)


def python(*arguments, **options):
    return subprocess.run(
        [sys.executable, *map(str, arguments)], capture_output=True, text=True, timeout=600, **options
    )


def command(*arguments, cwd=None, env=None):
    """With an environment of its own, the command starts from nothing, as a user's does."""
    arguments = list(map(str, arguments))
    done = forked.run(arguments, cwd) if env is None else python("-m", "jaxpricer", *arguments, cwd=cwd, env=env)
    assert "Traceback" not in done.stderr, done.stderr
    return done


def examples(text):
    """The Python blocks and the jaxpricer commands in some Markdown."""
    blocks = re.findall(r"```(python|sh)\n(.*?)```", text, re.DOTALL)
    commands = [
        line for kind, text in blocks if kind == "sh" for line in text.splitlines() if line.startswith("jaxpricer ")
    ]
    return [text for kind, text in blocks if kind == "python"], commands


def run_examples(text):
    """Run them in the working folder, beside its `examples`, and say how many there were."""
    (scripts, commands), names = examples(text), {"__name__": __name__}
    for script in scripts:
        exec(script, names)
    for line in commands:
        done = command(*shlex.split(line, comments=True)[1:])
        # The example chain has far quotes with no bid, and so no vol.
        assert done.returncode == line.startswith("jaxpricer implied-vol"), done.stderr
    return len(scripts) + len(commands)


def quote_vols(quotes):
    """The table that `jaxpricer implied-vol` writes."""
    return vol_table(as_smiles(quotes, own_markets=True))
