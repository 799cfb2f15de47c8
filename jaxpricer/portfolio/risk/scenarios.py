"""A book's value and Greeks by underlying, and its full revaluation under shocks."""

import math
import warnings
from collections.abc import Callable, Iterable, Sequence
from functools import partial
from itertools import product, starmap
from typing import Any

import numpy as np
import polars as pl

from jaxpricer.arrays import SAME_TIME
from jaxpricer.batching.greeks import BY_ASSET, GREEKS, chosen_greeks
from jaxpricer.batching.sampling_errors import NOISY
from jaxpricer.declarations.record import checks, declared
from jaxpricer.engines import Settings
from jaxpricer.errors import AccuracyWarning, InputError, InputWarning
from jaxpricer.io.books.baskets import OWNER, assets_of, is_basket
from jaxpricer.io.columns.curves import Curves
from jaxpricer.portfolio.books.fallbacks import BEYOND_EXPIRIES, BEYOND_STRIKES, REMARK, Fallbacks
from jaxpricer.portfolio.books.marks import GREEKS_OF_THE_LAST_DAY, offset_left
from jaxpricer.portfolio.books.opening import open_book
from jaxpricer.portfolio.books.part import Part
from jaxpricer.portfolio.books.positions import SIZE, curves_in
from jaxpricer.portfolio.books.spot_moves import check_sticky
from jaxpricer.portfolio.books.time_moves import dividends_on_shares
from jaxpricer.portfolio.books.valuation import at_marks, by_asset_column, split_for, value_parts, with_other_lines
from jaxpricer.portfolio.books.vol_moves import VOL_GREEKS, refitting_meanwhile, shocked
from jaxpricer.portfolio.risk.moves import Scenario, in_scenario
from jaxpricer.portfolio.risk.totals import EXPIRING, TALLY, keys_of_totals, summed, with_warnings
from jaxpricer.portfolio.risk.units import UNITS

SHOCKS = ("spot_shock", *Scenario._fields)
IS_UNSHOCKED = pl.all_horizontal(pl.col(SHOCKS) == 0)
_OF_BASKETS = "d_correlation"
_LONGEST_DAYS, _LARGEST_RATE_SHOCK = 36_500, 0.25
_REMARKS = EXPIRING | {
    "beyond": pl.col(REMARK).is_in([BEYOND_EXPIRIES, BEYOND_STRIKES]).fill_null(False).cast(pl.Int64)
}
_MOST_SCENARIOS, _ROWS_AT_ONCE = 2500, 400_000
# A batch of scenarios is also limited in its count of numbers, which rows with long curves or lists reach first.
_NUMBERS_AT_ONCE = 16_000_000


def _surviving_baskets(part: Part, messages: pl.Series, vol_shock: float) -> Part:
    valid = np.ones(part.size, bool)
    for asset in (one for one in part.assets if one.family.model.vol_column in one.family.model_curves):
        for check in checks(shocked(asset, vol_shock).case.model):
            valid &= check.by_contract()
    messages.scatter(part.rows[~valid], f"a shock of {vol_shock:+g} makes the curve of one of its vols invalid")
    return part.only(valid)


def _surviving(
    parts: list[Part], messages: pl.Series, curves: dict[str, Curves], vol_shock: float
) -> tuple[list[Part], pl.Series]:
    """Drop the rows whose vol curve the shock makes invalid.

    The book's whole `curves` are checked, because a European's part holds only the pillars around its expiry.
    """
    kept, messages = [], messages.clone()
    for part in parts:
        if part.family.is_basket:
            part = _surviving_baskets(part, messages, vol_shock)
        elif vol_shock and (column := part.family.model.vol_column) in part.family.model_curves and column in curves:
            parameter = next(one for one in declared(part.family.model) if one.column == column)
            moved = curves[column]._replace(values=curves[column].values + vol_shock)
            faults = moved.faults(parameter).gather(part.rows)
            valid = faults.is_null().to_numpy()
            reason = f"{column}: after a shock of {vol_shock:+g} the curve " + faults.drop_nulls()
            messages.scatter(part.rows[~valid], reason)
            part = part.only(valid)
        kept += [part] if len(part.rows) else []
    return kept, messages


