"""Each row's spot and carry, as its kind of underlying has them: a stock, an index, a future or a currency."""

import numpy as np
import polars as pl

from jaxpricer import curves
from jaxpricer.io.books.markets import keys_of
from jaxpricer.io.columns.curves import Curves, curve_column
from jaxpricer.io.values.futures import VOLATILITY_INDEXES
from jaxpricer.portfolio.markets.assets import Asset
from jaxpricer.portfolio.markets.snapshot import MARKET_OF, Snapshot

IS_FUTURE = pl.col("underlying_type").eq_missing("future")
EXPIRES = pl.col("maturity").is_not_null() & pl.col("style").ne_missing("perpetual")
IS_OPTION = pl.col("line").is_null()
_YIELD = pl.col("dividend_yield")
_HAS_CASH = (pl.col("dividend_times").list.len() > 0).fill_null(False)
_CARRY = ("dividend_yield", curve_column("dividend_yield"), "dividend_times", "dividend_amounts")
# A forward and a yield agree if they are within this share of the forward.
_SAME_FORWARD = 1e-3
# Each fixed-point iteration multiplies the error in the yield by about dividends / spot.
_YIELD_ROUNDS = 20
_NO_FUTURE = (
    "the option is on a future, whose price is not known; give it in a forward column, in the market file by expiry "
    "or by contract, or by a fit, or hold a call and a put of one strike with marks"
)


def with_fault(values: pl.DataFrame, rows: pl.Expr | pl.Series, fault: pl.Expr | str) -> pl.DataFrame:
    """Give these rows the message `fault`, unless they already have a message."""
    text = pl.lit(fault) if isinstance(fault, str) else fault
    return values.with_columns(pl.col("message").fill_null(pl.when(rows).then(text)))


def zero_rates(values: pl.DataFrame, snapshot: Snapshot, column: str = "rate") -> np.ndarray:
    """Each row's rate or yield to its maturity: its own, or its fit's, or 0."""
    rates, maturity = values[column].to_numpy().copy(), values["maturity"].fill_null(0.0).clip(0.0).to_numpy()
    texts = values[curve_column(column)]
    if len(rows := texts.is_not_null().arg_true().to_numpy()):
        rates[rows] = curves.averaged(Curves.of(texts).of_rows(rows), "zero_rate", maturity[rows])
    for asset, served in snapshot.with_rows(values):
        rows = (served & values[column].is_null()).to_numpy()
        rates[rows] = curves.averaged(asset.carry[column], "zero_rate", maturity[rows])
    return np.nan_to_num(rates)


def _on_vol_index(values: pl.DataFrame) -> pl.Expr:
    return IS_OPTION & keys_of(values["underlying"]).is_in(VOLATILITY_INDEXES).fill_null(False)


def futures_by_parity(values: pl.DataFrame, snapshot: Snapshot) -> pl.DataFrame:
    """Imply `Snapshot.futures` from marks by put-call parity: call - put = discount * (future - strike)."""
    is_plain = pl.col("type").is_in(["call", "put"]) & pl.all_horizontal(pl.col("^barrier_(lower|upper)$").is_null())
    marked = values.filter(
        _on_vol_index(values) | IS_FUTURE, is_plain, EXPIRES, pl.col("mark") > 0, pl.col("message").is_null()
    )
    if marked.is_empty():
        return snapshot.futures
    marked = snapshot.with_markets(marked).with_columns(key=keys_of(marked["underlying"]))
    growth = np.exp(zero_rates(marked, snapshot) * marked["maturity"].to_numpy())
    sides = marked.with_columns(grown=pl.col("mark") * pl.col("sign") * growth)
    sides = sides.group_by("key", "maturity", "strike", "sign").agg(pl.col("grown").mean())
    pairs = sides.group_by("key", "maturity", "strike").agg(pl.col("grown").sum(), pl.len()).filter(len=2)
    return pairs.group_by("key", "maturity").agg(future=(pl.col("strike") + pl.col("grown")).median())


def with_spots(values: pl.DataFrame, snapshot: Snapshot) -> pl.DataFrame:
    """A future's price is its spot, and it has no carry of its own. A forward with no spot is a future's price."""
    on_vol = _on_vol_index(values)
    # Options on a vol index are on its futures, so the index is no spot unless the row has a future's zero carry.
    is_price = IS_FUTURE | (pl.col("rate") == _YIELD).fill_null(False)
    values = values.with_columns(
        spot=pl.when(is_price | ~on_vol).then("spot"),
        underlying_type=pl.when(on_vol).then(pl.lit("future")).otherwise("underlying_type"),
    )
    for asset, rows in snapshot.with_rows(values):
        if asset.spot is not None:
            maturity = values["maturity"].fill_null(0.0).to_numpy()
            # Futures follow no carry, so those beyond the fit's are not known.
            is_known = asset.has_flat_forwards | ~asset.beyond_expiries(maturity)
            futures = pl.Series(np.where(is_known, asset.forwards(maturity), np.nan), nan_to_null=True)
            price = pl.when(IS_FUTURE).then(futures).otherwise(asset.spot)
            values = values.with_columns(pl.col("spot").fill_null(pl.when(rows).then(price)))
    if not values.select((IS_FUTURE | pl.col("forward").is_not_null()).any()).item():
        return values

    wanted = values.select("maturity", key=keys_of(values["underlying"]))
    implied = wanted.join(snapshot.futures, on=["key", "maturity"], how="left", maintain_order="left")["future"]
    is_future = IS_OPTION & (IS_FUTURE | (pl.col("spot").is_null() & pl.col("forward").is_not_null()))
    values = values.with_columns(
        pl.when(~is_future).then(pl.col("forward", *_CARRY)),
        spot=pl.when(is_future).then(pl.coalesce("forward", "spot", implied)).otherwise("spot"),
        underlying_type=pl.when(is_future).then(pl.lit("future")).otherwise("underlying_type"),
    )
    return with_fault(values, IS_FUTURE & pl.col("spot").is_null(), _NO_FUTURE)


