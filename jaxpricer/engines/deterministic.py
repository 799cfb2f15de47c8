"""Any expiring contract when nothing is random: at expiry, or with no volatility."""

from dataclasses import dataclass
from typing import ClassVar

import jax
import jax.numpy as jnp
from jax import Array

from jaxpricer.engines.method import ROUNDING, Layout, Method, Solved, Value, with_shared_dates
from jaxpricer.fields import SAME_TIME, Fields

_NEVER = 1e30


@dataclass(frozen=True)
class Deterministic(Method):
    """Follows the one path. Between dividends the spot is `base * exp(carry * t)`."""

    layouts: ClassVar[tuple[Layout, ...]] = (Layout(1, 64), Layout(32, 512))

    def read(self, solved: Solved, fields: Fields) -> Value:
        price = jax.vmap(lambda row: self._price(with_shared_dates(row)))(fields)
        return Value(price, jnp.full_like(price, ROUNDING))

    def _price(self, row: Fields) -> Array:
        maturity, rate, carry = row["maturity"], row["rate"], row["rate"] - row["dividend_yield"]
        times, amounts = row.get("dividend_times", jnp.zeros(0)), row.get("dividend_amounts", jnp.zeros(0))
        amounts = jnp.where((times > 0) & (times <= maturity + SAME_TIME), amounts, 0.0)
        order = jnp.argsort(times)
        times = jnp.where(times[order] < maturity - SAME_TIME, times[order], maturity)
        paid = jnp.cumsum(jnp.append(jnp.zeros(1), amounts[order] * jnp.exp(-carry * times)))
        bases = jnp.maximum(row["spot"] - paid, 1e-300)
        starts, ends = jnp.append(jnp.zeros(1), times), jnp.append(times, maturity)

        def spot_at(dates: Array, side: str) -> Array:
            return bases[jnp.searchsorted(times, dates, side=side, method="compare_all")] * jnp.exp(carry * dates)

        def payoff(spots: Array, dates: Array) -> Array:
            gain = row["sign"] * (spots - row["strike"])
            return jnp.exp(-rate * dates) * jnp.where(gain > 0, gain, 0.0)

        def time_to(level: Array, possible: Array) -> Array:
            possible = possible & (carry != 0) & (bases > 1e-300)
            ratio = jnp.where(possible, level, 1.0) / jnp.where(possible, bases, 1.0)
            return jnp.where(possible, jnp.log(ratio) / jnp.where(possible, carry, 1.0), _NEVER)

        touch = jnp.asarray(_NEVER)
        if self.family.terms.knock:
            lower, upper = row["barrier_lower"], row["barrier_upper"]
            dates = jnp.minimum(row["monitoring_times"], maturity) if "monitoring_times" in row else starts
            spots = spot_at(dates, "right") if "monitoring_times" in row else bases * jnp.exp(carry * starts)
            touch = jnp.where((spots <= lower) | (spots >= upper), dates, _NEVER).min()
            if "monitoring_times" not in row:
                ahead = jnp.where(carry > 0, upper, lower)
                crossing = time_to(ahead, (ahead > 0) & jnp.isfinite(ahead))
                touch = jnp.minimum(touch, jnp.where((crossing >= starts) & (crossing <= ends), crossing, _NEVER).min())

        touched = touch < _NEVER
        held = payoff(bases[-1] * jnp.exp(carry * maturity), maturity)
        if self.family.terms.knock == "in":
            return jnp.where(touched, held, row["rebate"] * jnp.exp(-rate * maturity))
        if self.family.terms.knock == "out":
            held = jnp.where(touched, row["rebate"] * jnp.exp(-rate * jnp.where(touched, touch, 0.0)), held)

        if self.family.terms.style == "european":
            return held
        if self.family.terms.style == "bermudan":
            dates = jnp.where(row["exercise_times"] < maturity - SAME_TIME, row["exercise_times"], maturity)
            early = payoff(spot_at(dates, "left"), dates)
        else:
            # The discounted payoff turns where the interest on the strike equals the yield on the spot.
            turns = rate * row["dividend_yield"] > 0
            turning = time_to(row["strike"] * rate / jnp.where(turns, row["dividend_yield"], 1.0), turns)
            last = jnp.minimum(ends, touch)
            dates = jnp.stack([starts, last, jnp.clip(turning, starts, last)])
            early = jnp.where((starts < touch)[None], payoff(bases[None] * jnp.exp(carry * dates), dates), 0.0)
        choices = jnp.append(early.ravel(), held)
        return choices[jnp.argmax(choices)]
