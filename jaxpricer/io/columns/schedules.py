"""Cells that hold times in years: one maturity, a list of dates, a list of dividends, or the pillars of a curve."""

import math
from collections.abc import Callable

import polars as pl

from jaxpricer.declarations.parameter import Parameter
from jaxpricer.io.columns import cells
from jaxpricer.io.columns.cells import PROBLEM, VALUE, by_distinct, complaint, parse_moments, parse_numbers
from jaxpricer.io.columns.spelling import Spelling
from jaxpricer.io.tables.options import MAX_DATES
from jaxpricer.io.values import clock
from jaxpricer.io.values.clock import Moment
from jaxpricer.io.values.dates import read_tenor
from jaxpricer.schedules import Schedule, says_continuous

# A number that needs no tidying and is sure to be finite.
_PLAIN = r"[0-9]{1,15}(\.[0-9]+)?(e-[0-9]{1,2})?"
_PASSED = -math.inf  # marks a date that has passed, until it is dropped from its list
# A later pillar is a count of days, or a date written as a number.
_LATEST_PILLAR_YEARS = 100
TIMES = pl.List(pl.Float64)
# Further columns of a parsed cell: that it was written as a date; which of a list's dates were dropped because they
# have passed; and the text of a schedule, whose dates need the row's maturity.
IS_A_DATE, HAS_PASSED, SCHEDULE = "is a date", "has passed", "schedule"
# The list that stands for the word "continuous".
CONTINUOUS = [math.inf]


def parse_expiries(
    column: pl.Series, spelling: Spelling, now: Moment | None, listing: pl.DataFrame | None = None
) -> pl.DataFrame:
    """Dates as years after `now`, Act/365. `listing` has each row's `venue` and `root`, where a symbol gives them."""
    parsed = parse_moments(column, spelling)
    if now is None:
        undated = pl.format("'{}' is a date, so the valuation date is needed; give --date", VALUE.dt.date())
        return parsed.select(value=pl.lit(None, pl.Float64), problem=pl.coalesce(PROBLEM, undated))

    # With neither a time of day nor a symbol to give one, only whole days can be counted.
    spans = parsed.select((VALUE.dt.date() - now.written.date()).cast(pl.Duration("us"))).to_series()
    venues, roots = (cells.nulls(len(column)) if listing is None else listing[name] for name in ("venue", "root"))
    for venue in venues.unique():
        if venue or now.has_time(venue):
            ends = parse_moments(column, spelling, clock.zone_of(venue))["value"]
            left = clock.time_left(ends, now, venue, roots)
            # An option that expired earlier today is still in the book, at its payoff.
            today = pl.when(ends.dt.date() == now.at(venue).date()).then(pl.duration(seconds=0))
            spans = pl.select(pl.max_horizontal(left, today)).to_series().zip_with(venues.eq_missing(venue), spans)
    return parsed.with_columns(VALUE.is_not_null().alias(IS_A_DATE), value=clock.span_to_years(spans))


def parse_years(column: pl.Series, spelling: Spelling, now: Moment | None) -> pl.DataFrame:
    """Years, written as a number, a tenor such as 6M, or a date."""
    numbers = parse_numbers(column, spelling)
    if spelling.in_days:
        numbers = numbers.with_columns(clock.days_to_years(numbers["value"]))
    if not numbers["problem"].count():
        return numbers

    def parse(text: pl.Series) -> pl.DataFrame:
        tenor = pl.Series([read_tenor(cell or "") for cell in text], dtype=pl.Float64)
        dated = parse_expiries(text, spelling, now)
        return dated.select(
            (tenor.is_null() & VALUE.is_not_null()).alias(IS_A_DATE),
            other=pl.coalesce(tenor, VALUE),
            advice=pl.when(PROBLEM.str.contains("--date")).then(PROBLEM),
        )

    failed = cells.where(numbers["problem"].is_not_null(), column)
    return numbers.hstack(by_distinct(failed, parse)).select(
        IS_A_DATE,
        value=pl.coalesce(VALUE, "other"),
        problem=pl.when(pl.col("other").is_null()).then(pl.coalesce("advice", PROBLEM)),
    )


