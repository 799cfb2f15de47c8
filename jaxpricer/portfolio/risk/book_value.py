"""A book's value as a JAX function of its models."""

from collections.abc import Callable, Mapping
from functools import cache
from typing import Any

import jax.numpy as jnp
import numpy as np
import polars as pl

from jaxpricer.arrays import Columns, Floats, Numeric, is_traced
from jaxpricer.batching.grouping import first_slots, group_rows, in_groups
from jaxpricer.batching.plan import Batch
from jaxpricer.batching.traced import value_traced
from jaxpricer.curves import as_curve
from jaxpricer.declarations.record import checks, validate, with_float64
from jaxpricer.engines import Family, Settings
from jaxpricer.engines.routing import routes
from jaxpricer.errors import InputError
from jaxpricer.io.books.baskets import is_basket
from jaxpricer.io.books.lines import STOCK
from jaxpricer.io.books.markets import keys_of
from jaxpricer.io.books.symbols import listed
from jaxpricer.io.values.symbols import underlying_key
from jaxpricer.models import Model
from jaxpricer.portfolio.books.opening import open_book
from jaxpricer.portfolio.books.part import Part
from jaxpricer.portfolio.books.positions import IS_POSITION, SIZE, split
from jaxpricer.precision import float64, for_caller, require_float64

_Batch = tuple[Family, Columns, np.ndarray]


def _on_curves(part: Part, curved: tuple[str, ...]) -> Part:
    """Put curves in these columns of the placeholder model, since curves change which rows can share a solve."""
    if not curved:
        return part
    model = part.case.model
    model = model.from_fields(model.fields() | {column: as_curve(1.0) for column in curved})
    return part.with_case(part.case._replace(model=model))


def _by_group(part: Part, quantity: np.ndarray, settings: Settings) -> _Batch:
    """Columns shaped (group, row) or (group, 1), so that broadcasting shares solves; and each slot's quantity."""
    family, columns = part.family, part.columns
    general = routes(family, part.take(np.zeros(1, int)).case, settings)[-1]
    if general.method is None:
        raise InputError(general.message)
    if general.method.batching.row_columns is None:
        return family, columns, quantity[part.rows]
    slots = group_rows(general.method, part).slots
    grouped = in_groups(general.method, part, slots) | {name: columns[name] for name in family.grids}
    return family, grouped, quantity[part.rows][slots] * first_slots(slots)


def book_value(
    book: Any, *, engine: str = "auto", accuracy: str = "standard", **reading: Any
) -> Callable[[Model | Mapping[str, Model]], Floats]:
    """A function from a model, or a dict of models by underlying, to the value of all the positions.

    `jax.grad` of it gives the derivative in every parameter of every model, and in every pillar of their curves, in one
    reverse pass. The book's own model columns are not read, and an invalid row raises. The other arguments are those
    of `price_book`.

    >>> import jaxpricer as jp, polars as pl
    >>> book = pl.DataFrame({"type": ["call", "put"], "quantity": [1, -1]})
    >>> terms = dict(strike=100.0, maturity=1.0, spot=100.0, rate=0.05)
    >>> round(float(jp.book_value(book, **terms)(jp.BlackScholes(vol=0.2))), 4)
    4.8771
    """
    opened, settings = open_book(book, weighed=True, engine=engine, **reading), Settings(engine, accuracy)
    values = opened.fallbacks.complete(
        pl.concat((chunk.values for chunk in opened.chunks), how="vertical_relaxed")
    ).with_row_index()
    for name in values["underlying"].filter(is_basket(values)).head(1):
        raise InputError(f"book_value takes no basket, such as {name}; differentiate `price` with a `Basket` instead")
    values = values.filter(IS_POSITION).with_columns(size=SIZE)
    values = values.with_columns(key=keys_of(values["underlying"]))
    if values["currency"].drop_nulls().n_unique() > 1:
        raise InputError(f"the book is in {listed(values['currency'])}, which cannot be added; give one at a time")
    shares, options = values.filter(line=STOCK), values.filter(pl.col("line").is_null())

    def checked(rows: pl.DataFrame, kind: type[Model] | None) -> list[Part]:
        parts, messages = split(rows, opened.fallbacks.catalogue, opened.fallbacks.snapshot, kind)
        for at in messages.is_not_null().arg_true()[:1]:
            raise InputError(f"row {rows['index'][at] + 1} of the book is invalid: {messages[at]}")
        return parts

    checked(shares, None)

    @cache
    def batches(underlying: str | None, kind: type[Model], curved: tuple[str, ...]) -> list[_Batch]:
        rows = options if underlying is None else options.filter(pl.col("key") == underlying_key(underlying))
        return [_by_group(_on_curves(part, curved), rows["size"].to_numpy(), settings) for part in checked(rows, kind)]

    def total(models: Mapping[Any, Model]) -> Numeric:
        value = jnp.asarray(float((shares["spot"] * shares["size"]).sum()))
        for underlying, model in models.items():
            model = with_float64(model)
            usable = validate(checks(model))
            for family, columns, quantity in batches(underlying, type(model), tuple(model.curves)):
                case = family.case(columns)._replace(model=model)
                prices = value_traced(Batch.of(case), settings, usable=usable)[0]["price"]
                value += (quantity * prices).sum()
        return value

    def function(models: Model | Mapping[str, Model]) -> Floats:
        if isinstance(models, Mapping):
            keys = [name and underlying_key(name) for name in models]
            if len(set(keys)) < len(keys):
                raise InputError(f"two of the models are for one underlying: {', '.join(map(str, models))}")
            for name, key in options.select("underlying", "key").unique(maintain_order=True).iter_rows():
                if key not in keys:
                    raise InputError(f"there is no model for the underlying {name!r}")
        by_underlying: Mapping[Any, Model] = models if isinstance(models, Mapping) else {None: models}
        if is_traced(models):
            require_float64(models)
            return total(by_underlying)
        with float64():
            value = np.asarray(total(by_underlying))
        return for_caller(value)

    return function
