"""Put a contract, a basket and its assets' models together.

The engines take the basket's price, X, for a spot. A spread is a sum whose price or strike may be zero or negative, so
that they cannot work with its log.
"""

import math
from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
from jax import lax

from jaxpricer.arrays import aligned, is_traced, namespace
from jaxpricer.basket import Basket, BasketMarket
from jaxpricer.declarations.record import Check
from jaxpricer.engines import Case
from jaxpricer.engines.baskets.limits import needs_a_positive_price
from jaxpricer.market import Underlying
from jaxpricer.models import Model
from jaxpricer.models.correlated import Correlated
from jaxpricer.pieces import Average, Terms

# The rates that fits imply for one currency differ by less than this.
_RATES_APART = 0.01


def _is_spread(terms: Terms, basket: Basket, any_strike: bool) -> bool:
    """Whether it is a sum with a negative weight or, if `any_strike` allows that, a strike of zero or less.

    Traced numbers may have any sign, so they make a spread unless the contract needs a positive price.
    """
    if basket.kind != "sum":
        return False
    signs = [terms.strike <= 0] * any_strike + ([] if basket.weights is None else [basket.weights < 0])
    return any(not needs_a_positive_price(terms) if is_traced(one) else np.any(one) for one in signs)


def _has_only_a_strike(terms: Terms) -> bool:
    """Whether the contract is the same if one amount is added to both X and the strike.

    Amounts are multiples of the notional, which is the strike by default. So a call or a put pays on X - strike only if
    it has no notional, whereas a digital needs one to fix its cash. Each of its steps must pay only cash, and have the
    strike as its level. Those two numbers must be Python floats, since an array may be traced or vary by row.
    """
    if terms.barrier or terms.events or terms.has_floating_strike:
        return False
    if terms.is_vanilla:
        return terms.notional is None
    are_digital = (
        type(step.level) is type(step.stock) is float and step.level == 1 and not step.stock for step in terms.steps()
    )
    return terms.notional is not None and all(are_digital)


def _with_positive_strike(terms: Terms, market: BasketMarket) -> tuple[Terms, BasketMarket]:
    """Add the same cash to a spread and to its strike, until the strike is at least half of the gross value.

    Levels and errors are multiples of the strike, so it cannot be near zero. The gross value is the sum of
    |units * spot|, and the new strike is max(|strike|, gross / 2). An average's past fixings gain the same cash.
    """
    strike, gross = aligned(terms.strike, abs(market.holdings()).sum(axis=-1))
    cash = namespace((strike, gross)).maximum(abs(strike), gross / 2) - strike
    cash = lax.stop_gradient(cash) if is_traced(cash) else cash
    if isinstance(average := terms.observable, Average):
        past_sum, past_weight, added = aligned(average.past_sum, average.past_weight, cash)
        terms = replace(terms, observable=replace(average, past_sum=past_sum + past_weight * added))
    return replace(terms, strike=strike + cash), replace(market, cash=cash)


def basket_case(
    terms: Terms, basket: Basket, models: Sequence[Model], markets: Sequence[Underlying], lower: Any, any_strike: bool
) -> tuple[Case, list[Check]]:
    """The case, and what it must satisfy.

    `lower` is the contract's own lower barrier, if it has one. With `any_strike`, its strike may be zero or less.
    """
    is_spread = _is_spread(terms, basket, any_strike)
    market = BasketMarket(tuple(markets), basket.units(), np.float64(0), basket.kind, is_spread)
    if is_spread and _has_only_a_strike(terms):
        terms, market = _with_positive_strike(terms, market)
    matrix = basket.matrix()
    case = Case(terms, Correlated.of(models, matrix.reshape(*matrix.shape[:-2], -1)), market)  # type: ignore[arg-type]
    checks = [*_checks(terms, market, lower), *case.in_normal_form().terms.checks()]
    if is_spread and (barrier := terms.barrier) is not None:
        # A level of zero stands for none, but a spread can reach it.
        level = namespace(barrier.lower).where(barrier.lower > 0, barrier.lower, -math.inf)
        case = case.with_terms(barrier=replace(barrier, lower=level))
    return case, checks


def _checks(terms: Terms, market: BasketMarket, lower: Any) -> Iterator[Check]:
    demand = "must be positive, except for a call, a put or a digital on a sum, with no barrier"
    yield Check("strike", terms.strike, terms.strike > 0, demand)
    if not market.is_spread:
        yield Check("weights", market.units, market.units >= 0, "must be positive for this contract", 1)
    elif lower is not None:
        yield Check("barrier_lower", lower, lower > 0, "must be positive for a spread")
    if terms.maturity is not None:
        xp = namespace((terms.maturity, market))
        apart = xp.ptp(xp.stack(xp.broadcast_arrays(*market.zero_rates(terms.maturity))), axis=0)
        demand = f"must differ by at most {_RATES_APART:.0%} among a basket's underlyings, since quantos are not priced"
        yield Check("rate", apart, apart <= _RATES_APART + 1e-12, demand)