def parse_days(column: pl.Series, spelling: Spelling) -> pl.DataFrame:
    """Numbers of days, as `91` or `91d`."""
    bare = column.str.replace(r"(?i)(\d)\s*d(ays?)?\s*$", "${1}") if column.dtype == pl.String else column
    return parse_numbers(bare, spelling)


def parse_times(column: pl.Series, spelling: Spelling, now: Moment | None, declared: Parameter) -> pl.DataFrame:
    """Lists of times, as `0.25|0.5|0.75`, without the dates that have passed; or a schedule, or "continuous"."""
    spelling = spelling if column.dtype == pl.String else Spelling(in_days=spelling.in_days)

    def parse_entries(entries: pl.Series) -> pl.DataFrame:
        times = parse_years(entries, spelling, now)
        return times.with_columns(value=pl.when(_has_passed(times, entries, spelling)).then(_PASSED).otherwise(VALUE))

    def parse(text: pl.Series) -> pl.DataFrame:
        is_schedule = cells.map_distinct(text, lambda cell: Schedule.read(cell) is not None, pl.Boolean).fill_null(
            False
        )
        is_continuous = (
            cells.map_distinct(text, says_continuous, pl.Boolean).fill_null(False) & declared.may_be_continuous
        )
        lists = parse_lists(cells.where(~is_schedule & ~is_continuous, text), parse_entries).with_columns(
            VALUE.list.eval(pl.element() == _PASSED).alias(HAS_PASSED),
            cells.where(is_schedule, text).alias(SCHEDULE),
            value=pl.when(is_schedule)
            .then(pl.lit([0.0]))
            .when(is_continuous)
            .then(pl.lit(CONTINUOUS))
            .otherwise(VALUE.list.filter(pl.element() != _PASSED)),
        )
        is_one_word = text.str.contains(r"^[\p{L} -]+$").fill_null(False) & PROBLEM.is_not_null()
        lists = cells.reject(
            lists, text, is_one_word, complaint("is neither a list of times nor a schedule such as monthly or every 6M")
        )
        all_passed = (VALUE.list.len() == 0).fill_null(False) & (not declared.may_be_empty)
        return cells.reject(
            lists, text, all_passed, complaint("has no date left; enter the trade as what it has become")
        )

    return by_distinct(column, parse)


def _has_passed(times: pl.DataFrame, entries: pl.Series, spelling: Spelling) -> pl.Series:
    """Which entries are dates before now. A negative number of years is a mistake, and stays to be refused."""
    return (times["value"] < 0) & parse_numbers(entries, spelling)["value"].is_null()


def start_of_day(now: Moment | None) -> Moment | None:
    """The valuation date without its time, from which dates are whole days away."""
    return now and Moment.on(now.at(None).date())


def parse_dividends(column: pl.Series, spelling: Spelling, now: Moment | None) -> pl.DataFrame:
    """Lists of `time:amount`, as lists of structs with those two fields."""
    # A stock goes ex before it opens, so today's dividend has gone whatever the time.
    today = start_of_day(now)

    def parse(entries: pl.Series) -> pl.DataFrame:
        parts = entries.str.extract_groups("^([^:]+):([^:%]+)$").struct.unnest()
        times, amounts = parse_years(parts["1"], spelling, today), parse_numbers(parts["2"], spelling)
        is_past = _has_passed(times, parts["1"], spelling)
        times = times.with_columns(value=pl.when(is_past).then(0.0).otherwise(VALUE))
        pairs = pl.struct(time=times["value"], amount=amounts["value"])
        return entries.to_frame("text").select(value=pairs, problem=_pair_problem(times, amounts, "time:amount"))

    def parse_cells(text: pl.Series) -> pl.DataFrame:
        if spelling.point_is_decimal and not spelling.in_days and (plain := _plain_dividends(text)) is not None:
            return plain
        # A lone zero is how people write "no dividends".
        return parse_lists(text.str.replace(r"^0([.,]0*)?$", ""), parse)

    return by_distinct(column, parse_cells)


