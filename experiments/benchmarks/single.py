"""One Heston option on a grid, against QuantLib's finite differences."""

import QuantLib as ql

import jaxpricer as jp
from experiments.benchmarks import peers
from experiments.benchmarks.harness import by_accuracy, measure

PARAMETERS = (0.04, 1.5, 0.04, 0.5, -0.7)
MODEL = jp.Heston(*PARAMETERS)


def race(option, rate, value, build, grids):
    """`build` makes QuantLib's option for a model and a grid of (time, spot, variance) points."""
    market, model = jp.Market(spot=100.0, rate=rate), peers.heston(PARAMETERS, peers.flat(rate))

    def error(price):
        return abs(price.item() - value) / 100

    entries = by_accuracy(lambda level: jp.price(option, MODEL, market, engine="spectral", accuracy=level), error)
    entries += [
        measure(
            "jaxpricer",
            f"standard, {label}",
            lambda only=only: jp.greeks(option, MODEL, market, engine="spectral", only=only).price,
            error,
        )
        for label, only in (("all Greeks", None), ("the Greeks delta, gamma and theta", "delta,gamma,theta"))
    ]
    return entries + [
        measure("QuantLib", str(grid), peers.prices([build(model, grid)]), error, budget=4) for grid in grids
    ]


def european():
    """Heston put by PDE"""
    exact = peers.vanilla(100, 365, ql.ExponentialFittingHestonEngine(peers.heston(PARAMETERS, peers.flat(0)))).NPV()
    option, grids = jp.European(kind="put", strike=100.0, maturity=1.0), [(200, 400, 200), (100, 200, 50), (25, 50, 25)]
    return race(
        option, 0.0, exact, lambda model, grid: peers.vanilla(100, 365, ql.FdHestonVanillaEngine(model, *grid)), grids
    )


def barrier():
    """Heston up-and-out call"""
    option, grids = (
        jp.Barrier(kind="call", strike=100.0, maturity=1.0, upper=125.0),
        [(200, 400, 200), (100, 200, 50), (25, 50, 25)],
    )
    return race(
        option,
        0.03,
        5.4434,
        lambda model, grid: peers.up_and_out_call(100.0, 125.0, 365, ql.FdHestonBarrierEngine(model, *grid)),
        grids,
    )


def american():
    """Heston American put"""
    option, grids = jp.American(kind="put", strike=100.0, maturity=1.0), [(400, 400, 100), (100, 200, 50), (25, 50, 25)]
    return race(
        option,
        0.05,
        5.6826,
        lambda model, grid: peers.vanilla(100, 365, ql.FdHestonVanillaEngine(model, *grid), True),
        grids,
    )
