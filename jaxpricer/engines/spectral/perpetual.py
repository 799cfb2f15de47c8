"""What the two solvers for perpetuals share: both price a Heston put, on a grid sized by Black-Scholes.

For a unit strike, the Black-Scholes perpetual put is exercised below B = p / (p - 1), and above that it is worth
(spot / B)^p / (1 - p). The power p is the negative root from `perpetual_powers`. A decay length is 1 / |p|, the
distance in log-spot over which the value falls by a factor of e.
"""

from dataclasses import dataclass, replace
from typing import ClassVar, NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxpricer.engines import Case, Family, Settings, Value
from jaxpricer.engines.analytic.perpetual import perpetual_powers
from jaxpricer.engines.spectral.engine import Spectral, has_equation
from jaxpricer.models.square_root import SquareRootVariance
from jaxpricer.numerics import elements
from jaxpricer.numerics.elements import Mesh

# The axis ends this many decay lengths out, where a put is worth under 1e-5 of its value at the exercise boundary.
TAIL_DECAYS = 12.0
# The variance axis covers this many standard deviations, plus one for every 16 nodes, over this many mean-reversion
# times. Its nodes cluster in this lowest share. As in `domain`, a longer axis costs resolution near today's variance.
_STD_DEVS, _NODES_PER_STD_DEV, _VARIANCE_DECAYS, _STRETCH = 2.2, 16, 3.0, 0.05


class Scales(NamedTuple):
    """Black-Scholes at the variance expected over the option's effective life: a first guess, and the grid's size."""

    variance: Mesh
    powers: Array  # the put decays as the spot to this power, at each variance node
    slowest: Array  # the rate of decay of the far tail, in the log-spot

    @classmethod
    def of(cls, model: SquareRootVariance, rate: Array, dividend_yield: Array, degree: int, cover: Array) -> "Scales":
        """The variance axis has this `degree`, and is wide enough to include the variances in `cover`."""
        model, rate, dividend_yield, cover = lax.stop_gradient((model, rate, dividend_yield, cover))
        band = model.variance_range(_VARIANCE_DECAYS / (model.kappa + rate), _STD_DEVS + degree / _NODES_PER_STD_DEV)
        high = jnp.maximum(band[1], cover.max())
        variance = elements.single(0 * high, high, 0 * high, _STRETCH * high, degree)
        # The option is taken to end, by exercise or by discounting, at about this rate. From a variance v, the mean
        # variance at that exponentially distributed time is theta + memory * (v - theta).
        hazard_rate = 2 * rate + 0.2
        memory = hazard_rate / (hazard_rate + model.kappa)
        expected = jnp.maximum(model.theta + memory * (variance.nodes()[0] - model.theta), 1e-4 * high)
        slowest = -perpetual_powers(rate, dividend_yield, jnp.maximum(model.theta, expected.mean()))[0]
        # Vol of variance fattens the tail: E[spot^-q] explodes beyond about q = kappa / (sigma (1 - rho)). So we add
        # 1 / q to the decay length, with kappa + rate in place of kappa.
        slowest = 1 / (1 / slowest + model.sigma * (1 - model.rho) / (model.kappa + rate))
        return cls(variance, perpetual_powers(rate, dividend_yield, expected)[0], slowest)


def square_root_model(case: Case) -> SquareRootVariance:
    """A constant vol is a square-root variance that has no diffusion of its own."""
    if isinstance(case.model, SquareRootVariance):
        return case.model
    variance, zero = case.model.total_variance(jnp.ones(())), jnp.zeros(())
    return SquareRootVariance.unchecked(v0=variance, kappa=zero + 1, theta=variance, sigma=zero, rho=zero)


def equivalent_put(case: Case) -> Case:
    """The Heston put of the same value. For a call, the variance takes its law with the stock as numeraire.

    Put-call symmetry swaps a call's spot with its strike, and its rate with its yield. The change of numeraire turns
    kappa into kappa - rho sigma and rho into -rho, and leaves the product kappa theta as it is.
    """
    model, sign = square_root_model(case), case.terms.sign
    kappa = jnp.where(sign > 0, model.kappa - model.rho * model.sigma, model.kappa)
    theta = jnp.where(sign > 0, model.kappa * model.theta / jnp.where(sign > 0, kappa, 1.0), model.theta)
    dual = SquareRootVariance.unchecked(v0=model.v0, kappa=kappa, theta=theta, sigma=model.sigma, rho=-sign * model.rho)
    return case.as_put()._replace(model=dual)


@dataclass(frozen=True)
class PerpetualMethod(Spectral):
    """The base of `landau.PerpetualCollocation` and `steady_state.PerpetualMarch`."""

    scope: ClassVar[str] = "perpetuals"

    @classmethod
    def accepts(cls, family: Family) -> bool:
        return family.is_perpetual and has_equation(family)

    @classmethod
    def using(cls, family: Family, settings: Settings) -> "PerpetualMethod":
        """A caller's grid and solver mean nothing here."""
        return cls(family)

    @property
    def solved_family(self) -> Family:
        return replace(self.family, model=SquareRootVariance)

    def from_unit_strike(self, unit: Value, case: Case) -> Value:
        return super().from_unit_strike(unit, case.as_put())