def _plain_dividends(text: pl.Series) -> pl.DataFrame | None:
    """The fast path, for cells that are all as a program writes them."""
    if not text.str.contains(rf"^{_PLAIN}:{_PLAIN}(\|{_PLAIN}:{_PLAIN})*$").all():
        return None
    lists = text.str.split("|")
    if (lists.list.len() > MAX_DATES).any():
        return None
    pair = pl.element().str.split_exact(":", 1).struct.rename_fields(["time", "amount"])
    pairs = lists.list.eval(pair.cast(pl.Struct({"time": pl.Float64, "amount": pl.Float64})))
    return cells.valid(pairs)


def split_dividends(dividends: pl.Expr) -> dict[str, pl.Expr]:
    """The times and the amounts of parsed dividends, as two columns of lists."""
    return {f"dividend_{name}s": dividends.list.eval(pl.element().struct.field(name)) for name in ("time", "amount")}


def parse_pillars(
    text: pl.Series, spelling: Spelling, now: Moment | None, parse_values: Callable[[pl.Series], pl.DataFrame]
) -> pl.DataFrame:
    """Curves, rewritten as `time:value|time:value` in years and decimals. `parse_values` reads the pillars' values."""

    def parse(entries: pl.Series) -> pl.DataFrame:
        parts = entries.str.extract_groups("^([^:%]+):([^:]+)$").struct.unnest()
        times, values = parse_years(parts["1"], spelling, start_of_day(now)), parse_values(parts["2"])
        advice = f"is over {_LATEST_PILLAR_YEARS} years away; write days as 90D, and a date as 2027-03-19"
        distant = pl.when(times["value"] > _LATEST_PILLAR_YEARS).then(complaint(advice))
        return entries.to_frame("text").select(
            value=pl.concat_str(times["value"], values["value"], separator=":"),
            problem=_pair_problem(times, values, "time:value").fill_null(distant),
        )

    return parse_lists(text, parse).with_columns(VALUE.list.join("|"))


def _pair_problem(times: pl.DataFrame, values: pl.DataFrame, form: str) -> pl.Expr:
    incomplete = pl.when(times["value"].is_null() | values["value"].is_null()).then(complaint(f"is not {form}"))
    return pl.coalesce(times["problem"], values["problem"], incomplete)


def parse_lists(text: pl.Series, parse: Callable[[pl.Series], pl.DataFrame]) -> pl.DataFrame:
    """Each text as the list of its entries' values, or the first of their problems."""
    lists = text.str.strip_chars("[]|; ").str.replace_all(";|, ", "|").str.split("|")
    rows = pl.DataFrame({"entry": lists, "count": lists.list.len()}).with_row_index()
    entries = rows.filter(pl.col("count") <= MAX_DATES).explode("entry").filter(pl.col("entry").str.strip_chars() != "")
    parsed = entries.hstack(parse(entries["entry"])).with_columns(text=pl.col("entry"))
    problem = pl.coalesce(PROBLEM, pl.when(VALUE.is_null()).then(complaint("is not a number")))
    gathered = parsed.with_columns(problem=problem).group_by("index").agg(VALUE, PROBLEM.drop_nulls().first())
    too_many = pl.when(pl.col("count") > MAX_DATES).then(
        pl.format(f"{{}} dates are beyond the limit of {MAX_DATES}", "count")
    )
    return rows.join(gathered, on="index", how="left", maintain_order="left").select(
        value=pl.when(PROBLEM.is_null()).then(VALUE), problem=pl.coalesce(too_many, PROBLEM)
    )