def with_carry(values: pl.DataFrame, snapshot: Snapshot, flat: bool) -> pl.DataFrame:
    """Fill in rates, yields and dividends. Cells stay empty where a row takes a fit's whole curve, unless `flat`."""
    has_carry = IS_FUTURE | _YIELD.is_not_null() | pl.col("forward").is_not_null()
    unlisted = "the market file has no forward of {} for this expiry; list its forwards by expiry"
    values = with_fault(values, pl.col("needs_forward") & ~has_carry, pl.format(unlisted, "underlying"))
    is_currency = pl.col("underlying_type").eq_missing("currency") & pl.col(MARKET_OF).is_null()
    values = with_fault(values, is_currency & ~has_carry, "foreign_rate is empty; fill it, or give --foreign-rate")
    if values["forward"].count():
        values = _with_yields_of_forwards(values, snapshot)
    for asset, rows in snapshot.with_rows(values):
        values = _with_carry_of(values, snapshot, asset, rows, flat)
    return values


def _with_yields_of_forwards(values: pl.DataFrame, snapshot: Snapshot) -> pl.DataFrame:
    rates, stated = (pl.Series(zero_rates(values, snapshot, column)) for column in ("rate", "dividend_yield"))
    has_forward, maturity = pl.col("forward").is_not_null(), pl.col("maturity")
    implied = rates - (pl.col("forward") / pl.col("spot")).log() / maturity
    differ = _YIELD.is_not_null() & (((implied - stated) * maturity).abs() > _SAME_FORWARD)
    values = with_fault(values, differ, "forward is not what the spot, the rate and the yield give; keep one of them")
    values = with_fault(values, has_forward & _HAS_CASH, "forward and dividends are both filled; keep one of them")
    values = with_fault(values, has_forward & ~EXPIRES, "forward is filled, but the option has no expiry")
    return values.with_columns(_YIELD.fill_null(pl.when(maturity > 0).then(implied)))


def _with_carry_of(values: pl.DataFrame, snapshot: Snapshot, asset: Asset, rows: pl.Series, flat: bool) -> pl.DataFrame:
    # The fit's yield is net of its dividends, so a row takes both or neither: its own yield may include them.
    takes_yield = _YIELD.is_null() & ~IS_FUTURE & rows
    if asset.fit.dividends:
        values = values.with_columns(
            pl.col(name).fill_null(pl.when(takes_yield & EXPIRES).then(pl.lit(entries, pl.List(pl.Float64))))
            for name, entries in zip(("dividend_times", "dividend_amounts"), asset.dividends, strict=True)
        )
    elif len(paying := values.select(takes_yield & EXPIRES & _HAS_CASH).to_series().arg_true()):
        residual = _yields_besides_cash(values[paying], snapshot)
        values = values.with_columns(values["dividend_yield"].clone().scatter(paying, residual))
    # A perpetual takes neither curves nor cash dividends, so its flat rates are those of the forwards alone.
    is_flat = ~EXPIRES | (flat and not asset.fit.dividends)
    if values.select((is_flat & rows).any()).item():
        rate, dividend_yield = asset.flat_rates(values["maturity"].fill_null(np.inf).to_numpy())
        values = values.with_columns(
            pl.col("rate").fill_null(pl.when(is_flat & rows).then(pl.Series(rate))),
            _YIELD.fill_null(pl.when(is_flat & takes_yield).then(pl.Series(dividend_yield))),
        )
    return values


def _yields_besides_cash(values: pl.DataFrame, snapshot: Snapshot) -> np.ndarray:
    """The fit's yield includes its dividends, so find the residual yield for rows that list their own."""
    whole = zero_rates(values, snapshot, "dividend_yield")
    maturity, spot = (values[column].to_numpy() for column in ("maturity", "spot"))
    lists = ["dividend_times", "dividend_amounts"]
    paid = values.select(lists).with_row_index().explode(lists)
    row, time, amount = (column.to_numpy() for column in paid)
    amount = np.where((time > 0) & (time <= maturity[row]), amount, 0.0)
    rate, residual = zero_rates(values[row].with_columns(maturity=pl.Series(time)), snapshot), whole
    with np.errstate(invalid="ignore", divide="ignore"):
        for _ in range(_YIELD_ROUNDS):
            cash = np.bincount(row, amount * np.exp((residual[row] - rate) * time), len(values))
            residual = np.where(cash > 0, whole + np.log1p(-cash / spot) / maturity, whole)
    return residual
