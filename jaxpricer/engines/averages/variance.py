"""Variance swaps, from the first two cumulants of each return.

The mean square of a log return is its variance plus its squared mean. Both are derivatives at zero of its log
characteristic function. A swap with no fixings pays on the quadratic variation instead.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import ClassVar, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxpricer.arrays import SAME_TIME
from jaxpricer.engines import Case, Family, Method, Solved, Value
from jaxpricer.engines.batching import Batching, Layout
from jaxpricer.engines.error_control import ByAccuracy, ErrorControl
from jaxpricer.models import Model, moments, returns
from jaxpricer.models.capabilities import ApproximateCharacteristicFunction
from jaxpricer.numerics.complex import Complex
from jaxpricer.pieces import RealisedVariance

# The cumulants are differences of the log characteristic function at this frequency and at twice it, extrapolated.
_FREQUENCY = 1e-3
# The most that rounding in those differences adds to the error in a variance.
_ROUNDING = 1e-9
# The share of the change from one frequency to the other that is taken as the error of their extrapolation.
_OF_CHANGE = 0.01
# The mean alone comes from the imaginary part, in which nothing cancels, and so from a far lower frequency.
_LOW_FREQUENCY = 1e-6


class _Cumulants(NamedTuple):
    """Those of a log return, with an estimate of their error."""

    mean: Array
    variance: Array
    error: Array

    @classmethod
    def of(cls, log_moment: Callable[[Complex], Complex]) -> "_Cumulants":
        def at(frequency: Array) -> Array:
            value = log_moment(Complex(0 * frequency, frequency))
            return jnp.stack([value.im / frequency, -2 * value.re / frequency**2])

        near, far = jax.vmap(at)(_FREQUENCY * jnp.array([1.0, 2.0]))
        mean, variance = near + (near - far) / 3
        return cls(mean, variance, _OF_CHANGE * abs(near - far).sum(axis=0))


def _quadratic_variation(model: Model, maturity: Array, level: int) -> tuple[Array, Array]:
    """Its mean up to a maturity, and the error of that."""
    if model.has(ApproximateCharacteristicFunction):
        # For a diffusion it is minus twice the mean of the log return.
        scheme, power = ApproximateCharacteristicFunction.of(model), Complex(jnp.zeros(1), jnp.full(1, _LOW_FREQUENCY))
        value, errors = scheme.approximate_log_moment(power, maturity, level)
        total, error = -2 * value.im[0] / _LOW_FREQUENCY, 2 * errors[0] / _LOW_FREQUENCY
    elif model.has_independent_returns():
        _, total, error = _Cumulants.of(partial(moments.diffusion_log_moment, model, maturity=maturity))
    else:
        total, error = model.total_variance(maturity), jnp.zeros(())
    if (jumps := model.jumps) is not None:
        total += jumps.intensity * maturity * (jumps.mean**2 + jumps.std**2)
    return total, error


@dataclass(frozen=True)
class VarianceCumulants(Method):
    engine: ClassVar[str] = "fourier"
    observes: ClassVar[type] = RealisedVariance

    @classmethod
    def accepts(cls, family: Family) -> bool:
        is_continuous = not family.dates and cls.accepts_continuous(family)
        return not family.has_dividends and (returns.has_return_moments(family.model) or is_continuous)

    @staticmethod
    def accepts_continuous(family: Family) -> bool:
        """Whether the mean of the log return is enough for a swap that has no fixings."""
        return family.has(ApproximateCharacteristicFunction) and family.model.is_diffusion

    def choose_batching(self) -> Batching:
        return Batching(self.family, layouts=(Layout(1, 4), Layout(8, 32)))

    def choose_error_control(self) -> ErrorControl:
        """Only a characteristic function that comes from a numerical scheme can be refined."""
        finest = 3 * self.family.has(ApproximateCharacteristicFunction)
        return ErrorControl(self, ByAccuracy(3e-5, 1e-6, 1e-7), finest=finest, traced_level=1)

    def read(self, solved: Solved, case: Case) -> Value:
        return jax.vmap(self._value_of_row)(case)

    def _value_of_row(self, case: Case) -> Value:
        terms, swap, maturity, spot = case.terms, case.terms.observable, case.maturity, case.market.spot
        assert isinstance(swap, RealisedVariance)
        since_fixing = jnp.log(spot / swap.reference(spot))
        if swap.times is None:
            to_come, error = _quadratic_variation(case.model, maturity, self.level)
            to_come += since_fixing**2
        else:
            times = jnp.append(jnp.zeros(1), jnp.sort(case.tied_to_maturity(swap.times)))
            log_moment = partial(returns.log_moment_of_returns, case.model, starts=times[:-1], ends=times[1:])
            means, variances, errors = _Cumulants.of(log_moment)
            means += jnp.diff(case.market.log_growth(times)).at[0].add(since_fixing)
            to_come, error = (variances + means**2).sum(), errors.sum()
        years_so_far, variance_strike = swap.past_weight + swap.just_passed, -terms.payoff.parts()[1]
        years = jnp.maximum(years_so_far + maturity, SAME_TIME)
        discount = jnp.exp(-case.market.averaged(maturity).rate * maturity)
        # Every method prices a notional equal to the strike, and its caller rescales that.
        price = terms.strike * discount * ((swap.past_sum + to_come) / years - variance_strike)
        return Value(price, lax.stop_gradient(discount * (error / years + _ROUNDING)))
