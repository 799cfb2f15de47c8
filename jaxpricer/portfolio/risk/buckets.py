"""Vega in buckets by tenor and delta."""

import math

import numpy as np
import polars as pl

TENORS = {"1W": 7 / 365, "1M": 1 / 12, "3M": 0.25, "6M": 0.5, "1Y": 1.0, "2Y": 2.0, "5Y": 5.0, "10Y": 10.0}
# Each with the forward delta of the put at that strike, without its sign.
DELTAS = {"10P": 0.1, "25P": 0.25, "ATM": 0.5, "25C": 0.75, "10C": 0.9}
NO_BUCKETS = pl.DataFrame(schema={"key": pl.String, "tenor": pl.String, "delta": pl.String, "vega": pl.Float64})


def _shares(values: np.ndarray, buckets: dict[str, float]) -> np.ndarray:
    """As (value, bucket). Each value is split linearly between its two neighbours, so no vega jumps as time passes."""
    return np.stack([np.interp(values, [*buckets.values()], unit) for unit in np.eye(len(buckets))], axis=1)


def in_buckets(
    key: str | None, maturity: np.ndarray, moneyness: np.ndarray, vol: np.ndarray, vega: np.ndarray
) -> pl.DataFrame:
    """The vegas of one underlying's options, summed in every bucket. `moneyness` is ln(forward / strike)."""
    std_dev = np.maximum(vol * np.sqrt(maturity), 1e-12)
    put_delta = np.vectorize(math.erfc, otypes=[float])((moneyness / std_dev + std_dev / 2) / math.sqrt(2)) / 2
    totals = (_shares(maturity, TENORS) * vega[:, None]).T @ _shares(put_delta, DELTAS)
    labels = {"tenor": np.repeat([*TENORS], len(DELTAS)), "delta": np.tile([*DELTAS], len(TENORS))}
    return pl.DataFrame({"key": [key] * totals.size, **labels, "vega": totals.ravel()}, NO_BUCKETS.schema)


def by_tenor(buckets: pl.DataFrame) -> pl.DataFrame:
    """One underlying's `vega_point` with a column for each delta, and with totals. Empty tenors are left out."""
    table = buckets.pivot("delta", index="tenor", values="vega_point", aggregate_function="sum")
    table = table.filter(pl.any_horizontal(pl.col(*DELTAS) != 0)).with_columns(all=pl.sum_horizontal(*DELTAS))
    return pl.concat([table, table.select(pl.lit("all").alias("tenor"), pl.exclude("tenor").sum())])
