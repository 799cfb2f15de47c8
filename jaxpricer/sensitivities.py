"""Greeks."""

import equinox as eqx

from jaxpricer.batching.outputs import GREEKS
from jaxpricer.contracts import Contract
from jaxpricer.engines.routing import Settings
from jaxpricer.engines.spectral.grid import Grid
from jaxpricer.fields import Numeric
from jaxpricer.market import Market
from jaxpricer.models import Model
from jaxpricer.pricing import compute


class Greeks(eqx.Module):
    """A price and its derivatives, per unit of each input.

    Vega, vanna and volga are in `vol`, or in sqrt(v0). Theta is minus the derivative in maturity. `parameters` holds
    the derivative in each model parameter and barrier by book column, and each is an attribute too: `d_heston_rho` or
    `d_rho`, and plain `kappa` where no Greek has the name.
    """

    price: Numeric
    delta: Numeric
    gamma: Numeric
    vega: Numeric
    theta: Numeric
    rho: Numeric
    vanna: Numeric
    volga: Numeric
    dividend_rho: Numeric
    parameters: dict[str, Numeric]

    def __getattr__(self, name: str) -> Numeric:
        wanted = name.removeprefix("d_")
        for column, value in vars(self).get("parameters", {}).items():
            if wanted in (column, column.removeprefix("heston_").removeprefix("barrier_")):
                return value
        raise AttributeError(f"these Greeks have no {name!r}")


def greeks(
    option: Contract,
    model: Model,
    market: Market,
    *,
    engine: str = "auto",
    accuracy: str = "standard",
    grid: Grid | None = None,
    solver: str = "reduced",
) -> Greeks:
    """The price and every Greek of each option, by autodiff through the engine. The arguments are those of `price`.

    >>> import jaxpricer as jp
    >>> option = jp.European(kind="call", strike=100.0, maturity=1.0)
    >>> round(float(jp.greeks(option, jp.BlackScholes(vol=0.2), jp.Market(spot=100.0, rate=0.05)).delta), 6)
    0.636831
    """
    found = compute(option, model, market, Settings(engine, accuracy, grid, solver), greeks=True)
    parameters = {name.removeprefix("d_"): value for name, value in found.items() if name.startswith("d_")}
    return Greeks(**{name: found[name] for name in ("price", *GREEKS)}, parameters=parameters)
