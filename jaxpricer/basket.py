"""Several underlyings, and the one price that a contract on them refers to."""

import math
import operator
from collections.abc import Callable, Iterator
from dataclasses import field, replace
from typing import Any, ClassVar

import equinox as eqx
import numpy as np
from jax import Array

from jaxpricer.arrays import Number, Numeric, OptionalNumber, aligned, as_number, is_traced, namespace
from jaxpricer.curves import Rule
from jaxpricer.declarations.declare import by_asset, word
from jaxpricer.declarations.record import Check, Record
from jaxpricer.errors import InputError
from jaxpricer.market import Market, Underlying
from jaxpricer.numerics.cholesky import cholesky
from jaxpricer.pieces.pytree import pytree

# The time to compile grows with the number of underlyings, and the time for all their Greeks with its square.
MOST_ASSETS = 32
_ROUNDING = 1e-9


def _as_markets(given: Any) -> tuple[Market, ...]:
    if not isinstance(given, list | tuple) or not all(isinstance(one, Market) for one in given):
        raise InputError(f"markets must be a list with a Market for each underlying, not {given!r}")
    return tuple(given)


def _upper_triangle(given: Any) -> Numeric:
    values = as_number(given, "correlation")
    if values.ndim < 2:
        return values.reshape(-1)
    if values.ndim > 2 or len(values) != values.shape[1]:
        raise InputError(f"correlation must be a number, a list or a square matrix, not of shape {values.shape}")
    if not is_traced(values):
        matrix = np.asarray(values)
        if abs(matrix - matrix.T).max() > _ROUNDING or abs(matrix.diagonal() - 1).max() > _ROUNDING:
            raise InputError("correlation must be a symmetric matrix with ones on its diagonal")
    return values[np.triu_indices(len(values), 1)]


class Basket(Record):
    """Several underlyings, in the place of a `Market`. A contract then applies to X as it would to the spot.

    X is the sum, the lowest or the highest of weight * spot / initial spot. Give a list with a model for each market.

    Attributes:
        markets: Each drifts at its own rate less its yield. Payments are discounted at the mean of their rates.
        kind: "sum", "worst_of" or "best_of".
        correlation: Of the spots' Brownian motions: a number for every pair, a matrix, or its upper triangle by rows.
        weights, initial_spots: Lists in the order of `markets`, which are ones by default. A sum's weights may be
            negative.

    >>> import jaxpricer as jp
    >>> basket = jp.Basket([jp.Market(100.0, 0.05), jp.Market(100.0, 0.05)], "worst_of", correlation=0.9)
    >>> round(float(jp.price(jp.European("call", 100.0, 1.0), [jp.BlackScholes(0.3)] * 2, basket)), 4)
    10.8974
    """

    markets: Any = eqx.field(converter=_as_markets)
    kind: str = word(
        "sum, worst_of or best_of, for a row whose underlying lists several names, as 'ACME|ZETA'.",
        {
            "sum": "weighted_sum spread linear",
            "worst_of": "worstof worst wo min minimum",
            "best_of": "bestof best bo max maximum",
        },
        column="basket",
        spellings="basket_type",
    )
    correlation: Number = by_asset(
        "One number for every pair of a basket's names, the upper triangle by rows, or a file with a square table.",
        valid=(-1.0, 1.0),
        spellings="correlations corr correl",
        convert=_upper_triangle,
    )
    weights: OptionalNumber = by_asset(
        "A basket's weights, as '0.6|0.4'.", default=None, valid="finite", spellings="basket_weights"
    )
    initial_spots: OptionalNumber = by_asset(
        "The prices that a basket's spots are divided by, as '98.5|41.2'.",
        default=None,
        valid="positive",
        spellings="initial_levels initial_prices initial_fixings",
    )

    def conditions(self) -> Iterator[Check]:
        count = len(self.markets)
        if not 2 <= count <= MOST_ASSETS:
            raise InputError(f"a basket must have from 2 to {MOST_ASSETS} underlyings, not {count}")
        for name, values in (("weights", self.weights), ("initial_spots", self.initial_spots)):
            if values is not None and values.shape[-1] != count:
                raise InputError(f"{name} has {values.shape[-1]} values, but there are {count} underlyings")
        if (given := self.correlation.shape[-1]) not in (1, pairs := math.comb(count, 2)):
            raise InputError(f"correlation has {given} values; give one, or the {pairs} above the diagonal, by rows")
        if (weights := self.weights) is not None and self.kind != "sum":
            yield Check("weights", weights, weights > 0, f"must be positive for {self.kind}", 1)
        elif weights is not None:
            yield Check("weights", weights[..., 0], (weights != 0).any(axis=-1), "must have one that is not zero")
        demand = "must make a positive semidefinite matrix, so these cannot all hold together; the first is"
        yield Check("correlation", self.correlation[..., 0], cholesky(self.matrix())[1], demand)

    def matrix(self) -> Numeric:
        """The correlations, on two last axes."""
        size, given = len(self.markets), self.correlation
        positions = np.zeros((size, size), int)
        positions[np.triu_indices(size, 1)] = np.arange(math.comb(size, 2)) % given.shape[-1]
        return namespace(given).where(*aligned(np.eye(size), 1.0, given[..., positions + positions.T]))

    def units(self) -> Numeric:
        """How many of each underlying X holds."""
        ones = np.ones(len(self.markets))
        weights, initial = aligned(*(ones if one is None else one for one in (self.weights, self.initial_spots)))
        return weights / initial


@pytree
class BasketMarket:
    """A `Basket` inside the engines, where it takes the place of an `Underlying` whose spot is X.

    Attributes:
        units: Of each asset, on a last axis.
        cash: Added to a spread and to its strike, so that the strike is positive.
        is_spread: Whether X is a sum that is not surely positive, and so has no log.
    """

    assets: tuple[Underlying, ...]
    units: Number
    cash: Number
    kind: str = field(metadata={"static": True})
    is_spread: bool = field(metadata={"static": True})

    # Only the assets pay them.
    dividends: ClassVar[None] = None

    def holdings(self) -> Numeric:
        """The value of each asset's units, on a last axis."""
        xp, spots = namespace(self), aligned(*(asset.spot for asset in self.assets))
        return math.prod(aligned(self.units, xp.stack(xp.broadcast_arrays(*spots), axis=-1)))

    @property
    def spot(self) -> Array:
        holdings = self.holdings()
        if self.kind == "sum":
            return operator.add(*aligned(holdings.sum(axis=-1), self.cash))
        return holdings.min(axis=-1) if self.kind == "worst_of" else holdings.max(axis=-1)

    @property
    def has_curves(self) -> bool:
        return any(asset.has_curves for asset in self.assets)

    def with_curves(self, change: Callable[[Any, Rule], Any]) -> "BasketMarket":
        return replace(self, assets=tuple(asset.with_curves(change) for asset in self.assets))

    def pillars(self) -> list[Array]:
        return [times for asset in self.assets for times in asset.pillars()]

    def zero_rates(self, time: Numeric) -> list[Numeric]:
        return aligned(*(asset.averaged(time).rate for asset in self.assets))

    def averaged(self, time: Numeric) -> Underlying:
        """X as one asset with no carry, at the rate that discounts a payment at this time."""
        rate = sum(self.zero_rates(time)) / len(self.assets)
        return Underlying(self.spot, rate, rate)
