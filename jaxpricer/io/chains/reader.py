"""Option chains and volatility tables, read by what their columns mean and not by who made them."""

import datetime as dt
import math
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

import polars as pl

from jaxpricer.errors import InputError
from jaxpricer.io.chains import columns, grids, market, maturities, underlyings
from jaxpricer.io.chains.columns import PRICE_ROLES, TIME_ROLES, Chain
from jaxpricer.io.chains.quotes import COLUMNS, OPTIONAL_COLUMNS, DividendSchedule, Quotes
from jaxpricer.io.chains.refusals import refuse_other_layouts, refuse_unread_terms
from jaxpricer.io.chains.sections import HEADINGS, Sections, read_sections
from jaxpricer.io.chains.values import ChainValues
from jaxpricer.io.columns import cells
from jaxpricer.io.columns.spelling import Spelling, infer_spelling
from jaxpricer.io.columns.titles import Titles, read_titles, stamp_among
from jaxpricer.io.rates.flags import is_table
from jaxpricer.io.tables.delimited import RAGGED
from jaxpricer.io.tables.options import DEFAULT_OPTIONS, MAX_COLUMNS, ReadOptions
from jaxpricer.io.tables.reader import Subject, open_table
from jaxpricer.io.values.clock import Moment
from jaxpricer.io.values.dates import dates_in_name

_SAMPLE_ROWS = 10_000
_WANTED = "a strike or an option symbol, and a bid, ask, price or implied vol"
_IS_REPEATED = pl.struct("sign", "strike", "expires", "morning").is_duplicated()


def _score_header(row: Sequence[str]) -> int:
    """Named columns outrank any grid, whose header looks much like a row of data."""
    named = columns.score_header(row)
    return MAX_COLUMNS + 1 + named if named else grids.score_header(row)


_SUBJECT = Subject(_WANTED, _score_header, columns.is_optional, refuse=refuse_other_layouts)


