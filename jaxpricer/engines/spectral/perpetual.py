"""What the two solvers of a perpetual share: both price a Heston put, on a grid sized by Black-Scholes."""

from dataclasses import dataclass, replace
from typing import ClassVar, NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxpricer.engines.analytic.perpetual import perpetual_powers
from jaxpricer.engines.case import Case, Family
from jaxpricer.engines.method import Value
from jaxpricer.engines.settings import Settings
from jaxpricer.engines.spectral.engine import Spectral
from jaxpricer.models import Heston
from jaxpricer.models.heston import SquareRootVariance
from jaxpricer.numerics import elements
from jaxpricer.numerics.elements import Mesh

# The axis ends after this many decays of the far tail, where a put is worth under 1e-5 of what it is at the boundary.
TAIL_DECAYS = 12.0
# The variance axis covers this many deviations, and one more for each 16 nodes, over this many of its own decays. Its
# nodes gather in this lowest share. As in `domain`, more reach costs resolution near today's variance.
_DEVIATIONS, _NODES_A_DEVIATION, _VARIANCE_DECAYS, _STRETCH = 2.2, 16, 3.0, 0.05


class Scales(NamedTuple):
    """Black-Scholes at the variance expected over the option's effective life: a first guess, and the grid's size."""

    variance: Mesh
    powers: Array  # of the spot, at each variance node
    slowest: Array  # the decay of the far tail

    @classmethod
    def of(cls, model: SquareRootVariance, rate: Array, dividend_yield: Array, degree: int, cover: Array) -> "Scales":
        """The variance axis takes in the variances in `cover`."""
        model, rate, dividend_yield, cover = lax.stop_gradient((model, rate, dividend_yield, cover))
        band = model.variance_range(_VARIANCE_DECAYS / (model.kappa + rate), _DEVIATIONS + degree / _NODES_A_DEVIATION)
        high = jnp.maximum(band[1], cover.max())
        variance = elements.single(0 * high, high, 0 * high, _STRETCH * high, degree)
        # The option is taken to end, by exercise or by discounting, at about this rate.
        ending = 2 * rate + 0.2
        memory = ending / (ending + model.kappa)
        expected = jnp.maximum(model.theta + memory * (variance.nodes()[0] - model.theta), 1e-4 * high)
        slowest = -perpetual_powers(rate, dividend_yield, jnp.maximum(model.theta, expected.mean()))[0]
        # Vol of variance fattens the tail: no moment beyond about this power stays finite.
        slowest = 1 / (1 / slowest + model.sigma * (1 - model.rho) / (model.kappa + rate))
        return cls(variance, perpetual_powers(rate, dividend_yield, expected)[0], slowest)


def heston_of(case: Case) -> SquareRootVariance:
    """A constant vol is a variance with no noise."""
    if isinstance(case.model, SquareRootVariance):
        return case.model
    variance, zero = case.model.total_variance(jnp.ones(())), jnp.zeros(())
    return _heston(v0=variance, kappa=zero + 1, theta=variance, sigma=zero, rho=zero)


def _heston(**parameters: Array) -> Heston:
    return Heston.from_fields({column: parameters[name] for name, column in Heston.columns().items()})


def equivalent_put(case: Case) -> Case:
    """The Heston put of the same value. For a call, the variance takes its law with the stock as numeraire."""
    model, sign = heston_of(case), case.terms.sign
    kappa = jnp.where(sign > 0, model.kappa - model.rho * model.sigma, model.kappa)
    theta = jnp.where(sign > 0, model.kappa * model.theta / jnp.where(sign > 0, kappa, 1.0), model.theta)
    return case.as_put()._replace(
        model=_heston(v0=model.v0, kappa=kappa, theta=theta, sigma=model.sigma, rho=-sign * model.rho)
    )


@dataclass(frozen=True)
class PerpetualMethod(Spectral):
    scope: ClassVar[str] = "perpetuals"

    @classmethod
    def accepts(cls, family: Family) -> bool:
        return family.is_perpetual

    @classmethod
    def using(cls, family: Family, settings: Settings) -> "PerpetualMethod":
        """A caller's grid and solver mean nothing here."""
        return cls(family)

    def tolerance(self, accuracy: str) -> float:
        return Spectral(self.family).tolerance(accuracy)

    @property
    def solved_family(self) -> Family:
        return replace(self.family, model=Heston)

    def from_unit_strike(self, unit: Value, case: Case) -> Value:
        return super().from_unit_strike(unit, case.as_put())
