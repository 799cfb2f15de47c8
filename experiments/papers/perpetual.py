"""The perpetual Heston put by a Landau transform, collocation and Gauss-Newton."""

import jax
import jax.numpy as jnp
import numpy as np
from scipy import sparse
from scipy.interpolate import RectBivariateSpline
from scipy.optimize import brentq

import jaxpricer as jp
from experiments.papers import truth
from experiments.papers.axes import mesh_on, stencils
from experiments.papers.sor import ProjectedSOR
from experiments.papers.tables import Plot, Table
from jaxpricer.engines.spectral.landau import landau_operator, solve_put
from jaxpricer.numerics.newton import gauss_newton

STRIKE, SPOTS = 10.0, np.arange(8.0, 12.0)

TABLE_1 = {4: 1.5e-3, 6: 1.5336e-5, 8: 6.2249e-8, 10: 9.1443e-10, 12: 9.1677e-10}  # error by degree
TABLE_2 = {"paper": [2.3259, 1.8485, 1.5078, 1.2546], "paper SOR": [2.3234, 1.847, 1.5091, 1.2602]}
TABLE_3 = {  # by kappa, for theta = 0.2, 0.3 and 0.4
    1.0: (0.245, 0.335, 0.425),
    2.0: (0.245, 0.345, 0.425),
    3.0: (0.245, 0.32, 0.385),
    4.0: (0.245, 0.3, 0.385),
}


@jax.jit
def manufactured_error(distance, variance):
    """Solve the paper's test problem, L U + r K = 0. The solution is U = K + v exp(x)."""
    model, rate = jp.Heston(v0=0.2, kappa=2.0, theta=0.2, sigma=0.04, rho=0.1), 0.5
    x, v, slope = distance.nodes().T, variance.nodes(), distance.derivatives()[0][0, 0]
    exact = STRIKE + v * jnp.exp(x)

    def residual(unknowns):
        values = unknowns.reshape(exact.shape)
        # This problem's boundary, K - U, is negative. Only the derivatives of its log enter, so its size will do.
        inside = landau_operator(model, rate, rate, distance, variance, values, jnp.log(values[0] - STRIKE))
        pasted = (inside + rate * STRIKE).at[0].set(values[0] - STRIKE - slope @ values)
        return (values - exact).at[:-1, 1:-1].set(pasted[:-1, 1:-1]).ravel()

    # The paper's guess has 3 in place of v, and from there our iteration finds spurious roots or none.
    root, _ = gauss_newton(residual, (STRIKE + v + v**2 * x).ravel())
    return jnp.abs(root - exact.ravel()).max()


def manufactured(degrees):
    """The log of the boundary is ln v, so the variance starts at 0.1, not 0, and its nodes are spaced in the log."""
    rows = []
    for degree in degrees:
        error = manufactured_error(mesh_on([0, np.log(5)], degree), mesh_on([0.1, 1], degree, 0.0, 1e-9))
        rows.append({"degree": degree, "paper": TABLE_1[degree], "ours": float(error)})
    return Table("Table 1, the manufactured solution: largest error", rows, Plot("largest error"), 3)


def collocated(model, rate):
    """The library's put, as a function of the spots and one variance; None if Gauss-Newton does not settle."""
    solution = jax.jit(solve_put, static_argnums=3)(model, rate, 0.0, 0, model.v0)
    if not solution.last_step < 1e-8:
        return None
    price = jax.jit(type(solution).price)
    return lambda spots, variance: STRIKE * np.asarray(price(solution, np.log(spots / STRIKE), variance))


