"""A chain's spot and forwards, and its strikes and prices in the same units as them."""

import polars as pl

from jaxpricer.errors import InputError
from jaxpricer.io.chains.columns import PRICE_ROLES
from jaxpricer.io.chains.quotes import SAME_SPOT
from jaxpricer.io.columns import cells, schedules
from jaxpricer.io.columns.spelling import Spelling
from jaxpricer.io.values.clock import Moment

_SCALES = {100: "hundredths", 1000: "thousandths", 10_000: "ten-thousandths"}
_LEAST_SCALED_STRIKE = 10.0  # strikes in such units are all at least this many times the spot
_NEAR_THE_SPOT = 3.0  # once they are rescaled, their median is within this factor of the spot
_CHEAPEST_COIN = 500.0  # options on cheaper coins are quoted in currency


def add_market(
    name: str, rows: pl.DataFrame, spot: float | None, title_spot: float | None, venue: str | None, notes: list[str]
) -> tuple[pl.DataFrame, float | None]:
    """Settle the spot, the forwards and the units. Rows keep their own `spot` only if it varies and none is given."""
    rows = rows.with_columns(pl.when(pl.col(c) > 0).then(c) for c in ("spot", "underlying_price", "forward"))
    if venue == "crypto" and rows["underlying_price"].count():
        rows = rows.with_columns(pl.coalesce("forward", "underlying_price"), underlying_price=None)
        notes.append("The underlying price of a crypto option was taken as the forward to its expiry.")
    rows = rows.with_columns(pl.coalesce("spot", "underlying_price", "underlying_mid"))
    spot = spot or title_spot
    low, middle, high = rows.select(low=pl.min("spot"), middle=pl.median("spot"), high=pl.max("spot")).row(0)
    if spot or low == high:
        rows = rows.drop("spot")
    elif high > (1 + SAME_SPOT) * low:
        notes.append(f"The spot varies from {low:g} to {high:g} in the file, and each quote has its own.")
    spot = spot or middle
    if spot is None and (rows["forward"].count() == 0 or rows["relative"].any()):
        raise InputError(f"{name} does not give the price of the underlying; give --spot")
    level = pl.coalesce(pl.col("^spot$"), pl.lit(spot, pl.Float64))
    if rows["relative"].any():
        rows = rows.with_columns(pl.col("strike") * pl.when("relative").then(level).otherwise(1.0))
        notes.append("Strikes given as percentages were taken as percentages of the spot.")
    if venue:  # exchanges write zero for "never traded" and for "no implied vol"
        rows = rows.with_columns(pl.col("last", "implied_vol").replace(0.0, None))
    forward = pl.coalesce("forward", level)
    rows = _in_currency(rows, forward, notes) if venue == "crypto" else rows
    return _unscaled(rows, forward, notes), None if spot is None else float(spot)


def _in_currency(rows: pl.DataFrame, forward: pl.Expr, notes: list[str]) -> pl.DataFrame:
    """Convert each column of prices in coin. Sizes tell them apart, since one file may hold both kinds."""
    # In currency, the options on an expensive coin would cost far more than this.
    cheap = pl.col(PRICE_ROLES).quantile(0.75) < cells.DEAREST_IN_COIN
    small = rows.select(cheap & (forward.median() > _CHEAPEST_COIN))
    in_coin = [role for role in PRICE_ROLES if small[role].item()]
    if in_coin:
        notes.append(f"Prices in coin were converted at {'each forward' if rows['forward'].count() else 'the spot'}.")
    return rows.with_columns(pl.col(role) * forward for role in in_coin)


def _unscaled(rows: pl.DataFrame, forward: pl.Expr, notes: list[str]) -> pl.DataFrame:
    """Some vendors store strikes in thousandths. The prices must bear that out, or else the spot is what is wrong."""
    strike = pl.col("strike")
    ratio = (strike / forward).filter(strike > 0)
    least, typical, whole = rows.select(least=ratio.min(), typical=ratio.median(), whole=(strike % 1 == 0).all()).row(0)
    if not least or least < _LEAST_SCALED_STRIKE or not whole:
        return rows
    for scale, unit in _SCALES.items():
        dearest = pl.when(pl.col("sign") > 0).then(forward).otherwise(strike / scale)
        too_dear = rows.select((pl.coalesce(PRICE_ROLES) > 1.1 * dearest).mean()).item() or 0.0
        if 1 / _NEAR_THE_SPOT < typical / scale < _NEAR_THE_SPOT and too_dear < 0.1:
            notes.append(f"The strikes are about {scale:,} times the spot, and were read as {unit}.")
            return rows.with_columns(strike=pl.Series(rows["strike"].to_numpy() / scale))
    return rows


def add_dividends(
    name: str, rows: pl.DataFrame, spelling: Spelling, now: Moment | None, notes: list[str]
) -> pl.DataFrame:
    """Each quote's cash dividends, as `dividend_times` and `dividend_amounts`, if any quote has some."""
    text = rows["dividends"]
    if not text.str.contains(":").any():
        if text.str.contains("[1-9]").any():
            notes.append("The dividends column was not used, since its cells are not time:amount.")
        return rows
    parsed = schedules.parse_dividends(text, spelling, now)
    for problem in parsed["problem"].drop_nulls().head(1):
        raise InputError(f"{name}: dividends: {problem}")
    rows = rows.with_columns(**schedules.split_dividends(pl.lit(parsed["value"])))
    if (rows["dividend_amounts"].list.min() < 0).any():
        raise InputError(f"{name}: dividends must not be negative")
    return rows
