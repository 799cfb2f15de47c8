"""Wang, Zhang, Qiu, Zeng and Wang, Pricing American put options using spectral collocation method.

A scheme is (l, m, n, p): quadrature points, sweeps, collocation nodes and pricing points.
"""

import itertools

import jax
import numpy as np

from experiments.papers import systems, truth
from experiments.papers.axes import differences
from experiments.papers.integrators import crank_nicolson
from experiments.papers.tables import Plot, Table
from jaxpricer.engines import Case
from jaxpricer.engines.integral.boundary import Scheme, solve_boundary
from jaxpricer.engines.integral.engine import SCHEMES, unit_put, value_from_boundary
from jaxpricer.market import Underlying
from jaxpricer.models import BlackScholes
from jaxpricer.pieces import Exercise, Terms, Vanilla

BASE = {"spot": 100.0, "strike": 100.0, "maturity": 1.0, "rate": 0.05, "vol": 0.25, "dividend_yield": 0.05}
BULK = {
    "spot": [25.0, 80.0, 100.0, 150.0, 200.0],
    "strike": [100.0],
    "maturity": [1 / 12, 0.25, 0.5, 1.0],
    "rate": [0.02, 0.06, 0.1],
    "vol": [0.1, 0.3, 0.5],
    "dividend_yield": [0.04, 0.08, 0.12],
}
SPOTS = np.arange(10.0, 161.0, 3.0)

TABLE_1 = {  # premium
    (5, 1, 4, 15): 0.108236429911,
    (7, 2, 5, 20): 0.107265306144,
    (11, 2, 5, 31): 0.107267487848,
    (15, 2, 6, 41): 0.107285953347,
    (15, 3, 7, 41): 0.107045196019,
    (25, 4, 9, 51): 0.106978767747,
    (25, 5, 12, 61): 0.106978767747,
    (25, 6, 15, 61): 0.106960153170,
    (35, 8, 16, 81): 0.106954845778,
    (51, 8, 24, 101): 0.106952882720,
    (65, 8, 32, 101): 0.106952886067,
}
TABLE_3 = {  # root mean square and largest error
    (5, 2, 4, 8): (1.18e-4, 2.03e-4),
    (8, 4, 6, 15): (6.68e-5, 1.12e-4),
    (21, 6, 10, 41): (2.76e-6, 4.77e-6),
    (25, 8, 12, 51): (2.55e-6, 3.98e-6),
    (31, 16, 16, 61): (1.63e-6, 2.48e-6),
}
# The relative change in price as an input goes from 0.999 to 1.001 of itself.
TABLE_13 = {"rate": -0.000451, "spot": -0.009078, "dividend_yield": 0.000378, "vol": 0.001992, "maturity": 0.000923}


def as_case(row):
    terms = Terms(Vanilla(-np.ones(len(row["spot"]))), row["maturity"], row["strike"], exercise=Exercise())
    return Case(terms, BlackScholes.from_fields(row), Underlying(row["spot"], row["rate"], row["dividend_yield"]))


def american_value(case, scheme):
    return value_from_boundary(case, scheme, *solve_boundary(scheme, unit_put(case)))


def puts(terms, scheme):
    points, sweeps, nodes, pricing_points = scheme
    case = as_case({name: np.atleast_1d(value) for name, value in terms.items()})
    value = jax.jit(american_value, static_argnums=1)(case, Scheme(nodes, points, sweeps, pricing_points))
    return np.asarray(value.price)


def premiums(schemes):
    # With the rate equal to the yield, the European put at the money is a discounted call on the forward.
    european = np.exp(-BASE["rate"]) * truth.call(BASE["spot"], BASE["strike"], BASE["maturity"], 0.0, BASE["vol"])
    true, rows = truth.american_put(**BASE) - european, []
    for scheme in schemes:
        ours, printed = puts(BASE, scheme)[0] - european, TABLE_1[scheme]
        rows.append({"(l, m, n, p)": scheme, "paper": printed, "ours": ours, "true": true})
    table = Table("Table 1: the early-exercise premium at the money", rows, digits=12)
    errors = {"l m n": [np.prod(scheme[:3]) for scheme in schemes]}
    errors |= {name: np.abs(table[name] - true) for name in ("paper", "ours")}
    plot = Plot("error", xscale="log")
    return {"premium": table, "premium error": Table.of("Table 1, the premium", errors, plot=plot, printed=False)}


