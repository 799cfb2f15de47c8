"""Turn a book's completed rows into contracts, check them, and split them into families."""

import math
from collections import defaultdict
from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import polars as pl

from jaxpricer.arrays import Numeric
from jaxpricer.basket import Basket
from jaxpricer.by_date import ByDate
from jaxpricer.catalogue import Catalogue, columns_of
from jaxpricer.contracts import Contract
from jaxpricer.contracts.inspection import terms_of
from jaxpricer.contracts.kinds import Kinds
from jaxpricer.curves import Curve
from jaxpricer.declarations.declare import Continuous
from jaxpricer.declarations.parameter import RANGES, Form, Parameter
from jaxpricer.declarations.record import Check, Record, checks, declared
from jaxpricer.engines import Case
from jaxpricer.engines.baskets.case import basket_case
from jaxpricer.engines.batching import padded_length
from jaxpricer.engines.routing import why_not_priced
from jaxpricer.errors import InputError
from jaxpricer.io.books.baskets import OWNER, about_assets, assets_of, is_basket
from jaxpricer.io.books.dated import by_date_column
from jaxpricer.io.books.lines import STOCK
from jaxpricer.io.columns.curves import Curves, curve_column
from jaxpricer.io.columns.schedules import CONTINUOUS
from jaxpricer.market import Market, Underlying
from jaxpricer.models import Model
from jaxpricer.portfolio.books.identify import NO_SPOT, contract_for, model_for
from jaxpricer.portfolio.books.part import Part
from jaxpricer.portfolio.markets.baskets import IS_SPREAD
from jaxpricer.portfolio.markets.carry import IS_FUTURE
from jaxpricer.portfolio.markets.snapshot import MARKET_OF, MODEL_OF, Snapshot
from jaxpricer.schedules import DAYS_PER_YEAR

SIZE = pl.col("quantity") * pl.col("multiplier")
IS_POSITION = (pl.col("line") == STOCK).fill_null(True)  # an option or shares, and not cash, a total or the like

# The states of a list of dates that has no length, and of a number that is a list by date.
_ALL_PAST, _CONTINUOUS, _BY_DATE = -1, -2, -3
# For a basket's row, a column that lists the part in which each of its assets is.
_PARTS = "the parts of its assets"


class _Shape(NamedTuple):
    """All that rows must have in common to be one contract, model and market, with arrays for their numbers."""

    contract: type[Contract]
    model: type[Model]
    # By column: a word; the padded length of a list; or None for a number or a list that is absent.
    fixed: tuple[tuple[str, Any], ...]
    # The columns that are curves, with their padded lengths.
    curved: tuple[tuple[str, int], ...]
    on_future: bool
    # The index of the asset that the rows refer to, and the columns that they take from it.
    asset: int | None
    taken: tuple[str, ...]
    # For a basket, the part that each of its assets is in; and whether it is a spread.
    parts: tuple[int, ...]
    is_spread: bool


def curves_in(values: pl.DataFrame, catalogue: Catalogue) -> dict[str, Curves]:
    """The curves of each column that has any."""
    cells = {column: values[curve_column(column)] for column, one in catalogue.parameters.items() if one.curve}
    return {column: Curves.of(texts) for column, texts in cells.items() if texts.count()}


def _state(values: pl.DataFrame, one: Parameter) -> pl.Series:
    """What decides a row's shape in one column: its word, its list's padded length, or whether it is filled."""
    column = values["dividend_times" if one.form is Form.DIVIDENDS else one.column].alias(one.column)
    if one.column == "knocked_in":  # an option that has knocked in has already lost its barrier
        column = column.set(values["type"].ne_missing("autocall") & values["knock"].is_null(), None)  # type: ignore[arg-type]
    if one.form is Form.WORD:
        return column.replace(one.neutral, None)
    if one.by_date and (is_list := values[by_date_column(one.column)].is_not_null()).any():
        return _state(values, replace(one, by_date="")).cast(pl.Int8).set(is_list, _BY_DATE)
    if one.form is Form.NUMBER:
        # A rebate of 0 does not make a barrier option of a row.
        if one.binding and one.default is not None:
            return (column != one.default).fill_null(False)
        return column.is_not_null()
    lengths = column.list.len().fill_null(0).to_numpy()
    states = pl.Series(
        one.column, np.where(lengths > 0, padded_length(lengths), 0) if lengths.any() else lengths, pl.Int64
    )
    if one.form is not Form.DATES:
        return states
    states = states.set(column.list.len().eq_missing(0), _ALL_PAST)
    return states.set(column.list.first().eq_missing(CONTINUOUS[0]), _CONTINUOUS)