def read_quotes(
    source: Any,
    *,
    date: dt.date | str | None = None,
    spot: float | None = None,
    rate: Any = None,
    dividend_yield: Any = None,
    style: str | None = None,
    options: ReadOptions = DEFAULT_OPTIONS,
    expiry: dt.date | str | None = None,
    dividends: Any = None,
    rate_kind: str | None = None,
    rate_unit: str | None = None,
) -> Quotes:
    """Read a chain as an exchange, a broker or a vendor gives it, or a plain table or grid of prices or implied vols.

    Args:
        source: The path of a text, JSON, .xlsx or Parquet file, or a polars or pandas frame.
        date: The quote date, perhaps with a time. Like `spot`, `rate`, `dividend_yield` and `style`, it overrides
            the file.
        rate: A number, a `Curve`, a text such as `0.5:4%|2:5%`, or what `read_rates` reads, for the quote date.
        dividend_yield: A number, a `Curve` or such a text. With `dividends`, it is what is paid besides them.
        style: `european` or `american`.
        expiry: The expiry of a file that names none, or the one to keep of a file that does.
        dividends: Cash dividends: (years or ex-date, amount) pairs, a text such as `2027-03-19:0.5|2027-06-18:0.5`, or
            a file or frame of ex-dates and amounts. They replace a column of dividends in the chain.
        rate_kind: The `kind` of `read_rates`.
        rate_unit: As in `ReadOptions`.

    Raises:
        InputError: The file is unusable, or lacks something that the message says how to supply.

    >>> import jaxpricer as jp, polars as pl
    >>> table = pl.DataFrame({"strike": [90.0, 100.0, 110.0], "maturity": 1.0, "implied_vol": 0.25})
    >>> quotes = jp.read_quotes(table, spot=100.0, rate=0.03)
    >>> len(quotes.table), quotes.spot
    (3, 100.0)
    """
    if spot is not None and not 0 < spot < math.inf:
        raise InputError(f"--spot must be a positive number, not {spot}")
    if style is not None and cells.STYLES.get(style.strip().lower()) not in ("european", "american"):
        raise InputError(f"--style must be european or american for quotes, not {style!r}")
    if rate_kind and not is_table(rate):
        raise InputError("--rate-kind describes a file, and --rate does not name one")
    options = replace(options, rate_unit=rate_unit or options.rate_unit)  # type: ignore[arg-type]
    side_options, options = options.for_other_file(), options.beside_rate_file() if is_table(rate) else options
    now, chosen = cells.parse_date_flag(date, options), cells.parse_date_flag(expiry, options, "--expiry")
    table = open_table(source, _SUBJECT, options)
    options.check_headers(table.name, table.written)
    name, sections = table.name, read_sections(table)
    titles = read_titles(sections.titles)
    given, ragged = sections.rows.filter(pl.col(RAGGED).is_null()).drop(RAGGED), sections.rows[RAGGED].drop_nulls()
    spelling = infer_spelling(table, [pl.Series(table.headers), *given.head(_SAMPLE_ROWS)], options)
    title_spot = _title_spot(titles, spelling) if spot is None else None

    if has_named_columns := columns.score_header(table.headers):
        chain = columns.stack_sides(name, table.headers, given, HEADINGS, titles.sides)
    elif grids.is_grid(table.headers, given):
        chain = grids.melt_grid(table, given, spelling, spot or title_spot)
    else:
        raise InputError(f"{name} has no header naming {_WANTED}")
    notes = chain.notes
    names_expiries = _settle_expiry(name, chain, sections, chosen, now)
    # The caller's rate and yield replace the file's, whose unit then does not matter.
    overridden = [column for column, flat in (("rate", rate), ("dividend_yield", dividend_yield)) if flat is not None]
    chain.cells = chain.cells.drop(overridden, strict=False)
    values = ChainValues(chain, spelling, options, titles.listed, spot or title_spot)
    venue = values.venue
    rows, unreadable = _readable_rows(name, values.frame(dated=now is not None), values, ragged)
    if venue is None and has_named_columns:
        has_pairs = rows.select((pl.col("sign").n_unique().over("strike") > 1).mean() > 0.5).item()
        is_settled = has_pairs or rows["forward"].count() or dividend_yield is not None or dividends is not None
        refuse_unread_terms(name, table.headers, given, bool(is_settled))
    rows = _only_expiry(name, rows, chosen.written.date(), notes) if chosen and names_expiries else rows
    rows, count = underlyings.without_adjusted(rows, notes), len(rows)
    left_out = {"adjusted contract": count - len(rows)} if len(rows) < count else {}
    rows = maturities.latest_snapshot(name, rows, now.day(venue) if now else None, notes)
    stamp = values.latest_stamp(rows) or _title_stamp(
        titles.stamp or stamp_among(sections.remarks), spelling, now, venue
    )
    rows, quoted = maturities.add_maturities(name, rows, venue, now, stamp, notes)
    day = quoted.day(venue) if quoted else None
    today = Moment.on(day) if day else None
    if not chain.headers.keys() & {*TIME_ROLES, "symbol"} and rows.select(_IS_REPEATED.mean()).item() > 0.25:
        raise InputError(f"{name} repeats its strikes, as if for expiries that it does not name; add an expiry column")
    if not names_expiries and not chosen and not titles.expiry and not (rows["maturity"] > 0).any():
        raise InputError(f"{name} names no expiry, and the date in its name is not after its quotes; give --expiry")
    rows, spot = market.add_market(name, rows, spot, title_spot, venue, notes)
    schedule: DividendSchedule = ()
    if any(given is not None for given in (rate, dividend_yield, dividends)):
        # These may be curves, and a chain on its own is read without waiting for JAX.
        from jaxpricer.io.chains import carry
        from jaxpricer.io.rates.reader import rate_curve

        if is_table(rate):
            rate, on_rates = rate_curve(rate, day, rate_kind, side_options.rate_unit, side_options)
            notes += on_rates
        rate = carry.number_or_curve("--rate", rate, today, options)
        dividend_yield = carry.number_or_curve("--dividend-yield", dividend_yield, today, options)
        if dividends is not None and (schedule := carry.given_dividends(dividends, today, side_options, notes)):
            carry.check_dividends(schedule, spot, rows.select(pl.max("maturity")).item() or 0.0, notes)
    if dividends is None:
        rows = market.add_dividends(name, rows, spelling, today, notes)
    rows = _with_prices(rows, notes)

    ticker = underlyings.find_underlying(name, rows["root"].fill_null(rows["underlying"]), titles.ticker, venue)
    exercise = underlyings.stated_style(name, pl.Series([style]) if style else values.column("style"))
    if exercise is None:
        exercise, reason = underlyings.infer_style(rows, spot, ticker, venue, values.symbols["on_index"].any())
        notes.append(f"The options were taken to be {exercise.title()}, since {reason}; --style overrides this.")
    rows = rows.select(*COLUMNS, *(column for column in OPTIONAL_COLUMNS if column in rows))
    every_note, moment = (*table.notes, *notes), quoted.while_open(venue) if quoted and venue else None
    return Quotes(
        rows, spot, day, ticker, exercise, rate, dividend_yield, every_note, unreadable, left_out, schedule, moment
    )


