"""Split a case into its structure, which selects a compiled kernel, and its numbers, as columns to be batched."""

from __future__ import annotations

from dataclasses import dataclass, fields, replace
from functools import cached_property, lru_cache
from typing import Any

import jax
import numpy as np

from jaxpricer import curves
from jaxpricer.arrays import Columns, in_float64
from jaxpricer.basket import BasketMarket
from jaxpricer.by_date import is_by_date
from jaxpricer.curves import Curve
from jaxpricer.declarations.parameter import Form, Parameter
from jaxpricer.declarations.record import declared
from jaxpricer.engines.case import Case
from jaxpricer.errors import InputError
from jaxpricer.market import Underlying
from jaxpricer.models import Model
from jaxpricer.models.correlated import Correlated, prefix_of
from jaxpricer.models.lognormal import Lognormal
from jaxpricer.pieces import KnockIn, Terms
from jaxpricer.pieces.pytree import is_one_array

# The column that tells a kernel how many of its dates are real. The rest are padding.
DATE_COUNT = "date_count"
# A barrier or an event with more dates than this is stepped through, as one that is monitored daily must be.
_MANY_DATES = 64


@dataclass(frozen=True)
class Family:
    """Everything about a case that is not a number. One compiled kernel serves all the cases of a family.

    `terms` and `market` hold a column's name in place of each number. Use them only to ask about structure.
    """

    terms: Terms
    model: type[Model]
    market: Underlying
    model_curves: tuple[str, ...] = ()  # the model's columns that are curves
    long_lists: tuple[str, ...] = ()  # the columns of the barrier's and the events' dates, where those are many
    asset_models: tuple[type[Model], ...] = ()  # of a basket

    def __post_init__(self) -> None:
        if self.long_lists:  # a family that was made from another may have lost its barrier
            object.__setattr__(
                self, "long_lists", tuple(name for name in self.long_lists if name in self.terms.dates())
            )

    @classmethod
    def split(cls, case: Case) -> tuple[Family, Columns]:
        """The family of a case, and its numbers in float64."""
        case = case.in_normal_form()
        values, structure = jax.tree.flatten((case.terms, case.market), is_leaf=is_one_array)
        of_assets = tuple(type(asset.model) for asset in case.assets) if case.is_basket else ()
        family = _family_of(structure, type(case.model), tuple(case.model.curves), of_assets)
        columns = dict(zip(family._layout[0], values, strict=True)) | curves.as_columns(case.model.fields())
        columns = {name: in_float64(value) for name, value in columns.items()}
        if long_lists := tuple([name for name in family._monitored if columns[name].shape[-1] > _MANY_DATES]):
            family = _with_long_lists(family, long_lists)
        return family, columns

    def __hash__(self) -> int:
        return self._hash

    @cached_property
    def _hash(self) -> int:
        return hash((self.terms, self.model, self.market, self.model_curves, self.long_lists, self.asset_models))

    def __reduce__(self) -> Any:
        """Without what is cached, since another process hashes strings differently."""
        return Family, tuple(getattr(self, field.name) for field in fields(self))

    @property
    def is_basket(self) -> bool:
        return isinstance(self.market, BasketMarket)

    @property
    def is_spread(self) -> bool:
        return isinstance(self.market, BasketMarket) and self.market.is_spread

    @cached_property
    def models(self) -> tuple[type[Model], ...]:
        """That of each asset."""
        return self.asset_models or (self.model,)

    @property
    def has_exact_steps(self) -> bool:
        return all(model.has_exact_steps() for model in self.models)

    @cached_property
    def prefixes(self) -> tuple[str, ...]:
        """What the columns of each asset begin with."""
        return tuple(map(prefix_of, range(len(self.asset_models)))) or ("",)

    @cached_property
    def _parameters(self) -> dict[str, Parameter]:
        """Those of every asset's model, by column."""
        assets = zip(self.prefixes, self.models, strict=True)
        return {prefix + field.column: field for prefix, model in assets for field in declared(model)}

    @cached_property
    def _layout(self) -> tuple[list[str], Any]:
        """The names of the terms' and the market's columns, and the pytree structure that they fill."""
        return jax.tree.flatten((self.terms, self.market))

    def case(self, columns: Columns) -> Case:
        """The case that has these numbers. It is the inverse of `split`."""
        names, structure = self._layout
        terms, market = structure.unflatten([columns[name] for name in names])
        of_model = {
            name: Curve.unchecked(columns[curves.times_column(name)], columns[name]) for name in self.model_curves
        }
        return Case(terms, self._model(columns | of_model if of_model else columns), market, columns.get(DATE_COUNT))

    def _model(self, values: Columns) -> Model:
        if not self.asset_models:
            return self.model.from_fields(values)
        models = [
            model.from_fields({column: values[prefix + column] for column in model.columns().values()})
            for prefix, model in zip(self.prefixes, self.asset_models, strict=True)
        ]
        return Correlated.of(models, values["correlation"])

    def columns(self, case: Case) -> Columns:
        """The inverse of `case`."""
        values = jax.tree.leaves((case.terms, case.market))
        return dict(zip(self._layout[0], values, strict=True)) | curves.as_columns(case.model.fields())

    def with_terms(self, **changes: Any) -> Family:
        return replace(self, terms=replace(self.terms, **changes))

    @cached_property
    def names(self) -> Case:
        """A case that holds the name of each number's column."""
        columns = (*self._layout[0], *self._parameters, *self.by_asset, *map(curves.times_column, self.model_curves))
        return self.case({column: column for column in columns})

    @cached_property
    def dates(self) -> frozenset[Any]:
        """The columns that hold a list of times for each row."""
        return frozenset([*self.terms.dates(), *(one.dividends.times for one in self.market.assets if one.dividends)])

    @cached_property
    def _monitored(self) -> list[Any]:
        """The columns of dates that may be among the `long_lists`."""
        return [] if self.terms.exercise or self.terms.observable else self.terms.dates()

    @cached_property
    def by_date(self) -> frozenset[Any]:
        """The columns that hold a level or an amount for each date."""
        leaves = jax.tree.leaves(self.terms.events, is_leaf=is_by_date)
        return frozenset(leaf.values for leaf in leaves if is_by_date(leaf))

    @cached_property
    def levels_by_date(self) -> frozenset[Any]:
        return (
            frozenset(step.level.values for step in self.terms.steps() if is_by_date(step.level))
            if self.by_date
            else frozenset()
        )

    @property
    def has_simple_events(self) -> bool:
        """Whether any events are a few payments and redemptions, with the same terms on every date."""
        return not (self.terms.solutions.are_several or self.by_date or self.long_lists)

    @cached_property
    def lists(self) -> frozenset[Any]:
        """The columns that have a last axis of their own."""
        return (
            self.dates | self.by_date | self.dividend_columns | self.pillars | self.curves | self.grids | self.by_asset
        )

    @cached_property
    def by_asset(self) -> frozenset[str]:
        """The lists of a basket, which are never padded."""
        return frozenset(["units"] * self.is_basket + ["correlation"] * bool(self.asset_models))

    @cached_property
    def grids(self) -> frozenset[str]:
        """The columns of a model's grid. All the rows of a batch share them."""
        return frozenset(column for column, field in self._parameters.items() if field.form is Form.GRID)

    def has(self, capability: Any) -> bool:
        """Whether the model of every asset has it."""
        return all([model.has(capability) for model in self.models])

    @cached_property
    def rates(self) -> frozenset[Any]:
        """The column of each asset's interest rate."""
        return frozenset(one.rate.values if one.has_curves else one.rate for one in self.market.assets)

    @cached_property
    def pillars(self) -> frozenset[Any]:
        """The columns that hold the times of a curve."""
        return frozenset(self.names.pillars())

    @cached_property
    def curves(self) -> frozenset[str]:
        """The columns that hold the values of a curve."""
        rates = (rate for one in self.market.assets if one.has_curves for rate in (one.rate, one.dividend_yield))
        return frozenset((*(rate.values for rate in rates), *self.model_curves))

    @cached_property
    def step_curves(self) -> frozenset[str]:
        """The curves that are piecewise constant. All their pillars matter, even to a European."""
        return self.curves & {column for column, field in self._parameters.items() if field.curve == "step"}

    @cached_property
    def dividend_columns(self) -> frozenset[str]:
        return frozenset(jax.tree.leaves([one.dividends for one in self.market.assets]))

    @property
    def has_dividends(self) -> bool:
        return bool(self.dividend_columns)

    @cached_property
    def has_jumps(self) -> bool:
        examples = (model.from_fields(dict.fromkeys(model.columns().values(), np.float64(1))) for model in self.models)
        return any(example.jumps is not None for example in examples)

    @property
    def is_lognormal(self) -> bool:
        """Whether the log of the spot is normal, as Black's formula assumes."""
        return self.has(Lognormal) and not self.has_jumps

    @property
    def size_name(self) -> str:
        """What errors are a fraction of."""
        return "notional" if self.terms.notional else "spot" if self.terms.has_floating_strike else "strike"

    @property
    def is_perpetual(self) -> bool:
        return self.terms.maturity is None

    @property
    def knocks_in(self) -> bool:
        return isinstance(self.terms.barrier, KnockIn)

    @property
    def depends_only_on_expiry(self) -> bool:
        """Whether only the spot at expiry matters: there is no barrier, exercise, event, average or dividend."""
        terms = self.terms
        return terms.barrier is None and terms.exercise is None and terms.observable is None and not self.dates

    @property
    def title(self) -> str:
        """What is being priced, in words for the notice that is shown while it compiles."""
        return f"{self.model.name} {self.contract_title}" + " on curves" * bool(self.curves)

    @property
    def contract_title(self) -> str:
        terms = self.terms
        if terms.observable is not None:
            return terms.observable.title
        style = "american" if terms.is_american else "bermudan" if terms.exercise else "european"
        words = ["perpetual" if self.is_perpetual else style]
        words += ["stepped payoff"] * (not terms.is_vanilla) + ["barrier"] * (terms.barrier is not None)
        dated = {"monitoring": terms.is_monitored, "event": terms.events, "dividend": self.has_dividends}
        dates = "many " * bool(self.long_lists) + " and ".join(name for name in dated if dated[name])
        return " ".join(words) + (f" with {dates} dates" if dates else "") + " and states" * terms.solutions.are_several


@lru_cache(maxsize=256)
def _with_long_lists(family: Family, long_lists: tuple[str, ...]) -> Family:
    return replace(family, long_lists=long_lists)


@lru_cache(maxsize=256)
def _family_of(
    structure: Any, model: type[Model], model_curves: tuple[str, ...], of_assets: tuple[type[Model], ...]
) -> Family:
    """Name each number by its path in the pytree, such as `barrier_lower`. A curve's values take the curve's name."""

    def name(path: tuple[Any, ...], _: int) -> str:
        return jax.tree_util.keystr(path[1:], simple=True, separator="_").removesuffix("_values")

    for one in (one for one in of_assets or [model] if getattr(one, "vol_column", None) not in one.columns().values()):
        raise InputError(f"{one.__name__} must set vol_column to the column of the parameter that vega refers to")
    terms, market = jax.tree.map_with_path(name, structure.unflatten(range(structure.num_leaves)))
    for column in {*jax.tree.leaves((terms, market)), DATE_COUNT} & {*model.columns().values()}:
        raise InputError(f"the {model.name} model cannot have a column named {column}, which a contract or market has")
    return Family(terms, model, market, model_curves, asset_models=of_assets)
