"""Ngounda, Efficient numerical methods based on integral transforms to solve option pricing problems.

A grid of N intervals has N + 1 nodes over all its domains, and an error is the largest over those nodes.
"""

from math import nan

import jax
import numpy as np

from experiments.papers import systems, truth
from experiments.papers.axes import collocation, differences, mesh_on
from experiments.papers.integrators import crank_nicolson, etdrk4, laplace, updating
from experiments.papers.tables import Plot, Table
from jaxpricer.engines.spectral.jump_integral import jump_integral
from jaxpricer.models.base import Jumps

ERROR = Plot("largest error")

# Errors by N.
TABLE_2_5_1 = {  # Crank-Nicolson, ETDRK4, Laplace
    20: (7.1e-3, 7.4e-3, 7.4e-3),
    30: (1.3e-3, 1.0e-3, 1.0e-3),
    40: (1.93e-4, 1.22e-4, 1.18e-4),
    50: (9.67e-5, 4.85e-5, 1.07e-5),
    60: (9.73e-5, 4.86e-5, 3.52e-6),
    80: (9.8e-5, 4.89e-5, 5.8e-7),
}
TABLE_3_5_1 = {10: 4.51e-2, 70: 1.3e-3, 250: 1.06e-4, 400: 4.17e-5, 700: 1.37e-5}
TABLE_3_5_2 = {10: 1.27e-2, 20: 1.27e-2, 40: 1.23e-5, 50: 3.0e-7, 60: 1.42e-8, 80: 2.64e-11}
TABLE_5_5_2 = {20: 1.3e-3, 35: 1.31e-5, 50: 2.68e-8, 70: 3.19e-10}
# Prices: by (rate, vol, dividend yield), then by spot.
TABLES_4_4 = {
    (0.05, 0.2, 0.0): [20.0, 10.6658, 4.6554, 1.6679, 0.4976],
    (0.1, 0.3, 0.05): [20.2576, 12.5981, 7.2769, 3.9231, 1.9901],
}
TABLE_6_4_1 = {11.0: 1.294595, 13.0: 3.116046, 15.0: 5.100318, 17.0: 7.099529, 19.0: 9.099502}
TABLE_6_4_2 = {95.0: 0.096979, 100.0: nan, 110.0: 0.081481}


def call_error(axis, strike, vol, integrator=laplace, *steps):
    """The three-month call of chapters 2 and 3, on spots up to three strikes."""
    system = systems.call(axis, strike, 0.05, vol, top=3 * strike)
    found = system.read(integrator(system, 0.25, *steps), 0.25)
    return np.abs(found - truth.call(axis.points, strike, 0.25, 0.05, vol)).max()


def time_integrators(counts):
    rivals, rows = {"CN": (crank_nicolson, 1000), "ETDRK4": (etdrk4, 10), "Laplace": (laplace,)}, []
    for count in counts:
        axis, row = collocation(mesh_on([0, 45], count, 15.0, 0.03)), {"N": count}
        for (name, integrator), printed in zip(rivals.items(), TABLE_2_5_1[count], strict=True):
            row |= {f"paper {name}": printed, name: call_error(axis, 15.0, 0.2, *integrator)}
        rows.append(row)
    return Table("Table 2.5.1, time integrators on one stretched domain: error of a call", rows, ERROR, 3)


def time_convergence(counts):
    axis = collocation(mesh_on([0, 10, 30], 40))
    rows = [
        {
            "time steps": steps,
            "CN": call_error(axis, 10.0, 0.3, crank_nicolson, steps),
            "ETDRK4": call_error(axis, 10.0, 0.3, etdrk4, steps),
            "Laplace, one step": call_error(axis, 10.0, 0.3),
        }
        for steps in counts
    ]
    return Table("Time integrators on two domains, N = 80: error of a call", rows, Plot(ERROR.label, xscale="log"), 3)


def finite_differences(counts):
    rows = [{"N": n, "paper": TABLE_3_5_1[n], "ours": call_error(differences(0, 30, n), 10.0, 0.3)} for n in counts]
    return Table("Table 3.5.1, finite differences: error of a call", rows, Plot(ERROR.label, xscale="log"), 3)


