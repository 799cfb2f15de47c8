"""An explanation's amounts as a person reads them: each cause beside the Greeks that predicted it."""

import polars as pl

# The terms of the prediction that belong to each cause.
GREEKS_OF = {
    "time": ("theta",),
    "spot": ("delta", "gamma"),
    "vol": ("vega", "vanna"),
    "rates": ("rho",),
    "dividends": ("dividend_rho",),
}


def by_cause(totals: pl.DataFrame) -> pl.DataFrame:
    """A row for each cause and one for them all, summed over some underlyings of one currency."""
    rows = [
        (
            cause,
            " and ".join(greeks).replace("_", " "),
            totals[cause].sum(),
            sum(totals[f"by_{one}"].sum() for one in greeks),
        )
        for cause, greeks in GREEKS_OF.items()
    ]
    rows.append(("all", "", totals["pnl"].sum(), totals["predicted"].sum()))
    table = pl.DataFrame(
        rows, {"cause": pl.String, "greeks": pl.String, "pnl": pl.Float64, "predicted": pl.Float64}, orient="row"
    )
    return table.with_columns(unexplained=pl.col("pnl") - pl.col("predicted"))


def headline(totals: pl.DataFrame, currency: str) -> str:
    start, end, left, gross = totals.select(pl.col("value_from", "value_to", "unexplained", "gross").sum()).row(0)
    change = f"The value went from {start:,.2f} to {end:,.2f}, a change of {end - start:+,.2f} {currency}".strip() + "."
    share = f" The Greeks leave {left:+,.2f} unexplained, which is {abs(left) / (gross or 1):.1%} of the gross change."
    return change + share * bool(gross)


def period(dates: tuple[str | None, str | None]) -> str:
    return f", {dates[0]} to {dates[1]}" if dates[0] else ""