def _title_spot(titles: Titles, spelling: Spelling) -> float | None:
    value, problem = cells.parse_numbers(pl.Series([titles.spot], dtype=pl.String), spelling).row(0)
    if problem and cells.ASKS_FOR_FLAG in problem:
        raise InputError(f"in the title, {problem}")
    return value


def _title_stamp(text: str | None, spelling: Spelling, now: Moment | None, venue: str | None) -> Moment | None:
    """The date in the title. If the caller gave a date, this only adds a time of day, so an ambiguity is ignored."""
    try:
        return cells.parse_moment(text, spelling, "in the title") if text and (now is None or venue) else None
    except InputError:
        if now is None:
            raise
        return None


def _settle_expiry(name: str, chain: Chain, sections: Sections, chosen: Moment | None, now: Moment | None) -> bool:
    """Whether the rows name their own expiries. If not, all get the caller's, the title's or the file name's."""
    if sections.has_expiries:
        return True
    has_symbols = "symbol" in chain.headers and cells.symbol_share(chain.cells["symbol"])
    if chain.headers.keys() & TIME_ROLES or has_symbols:
        chain.cells = chain.cells.drop("heading_expiry", strict=False)
        return True
    if chosen is None and not chain.cells["heading_expiry"].count():
        # A name may have the date of the download too.
        later = {day for day in dates_in_name(Path(name).name) if now is None or day > now.written.date()}
        if len(later) not in (1, 2 if now is None else 1):
            raise InputError(f"{name} has no expiry, maturity or option symbol column; add one, or give --expiry")
        chosen = Moment.on(max(later))
        chain.notes.append(f"The expiry, {chosen}, was taken from the file's name; --expiry overrides it.")
    if chosen:
        chain.cells = chain.cells.with_columns(heading_expiry=pl.lit(chosen.written.isoformat()))
    return False


def _only_expiry(name: str, rows: pl.DataFrame, expiry: dt.date, notes: list[str]) -> pl.DataFrame:
    kept = rows.filter(pl.col("expires").dt.date() == expiry)
    if kept.is_empty():
        listed = ", ".join(map(str, rows["expires"].dt.date().drop_nulls().unique().sort().head(60))) or "no dates"
        raise InputError(f"--expiry: {name} has no quote that expires on {expiry}; it has {listed}")
    if len(kept) < len(rows):
        notes.append(f"Only the {len(kept):,} of {len(rows):,} quotes that expire on {expiry} were used.")
    return kept


def _with_prices(rows: pl.DataFrame, notes: list[str]) -> pl.DataFrame:
    """The last trade stands in for a missing price. Where there is no market, its date is kept too."""
    has_market = rows.select(((pl.col("bid") > 0) & (pl.col("ask") > 0)).any()).item()
    traded = rows.select(pl.when(pl.col("price").is_null()).then(pl.col("last_trade").dt.date())).to_series()
    if rows["last"].count() and not has_market and not rows["price"].count():
        notes.append("The only prices are those of the last trades, which may be stale.")
    rows = rows.with_columns(pl.coalesce("price", "last"), last_trade=traded)
    return rows if traded.count() and not has_market else rows.drop("last_trade")


def _readable_rows(name: str, rows: pl.DataFrame, values: ChainValues, ragged: pl.Series) -> tuple[pl.DataFrame, int]:
    """The rows that say which option they quote, and how many do not."""
    untyped = pl.col("sign").is_null()
    if rows["implied_vol"].count() == 0 and len(rows) and not (rows["sign"].count() or rows["bad_type"].any()):
        raise InputError(f"{name} does not say which prices are calls and which are puts; add a type column")
    readable = rows.filter(
        pl.col("strike").is_not_null(),
        pl.col("expires").is_not_null() | pl.col("years").is_not_null(),
        ~pl.col("bad_market"),
        ~pl.col("bad_type")
        & ~(untyped & pl.col("implied_vol").is_null() & pl.any_horizontal(pl.col(PRICE_ROLES).is_not_null())),
    )
    skipped = len(rows) - len(readable) + len(ragged)
    cause = ragged[0] if len(ragged) else values.first_problem or "a strike, expiry or type is missing"
    if readable.is_empty():
        raise InputError(f"{name} has no readable quote ({cause})")
    if skipped:
        values.notes.append(f"Skipped {skipped} unreadable {'row' if skipped == 1 else 'rows'} ({cause}).")
    return readable, skipped