def domains(counts):
    rows = []
    for count in counts:
        axes = {
            "differences": differences(0, 30, count),
            "one domain": collocation(mesh_on([0, 30], count)),
            "two domains": collocation(mesh_on([0, 10, 30], count // 2)),
        }
        errors = {name: call_error(axis, 10.0, 0.3) for name, axis in axes.items()}
        rows.append({"N": count, "paper": TABLE_3_5_2[count]} | errors)
    return Table("Table 3.5.2, splitting at the strike: error of a call", rows, ERROR, 3)


def american(counts):
    """Both tables are those of a six-month put, though the text has three months and other rates."""
    spots, rows, errors = np.arange(80.0, 121.0, 10.0), [], {"time steps": counts}
    coarse, fine = (collocation(mesh_on([0, 100, 300], degree, 100.0, 20.0), spots) for degree in (50, 150))

    def put(axis, terms, steps):
        system = systems.american_put(axis, 100.0, *terms)
        return np.maximum(system.read(updating(system, 0.5, steps), 0.5), 100.0 - spots)

    for terms, printed in TABLES_4_4.items():
        true, found = truth.american_put(spots, 100.0, 0.5, *terms), [put(fine, terms, steps) for steps in counts]
        columns = {"spot": spots, "paper": printed, "one update": put(coarse, terms, 1)}
        columns |= {"N = 100": put(coarse, terms, counts[-1]), "N = 300": found[-1], "true": true}
        rows += [{"rate": terms[0]} | row for row in Table.of("", columns).rows]
        errors[f"rate {terms[0]}"] = np.abs(found - true).max(axis=1)
    return {
        "american": Table(f"Tables 4.4.1 and 4.4.2: American puts by {counts[-1]} updates", rows),
        "updating": Table.of(
            "The updating procedure, N = 300: error of a put", errors, plot=Plot(ERROR.label, xscale="log"), digits=3
        ),
    }


def merton_error(mesh):
    """The call of chapter 5, in x = ln(spot / strike), with the jump integral coupling the two domains."""
    strike, maturity, rate, vol, jumps = 10.0, 0.25, 0.02, 0.2, Jumps(0.1, 0.0, 0.3)
    axis, (inside, tails) = collocation(mesh), map(np.asarray, jax.jit(jump_integral)(mesh, jumps))
    operator = vol**2 / 2 * axis.second + (rate - vol**2 / 2 + float(jumps.drift)) * axis.first
    operator += inside.reshape(len(axis.inner), -1) @ axis.reading - (rate + jumps.intensity) * np.eye(*operator.shape)
    # The put is bounded, and parity gives the call.
    ends = [[-strike * np.exp(mesh.edges[0]), strike], [0, 0]]
    system = systems.System.of(axis, operator, rate, ends, np.maximum(-strike * np.expm1(axis.inner), 0))
    cash, stock = tails[0].reshape(2, -1)
    system = system._replace(sources=system.sources + strike * np.stack([-stock, cash], axis=1))
    spots = strike * np.exp(axis.points)
    found = system.read(laplace(system, maturity), maturity) + spots - strike * np.exp(-rate * maturity)
    return np.abs(found - truth.merton_call(spots, strike, maturity, rate, vol, *jumps)).max()


def merton(counts):
    rows = [
        {
            "N": count,
            "paper": TABLE_5_5_2[count],
            "x in [-2, 1.5]": merton_error(mesh_on([-2, 0, 1.5], count // 2)),
            "x in [-2.5, 2.5], stretched": merton_error(mesh_on([-2.5, 0, 2.5], count // 2, 0.0, 0.5)),
        }
        for count in counts
    ]
    return Table("Table 5.5.2, Merton on two domains: error of a call", rows, ERROR, 3)


def down_and_out():
    spots, terms = np.array(list(TABLE_6_4_1)), (10.0, 0.5, 0.02, 0.2)
    system = systems.call(collocation(mesh_on([9, 10, 30], 50), spots), 10.0, 0.02, 0.2, top=30.0)
    columns = {"spot": spots, "paper": list(TABLE_6_4_1.values()), "vanilla": truth.call(spots, *terms)}
    columns |= {"ours": system.read(laplace(system, 0.5), 0.5), "true": truth.knock_out_call(spots, *terms, 9.0)}
    return Table.of("Table 6.4.1: a down-and-out call", columns, digits=10)


def double_knock_out(dates=5):
    """The thesis gives values on the barriers, so they are monitored on dates. It does not say which."""
    spots = np.array(list(TABLE_6_4_2))
    axis = collocation(mesh_on([40, 95, 100, 110, 250], 32, 100.0, 15.0), spots)
    system, alive = systems.call(axis, 100.0, 0.05, 0.25), (axis.inner > 95) & (axis.inner < 110)
    values = system.start
    for _ in range(dates):
        values = laplace(system._replace(start=alive * values), 0.5 / dates)
    columns = {"spot": spots, "paper": list(TABLE_6_4_2.values()), "ours": system.read(values, 0.5)}
    columns["true"] = truth.monitored_call(spots, 100.0, 0.5, 0.05, 0.25, 95.0, 110.0, dates)
    return Table.of(f"Table 6.4.2: a double knock-out call, here on {dates} dates", columns, digits=10)


def run(quick):
    return {
        "integrators": time_integrators([80] if quick else TABLE_2_5_1),
        "time": time_convergence([100, 1000] if quick else [1, 10, 100, 1000, 10_000]),
        "differences": finite_differences([70, 250] if quick else TABLE_3_5_1),
        "domains": domains([80] if quick else TABLE_3_5_2),
        **american([10_000] if quick else [10, 100, 1000, 10_000]),
        "merton": merton([70] if quick else TABLE_5_5_2),
        "barrier": down_and_out(),
        "double barrier": double_knock_out(),
    }