def _scenarios_at_once(parts: list[Part], count: int) -> int:
    numbers = sum(column.size for part in parts for column in part.by_row.values())
    return max(min(_ROWS_AT_ONCE // max(count, 1), _NUMBERS_AT_ONCE // max(numbers, 1)), 1)


def _in_units(sized: dict[str, pl.Expr]) -> dict[str, pl.Expr]:
    return sized | {unit.column: sized[name] * unit.factor for name, unit in UNITS.items() if name in sized}


def _netted(values: pl.DataFrame, priced: pl.DataFrame, greeks: tuple[str, ...], shocks: pl.DataFrame) -> pl.DataFrame:
    """The Greeks that baskets add to each of their underlyings, where they count as rows too."""
    assets = assets_of(values)
    owners, order = assets[OWNER], pl.int_range(pl.len()).over(OWNER)
    assets = assets.with_columns(values["currency"][owners], size=values.select(SIZE).to_series()[owners])
    listed = (name for name in BY_ASSET if name in greeks and by_asset_column(name) in priced)
    sized = {name: pl.lit(priced[by_asset_column(name)][owners]).list.get(order) * pl.col("size") for name in listed}
    assets = assets.with_columns(priced.select("status", "message")[owners])
    rows = assets.select("underlying", "currency", key=keys_of_totals(assets), **_in_units(sized), **TALLY)
    return summed(rows).join(shocks, how="cross")


def _chunk_totals(
    values: pl.DataFrame,
    fallbacks: Fallbacks,
    settings: Settings,
    greeks: tuple[str, ...],
    spot_shocks: tuple[float, ...],
    scenarios: tuple[Scenario, ...],
    sticky: str,
) -> pl.DataFrame:
    (parts, messages), count = split_for(values, fallbacks, sticky), len(values)
    with refitting_meanwhile(parts, [one.vol_shock for one in scenarios], greeks):
        modelled = value_parts(parts, messages, settings, greeks, in_totals=True, sticky=sticky)
    modelled = with_other_lines(modelled, values["line"], values["spot"])
    base = at_marks(modelled, values, greeks)
    positions = values.select(
        "underlying",
        "currency",
        "spot",
        "maturity",
        key=keys_of_totals(values),
        size=SIZE,
        base=base["price"],
        offset=(base["price"] - modelled["price"]).fill_null(0.0),
        noisy=base["message"].str.starts_with(NOISY).fill_null(False).cast(pl.Int64),
        **_REMARKS,
    )

    def totals(priced: pl.DataFrame, shocks: Sequence[float], scenario: Scenario) -> pl.DataFrame:
        has_expired = (pl.col("maturity") < scenario.years + SAME_TIME).fill_null(False) & bool(scenario.years)
        worth = pl.col("price") + offset_left(pl.col("offset"), pl.col("price"), has_expired)
        change = (worth - pl.col("base")) * pl.col("size") * bool(any(shocks) or any(scenario))
        sized = {name: pl.col(name) * pl.col("size") if name in priced else pl.lit(0.0) for name in greeks}
        rows = pl.concat([positions] * len(shocks)).hstack(priced)
        rows = rows.select(
            "key",
            "underlying",
            "currency",
            "noisy",
            *_REMARKS,
            spot_shock=pl.Series(np.repeat(shocks, count), dtype=pl.Float64),
            **{name: pl.lit(shock, pl.Float64) for name, shock in scenario._asdict().items()},
            value=worth * pl.col("size"),
            pnl=pl.when(change == 0).then(0.0).otherwise(change),  # never minus zero
            **_in_units(sized),
            **TALLY,
        )
        return summed(rows, *SHOCKS)

    tables = [totals(base.with_columns(modelled["price"]), [0.0], Scenario())]
    curves = curves_in(values, fallbacks.catalogue) if any(one.vol_shock for one in scenarios) else {}
    at_once = _scenarios_at_once(parts, count)
    for scenario in scenarios:
        surviving, reasons = _surviving(parts, messages, curves, scenario.vol_shock)
        dividends = dividends_on_shares(values, fallbacks.snapshot, scenario.years)
        wanted = [shock for shock in spot_shocks if shock or any(scenario)]
        for shocks in (wanted[start : start + at_once] for start in range(0, len(wanted), at_once)):
            moved = [one for part in surviving for one in in_scenario(part, scenario, shocks, count, sticky, settings)]
            priced = value_parts(moved, pl.concat([reasons] * len(shocks)), settings, ())
            shares = pl.concat(values["spot"] * (1 + shock) + dividends for shock in shocks)
            priced = with_other_lines(priced, pl.concat([values["line"]] * len(shocks)), shares)
            tables.append(totals(priced, shocks, scenario))
    table = pl.concat(tables)
    if not is_basket(values).any():
        return table
    return pl.concat([table, _netted(values, base, greeks, table.select(SHOCKS).unique())], how="diagonal")


def _checked(shocks: Sequence[float], low: float, high: float, demand: str) -> tuple[float, ...]:
    for shock in shocks:
        if shock and not low < shock < high:
            raise InputError(f"{demand.format(low, high)}, not {shock!r}")
    return tuple(sorted({0.0, *map(float, shocks)}))


def risk(
    book: Any,
    *,
    spot_shocks: Sequence[float] = (),
    vol_shocks: Sequence[float] = (),
    day_shocks: Sequence[float] = (),
    rate_shocks: Sequence[float] = (),
    sticky: str = "model",
    engine: str = "auto",
    accuracy: str = "standard",
    client: Any = None,
    progress: Callable[[float], None] | None = None,
    greeks: str | Iterable[str] = GREEKS,
    **reading: Any,
) -> pl.DataFrame:
    """Totals by `underlying`: a row for each combination of shocks, with Greeks on the unshocked one.

    Each row of the book counts `quantity` times `multiplier` times, and negatively if its `side` is short. Invalid rows
    are left out of a total, which then says so. Where rows have a `currency`, each has its own total. The Greeks come
    per unit, and again as `cash_delta`, `gamma_1pct`, `vega_point`, `theta_day` and `rho_bp`. A basket has a total of
    its own, but its Greeks in each spot, vol and yield are netted into that underlying's.

    Args:
        spot_shocks: Relative moves of the spot: 0.1 is 10% up.
        vol_shocks: Like vega, each moves the implied vols: every quote of a fit, which is then fitted again; or a row's
            own `vol`; or its own sqrt(v0) and sqrt(theta).
        day_shocks: Calendar days that pass. What falls due on the way is settled at the scenario's spot.
        rate_shocks: Added to every zero rate.
        sticky: What a move of the spot holds fixed: the "model", or the vol at each "strike" or "moneyness".
        greeks: Those to total.
        book, engine, accuracy, client, **reading: As for `price_book`.

    >>> import jaxpricer as jp, polars as pl
    >>> book = pl.DataFrame({"type": ["call", "put"], "quantity": [1, -1]})
    >>> terms = dict(strike=100.0, maturity=1.0, spot=100.0, rate=0.05)
    >>> jp.risk(book, spot_shocks=[0.1], greeks="delta", vol=0.2, **terms)["pnl"].round(6).to_list()
    [0.0, 10.0]
    """
    check_sticky(sticky, engine)
    in_decimals = "shocks are decimals between {:g} and {:g} (write 10% as 0.1)"
    spots, *others = shocks = (
        _checked(spot_shocks, -1.0, 4.0, f"spot {in_decimals}"),
        _checked(vol_shocks, -1.0, 1.0, f"vol {in_decimals}"),
        _checked(day_shocks, 0.0, _LONGEST_DAYS, "day shocks are numbers of days between {:g} and {:,}"),
        _checked(rate_shocks, -_LARGEST_RATE_SHOCK, _LARGEST_RATE_SHOCK, f"rate {in_decimals}"),
    )
    if math.prod(map(len, shocks)) > _MOST_SCENARIOS:
        sizes = " x ".join(str(len(one)) for one in shocks if len(one) > 1)
        raise InputError(f"a grid may have at most {_MOST_SCENARIOS} scenarios, not {sizes}")
    are_all, greeks = greeks is GREEKS, chosen_greeks(greeks, (*GREEKS, _OF_BASKETS))
    opened = open_book(book, weighed=True, engine=engine, **reading)
    greeks += (_OF_BASKETS,) * (are_all and opened.has_baskets)
    if client:
        opened.fallbacks.snapshot.refit(shocks[1], for_greeks=bool({*greeks} & {*VOL_GREEKS}))
    scenarios = tuple(starmap(Scenario, product(*others)))
    task = partial(_chunk_totals, greeks=greeks, spot_shocks=spots, scenarios=scenarios, sticky=sticky)
    totals = pl.DataFrame()
    for more in opened.map_positions(task, Settings(engine, accuracy), client, progress):
        totals = summed(pl.concat([totals, more], how="diagonal"), *SHOCKS)

    table = with_warnings(totals.select("underlying", pl.exclude("key", "underlying")), "the total")
    if beyond := table.filter(IS_UNSHOCKED)["beyond"].sum():
        note = f"Options beyond the strikes or expiries of their fit rest on its extrapolation ({beyond:,} of them)."
        warnings.warn(note, InputWarning, stacklevel=2)
    if noisy := table.filter(IS_UNSHOCKED)["noisy"].sum():
        note = f"{NOISY} a Greek of {noisy:,} rows; `jaxpricer price --greeks --greek-errors` says which"
        warnings.warn(note, AccuracyWarning, stacklevel=2)
    has_time = pl.col("expiring") < pl.col("rows")
    units = {UNITS[name].column: name for name in UNITS if name in greeks}
    table = table.with_columns(
        pl.when(IS_UNSHOCKED, has_time | (greek in GREEKS_OF_THE_LAST_DAY)).then(column).alias(column)
        for column, greek in ({name: name for name in greeks} | units).items()
    )
    order = (pl.col("underlying").str.to_uppercase(), "currency", ~IS_UNSHOCKED, *SHOCKS)
    currency = ["currency"] * bool(table["currency"].count())
    columns = ("underlying", *SHOCKS[:2], "value", "pnl", *greeks, *TALLY, *currency, *SHOCKS[2:], *units)
    return table.sort(*order, nulls_last=True).select(columns)
