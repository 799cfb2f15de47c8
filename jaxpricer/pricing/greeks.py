"""Greeks."""

from collections.abc import Iterable

import equinox as eqx

from jaxpricer.arrays import Floats
from jaxpricer.basket import Basket
from jaxpricer.batching.greeks import GREEKS, chosen_greeks, columns_by_name, every_greek, parameter_columns
from jaxpricer.batching.sampling_errors import error_column
from jaxpricer.contracts import Contract
from jaxpricer.engines import Grid, Settings
from jaxpricer.market import Market
from jaxpricer.precision import for_caller
from jaxpricer.pricing.call import Models, checked
from jaxpricer.pricing.price import compute


class Greeks(eqx.Module):
    """A price and its derivatives, per unit of each input.

    A Greek that `only` left out is None, or absent from `parameters`. On a `Basket`, delta, gamma, vega, vanna, volga
    and dividend_rho have a last axis for the assets, and `d_correlation` moves every pair's correlation together.

    Attributes:
        price: V.
        delta, gamma: dV/dS and d2V/dS2.
        vega, vanna, volga: dV/ds, d2V/dS ds and d2V/ds2, where s is `vol`, or the root of today's variance.
        theta: The change in V per year as time passes, and every date comes nearer.
        rho, dividend_rho: dV/dr and dV/dq.
        parameters: The derivative in each model parameter and barrier, by book column. Each is an attribute too:
            `d_heston_rho`, or `d_rho`.
        d_maturity: dV/dT, which moves the expiry alone.
        errors: If the options were simulated, the estimated error of each Greek by its name. Empty under a trace.
    """

    price: Floats
    delta: Floats
    gamma: Floats
    vega: Floats
    theta: Floats
    rho: Floats
    vanna: Floats
    volga: Floats
    dividend_rho: Floats
    parameters: dict[str, Floats]
    d_maturity: Floats = None  # type: ignore[assignment]
    # The Python name and the column of each parameter.
    _names: tuple[tuple[str, str], ...] = eqx.field(static=True, default=(), repr=False)
    errors: dict[str, Floats] = eqx.field(default_factory=dict)

    def __getattr__(self, name: str) -> Floats:
        wanted = name.removeprefix("d_")
        for column, value in vars(self).get("parameters", {}).items():
            if wanted != name and (wanted == column or (wanted, column) in vars(self)["_names"]):
                return value
        raise AttributeError(f"these Greeks have no {name!r}")


def greeks(
    option: Contract,
    model: Models,
    market: Market | Basket,
    *,
    engine: str = "auto",
    accuracy: str = "standard",
    grid: Grid | None = None,
    solver: str = "reduced",
    only: str | Iterable[str] | None = None,
) -> Greeks:
    """The price and every Greek of each option, by autodiff through the engine.

    Args:
        option, model, market, engine, accuracy, grid, solver: As for `price`.
        only: The Greeks wanted, such as `["delta", "gamma", "theta"]`, which together cost about one price.

    Returns:
        `Greeks`, which defines each. For a derivative in any other field, use `jax.grad` of `price`.

    >>> import jaxpricer as jp
    >>> option = jp.European(kind="call", strike=100.0, maturity=1.0)
    >>> round(float(jp.greeks(option, jp.BlackScholes(vol=0.2), jp.Market(spot=100.0, rate=0.05)).delta), 6)
    0.636831
    """
    call = checked(option, model, market)
    columns = parameter_columns(call.family)
    wanted = every_greek(columns) if only is None else chosen_greeks(only, every_greek(columns), call.family.models)
    values = compute(call, Settings(engine, accuracy, grid, solver), wanted)
    errors = for_caller({name: values[error_column(name)] for name in wanted if error_column(name) in values})
    values = for_caller({name: values[name] for name in ("price", *wanted)})
    parameters = {column: values[f"d_{column}"] for column in columns if f"d_{column}" in values}
    named = {name: values.get(name) for name in ("price", *GREEKS, "d_maturity")}
    # Only those present, so that Greeks with the same parameters are the same kind of pytree under any model.
    names = tuple(
        (name, column) for name, column in columns_by_name(call.family.models).items() if column in parameters
    )
    return Greeks(**named, parameters=parameters, errors=errors, _names=names)
