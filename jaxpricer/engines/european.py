"""Discount a European's forward price and clip it to its no-arbitrage bounds. Any clipping counts as error."""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxpricer.engines import Case, Value
from jaxpricer.numerics.guards import hold_within


def on_the_forward(case: Case) -> Any:
    """The inputs in which Europeans may differ while they share a model and a maturity."""
    return case.market, case.terms.payoff, case.terms.strike


def _discounted(case: Case, unit_price: Array, error: Array) -> Value:
    discount = jnp.exp(-case.market.averaged(case.maturity).rate * case.maturity)
    return Value(case.terms.strike * discount * unit_price, lax.stop_gradient(discount * error))


def vanilla_value(case: Case, unit_price: Array, error: Array) -> Value:
    """The value of a call or a put, from its undiscounted price for a unit strike."""
    sign, moneyness = case.terms.sign, case.log_moneyness()
    floor, ceiling = jnp.maximum(sign * jnp.expm1(moneyness), 0.0), jnp.where(sign > 0, jnp.exp(moneyness), 1.0)
    bounded = hold_within(unit_price, floor, ceiling)
    return _discounted(case, bounded, jnp.maximum(error, jnp.abs(bounded - unit_price)))


class Digitals(NamedTuple):
    """Undiscounted cash-or-nothing and asset-or-nothing prices, which pay 1 and spot / level."""

    cash: Array
    stock: Array


class Steps(NamedTuple):
    """The steps of a payoff, each of which pays cash and stock on one side of a level. The shapes are (step, row)."""

    side: Array  # 1 for above, and -1 for below
    level: Array  # 1 in place of 0 or infinity, where a step is certain or impossible
    moneyness: Array  # ln(forward / level)
    certain: Array  # whether it pays at any spot
    extreme: Array  # whether the step is certain or impossible

    @classmethod
    def of(cls, case: Case) -> "Steps":
        steps = case.terms.steps()
        side, level = jnp.stack([step.side for step in steps]), jnp.stack([step.level for step in steps])
        extreme = (level == 0) | jnp.isinf(level)
        certain, level = extreme & ((level == 0) == (side > 0)), jnp.where(extreme, 1.0, level)
        return cls(side, level, case.log_moneyness()[None] - jnp.log(level), certain, extreme)

    def value(self, case: Case, digitals: Digitals, errors: Digitals) -> Value:
        """The payoff's value, from the digitals on each step's own side."""
        steps, cash = case.terms.payoff.parts()
        amounts = jnp.stack([step.cash for step in steps]), jnp.stack([step.stock for step in steps]) * self.level
        price, error, exact = cash, jnp.zeros(()), self.extreme
        upper_bounds = Digitals(jnp.ones(()), jnp.exp(self.moneyness))
        for amount, digital, digital_error, upper_bound in zip(amounts, digitals, errors, upper_bounds, strict=True):
            bounded = hold_within(digital, 0.0, upper_bound)
            price += (amount * jnp.where(exact, self.certain * upper_bound, bounded)).sum(axis=0)
            unit_error = jnp.maximum(digital_error, jnp.abs(bounded - digital))
            error += (jnp.abs(amount) * jnp.where(exact, 0.0, unit_error)).sum(axis=0)
        return _discounted(case, price, error)