def bulk(schemes):
    terms = dict(zip(BULK, np.array(list(itertools.product(*BULK.values()))).T, strict=True))
    true, rows = truth.american_put(**terms), []
    for scheme in schemes:
        errors, (typical, largest) = np.abs(puts(terms, scheme) - true), TABLE_3[scheme]
        row = {"n": scheme[2], "(l, m, n, p)": scheme, "paper RMSE": typical, "RMSE": np.sqrt(np.mean(errors**2))}
        rows.append(row | {"paper largest": largest, "largest": errors.max()})
    plot = Plot("error", ("paper RMSE", "RMSE", "paper largest", "largest"))
    return Table(f"Table 3, the bulk test: errors over {len(true)} puts", rows, plot, 3)


def crank_nicolson_put(spot, strike, maturity, rate, vol, dividend_yield):
    """The paper's 250 x 250 grid."""
    system = systems.american_put(differences(0, 2.5 * strike, 250, spot), strike, rate, vol, dividend_yield)
    return system.read(crank_nicolson(system, maturity, 250, american=True), maturity)


def bumped(pricer, inputs, bump=1e-3):
    """The price, its slope in each input and its gamma, by central differences."""
    terms = BASE | {"spot": SPOTS}
    found = {"price": pricer(**terms)}
    for name in inputs:
        step = bump * terms[name]
        up, down = (pricer(**terms | {name: terms[name] + shift}) for shift in (step, -step))
        found[name] = (up - down) / (2 * step)
        if name == "spot":
            found["gamma"] = (up - 2 * found["price"] + down) / step**2
    return found


def differentiated(inputs):
    """The same by autodiff, on the scheme that the engine uses for high accuracy."""
    fields = {name: np.full(len(SPOTS), value) for name, value in BASE.items()}
    fields |= {"spot": SPOTS}

    def price(shifts, further=0.0):
        moved = fields | {name: fields[name] + shift for name, shift in shifts.items()}
        return american_value(as_case(moved | {"spot": moved["spot"] + further}), SCHEMES[2]).price

    def derivatives(shifts):
        gamma = jax.jacfwd(jax.jacfwd(price, 1), 1)(shifts, 0.0)
        return jax.jacfwd(price)(shifts) | {"price": price(shifts), "gamma": gamma}

    return jax.tree.map(np.asarray, jax.jit(derivatives)(dict.fromkeys(inputs, 0.0)))


def greeks(inputs):
    found = {
        "CN with projected SOR": bumped(crank_nicolson_put, inputs),
        "ours": differentiated(inputs),
        "true": bumped(truth.american_put, inputs),
    }
    true, rivals, at_strike = found["true"], list(found)[:2], SPOTS.tolist().index(BASE["strike"])
    changes = [
        {"input": name, "paper": TABLE_13[name]}
        | {who: 0.002 * BASE[name] * (each[name] / each["price"])[at_strike] for who, each in found.items()}
        for name in inputs
    ]
    names = {"delta": "spot", "gamma": "gamma", "vega": "vol", "rho": "rate", "theta": "maturity"}
    errors = [
        {"Greek": greek} | {who: np.abs(found[who][name] - true[name]).max() for who in rivals}
        for greek, name in names.items()
        if name in true
    ]
    gammas = {"spot": SPOTS} | {who: each["gamma"] for who, each in found.items()}
    misses = {"spot": SPOTS} | {who: np.maximum(np.abs(gammas[who] - true["gamma"]), 1e-12) for who in rivals}
    return {
        "stability": Table("Table 13: relative change in price over 20 basis points of each input", changes, digits=5),
        "greeks": Table("Greeks at spots from 10 to 160: largest gap to QuantLib's differences", errors, digits=3),
        "gamma": Table.of("Gamma", gammas, plot=Plot("gamma", yscale="linear"), printed=False),
        "gamma error": Table.of("Error in gamma", misses, plot=Plot("error, at least 1e-12"), printed=False),
    }


def run(quick):
    return {
        **premiums([(65, 8, 32, 101)] if quick else list(TABLE_1)),
        "bulk": bulk([(31, 16, 16, 61)] if quick else TABLE_3),
        **greeks(["spot"] if quick else TABLE_13),
    }
