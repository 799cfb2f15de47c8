"""What an engine is given: a contract's pieces, a model and a market. And the same as columns, for batching."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property, lru_cache
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxpricer import curves
from jaxpricer.arrays import SAME_TIME, Columns, Number, Numeric, in_float64
from jaxpricer.curves import Curve, NumberOrCurve, Rule
from jaxpricer.declarations.parameter import Form, Parameter
from jaxpricer.declarations.record import declared
from jaxpricer.errors import InputError
from jaxpricer.market import Market
from jaxpricer.models import Model
from jaxpricer.models.local import Leveraged
from jaxpricer.pieces import KnockIn, Terms, Vanilla
from jaxpricer.pieces.pytree import is_one_array, pytree

# A kernel finds here how many of its places for dates are more than padding.
DATE_COUNT = "date_count"


@pytree
class Dividends:
    times: Number
    amounts: Number


@pytree
class Underlying:
    """A `Market`, with its dividends as two lists. The rate and the yield are both curves, or neither is."""

    spot: Number
    rate: NumberOrCurve
    dividend_yield: NumberOrCurve
    dividends: Dividends | None = None

    @classmethod
    def of(cls, market: Market) -> Underlying:
        pairs = market.dividends
        paid = None if pairs is None or np.size(pairs) == 0 else Dividends(pairs[..., 0], pairs[..., 1])
        return cls(market.spot, market.rate, market.dividend_yield, paid)

    @property
    def has_curves(self) -> bool:
        return isinstance(self.rate, Curve) or isinstance(self.dividend_yield, Curve)

    def with_curves(self, change: Callable[[Any, Rule], Any]) -> Underlying:
        if not self.has_curves:
            return self
        rate, dividend_yield = (change(value, "zero_rate") for value in (self.rate, self.dividend_yield))
        return replace(self, rate=rate, dividend_yield=dividend_yield)

    def pillars(self) -> list[Array]:
        return [self.rate.times, self.dividend_yield.times] if self.has_curves else []

    def at(self, time: Numeric) -> Underlying:
        """With the forward rates that are in force just before a time."""
        return self.with_curves(lambda curve, rule: curves.in_force(curve, rule, time))

    def averaged(self, time: Numeric) -> Underlying:
        """With the zero rates to a time."""
        return self.with_curves(lambda curve, rule: curves.averaged(curve, rule, time))

    @property
    def carry(self) -> Array:
        """Of flat rates."""
        return self.rate - self.dividend_yield


class Case(NamedTuple):
    """Some rows to price. A method says which numbers are vectors over the rows; the others are scalars."""

    terms: Terms
    model: Model
    market: Underlying
    date_count: Array | None = None

    @property
    def maturity(self) -> Array:
        assert self.terms.maturity is not None
        return self.terms.maturity

    @property
    def vol(self) -> Array:
        """The parameter that vega refers to: a vol, or today's variance where that moves."""
        return self.model.fields()[self.model.vol_column]

    def with_curves(self, change: Callable[[Any, Rule], Any]) -> Case:
        return self._replace(model=self.model.with_curves(change), market=self.market.with_curves(change))

    def averaged(self) -> Case:
        """With the constant that stands for each curve until maturity. Only a European's price is then the same."""
        return self.with_curves(lambda curve, rule: curves.averaged(curve, rule, self.maturity))

    def pillars(self) -> list[Array]:
        """The times of each curve, and of a model's grid."""
        of_grid = [self.model.times] if isinstance(self.model, Leveraged) else []
        return [*self.market.pillars(), *(curve.times for curve in self.model.curves.values()), *of_grid]

    def plain_model(self) -> Model:
        """The model; or for one with a grid, the plain one that is most like it around the first row's spot."""
        if not isinstance(self.model, Leveraged):
            return self.model
        return self.model.near(jnp.log(self.market.spot).ravel()[0], self.maturity)[0]

    def in_normal_form(self) -> Case:
        """The same case, in the one form for which a kernel is compiled."""
        model = self.model.as_lists() if isinstance(self.model, Leveraged) else self.model
        case = Case(self.terms.in_normal_form(), model, self.market)
        if case.model.curves:
            steps = {one.column: curves.as_curve(getattr(case.model, one.name)) for one in _with_a_rule(case.model)}
            case = case._replace(model=case.model.from_fields(case.model.fields() | steps))
        elif not case.market.has_curves:
            return case
        terms = case.terms
        on_the_way = terms.barrier or terms.exercise or terms.events or case.market.dividends or terms.maturity is None
        on_the_way = on_the_way or isinstance(model, Leveraged)

        def normal(value: Any, rule: Rule) -> Curve:
            curve = curves.at_least_two_pillars(jax.tree.map(in_float64, curves.as_curve(value)))
            # A European needs only the pillars on each side of its expiry, which keeps a large book of them small.
            return curve if on_the_way or rule == "step" else curves.around(curve, terms.maturity)

        return case.with_curves(normal)

    def with_terms(self, **changes: Any) -> Case:
        return self._replace(terms=replace(self.terms, **changes))

    def with_market(self, **changes: Any) -> Case:
        return self._replace(market=replace(self.market, **changes))

    def log_moneyness(self) -> Array:
        """ln(forward / strike)."""
        return jnp.log(self.market.spot / self.terms.strike) + self.market.averaged(self.maturity).carry * self.maturity

    def as_put(self) -> Case:
        """The put that early-exercise symmetry makes of a call: spot and strike swap, and so do rate and yield."""
        market, strike, call = self.market, self.terms.strike, self.terms.sign > 0
        return self.with_terms(
            payoff=Vanilla(-jnp.ones(call.shape)), strike=jnp.where(call, market.spot, strike)
        ).with_market(
            spot=jnp.where(call, strike, market.spot),
            rate=jnp.where(call, market.dividend_yield, market.rate),
            dividend_yield=jnp.where(call, market.rate, market.dividend_yield),
        )

    def with_shared_dates(self) -> Case:
        """One contract, with each date that is a dividend's but for rounding moved onto it, to fix their order."""
        if self.market.dividends is None:
            return self
        paid = self.market.dividends.times

        def moved(times: Array) -> Array:
            gaps = jnp.abs(paid[None] - times[:, None])
            return jnp.where(gaps.min(axis=1) < SAME_TIME, paid[jnp.argmin(gaps, axis=1)], times)

        return self._replace(terms=self.terms.with_dates(moved))


