"""The implied vol of every quote in a file."""

import numpy as np
import polars as pl

from jaxpricer.calibration.quotes.smiles import Smiles
from jaxpricer.pricing.implied.statuses import REASONS, SOLVED


def vol_table(smiles: Smiles) -> pl.DataFrame:
    """One row for each quote, in order. A quote with no vol is `invalid`, and its message says why."""
    chain, style = smiles.chain, smiles.chain.quotes.style
    vols, statuses = (
        (chain.quoted_vol, np.full(len(chain.strike), SOLVED))
        if chain.vols_only
        else smiles.implied(chain.price, style, chain.rounding)
    )
    reasons = chain.faults | {f"the price is {reason}": statuses == status for status, reason in REASONS.items()}
    message = pl.coalesce(pl.when(pl.Series(rows)).then(pl.lit(reason)) for reason, rows in reasons.items())
    numbers = {
        "price": chain.price if chain.has_market else chain.quotes.table["price"],
        "forward": smiles.forwards(),
        "rate": smiles.rates()[0],
        "implied_vol": vols,
    }
    if chain.has_market:
        for name, side in (("bid_vol", chain.bid), ("ask_vol", chain.ask)):
            numbers[name] = smiles.implied(side, style, chain.rounding)[0]
    kind = pl.col("sign").replace_strict({1.0: "call", -1.0: "put"}, default=None).alias("type")
    return (
        chain.quotes.table.select(kind, "strike", "expiry", "maturity", "bid", "ask")
        .with_columns(pl.Series(name, values).fill_nan(None) for name, values in numbers.items())
        .with_columns(
            status=pl.when(message.is_null()).then(pl.lit("ok")).otherwise(pl.lit("invalid")), message=message
        )
    )
