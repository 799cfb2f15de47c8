"""Europeans in closed form: Black's formula, and Merton's series of it."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, ClassVar

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.scipy.special import gammaln

from jaxpricer.engines.case import Case, Family
from jaxpricer.engines.european import Digitals, Steps, vanilla_value
from jaxpricer.engines.method import ROUNDING, Layout, Method, Solved, Value
from jaxpricer.models import BlackScholes, Merton
from jaxpricer.numerics.elementary import normal_cdf, normal_pdf
from jaxpricer.numerics.guards import hold_within

# The series starts this many deviations below the expected number of jumps, which leaves out less than rounding.
_POISSON_DEVIATIONS = 8.0
# Terms at level 0, enough for 1e-9 up to about four jumps, and at the least. Each level has four times more.
_TERMS, _FEWEST_TERMS = 24, 12
_LARGEST_MONEYNESS = 600.0  # its exponential is still a float


def black(sign: Array, moneyness: Array, deviation: Array) -> Array:
    """The undiscounted price for a unit strike, with moneyness = ln(forward / strike)."""
    upper = moneyness / deviation + deviation / 2
    return sign * (jnp.exp(moneyness) * normal_cdf(sign * upper) - normal_cdf(sign * (upper - deviation)))


def black_digitals(side: Array, moneyness: Array, deviation: Array) -> tuple[Digitals, Array]:
    """The two terms of `black`; and how far rounding in the moneyness moves them, which shows at a tiny deviation."""
    lower = moneyness / deviation - deviation / 2
    found = Digitals(normal_cdf(side * lower), jnp.exp(moneyness) * normal_cdf(side * (lower + deviation)))
    return found, lax.stop_gradient(ROUNDING * (1 + normal_pdf(lower) / deviation))


@dataclass(frozen=True)
class BlackFormula(Method):
    engine: ClassVar[str] = "analytic"
    scope: ClassVar[str] = "Black-Scholes Europeans"
    # XLA runs a kernel as small as one row in the caller's thread, which saves more than the price takes.
    layouts: ClassVar[tuple[Layout, ...]] = (Layout(1, 1), *Method.layouts)

    @classmethod
    def accepts(cls, family: Family) -> bool:
        return family.model is BlackScholes and family.depends_only_on_expiry

    def read(self, solved: Solved, case: Case) -> Value:
        deviation = case.averaged().vol * jnp.sqrt(case.maturity)
        if case.terms.is_vanilla:
            price = black(case.terms.sign, case.log_moneyness(), deviation)
            return vanilla_value(case, price, jnp.full_like(price, ROUNDING))
        steps = Steps.of(case)
        found, error = black_digitals(steps.side, steps.moneyness, deviation[None])
        return steps.value(case, found, Digitals(error, error))


@dataclass(frozen=True)
class MertonSeries(Method):
    """What pays below a level, as a Poisson mixture of Black prices. The weight left out then bounds the error."""

    engine: ClassVar[str] = "analytic"
    scope: ClassVar[str] = "Merton Europeans"
    layouts: ClassVar[tuple[Layout, ...]] = (Layout(1, 64), Layout(16, 512))
    coarsest: ClassVar[int] = -1
    finest: ClassVar[int] = 3
    traced_level: ClassVar[int] = 1

    @classmethod
    def accepts(cls, family: Family) -> bool:
        return family.model is Merton and family.depends_only_on_expiry

    def read(self, solved: Solved, case: Case) -> Value:
        if case.terms.is_vanilla:
            moneyness = case.log_moneyness()
            put, error = self._mixture(case, moneyness, lambda x, deviation: black(-jnp.ones_like(x), x, deviation))
            return vanilla_value(case, put + jnp.where(case.terms.sign > 0, jnp.expm1(moneyness), 0.0), error)

        def below(moneyness: Array, deviation: Array) -> tuple[Digitals, Array]:
            return black_digitals(-jnp.ones_like(moneyness), moneyness, deviation)

        steps = Steps.of(case)
        (found, rounding), error = jax.vmap(lambda moneyness: self._mixture(case, moneyness, below))(steps.moneyness)
        found = Digitals(
            jnp.where(steps.side > 0, 1 - found.cash, found.cash),
            jnp.where(steps.side > 0, jnp.exp(steps.moneyness) - found.stock, found.stock),
        )
        return steps.value(case, found, Digitals(error + rounding, error + rounding))

    def _mixture(self, case: Case, moneyness: Array, term: Callable[[Array, Array], Any]) -> tuple[Any, Array]:
        """The mean of `term(moneyness, deviation)`, a pytree, over the number of jumps; and the weight left out."""
        jumps, maturity = case.model.jumps, case.maturity
        assert jumps is not None
        expected = jumps.intensity * maturity
        first = lax.stop_gradient(jnp.maximum(jnp.floor(expected - _POISSON_DEVIATIONS * jnp.sqrt(expected)), 0.0))
        log_first = first * jnp.log(jnp.where(first > 0, expected, 1.0)) - expected - gammaln(first + 1)

        def add_term(sums: tuple[Array, Array, Any, Array], _: None) -> tuple[tuple[Array, Array, Any, Array], None]:
            count, weight, total, mass = sums
            variance = hold_within(case.model.total_variance(maturity) + count * jumps.std**2, 1e-24)
            shifted = jnp.minimum(moneyness + jumps.drift * maturity + count * jumps.log_growth, _LARGEST_MONEYNESS)
            total = jax.tree.map(lambda old, new: old + weight * new, total, term(shifted, jnp.sqrt(variance)))
            return (count + 1, weight * expected / (count + 1), total, mass + weight), None

        nothing = jax.tree.map(jnp.zeros_like, jax.eval_shape(term, moneyness, moneyness))
        start = (first, jnp.exp(log_first), nothing, jnp.zeros_like(moneyness))
        (_, _, total, mass), _ = lax.scan(add_term, start, length=max(int(_TERMS * 4.0**self.level), _FEWEST_TERMS))
        return total, jnp.abs(1 - mass) + ROUNDING