def _with_a_rule(model: Model) -> list[Parameter]:
    return [one for one in declared(type(model)) if one.curve]


@dataclass(frozen=True)
class Family:
    """Everything about a case that is not a number. One compiled kernel serves a family.

    `terms` and `market` hold the name of a column in place of each number, so they answer questions of structure.
    """

    terms: Terms
    model: type[Model]
    market: Underlying
    model_curves: tuple[str, ...] = ()  # the model's columns that are curves

    @classmethod
    def split(cls, case: Case) -> tuple[Family, Columns]:
        """The family of a case, and its numbers in float64."""
        case = case.in_normal_form()
        values, structure = jax.tree.flatten((case.terms, case.market), is_leaf=is_one_array)
        family = _family_of(structure, type(case.model), tuple(case.model.curves))
        columns = dict(zip(family._layout[0], values, strict=True)) | curves.as_columns(case.model.fields())
        return family, {name: in_float64(value) for name, value in columns.items()}

    @classmethod
    def split_rows(cls, case: Case) -> tuple[Family, Columns]:
        """The same for a concrete case, with a leading axis of one row on whatever all its rows share."""
        family, columns = cls.split(case)
        return family, {
            name: np.atleast_2d(one) if name in family.lists else np.atleast_1d(one) for name, one in columns.items()
        }

    def __hash__(self) -> int:
        return self._hash

    @cached_property
    def _hash(self) -> int:
        return hash((self.terms, self.model, self.market, self.model_curves))

    @cached_property
    def _layout(self) -> tuple[list[str], Any]:
        return jax.tree.flatten((self.terms, self.market))

    def case(self, columns: Columns) -> Case:
        names, structure = self._layout
        terms, market = structure.unflatten([columns[name] for name in names])
        of_model = {
            name: Curve.unchecked(columns[curves.times_column(name)], columns[name]) for name in self.model_curves
        }
        model = self.model.from_fields(columns | of_model if of_model else columns)
        return Case(terms, model, market, columns.get(DATE_COUNT))

    def columns(self, case: Case) -> Columns:
        """The inverse of `case`."""
        values = jax.tree.leaves((case.terms, case.market))
        return dict(zip(self._layout[0], values, strict=True)) | curves.as_columns(case.model.fields())

    def with_terms(self, **changes: Any) -> Family:
        return replace(self, terms=replace(self.terms, **changes))

    @cached_property
    def names(self) -> Case:
        """A case that holds the name of each number's column."""
        columns = (*self._layout[0], *self.model.columns().values(), *map(curves.times_column, self.model_curves))
        return self.case({column: column for column in columns})

    @cached_property
    def dates(self) -> frozenset[Any]:
        """The columns that hold a list of times for each row."""
        return frozenset([*self.terms.dates(), *([self.market.dividends.times] if self.market.dividends else [])])

    @cached_property
    def lists(self) -> frozenset[Any]:
        """The columns that have a last axis of their own."""
        return self.dates | self.dividend_columns | self.pillars | self.curves | self.grids

    @cached_property
    def grids(self) -> frozenset[str]:
        """The columns of a model's grid. All the rows of a batch share them."""
        return frozenset(one.column for one in declared(self.model) if one.form is Form.GRID)

    @property
    def is_local(self) -> bool:
        """Whether the vol depends on the level of the spot, so that prices do not scale with spot and strike."""
        return issubclass(self.model, Leveraged)

    @cached_property
    def pillars(self) -> frozenset[Any]:
        """The columns that hold the times of a curve."""
        return frozenset(self.names.pillars())

    @cached_property
    def curves(self) -> frozenset[str]:
        """The columns that hold the values of a curve."""
        rates = ("rate", "dividend_yield") if self.market.has_curves else ()
        return frozenset((*rates, *self.model_curves))

    @cached_property
    def dividend_columns(self) -> frozenset[str]:
        return frozenset(jax.tree.leaves(self.market.dividends))

    @cached_property
    def has_jumps(self) -> bool:
        return self.model.from_fields({one.column: np.float64(1) for one in declared(self.model)}).jumps is not None

    @property
    def size_column(self) -> Any:
        """The column that errors are a fraction of."""
        return self.terms.size

    @property
    def size_name(self) -> str:
        return "strike" if self.terms.notional is None else "notional"

    @property
    def is_perpetual(self) -> bool:
        return self.terms.maturity is None

    @property
    def knocks_in(self) -> bool:
        return isinstance(self.terms.barrier, KnockIn)

    @property
    def depends_only_on_expiry(self) -> bool:
        """Nothing happens on the way: no barrier, exercise, event or cash dividend."""
        return self.terms.barrier is None and self.terms.exercise is None and not self.dates

    @property
    def title(self) -> str:
        """What is being priced, for a person who is waiting for it to compile."""
        terms = self.terms
        style = "american" if terms.is_american else "bermudan" if terms.exercise else "european"
        words = [self.model.name, "perpetual" if self.is_perpetual else style]
        words += ["stepped payoff"] * (not terms.is_vanilla) + ["barrier"] * (terms.barrier is not None)
        dated = {"monitoring": terms.is_monitored, "event": terms.events, "dividend": self.market.dividends}
        dates = " and ".join(name for name in dated if dated[name])
        return " ".join(words) + (f" with {dates} dates" if dates else "") + " on curves" * bool(self.curves)


@lru_cache(maxsize=256)
def _family_of(structure: Any, model: type[Model], model_curves: tuple[str, ...]) -> Family:
    """Name each number by its path, such as `barrier_lower`. A curve's values have its own name."""

    def name(path: tuple[Any, ...], _: int) -> str:
        return jax.tree_util.keystr(path[1:], simple=True, separator="_").removesuffix("_values")

    terms, market = jax.tree.map_with_path(name, structure.unflatten(range(structure.num_leaves)))
    for column in {*jax.tree.leaves((terms, market)), DATE_COUNT} & {*model.columns().values()}:
        raise InputError(f"the {model.name} model cannot have a column named {column}, which a contract or market has")
    return Family(terms, model, market, model_curves)
