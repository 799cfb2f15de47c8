"""Complete a book's rows from flags and fits, check them, and split them into families."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np
import polars as pl

from jaxpricer.calibration.result import Fit
from jaxpricer.contracts import Terms
from jaxpricer.engines.method import Family, padded_length
from jaxpricer.fields import SCHEDULES, Fields, checks
from jaxpricer.io.books.lines import STOCK
from jaxpricer.io.books.markets import keys_of
from jaxpricer.io.values.dates import DAYS_PER_YEAR
from jaxpricer.io.values.symbols import underlying_key
from jaxpricer.models import MODELS, Model

PARAMETERS = tuple(dict.fromkeys(column for model in MODELS.values() for column in model.columns().values()))
_MARKET = ("spot", "rate", "dividend_yield")
SIZE = pl.col("quantity") * pl.col("multiplier")
_NO_SPOT = "spot is empty; fill it, or give --spot or --market"
_BARRIER = pl.col("barrier_lower").is_not_null() | pl.col("barrier_upper").is_not_null()


def _named_model(filled: Mapping[str, pl.Expr]) -> pl.Expr:
    """The smallest model that has every filled parameter; "?" if none has, and null if nothing is filled."""
    choice: Any = pl.when(~pl.any_horizontal(filled.values())).then(pl.lit(None, pl.String))
    for model in sorted(MODELS.values(), key=lambda model: len(model.columns())):
        foreign = [filled[name] for name in PARAMETERS if name not in model.columns().values()]
        choice = choice.when(~pl.any_horizontal(foreign)).then(pl.lit(model.name))
    return choice.otherwise(pl.lit("?"))


@dataclass(frozen=True)
class Fallbacks:
    """What an empty cell takes: a flag's parameter first, then the fit for its underlying, or the fit under None."""

    parameters: Mapping[str, float] = field(default_factory=dict)
    fits: Mapping[str | None, Fit] = field(default_factory=dict)
    rates_by_underlying: bool = False  # a market file gives the rates, so none is assumed where it has no row

    def complete(self, values: pl.DataFrame) -> pl.DataFrame:
        filled = {name: pl.col(name).is_not_null() for name in PARAMETERS}
        # A flag's parameter counts towards a row's model unless it belongs to the other kind of diffusion.
        own_vol, own_heston = filled["vol"], pl.any_horizontal(filled[name] for name in PARAMETERS if "heston" in name)
        for_flags = []
        for name, value in self.parameters.items():
            clash = own_heston if name == "vol" else own_vol if "heston" in name else pl.lit(False)
            for_flags.append(pl.col(name).fill_null(pl.when(~clash | pl.col("model").is_not_null()).then(value)))
        values = values.with_columns(for_flags)
        for underlying, fit in sorted(self.fits.items(), key=lambda item: item[0] is None):
            keys = pl.lit(keys_of(values["underlying"]))
            others = [underlying_key(name) for name in self.fits if name is not None]
            applies = ~keys.is_in(others).fill_null(False) if underlying is None else keys == underlying_key(underlying)
            values = _from_fit(values, fit, applies)
        unmodelled = ~pl.any_horizontal(filled.values()) & pl.col("mark").is_null()
        rateless = pl.col("rate").is_null() & self.rates_by_underlying
        lacking = pl.col("spot").is_null() | (pl.col("line").is_null() & (unmodelled | rateless))
        unlisted = pl.format("the market file has no row for {}", pl.col("underlying").fill_null("a blank underlying"))
        style = pl.when(pl.col("exercise_times").list.len() > 0).then(pl.lit("bermudan")).otherwise(pl.lit("european"))
        return values.with_columns(
            pl.col("model").fill_null(_named_model(filled)),
            pl.col("style").fill_null(style),
            pl.col("knock").fill_null(pl.when(_BARRIER).then(pl.lit("out"))),
            pl.col("rate", "dividend_yield", "rebate").fill_null(0.0),
            pl.col("quantity", "multiplier").fill_null(1.0),
            pl.col("message").fill_null(pl.when(pl.col("unlisted") & lacking).then(unlisted)),
        )


def _from_fit(values: pl.DataFrame, fit: Fit, applies: pl.Expr) -> pl.DataFrame:
    """A row keeps whatever it gives itself. One that is of another model takes only the market."""
    parameters = {column: fit.parameters[name] for name, column in fit.model.columns().items()}
    foreign = pl.any_horizontal(pl.col(name).is_not_null() for name in PARAMETERS if name not in parameters)
    same_model = applies & (pl.col("model") == fit.model.name).fill_null(~foreign)
    rates = fit.curve.rates(values["maturity"].fill_null(np.inf).to_numpy())
    market = dict(zip(_MARKET, (pl.lit(fit.spot), *(pl.lit(pl.Series(rate)) for rate in rates)), strict=True))
    return values.with_columns(
        *(pl.col(name).fill_null(pl.when(same_model).then(value)) for name, value in parameters.items()),
        *(pl.col(name).fill_null(pl.when(applies).then(value)) for name, value in market.items()),
    )


