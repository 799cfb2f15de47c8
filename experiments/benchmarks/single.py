"""One Heston option on a grid, against QuantLib's finite differences."""

import itertools
import math
from collections.abc import Callable
from dataclasses import dataclass

import QuantLib as ql

import jaxpricer as jp
from experiments.benchmarks import peers
from experiments.benchmarks.harness import by_accuracy, measure

PARAMETERS = (0.04, 1.5, 0.04, 0.5, -0.7)
MODEL = jp.Heston(*PARAMETERS)
LOOSE_ERROR = 1e-4
# QuantLib's grids, of (time, spot, variance) points, from the cheapest.
_GRIDS = sorted(
    itertools.product((10, 20, 40, 80, 160, 320), (25, 50, 100, 200, 400, 800), (10, 15, 25, 50, 70, 100)),
    key=math.prod,
)


@dataclass(frozen=True)
class Single:
    option: object
    rate: float
    value: float
    build: Callable  # QuantLib's option, for its model and a grid

    @property
    def call(self):
        return self.option, MODEL, jp.Market(spot=100.0, rate=self.rate)

    def error(self, price):
        return abs(price.item() - self.value) / 100

    def price(self, accuracy):
        return jp.price(*self.call, engine="spectral", accuracy=accuracy)

    def by_peer(self, grid, budget=4):
        option = self.build(peers.heston(PARAMETERS, peers.flat(self.rate)), grid)
        return measure("QuantLib", str(grid), peers.prices([option]), self.error, budget=budget)

    def with_greeks(self, label, only):
        def price():
            return jp.greeks(*self.call, engine="spectral", only=only).price

        return measure("jaxpricer", f"standard, {label}", price, self.error)

    def race(self, finest):
        return [
            *by_accuracy(self.price, self.error),
            self.with_greeks("all Greeks", None),
            self.with_greeks("the Greeks delta, gamma and theta", "delta,gamma,theta"),
            *map(self.by_peer, (finest, (100, 200, 50), (25, 50, 25))),
        ]


PUT = Single(
    jp.European(kind="put", strike=100.0, maturity=1.0),
    0.0,
    peers.vanilla(100, 365, ql.ExponentialFittingHestonEngine(peers.heston(PARAMETERS, peers.flat(0)))).NPV(),
    lambda model, grid: peers.vanilla(100, 365, ql.FdHestonVanillaEngine(model, *grid)),
)
UP_AND_OUT = Single(
    jp.Barrier(kind="call", strike=100.0, maturity=1.0, upper=125.0),
    0.03,
    5.4434,
    lambda model, grid: peers.barrier(100.0, 125.0, 365, ql.FdHestonBarrierEngine(model, *grid)),
)
AMERICAN_PUT = Single(
    jp.American(kind="put", strike=100.0, maturity=1.0),
    0.05,
    5.6826,
    lambda model, grid: peers.vanilla(100, 365, ql.FdHestonVanillaEngine(model, *grid), True),
)


def european():
    """Heston put by PDE"""
    return PUT.race((200, 400, 200))


def barrier():
    """Heston up-and-out call"""
    return UP_AND_OUT.race((200, 400, 200))


def american():
    """Heston American put"""
    return AMERICAN_PUT.race((400, 400, 100))


def loose_error():
    """Each side at its cheapest setting that is within `LOOSE_ERROR`. QuantLib is told the answer, and we are not."""
    print(f"| Option | jaxpricer at `fast` | Error | QuantLib | Its grid | Error | Ratio |\n{'|---' * 7}|")
    for name, single in (("Put", PUT), ("Up-and-out call", UP_AND_OUT), ("American put", AMERICAN_PUT)):
        ours = measure("jaxpricer", "fast", lambda single=single: single.price("fast"), single.error)
        assert ours.error < LOOSE_ERROR
        grid = next((grid for grid in _GRIDS if single.by_peer(grid, budget=0).error < LOOSE_ERROR), _GRIDS[-1])
        peer = single.by_peer(grid)
        cells = [f"{1e3 * ours.seconds:.1f} ms", f"{ours.error:.1e}", f"{1e3 * peer.seconds:,.1f} ms", peer.setting]
        print(f"| {name} | {' | '.join(cells)} | {peer.error:.1e} | {peer.seconds / ours.seconds:.3g} |", flush=True)
