"""Strike-by-expiry grids, in either orientation, as one option a row."""

import re
from collections.abc import Sequence

import polars as pl

from jaxpricer.errors import InputError
from jaxpricer.io.chains.columns import MARKET_ROLES, TIME_ROLES, Chain, role_of
from jaxpricer.io.columns.cells import as_text, parse_numbers
from jaxpricer.io.columns.spelling import Spelling
from jaxpricer.io.tables.reader import Table
from jaxpricer.io.values.dates import AmbiguousDate, read_moment, read_tenor

_NUMBER = re.compile(r"\$?\d[\d.,' \u00a0]*%?|atm")
_LABEL_PREFIX = re.compile(r"^\s*(k|t|strike)\s*[=_ ]\s*", re.IGNORECASE)


def _label_kind(label: str) -> str | None:
    """`time` for a date or a tenor, `number` for what may be a strike or a time, else `None`."""
    text = _LABEL_PREFIX.sub("", label).strip().lower()
    if _NUMBER.fullmatch(text) and not re.fullmatch(r"20\d{6}|\d+\.\d+\.\d{4}", text):
        return "number"
    try:
        return "time" if read_tenor(text) is not None or read_moment(text, None) else None
    except AmbiguousDate:
        return "time"


def score_header(cells: Sequence[str]) -> int:
    """How many strikes or expiries a row has after its corner cell."""
    labels = sum(_label_kind(cell) is not None for cell in cells[1:])
    if not labels or _label_kind(cells[0]):
        return 0
    corner = role_of(cells[0])
    if corner in ("strike", *TIME_ROLES):
        return labels + 1
    return labels if labels > 1 and corner not in MARKET_ROLES else 0


def is_grid(headers: Sequence[str], rows: pl.DataFrame) -> bool:
    """Whether labels run down the side as well as along the top, which a row of some other table may mimic."""
    side = as_text(rows["0"].head(200)).drop_nulls()
    return bool(score_header(headers)) and 2 * sum(_label_kind(label) is not None for label in side) > len(side)


def melt_grid(table: Table, rows: pl.DataFrame, spelling: Spelling, spot: float | None) -> Chain:
    """A row for each filled cell. The cells are implied vols, unless a title calls them call or put prices."""
    headers = table.headers
    across = {str(at): _LABEL_PREFIX.sub("", header) for at, header in enumerate(headers) if at and _label_kind(header)}
    market = {
        role: at for at, header in enumerate(headers) if at and (role := role_of(header)) in ("date", *MARKET_ROLES)
    }
    down = as_text(rows["0"])
    # A corner such as "Strike \ Days" names the rows first.
    corner = [role for word in [headers[0], *re.split(r"[\W_]+", headers[0])] if (role := role_of(word))]
    labels, notes = pl.Series([*across.values()]), []
    if (strikes_down := _labels_say_strikes_run_down(table.name, corner, down, labels)) is None:
        if spot is None:
            raise InputError(f"{table.name} is a grid that does not say which way its strikes run; give --spot")
        strikes_down = _distance_from(spot, down, spelling) < _distance_from(spot, labels, spelling)
        notes.append(f"The {'rows' if strikes_down else 'columns'} were taken for strikes, being nearer the spot.")

    titles = " ".join([headers[0], *(cell for row in table.titles for cell in row if cell)]).lower()
    priced = re.search(r"\b(call|put)s?[ _]+(option )?(price|premi)", titles)
    quote = "price" if priced else "implied_vol"
    time = next((role for role in corner if role in ("years", "days")), "term")
    down_role, across_role = ("strike", time) if strikes_down else (time, "strike")
    shared = rows.select(down.alias(down_role), **{role: str(at) for role, at in market.items()})
    side = pl.lit(priced and (1.0 if priced[1] == "call" else -1.0), pl.Float64)
    parts = [
        shared.with_columns(pl.lit(label).alias(across_role), rows[at].alias(quote), side=side)
        for at, label in across.items()
    ]
    cells = pl.concat(parts, how="vertical_relaxed")
    cells = cells.filter(as_text(cells[quote]).is_not_null()).with_columns(
        pl.col("strike").str.replace("(?i)^ *atm *$", "100%")
    )
    notes.append(f"The table was read as a grid of {'prices' if priced else 'implied vols'}.")
    names = {"strike": "strike", time: "expiry", quote: quote} | {role: headers[at] for role, at in market.items()}
    return Chain(cells, names, notes)


def _labels_say_strikes_run_down(name: str, corner: list[str], down: pl.Series, across: pl.Series) -> bool | None:
    """`None` if neither the labels nor the corner cell say which axis has the strikes."""
    kinds_down, kinds_across = ({*map(_label_kind, labels.drop_nulls())} for labels in (down, across))
    if "time" in kinds_down & kinds_across and "number" not in kinds_down | kinds_across:
        raise InputError(f"{name} has dates or tenors along both sides and no strikes, so it is not a grid of quotes")
    if "time" in kinds_down | kinds_across:
        return "time" in kinds_across
    if axes := [role for role in corner if role in ("strike", *TIME_ROLES)]:
        return axes[0] == "strike"
    if down.str.contains("%").any():
        return True
    return False if across.str.contains("%").any() else None


def _distance_from(spot: float, labels: pl.Series, spelling: Spelling) -> float:
    """The median absolute log-moneyness that the labels would have as strikes."""
    strikes = pl.lit(parse_numbers(labels, spelling)["value"])
    return pl.select((strikes / spot).log().abs().median().fill_null(float("inf"))).item()