def _faults(model: type[Model] | None) -> Iterator[tuple[pl.Expr, pl.Expr | str]]:
    """Conditions that make a completed row unusable, each with its message."""
    empty = "{0} is empty; fill it, or give --{0}"
    yield pl.col("sign").is_null(), empty.format("type")
    yield pl.col("strike").is_null(), empty.format("strike")
    yield pl.col("spot").is_null(), _NO_SPOT
    yield pl.col("maturity").is_null() & (pl.col("style") != "perpetual"), empty.format("maturity")
    expired = "maturity must be finite and not negative, not {}: it expired {} days before the valuation date"
    days = (-DAYS_PER_YEAR * pl.col("maturity")).round().cast(pl.Int64, strict=False)
    yield (days > 0) & (pl.col("style") != "perpetual"), pl.format(expired, "maturity", days)
    if model is None:
        yield (
            pl.col("model").is_null(),
            "vol is empty and so are the heston_ columns; fill those or a mark, or give --vol, --market or --fit",
        )
        yield pl.col("model") == "?", "both vol and heston_ columns are filled; say which is meant in a model column"
        for kind in MODELS.values():
            for name in kind.columns().values():
                yield (
                    (pl.col("model") == kind.name) & pl.col(name).is_null(),
                    f"{name} is empty, and the {kind.name} model needs it",
                )
    dated = {name: pl.col(name).list.len().fill_null(0) > 0 for name in ("exercise_times", "monitoring_times")}
    yield (pl.col("style") == "bermudan") & ~dated["exercise_times"], "exercise_times is empty, and a bermudan needs it"
    yield (
        (pl.col("style") != "bermudan") & dated["exercise_times"],
        pl.format("exercise_times is filled, but style is {}", "style"),
    )
    for name, given in (
        ("knock", pl.col("knock").is_not_null()),
        ("monitoring_times", dated["monitoring_times"]),
        ("rebate", pl.col("rebate") != 0),
    ):
        yield given & ~_BARRIER, f"{name} is filled, but barrier_lower and barrier_upper are both empty"


class Part(NamedTuple):
    """The valid rows of one family."""

    rows: np.ndarray
    family: Family
    fields: Fields


def _schedule(column: pl.Series, width: int) -> np.ndarray:
    """A list column as a matrix, padded with each row's last date, or with dividends of nothing."""
    lengths = column.list.len().to_numpy().astype(int)
    places = np.minimum(np.arange(width), lengths[:, None] - 1)
    matrix = column.explode().to_numpy()[(np.cumsum(lengths) - lengths)[:, None] + places]
    return np.where(np.arange(width) < lengths[:, None], matrix, 0.0) if column.name == "dividend_amounts" else matrix


def split(values: pl.DataFrame, model: type[Model] | None = None) -> tuple[list[Part], pl.Series]:
    """Completed options by family, and why each invalid row is so. With `model`, the caller has its parameters."""
    reasons = (pl.when(fault).then(pl.lit(text) if isinstance(text, str) else text) for fault, text in _faults(model))
    spot = pl.col("spot")
    negative = pl.when(spot <= 0).then(pl.format("spot must be positive, not {}", spot))
    of_shares = pl.when(spot.is_null()).then(pl.coalesce("mark_problem", pl.lit(_NO_SPOT))).otherwise(negative)
    fault = pl.when(pl.col("line") == STOCK).then(of_shares).otherwise(pl.coalesce(reasons))
    messages = values.select(pl.coalesce("message", fault)).to_series()
    options = messages.is_null() & values["line"].is_null()
    widths = {
        f"{name}_width": pl.Series(np.where(lengths > 0, padded_length(lengths), 0) if lengths.any() else lengths)
        for name in SCHEDULES
        for lengths in [values[name].list.len().fill_null(0).to_numpy()]
    }
    keys = values.select(pl.lit(model.name).alias("model") if model else "model", "style", "knock", **widths)
    groups = keys.with_row_index().filter(options).group_by(keys.columns, maintain_order=True).agg("index")
    values = values.with_columns(pl.col("barrier_lower").fill_null(0.0), pl.col("barrier_upper").fill_null(np.inf))

    parts = []
    for key, index in zip(groups.drop("index").iter_rows(named=True), groups["index"], strict=True):
        rows, kind, terms = index.to_numpy(), MODELS[key["model"]], Terms(key["style"], key["knock"])
        names = ["sign", "strike", *_MARKET, *(() if model else kind.columns().values())]
        names += ["maturity"] * (terms.style != "perpetual") + ["barrier_lower", "barrier_upper", "rebate"] * bool(
            terms.knock
        )
        fields = {name: values[name].to_numpy()[rows] for name in names}
        fields |= {
            name: _schedule(values[name][rows], key[f"{name}_width"]) for name in SCHEDULES if key[f"{name}_width"]
        }
        valid = np.ones(len(rows), dtype=bool)
        for name, passed, demand in checks(fields):
            passed, given = passed.reshape(len(rows), -1), fields[name].reshape(len(rows), -1)
            if len(failed := np.flatnonzero(valid & ~passed.all(axis=1))):
                culprits = pl.Series(given[failed, passed[failed].argmin(axis=1)]).cast(pl.String)
                messages = messages.scatter(
                    rows[failed],
                    f"{'dividends' if name.startswith('dividend_') and name in SCHEDULES else name} {demand}, not "
                    + culprits,
                )
                valid[failed] = False
        if valid.any():
            kept = fields if valid.all() else {name: value[valid] for name, value in fields.items()}
            parts.append(Part(rows[valid], Family.of(kind, terms, kept), kept))
    return parts, messages
