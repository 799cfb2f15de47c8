"""A fit's implied vols."""

from collections.abc import Iterator

import polars as pl

from jaxpricer.io.output.terminal import Columns, block, figures, paragraph, plain
from jaxpricer.schedules import DAYS_PER_YEAR

_TERM_STRUCTURE = {
    "atm_vol": "ATM vol",
    "risk_reversal": "25d RR",
    "butterfly": "25d BF",
    "variance_strike": "variance strike",
}
_MEANINGS = (
    "Vols are in percent, and ATM is at the forward. The risk reversal (RR) is the 25-delta call's vol less the put's. "
    "The butterfly (BF) is their mean less the ATM vol."
)
_ACROSS = {"strike": "strike", "moneyness": "strike over forward", "delta": "forward delta"}


def _days(maturities: pl.Series) -> Columns:
    return {"days": [f"{round(DAYS_PER_YEAR * years, 1):g}" for years in maturities]}


def _in_percent(vols: pl.Series) -> list[str]:
    return figures(100 * vols, 0, 2)


def term_structure(table: pl.DataFrame) -> Iterator[str]:
    vols = {label: _in_percent(table[name]) for name, label in _TERM_STRUCTURE.items()}
    labels = {"expiry": plain(table["expiry"])} if "expiry" in table else {}
    yield from block({**labels, **_days(table["maturity"])}, {"forward": figures(table["forward"], 5)} | vols)
    yield from ("", *paragraph(_MEANINGS))


def _label(point: float, by: str) -> str:
    if by == "delta":
        return f"{100 * abs(point):g}{'P' if point < 0 else 'C'}"
    return f"{point:.8g}" if by == "strike" else f"{100 * point:g}%"


def grid(table: pl.DataFrame, by: str) -> Iterator[str]:
    columns = table.partition_by(by, maintain_order=True)
    yield f"Implied vols in percent, by {_ACROSS[by]}"
    vols = {_label(rows[by][0], by): _in_percent(rows["implied_vol"]) for rows in columns}
    yield from block(_days(columns[0]["maturity"]), vols)
