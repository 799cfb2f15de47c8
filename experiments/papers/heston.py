"""Ngounda, Patidar and Pindza, A robust spectral method for solving Heston's model."""

import numpy as np

import jaxpricer as jp
from experiments.papers import truth
from experiments.papers.axes import collocation, mesh_on
from experiments.papers.integrators import laplace
from experiments.papers.systems import System
from experiments.papers.tables import Plot, Table
from jaxpricer.numerics import chebyshev
from jaxpricer.numerics.contour import hyperbolic_contour, optimal_hyperbola

STRIKE, MATURITY, RATE, TOP = 10.0, 0.25, 0.1, 20.0
SPOTS, VARIANCES = np.arange(8.0, 13.0), np.array([0.0625, 0.25])
# The paper leaves out kappa; 5 is that of the benchmark which it quotes.
PARAMETERS = {"kappa": 5.0, "theta": 0.16, "sigma": 0.9, "rho": 0.1}
MODEL = jp.Heston(v0=VARIANCES[:, None], **PARAMETERS)
WINDOW = 50.0

TABLE_1 = {"alpha": 0.9381, "span": 5.5582, "scale": 0.3452, "decay": 0.7152}
TABLES_2_3 = {
    "paper's exact": [2.0, 1.108, 0.5316, 0.2261, 0.0907, 2.0733, 1.329, 0.7992, 0.4536, 0.2502],
    "paper": [2.0984, 1.1523, 0.5422, 0.1502, 0.0788, 2.093, 1.346, 0.6974, 0.4699, 0.2611],
}


def contour_table():
    columns = {"parameter": list(TABLE_1), "paper": list(TABLE_1.values()), "ours": optimal_hyperbola(WINDOW)}
    return Table.of("Table 1: the best hyperbola for times that span a ratio of 50", columns, digits=5)


def contour_convergence(counts):
    times, rows = np.geomspace(1 / WINDOW, 1, 40), []
    for steps in counts:
        contour = hyperbolic_contour(np.float64(1), steps, WINDOW)
        found = contour.invert(1 / (contour.nodes[:, None] + 1), times)[:, 0]
        error = float(np.abs(found - np.exp(-times)).max())
        rows.append({"steps": steps, "paper's rate": np.exp(-TABLE_1["decay"] * steps), "ours": error})
    return Table("Inverting 1 / (z + 1) on that hyperbola: error against exp(-t)", rows, Plot("largest error"), 3)


def puts(mesh, variance_degree):
    """On the paper's box, a spot up to 20 and a variance up to 1, with the library's generator."""
    axis, size = collocation(mesh, SPOTS), variance_degree + 1
    variance, slope = (chebyshev.points(variance_degree) + 1) / 2, 2 * chebyshev.differentiation(variance_degree)
    own, drift, diffusion = np.asarray(MODEL.generator(variance, np.ones(size), slope, slope @ slope))
    # The generator's factors go with derivatives in the log of the spot.
    first = axis.inner[:, None] * axis.first
    second = axis.inner[:, None] ** 2 * axis.second + first
    carry = RATE * np.eye(size)
    operator = np.kron(np.eye(*first.shape), own - carry) + np.kron(first, drift + carry) + np.kron(second, diffusion)

    inner, lowest = operator[:, : -2 * size], operator[:, -2 * size : -size].sum(axis=1, keepdims=True)
    start = np.repeat(np.maximum(STRIKE - axis.inner, 0), size)
    system = System(axis, inner, STRIKE * lowest, np.array([RATE]), np.array([[STRIKE], [0.0]]), start)
    values = chebyshev.resampling(variance_degree, 2 * VARIANCES - 1) @ laplace(system, MATURITY).reshape(-1, size).T
    return np.concatenate([system.read(row, MATURITY) for row in values])


def on_each_grid(nodes, variance_degree):
    meshes = {
        "one domain": mesh_on([0, TOP], nodes - 1),
        "two domains": mesh_on([0, STRIKE, TOP], nodes // 2),
    }
    return {name: puts(mesh, variance_degree) for name, mesh in meshes.items()}


def run(quick):
    true = truth.heston_put(SPOTS, STRIKE, MATURITY, RATE, VARIANCES[:, None], **PARAMETERS).ravel()
    option, market = jp.European(kind="put", strike=STRIKE, maturity=MATURITY), jp.Market(spot=SPOTS, rate=RATE)
    # Compiling the engine would take longer than all the rest of the quick form.
    engine = {} if quick else {"spectral engine": np.ravel(jp.price(option, MODEL, market, engine="spectral"))}
    where = {"variance": np.repeat(VARIANCES, len(SPOTS)), "spot": np.tile(SPOTS, len(VARIANCES))}
    found = {nodes: on_each_grid(nodes, 14) for nodes in ((13, 25) if quick else (13, 17, 21, 25, 33, 41, 49))}
    errors = [
        {"spot nodes": nodes} | {name: np.abs(prices - true).max() for name, prices in grids.items()}
        for nodes, grids in found.items()
    ]
    return {
        "contour": contour_table(),
        "inversion": contour_convergence((28,) if quick else range(4, 41, 6)),
        "prices": Table.of(
            "Tables 2 and 3: European puts on 25 x 15 nodes",
            where | TABLES_2_3 | found[25] | engine | {"true": true},
        ),
        "convergence": Table("Heston puts with 15 variance nodes: largest error", errors, Plot("largest error"), 3),
    }
