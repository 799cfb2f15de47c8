"""Local vol, and Heston stochastic local vol."""

from typing import ClassVar

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxpricer.arrays import Number, Numeric
from jaxpricer.declarations.declare import grid, parameter
from jaxpricer.models.base import Model
from jaxpricer.models.black_scholes import BlackScholes
from jaxpricer.models.capabilities import Generator, Increment, SimulationStep
from jaxpricer.models.heston import Heston
from jaxpricer.models.leverage import WithLeverage
from jaxpricer.models.square_root import SquareRootVariance

# A shift never takes a local vol below this share of itself.
_LEAST_SHARE = 0.25


class LocalVol(WithLeverage):
    """A vol that depends on the time and the spot: dS / S = (r - q) dt + vol(t, S) dW.

    Each row of the grid is in force up to its time, and the last one for ever. Within a row, the log of the vol is the
    natural cubic spline in the log of the spot. Beyond it the vol carries on at its last slope, and levels off within a
    factor of 1.5 of its last value. One model is one surface: the grid does not broadcast.

    Attributes:
        times: In years, in order.
        spots: In order: one list for all times, or a row for each.
        vols: The local vols, with a row for each time and a column for each spot.
        shift: Added to the vol everywhere, though it never takes one below a quarter of itself. Vega refers to it.

    >>> import jaxpricer as jp
    >>> model = jp.LocalVol(times=[1.0], spots=[50.0, 100.0, 200.0], vols=[[0.2, 0.2, 0.2]])
    >>> round(float(jp.price(jp.European("call", 100.0, 1.0), model, jp.Market(spot=100.0, rate=0.05))), 4)
    10.4506

    Reference: Dupire, Pricing with a smile (1994).
    """

    vols: Number = grid("The local vol at each time and spot.", column="grid_vols")
    shift: Number = parameter(
        "Added to a fit's local vol everywhere.", default=0.0, valid="finite", column="local_vol_shift"
    )

    name: ClassVar[str] = "local_vol"
    vol_column: ClassVar[str] = "local_vol_shift"
    table_name: ClassVar[str] = "vols"
    table_title: ClassVar[str] = "local vol"
    table_holds_vols: ClassVar[bool] = True

    @classmethod
    def with_vol_shifted(cls, value: np.ndarray, shift: float) -> np.ndarray:
        return value + shift

    def variance_today(self, spot: Numeric) -> Numeric:
        return self.sample(0.0, spot) ** 2

    def at_constant_leverage(self, leverage: Numeric) -> Model:
        return BlackScholes.from_fields({"vol": leverage})

    def _shifted(self, values: Array) -> Array:
        return jnp.maximum(values + self.shift, _LEAST_SHARE * values)

    def generator(self, variance: Array, diffusion: Array, first: Array, second: Array) -> Array:
        return Generator.of(self.at_constant_leverage(jnp.ones(()))).generator(variance, diffusion, first, second)

    def simulation_step(
        self, log_spots: Array, variances: Array, start: Array, end: Array, normals: Array
    ) -> Increment:
        base = SimulationStep.of(self.at_constant_leverage(jnp.ones(())))
        return self.leveraged(base.simulation_step(log_spots, variances, start, end, normals), log_spots, end)


class HestonSLV(WithLeverage, SquareRootVariance):
    """Heston times a leverage: dS / S = (r - q) dt + leverage(t, S) sqrt(v) dW, with v as in `Heston`.

    Attributes:
        v0, kappa, theta, sigma, rho: The variance v, as in `Heston`. After a fit, sigma includes the mixing.
        times, spots: The grid, as in `LocalVol`.
        leverage: Its value at each time and spot, which is read as `LocalVol` reads its vols.

    >>> import jaxpricer as jp
    >>> grid = dict(times=[1.0], spots=[50.0, 200.0], leverage=[[1.0, 1.0]])
    >>> model = jp.HestonSLV(v0=0.0175, kappa=1.5768, theta=0.0398, sigma=0.5751, rho=-0.5711, **grid)
    >>> round(float(jp.price(jp.European("call", 100.0, 1.0), model, jp.Market(spot=100.0))), 2)
    5.79

    Reference: Wyns and in 't Hout, arXiv 1609.00232.
    """

    leverage: Number = grid("The leverage at each time and spot.", column="grid_leverage")

    name: ClassVar[str] = "heston_slv"
    table_name: ClassVar[str] = "leverage"
    table_title: ClassVar[str] = "leverage"
    fitted_base: ClassVar[type[SquareRootVariance] | None] = Heston

    def at_constant_leverage(self, leverage: Numeric) -> Model:
        values = (self.v0 * leverage**2, self.kappa, self.theta * leverage**2, self.sigma * leverage, self.rho)
        return Heston.from_fields(dict(zip(Heston.columns().values(), values, strict=True)))

    def simulation_step(
        self, log_spots: Array, variances: Array, start: Array, end: Array, normals: Array
    ) -> Increment:
        return self.leveraged(super().simulation_step(log_spots, variances, start, end, normals), log_spots, end)