def _grouped_by_state(
    values: pl.DataFrame, options: pl.Series, catalogue: Catalogue, curves: dict[str, Curves]
) -> Iterator[tuple[dict[str, Any], np.ndarray]]:
    """Group the options by their `_state` in every column that any row fills. Yields each state with its rows."""
    used = (one for column, one in catalogue.parameters.items() if column != "style")
    states = [_state(values, one) for one in used if one.form is Form.DIVIDENDS or values[one.column].count()]
    states += [pl.Series(curve_column(column), parsed.padded_lengths()) for column, parsed in curves.items()]
    of_baskets = (_PARTS, IS_SPREAD.alias("is_spread")) if _PARTS in values else ()
    keys = values.select("type", "style", "model", MARKET_OF, MODEL_OF, IS_FUTURE, *states, *of_baskets)
    groups = keys.with_row_index().filter(options).group_by(keys.columns, maintain_order=True).agg("index")
    return zip(groups.drop("index").iter_rows(named=True), (rows.to_numpy() for rows in groups["index"]), strict=True)


def _shape_for(state: dict[str, Any], catalogue: Catalogue, model: type[Model] | None) -> _Shape:
    filled = {column for column, value in state.items() if (value is not None if column == MODEL_OF else value)}
    contract = contract_for(catalogue, state, filled)
    if "spot" not in filled:
        raise InputError(NO_SPOT)
    fixed = []
    for one in (*declared(contract), *declared(Market)):
        form = state.get(one.column)
        if (form == _CONTINUOUS and not one.may_be_continuous) or (form == _ALL_PAST and not one.may_be_empty):
            raise InputError(f"{one.column} must list a date that is still to come, for type {state['type']}")
        if one.form is Form.WORD or one.list_axes:
            fixed.append((one.column, form or one.default))
        elif form == _BY_DATE:
            fixed.append((one.column, _BY_DATE))
        elif not one.required and one.default is None and one.column not in filled:
            fixed.append((one.column, None))
    read: list[type] = [contract, Market]
    offered = ["rate", "dividend_yield"] * (state[MARKET_OF] is not None)
    if model is None:
        if MODEL_OF in filled:
            offered += next(one for one in catalogue.models if one.name == state["model"]).columns().values()
        model = model_for(catalogue, state["model"], filled | {*offered})
        read.append(model)
    lengths = ((column, state.get(curve_column(column))) for column in columns_of(*read))
    curved = tuple((column, length) for column, length in lengths if length)
    taken = tuple(name for name in offered if name not in filled)
    if parts := tuple(state.get(_PARTS) or ()):
        lengths_of = {"correlation": math.comb(len(parts), 2), "weights": len(parts), "initial_spots": len(parts)}
        fixed += [
            ("basket", state["basket"]),
            *((name, one if name in filled else None) for name, one in lengths_of.items()),
        ]
    on_future, is_spread = state["underlying_type"], bool(state.get("is_spread"))
    return _Shape(contract, model, tuple(fixed), curved, on_future, state[MARKET_OF], taken, parts, is_spread)


def _matrix(lists: pl.Series, width: int, with_zeros: bool = False) -> np.ndarray:
    """A list column, padded with each row's last entry."""
    lengths = lists.list.len().to_numpy().astype(int)
    indices = np.minimum(np.arange(width), lengths[:, None] - 1)
    matrix = lists.explode().to_numpy()[(np.cumsum(lengths) - lengths)[:, None] + indices]
    return np.where(np.arange(width) < lengths[:, None], matrix, 0.0) if with_zeros else matrix