def relaxed(model, rate, intervals, boxed=False):
    """The put by finite differences and projected SOR, as a function like the one above, and the sweeps taken.

    `boxed` takes the paper's domain: spots up to five strikes, and variances from 0, where the put is worth its
    payoff, to 1, where it is flat. Otherwise the domain is wide and the equation holds at both ends of the variance.
    """
    reach, highest = (np.log(5), 1.0) if boxed else (20.0, 5.0)
    x = 0.5 * np.sinh(np.linspace(*np.arcsinh([-2.5 / 0.5, reach / 0.5]), 2 * intervals + 1))
    v = 0.3 * np.sinh(np.linspace(0, np.arcsinh(highest / 0.3), intervals + 1))
    log_spot, variance = (each.ravel() for each in np.meshgrid(x, v, indexing="ij"))
    along = [sparse.kron(matrix, sparse.eye_array(len(v))) for matrix in stencils(x)]
    across = [sparse.kron(sparse.eye_array(len(x)), matrix) for matrix in stencils(v)]

    def transport(drift, diffusion, gaps, first, second):
        # Where drift dominates, central differences need this much diffusion, or relaxation diverges.
        return first * drift[:, None] + second * np.maximum(diffusion, np.abs(drift) * gaps / 2)[:, None]

    kappa, theta, sigma, rho = (float(value) for value in (model.kappa, model.theta, model.sigma, model.rho))
    operator = transport(rate - variance / 2, variance / 2, np.repeat(np.gradient(x), len(v)), *along)
    operator += transport(kappa * (theta - variance), sigma**2 * variance / 2, np.tile(np.gradient(v), len(x)), *across)
    operator += along[0] @ across[0] * (rho * sigma * variance)[:, None]
    identity, payoff = sparse.eye_array(len(variance)), np.maximum(-STRIKE * np.expm1(log_spot), 0)
    held = (log_spot == x[0]) | (log_spot == x[-1]) | (boxed & (variance == 0))
    flat = boxed & (variance == v[-1]) & ~held
    matrix = (rate * identity - operator) * ~(held | flat)[:, None] + identity * held[:, None]
    matrix += across[0] * flat[:, None]

    colours = (2 * (np.arange(len(x)) % 2)[:, None] + np.arange(len(v)) % 2).ravel()
    values, sweeps = ProjectedSOR(matrix.tocsr(), colours, payoff, 1.5).solve(held * payoff, payoff, 1e-9)
    surface = RectBivariateSpline(x, v, values.reshape(len(x), len(v)))
    return lambda spots, variance: surface.ev(np.log(spots / STRIKE), variance), sweeps


def against_sor(counts):
    model, rate, variance = jp.Heston(v0=0.4, kappa=0.8, theta=0.45, sigma=0.4, rho=-0.1), 0.4, 0.4
    ours, rows, found = collocated(model, rate)(SPOTS, variance), [], []
    for intervals in counts:
        put, sweeps = relaxed(model, rate, intervals)
        found.append(put(SPOTS, variance))
        rows.append({"variance intervals": intervals, "sweeps": sweeps, "gap": np.abs(found[-1] - ours).max()})
    columns = {"spot": SPOTS} | TABLE_2
    columns["SOR, paper's box"] = relaxed(model, rate, counts[-1], boxed=True)[0](SPOTS, variance)
    # Each grid halves the one before, and the error is of second order.
    columns |= {"SOR, wide": found[-1], "ours": ours, "true": (4 * found[-1] - found[-2]) / 3}
    plot = Plot("largest gap", ("gap",), xscale="log")
    return {
        "prices": Table.of("Table 2: puts at a variance of 0.4; true is the wide SOR, extrapolated", columns, digits=6),
        "sor": Table("Projected SOR on the wide domain: gap to our collocation", rows, plot, 3),
    }


def special_variance(put, rate):
    """The variance at which the put at the money is worth the same under Heston and Black-Scholes."""
    return brentq(lambda v: float(put(np.float64(STRIKE), v)) - truth.perpetual_put(STRIKE, STRIKE, rate, v), 0.1, 0.5)


def special_variances(cases):
    rate, rows = 0.1, []
    for kappa, theta, printed in cases:
        model = jp.Heston(v0=theta, kappa=kappa, theta=theta, sigma=0.45, rho=0.1)
        coarse, fine = (special_variance(relaxed(model, rate, intervals)[0], rate) for intervals in (20, 40))
        put = collocated(model, rate)
        ours = special_variance(put, rate) if put else np.nan
        rows.append({"kappa": kappa, "theta": theta, "paper": printed, "ours": ours, "true": (4 * fine - coarse) / 3})
    return Table("Table 3: where Heston and Black-Scholes agree; true is SOR, extrapolated", rows, digits=4)


def run(quick):
    cases = [(kappa, *pair) for kappa, row in TABLE_3.items() for pair in zip((0.2, 0.3, 0.4), row, strict=True)]
    return {
        "manufactured": manufactured((4, 12) if quick else TABLE_1),
        **against_sor((25, 50) if quick else (25, 50, 100)),
        "special": special_variances(cases[:1] if quick else cases),
    }
