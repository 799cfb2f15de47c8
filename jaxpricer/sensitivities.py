"""Greeks."""

from collections.abc import Iterable

import equinox as eqx

from jaxpricer.batching.greeks import GREEKS, chosen_greeks, every_greek, parameter_columns
from jaxpricer.contracts import Contract
from jaxpricer.engines.routing import Settings
from jaxpricer.engines.spectral.grid import Grid
from jaxpricer.fields import Numeric
from jaxpricer.market import Market
from jaxpricer.models import Model
from jaxpricer.precision import for_caller
from jaxpricer.pricing import compute, flatten


class Greeks(eqx.Module):
    """A price and its derivatives, per unit of each input.

    Vega, vanna and volga are in `vol`, or in sqrt(v0). Theta is the change per year as time passes and every date comes
    nearer; `d_maturity` moves the expiry alone. `parameters` holds the derivative in each model parameter and barrier
    by book column, and each is an attribute too: `d_heston_rho` or `d_rho`, and plain `kappa` where no Greek has the
    name. A Greek that `only` left out is None, or absent from `parameters`.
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
    d_maturity: Numeric = None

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
    only: str | Iterable[str] | None = None,
) -> Greeks:
    """The price and every Greek of each option, by autodiff through the engine.

    `only` names the Greeks wanted, such as `["delta", "gamma", "theta"]`, which together cost about one price. The
    other arguments are those of `price`.

    >>> import jaxpricer as jp
    >>> option = jp.European(kind="call", strike=100.0, maturity=1.0)
    >>> round(float(jp.greeks(option, jp.BlackScholes(vol=0.2), jp.Market(spot=100.0, rate=0.05)).delta), 6)
    0.636831
    """
    family, fields = flatten(option, model, market)
    columns = parameter_columns(family)
    wanted = every_greek(columns) if only is None else chosen_greeks(only, every_greek(columns))
    found = compute(family, fields, Settings(engine, accuracy, grid, solver), wanted)
    found = for_caller({name: found[name] for name in ("price", *wanted)})
    parameters = {column: found[f"d_{column}"] for column in columns if f"d_{column}" in found}
    return Greeks(**{name: found.get(name) for name in ("price", *GREEKS, "d_maturity")}, parameters=parameters)