def _record(kind: Any, values: pl.DataFrame, rows: np.ndarray, fixed: dict[str, Any]) -> Any:
    """A contract, a model or a market with these rows for its numbers, and not yet checked."""

    def value(one: Parameter) -> Any:
        if one.form is Form.KIND:
            return Kinds(None, values["sign"].to_numpy()[rows])
        if one.column not in fixed:
            column = values[one.column]
            return (column if one.default is None else column.fill_null(one.default)).to_numpy()[rows]
        if one.by_date and fixed[one.column] is not None:
            return ByDate.unchecked(_matrix(values[by_date_column(one.column)][rows], fixed[one.by_date]))
        if not one.list_axes or (width := fixed[one.column]) is None:
            return fixed[one.column]
        if width in (_CONTINUOUS, _ALL_PAST):
            return Continuous() if width == _CONTINUOUS else np.zeros((len(rows), 0))
        if one.form is not Form.DIVIDENDS:
            return _matrix(values[one.column][rows], width, with_zeros=one.form is Form.PRICES)
        times, amounts = values["dividend_times"][rows], values["dividend_amounts"][rows]
        return np.stack([_matrix(times, width), _matrix(amounts, width, with_zeros=True)], axis=-1)

    return kind.from_fields({one.column: value(one) for one in declared(kind)})


def _checks_by_column(record: Record) -> Iterator[Check]:
    columns = {one.name: one.column for one in declared(type(record))}
    return (check._replace(name=columns.get(check.name, check.name)) for check in checks(record))


def _part(
    values: pl.DataFrame,
    rows: np.ndarray,
    shape: _Shape,
    shared: dict[str, Curve | Numeric],
    messages: pl.Series,
    has_model: bool,
) -> Part:
    """Build a part from the rows that are valid, and write the reasons for the others into `messages`.

    `shared` holds the columns that are curves, and the values that come from a fit.
    """
    fixed = dict(shape.fixed) | shared
    contract, market = (_record(kind, values, rows, fixed) for kind in (shape.contract, Market))
    if shape.on_future:
        market = market.from_fields(market.fields() | {"dividend_yield": market.rate})
    stand_in = dict.fromkeys(shape.model.columns().values(), np.ones(1))
    model = _record(shape.model, values, rows, shared if has_model else stand_in)
    conditions = [check for record in (contract, market, *[model] * has_model) for check in _checks_by_column(record)]
    part = Part.at_rows(rows, Case(terms_of(contract), model, Underlying.of(market)))
    return _valid_rows(part, [*conditions, *part.case.terms.checks()], messages)


def _basket_part(
    values: pl.DataFrame, rows: np.ndarray, shape: _Shape, assets: Sequence[Part], messages: pl.Series
) -> Part:
    """As `_part`, given a part for each asset that has just these rows."""
    models, markets = zip(*((one.case.model, one.case.market) for one in assets), strict=True)
    contract, basket = (
        _record(kind, values, rows, dict(shape.fixed) | {"markets": markets}) for kind in (shape.contract, Basket)
    )
    # A sum's strike has a check of its own.
    conditions = [one for record in (contract, basket) for one in _checks_by_column(record) if one.name != "strike"]
    case, of_case = basket_case(
        terms_of(contract), basket, models, markets, vars(contract).get("lower"), any_strike=True
    )
    part = replace(Part.at_rows(rows, case), sources=tuple(one.source for one in assets))
    if reason := why_not_priced(part.family):
        raise InputError(reason)
    return _valid_rows(
        part,
        [Check.of_range("strike", case.terms.strike, RANGES["finite"]), *of_case[:1], *conditions, *of_case[1:]],
        messages,
    )


def _valid_rows(part: Part, conditions: Sequence[Check], messages: pl.Series) -> Part:
    rows, count = part.rows, part.size
    valid = np.ones(count, dtype=bool)
    for check in conditions:
        if np.all(check.passed):
            continue
        # A curve that every row shares is checked once.
        given, passed = (
            np.broadcast_to(one, (count, *one.shape[1:])).reshape(count, -1)
            for one in np.broadcast_arrays(np.atleast_1d(check.value), check.passed)
        )
        failed = np.flatnonzero(valid & ~passed.all(axis=1))
        culprits = pl.Series(given[failed, passed[failed].argmin(axis=1)], dtype=pl.Float64).cast(pl.String)
        messages.scatter(rows[failed], f"{check.complaint} " + culprits)
        valid[failed] = False
    return part.only(valid)


