"""Do the same work on the card and on the CPU. Each check returns the largest gap, as a share of what is allowed."""

from functools import partial
from pathlib import Path

import jax
import numpy as np
import polars as pl

import jaxpricer as jp
from experiments.gpu.cases import CASES
from jaxpricer.batching.plan import plan
from jaxpricer.engines import Settings
from jaxpricer.pricing.call import checked

EXAMPLES = Path(__file__).resolve().parents[2] / "examples"
CHAIN, FACTORS = EXAMPLES / "synthetic_chain.csv", np.array([0.9, 1.0, 1.1])
# The two devices do the same arithmetic in another order, so a Greek or a book's figure may differ by this share of the
# largest in its column. That is far less than any engine's tolerance for a Greek.
RELATIVE_GAP = 1e-5
# Of the books that `jaxpricer speed` prices, as a fraction of the strike.
CLOSEST_TOLERANCE = 1e-9
# Two fits may differ by this much in any implied vol: a hundredth of a point.
VOL_GAP = 1e-4


def on_cpu(work):
    with jax.default_device("cpu"):
        return work()


def on_card(work):
    with jax.default_device(jax.devices()[0]):
        return work()


def relative_gap(ours, theirs):
    if (np.isnan(ours) != np.isnan(theirs)).any():
        return np.inf
    gap, scale = (np.nanmax(abs(np.asarray(values)), initial=0.0) for values in (ours - theirs, theirs))
    return gap / (RELATIVE_GAP * scale + 1e-9)


def tolerance(case):
    """In the units of the price."""
    call = checked(case.option, case.model(FACTORS), case.market)
    (assignment,) = plan(call.flattened(), Settings(case.engine, case.accuracy))
    return assignment.method.error_control.tolerance(case.accuracy) * call.case.size


def plain_call(name):
    """The price within its tolerance, and each Greek."""
    case = CASES[name]
    ours, theirs = (jax.device_get(on(partial(case.greeks, FACTORS))) for on in (on_card, on_cpu))
    pairs = zip(*(jax.tree.leaves(vars(one) | {"errors": None, "_names": None}) for one in (ours, theirs)), strict=True)
    return np.max([*(abs(ours.price - theirs.price) / tolerance(case)), *(relative_gap(*pair) for pair in pairs)])


def under_jit(name):
    """A traced call may use another level, and two prices that are each within the tolerance may be twice it apart."""
    case = CASES[name]
    ours, theirs = jax.jit(case.evaluate)(FACTORS), on_cpu(partial(case.evaluate, FACTORS))
    allowed = tolerance(case) + np.maximum(tolerance(case), np.asarray(ours.error_estimate))
    return np.max(abs(np.asarray(ours.price) - np.asarray(theirs.price)) / allowed)


def reverse_pass(name):
    def slope():
        return np.asarray(jax.jit(jax.grad(lambda factor: CASES[name].evaluate(factor).price))(1.0))

    return relative_gap(slope(), on_cpu(slope))


def fit(model, **options):
    ours, theirs = (on(partial(jp.calibrate, CHAIN, model, **options)) for on in (on_card, on_cpu))
    assert ours.converged == theirs.converged
    return (ours.quotes["model_vol"] - theirs.quotes["model_vol"]).abs().max() / VOL_GAP


def table(work):
    ours, theirs = on_card(work), on_cpu(work)
    assert ours.select(pl.col(pl.Int64, pl.UInt32)).equals(theirs.select(pl.col(pl.Int64, pl.UInt32)))
    assert "status" not in ours or ours["status"].equals(theirs["status"])
    numbers = [name for name in ours.select(pl.col(pl.Float64)).columns if "error" not in name]
    return np.max([relative_gap(ours[name].to_numpy(), theirs[name].to_numpy()) for name in numbers])


def _vega_by_quote(model):
    return jp.risk_by_quote(EXAMPLES / "fitted.csv", fit=on_cpu(partial(jp.calibrate, CHAIN, model)))


_OF_BASKETS = {"market": EXAMPLES / "basket_market.csv", "correlation": EXAMPLES / "correlations.csv"}
BOOKS = {
    "quotes_local_vol": partial(_vega_by_quote, "local_vol"),
    "quotes_heston": partial(_vega_by_quote, "heston"),
    "exotics": partial(jp.price_book, EXAMPLES / "exotics.csv", greeks="delta,gamma,theta"),
    "baskets": partial(jp.price_book, EXAMPLES / "baskets.csv", greeks="delta,vega", **_OF_BASKETS),
    "positions": partial(jp.risk, EXAMPLES / "positions.csv", market=EXAMPLES / "market.csv", spot_shocks=[-0.1, 0.1]),
    "pillars": partial(jp.risk_by_pillar, EXAMPLES / "curves.csv"),
}
FITS = {name: partial(fit, name) for name in ("heston_slv", "local_vol", "rough_heston", "piecewise_heston", "bates")}
FITS |= {"heston": partial(fit, "heston"), "spectral": partial(fit, "heston", engine="spectral", starts=1)}

CHECKS = {
    **{f"book/{name}": partial(table, work) for name, work in BOOKS.items()},
    **{f"fit/{name}": check for name, check in FITS.items()},
    **{f"grad/{name}": partial(reverse_pass, name) for name, case in CASES.items() if case.in_reverse},
    **{
        f"{kind}/{name}": partial(check, name)
        for name in CASES
        for kind, check in (("plain", plain_call), ("jit", under_jit))
        if kind != "jit" or CASES[name].under_jit
    },
}
