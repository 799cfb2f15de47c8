"""Terms that depend on a row's dates: schedules, values by date, and what must be known of dates that have passed."""

from collections.abc import Iterable

import polars as pl

from jaxpricer.declarations.parameter import Parameter
from jaxpricer.errors import InputError
from jaxpricer.io.books.parser import Cells, Parser, is_filled, with_problem
from jaxpricer.io.columns.cells import PROBLEM, VALUE
from jaxpricer.io.columns.schedules import HAS_PASSED, IS_A_DATE, SCHEDULE, TIMES
from jaxpricer.io.values.clock import Moment
from jaxpricer.schedules import Schedule

# In a parsed list of dates: it was counted back from an expiry date, so earlier dates may have passed unseen.
_FROM_A_DATE = "from a date"
# In a book's values: what is doubtful about the first date of a row's schedule.
SCHEDULE_REMARK = "remark on its schedule"
_DATE_IS_TODAY = (
    "its schedule has a date today, which is taken to be its start or to have passed; to observe it, list the dates"
)
_DATE_IS_NEAR = "its schedule has a date in the next three days; if it has none, give the expiry as a date or a tenor"
ASIANS, VARIANCE_SWAP = ("asian_call", "asian_put"), "variance_swap"
LOOKBACKS, CLIQUET = ("lookback_call", "lookback_put"), "cliquet"
WITH_FIXINGS = (*ASIANS, *LOOKBACKS, VARIANCE_SWAP, CLIQUET)


def by_date_column(column: str) -> str:
    """Where a book's values hold a column's lists. The column itself is then NaN."""
    return f"{column} by date"


def with_dates_resolved(filled: Cells, parser: Parser) -> Cells:
    """The cells that change once each row's maturity and dates are known."""
    catalogue, cells = parser.names.catalogue, dict(filled)
    for column in catalogue.schedule_columns:
        if cells[column].get_column(SCHEDULE, default=pl.Series()).count():
            cells[column] = _counted_back(cells[column], cells["maturity"], column, parser.now)
    for declared in catalogue.by_date_parameters:
        if "by_date" in cells[declared.column].columns:
            cells[declared.column] = _for_dates_to_come(cells[declared.column], cells[declared.by_date], declared)
    if HAS_PASSED in cells["fixing_times"].columns:
        cells["fixing_times"] = _with_past_accounted_for(cells)
    if (start := cells["start_time"])["value"].count():
        advice = "start_time has passed; leave it empty, and give the strike that was set"
        cells["start_time"] = with_problem(start, VALUE < 0, advice)
    return cells


def schedule_remarks(cells: Cells, columns: Iterable[str]) -> pl.Expr:
    remarks = (cells[column][SCHEDULE_REMARK] for column in columns if SCHEDULE_REMARK in cells[column].columns)
    return pl.coalesce(pl.lit(None, pl.String), *remarks).alias(SCHEDULE_REMARK)


def _counted_back(dates: pl.DataFrame, maturities: pl.DataFrame, column: str, now: Moment | None) -> pl.DataFrame:
    is_dated = pl.col(IS_A_DATE).fill_null(False) if IS_A_DATE in maturities.columns else pl.lit(False)
    rows = maturities.select(dates[SCHEDULE], maturity=VALUE, is_dated=is_dated)
    today = now.at(None).date() if now else None

    def listed(text: str, maturity: float, is_dated: bool) -> tuple[list[float] | None, str | None, str | None]:
        schedule = Schedule.read(text)
        assert schedule is not None
        expiry = now.date_after(maturity, None) if now and is_dated else None
        try:
            times = schedule.times(maturity, today, expiry)
        except InputError as fault:
            return None, None, f"{column} {fault}"
        if today and expiry:
            return times, _DATE_IS_TODAY if schedule.has_date_on(today, expiry) else None, None
        return times, _DATE_IS_NEAR if schedule.may_have_a_date_too_many(times) else None, None

    distinct = rows.filter(pl.col("maturity") >= 0).drop_nulls().unique()
    schema = {"times": TIMES, SCHEDULE_REMARK: pl.String, "fault": pl.String}
    found = pl.DataFrame([listed(*row) for row in distinct.iter_rows()], schema, orient="row")  # type: ignore[arg-type]
    found = rows.join(distinct.hstack(found), on=rows.columns, how="left", maintain_order="left")
    return dates.with_columns(
        (pl.col(SCHEDULE).is_not_null() & found["is_dated"]).alias(_FROM_A_DATE),
        found[SCHEDULE_REMARK],
        value=pl.coalesce(found["times"], VALUE),
        problem=pl.coalesce(PROBLEM, found["fault"]),
    )


def _for_dates_to_come(values: pl.DataFrame, dates: pl.DataFrame, declared: Parameter) -> pl.DataFrame:
    """A list may have a value for every date of the trade, or only for those that have not passed."""
    rows = values.with_columns(
        dates=dates["value"].list.len(),
        has_passed=dates.get_column(HAS_PASSED, default=pl.lit(None, pl.List(pl.Boolean))),
        from_a_date=dates.get_column(_FROM_A_DATE, default=pl.lit(False)),
    )
    given, wanted, has_passed = pl.col("by_date"), pl.col("dates"), pl.col("has_passed")
    is_whole = given.list.len() == has_passed.list.len()
    to_come = (
        pl.when(is_whole).then(given).list.gather(has_passed.list.eval((~pl.element()).arg_true()), null_on_oob=True)
    )
    rows = rows.with_columns(
        by_date=pl.when("from_a_date").then(given.list.tail(wanted.fill_null(0))).otherwise(pl.coalesce(to_come, given))
    )
    fault = pl.format(
        f"{declared.column} has {{}} values, but {declared.by_date} has {{}} dates to come", given.list.len(), wanted
    )
    return with_problem(rows, given.list.len() != wanted, fault).select(values.columns)


def _with_past_accounted_for(cells: Cells) -> pl.DataFrame:
    """Fixings that have passed are dropped from the list, so other columns must say what they were."""
    dates, types = cells["fixing_times"], cells["type"]["value"]
    passed, known = pl.col(HAS_PASSED).list.sum(), cells["past_fixings"]["value"].list.len().fill_null(0)
    fault = pl.format("{} of the fixing_times have passed, but past_fixings has {} prices", passed, known)
    dates = with_problem(dates, types.is_in(ASIANS) & (passed > 0) & (passed != known), fault)
    wanted = (
        "past_fixings has {} prices, but needs {}: the initial price, and one for each of the fixing_times before today"
    )
    fault = pl.format(wanted, known, passed + 1)
    dates = with_problem(dates, (types == CLIQUET) & (passed > 0) & (known != passed + 1), fault)
    fault = pl.format("{} of the fixing_times have passed; give running_extreme", passed)
    dates = with_problem(dates, types.is_in(LOOKBACKS) & (passed > 0) & ~is_filled(cells["running_extreme"]), fault)
    fault = pl.format("{} of the fixing_times have passed; give elapsed and realised_vol", passed)
    return with_problem(dates, (types == VARIANCE_SWAP) & (passed > 0) & ~is_filled(cells["realised_vol"]), fault)