def _plain_faults() -> pl.Expr:
    """What is wrong with a row of shares, or with an option that has expired."""
    spot, days = pl.col("spot"), (-DAYS_PER_YEAR * pl.col("maturity")).round().cast(pl.Int64, strict=False)
    negative = pl.when(spot <= 0).then(pl.format("spot must be positive, not {}", spot))
    of_shares = pl.when(spot.is_null()).then(pl.coalesce("mark_problem", pl.lit(NO_SPOT))).otherwise(negative)
    ago = "maturity must be finite and not negative, not {}: it expired {} days before the valuation date"
    expired = pl.when((days > 0) & pl.col("style").ne_missing("perpetual")).then(pl.format(ago, "maturity", days))
    return pl.when(pl.col("line") == STOCK).then(of_shares).otherwise(expired)


def _split_assets(
    values: pl.DataFrame, catalogue: Catalogue, snapshot: Snapshot, model: type[Model] | None
) -> tuple[pl.Series, list[Part], pl.Series]:
    """The column `_PARTS`, the parts that it refers to, and what is wrong with each row's assets."""
    assets = assets_of(values)
    (parts, messages), indices = split(assets, catalogue, snapshot, model), np.zeros(len(assets), int)
    for index, part in enumerate(parts):
        indices[part.rows] = index
    by_row = assets.select(OWNER, index=indices).group_by(OWNER).agg("index")
    rows = values.select(pl.int_range(pl.len(), dtype=pl.UInt32).alias(OWNER))
    return (
        rows.join(by_row, OWNER, "left", maintain_order="left")["index"],
        parts,
        about_assets(assets, messages, len(values)),
    )


def split(
    values: pl.DataFrame, catalogue: Catalogue, snapshot: Snapshot, model: type[Model] | None = None
) -> tuple[list[Part], pl.Series]:
    """Split completed options by family, and say why each invalid row is invalid.

    If `model` is given, the caller will supply its parameters, and the book's model columns are not read.
    """
    messages = values.select(pl.coalesce("message", _plain_faults())).to_series()
    if is_basket(values).any():
        of_assets, asset_parts, faults = _split_assets(values, catalogue, snapshot, model)
        values, messages = values.with_columns(of_assets.alias(_PARTS)), messages.fill_null(faults)
        first_assets = np.cumsum(counts := of_assets.list.len().fill_null(0).to_numpy().astype(int)) - counts
    by_shape: dict[_Shape, list[np.ndarray]] = defaultdict(list)
    curves = curves_in(values, catalogue)
    for state, rows in _grouped_by_state(values, messages.is_null() & values["line"].is_null(), catalogue, curves):
        try:
            by_shape[_shape_for(state, catalogue, model)].append(rows)
        except InputError as fault:
            messages.scatter(rows, str(fault))
    parts = []
    for shape, groups in by_shape.items():
        rows = np.sort(np.concatenate(groups), kind="stable")
        shared = {column: curves[column].of_rows(rows) for column, _ in shape.curved}
        asset = None if shape.asset is None else snapshot.assets[shape.asset]
        offered = asset.carry | asset.model.fields() if asset else {}
        taken = {column: offered[column] for column in shape.taken}
        is_whole = model is None and all(one.column in taken for one in declared(shape.model) if one.required)
        fit_curves = {column: value for column, value in taken.items() if isinstance(value, Curve)}
        try:
            # A bad row is reported by its check, and not by NumPy.
            with np.errstate(all="ignore"):
                if shape.parts:
                    chosen = (asset_parts[index] for index in shape.parts)
                    assets = [one.only(np.isin(one.rows, first_assets[rows] + at)) for at, one in enumerate(chosen)]
                    parts.append(_basket_part(values, rows, shape, assets, messages))
                    continue
                part = _part(values, rows, shape, shared | taken, messages, has_model=model is None)
            whole_model_of = asset if is_whole else None
            parts.append(replace(part, on_future=shape.on_future, asset=whole_model_of, fit_curves=fit_curves))
        except InputError as fault:
            messages.scatter(rows, str(fault))
    return [part for part in parts if len(part.rows)], messages
