"""Models in which a function of the time and the spot, given on a grid, multiplies the spot's noise."""

import math
from collections.abc import Iterator
from typing import ClassVar, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxpricer.arrays import SAME_TIME, ArrayLike, Floats, Number, Numeric, in_float64, is_traced, namespace
from jaxpricer.compiling.program import program
from jaxpricer.declarations.declare import grid, parameter
from jaxpricer.declarations.record import Check, check_length, with_float64
from jaxpricer.errors import InputError
from jaxpricer.models.base import Model
from jaxpricer.models.black_scholes import BlackScholes
from jaxpricer.models.heston import Heston, SquareRootVariance
from jaxpricer.numerics.complex import Complex
from jaxpricer.numerics.spline import spline
from jaxpricer.precision import for_caller

# Beyond its grid the function carries on at its last slope, and levels off within this factor of its last value.
WING_FACTOR = 1.5
# A shift never takes a local vol below this share of itself.
_LEAST_SHARE = 0.25
# A kernel has room for at least this many times, and then for four times as many.
_LEAST_TIMES = 16


def with_wings(level: Array, beyond: Array) -> Array:
    """The function, from the two parts of the spline through its logs."""
    most = math.log(WING_FACTOR)
    return jnp.exp(level + most * jnp.tanh(beyond / most))


class Leveraged(Model):
    """A plainer model whose spot's noise is multiplied by a leverage. `generator` is that of the plainer model."""

    times: Number = grid("The time up to which each row of the grid is in force.", column="grid_times")
    spots: Number = grid("The spot at each column of the grid, or at each cell.", column="grid_spots")

    # The field that holds the grid's values.
    table_name: ClassVar[str]

    def stand_in(self, leverage: Array) -> Model:
        """The model that a constant leverage would make of this one, which has no curves."""
        raise NotImplementedError

    def _shifted(self, values: Array) -> Array:
        return values

    # The plainer model's closed forms would ignore the leverage.

    def total_variance(self, maturity: Array) -> Array:
        raise NotImplementedError(
            f"the {self.name} model has no closed form for its variance; `near` gives a rough one"
        )

    def diffusion_log_moment(self, power: Complex, maturity: Array) -> Complex:
        raise NotImplementedError(f"the {self.name} model has no characteristic function")

    def conditions(self) -> Iterator[Check]:
        yield from super().conditions()
        times, spots, table = self.times, self.spots, getattr(self, self.table_name)
        if np.ndim(times) != 1 or np.ndim(table) != 2 or len(table) != len(times) or not len(times):
            shapes = f"not shapes {np.shape(times)} and {np.shape(table)}"
            raise InputError(f"times must be a list, and {self.table_name} a table with a row for each, {shapes}")
        if np.shape(spots) not in (table.shape, table.shape[1:]) or table.shape[1] < 2:
            shapes = f"not shapes {np.shape(spots)} and {table.shape}"
            raise InputError(f"spots must have one for each column of {self.table_name}, at least two, {shapes}")
        check_length("times", len(times))
        yield Check("times", times[1:], times[1:] > times[:-1], "must each be later than the one before", 1)
        rises = spots[..., 1:] > spots[..., :-1]
        yield Check("spots", spots[..., 1:], rises, "must each be above the one before", spots.ndim)

    def tables(self) -> tuple[Array, Array]:
        """The spots and the values, with a row for each time."""
        table = getattr(self, self.table_name).reshape(self.times.size, -1)
        return namespace(self).broadcast_to(self.spots.reshape(-1, table.shape[1]), table.shape), table

    def as_lists(self) -> Self:
        """The form that a kernel takes: each table is one list, with its last row repeated to a usual length."""
        model, count, columns = with_float64(self), self.times.size, self.columns()
        places = _LEAST_TIMES * 4 ** max(math.ceil(math.log2(count / _LEAST_TIMES) / 2), 0)
        rows, names = np.minimum(np.arange(places), count - 1), ("times", "spots", self.table_name)
        lists = (table[rows].ravel() for table in (model.times.ravel(), *model.tables()))
        return self.from_fields(model.fields() | {columns[name]: one for name, one in zip(names, lists, strict=True)})

    def aged(self, elapsed: float) -> Self:
        times, columns = np.asarray(self.times) - elapsed, self.columns()
        # The last row is in force for ever, whatever its time.
        times[-1] = times[-1] if times[-1] > SAME_TIME else self.times[-1]
        ahead, names = times > SAME_TIME, ("times", "spots", self.table_name)
        grid = {columns[name]: one[ahead] for name, one in zip(names, (times, *self.tables()), strict=True)}
        return self.from_fields(super().aged(elapsed).fields() | grid)

    def seen_from(self, time: Array) -> Self:
        """The model as it will be at a later time. The rows that have passed by then are in force for no time."""
        return self.from_fields(self.fields() | {self.columns()["times"]: jnp.maximum(self.times - time, 0.0)})

    def leverage_at(self, time: Array, log_spots: Array) -> Array:
        """What is in force just before one time."""
        row = jnp.minimum((self.times < time - SAME_TIME / 4).sum(), len(self.times) - 1)
        knots, logs = (jnp.log(jnp.asarray(table)[row]) for table in self.tables())
        return self._shifted(with_wings(*spline(knots, logs[:, None], log_spots.ravel())).reshape(log_spots.shape))

    def rough_leverage(self, maturity: Array, log_spots: Array) -> Array:
        """Its root mean square up to a maturity, at a list of spots. It is near enough to lay out a grid."""
        spots, table = self.tables()
        values = jax.vmap(jnp.interp, (None, 0, 0))(log_spots, jnp.log(spots), table)
        ends = jnp.append(jnp.minimum(self.times[:-1], maturity), maturity)
        return jnp.sqrt(jnp.diff(ends, prepend=0.0) @ self._shifted(values) ** 2 / maturity)

    def near(self, log_spot: Array, maturity: Array) -> tuple[Model, Array]:
        """The plain model that is most like this one within a deviation of a spot, and its constant leverage."""
        averaged = self.averaged(maturity)
        deviation = jnp.sqrt(
            averaged.stand_in(self.rough_leverage(maturity, log_spot[None])[0]).total_variance(maturity)
        )
        leverage = 1 / (1 / self.rough_leverage(maturity, log_spot + deviation * jnp.linspace(-1, 1, 5))).mean()
        return averaged.stand_in(leverage), leverage

    def sample(self, time: ArrayLike, spot: ArrayLike) -> Floats:
        """The local vol, or the leverage, just before each time and at each spot. The two broadcast."""
        xp = namespace((self, time, spot))
        times, spots = xp.broadcast_arrays(in_float64(time), in_float64(spot))
        if not is_traced((times, spots)) and not (np.all(times >= 0) and np.all(spots > 0)):
            raise InputError("a surface is sampled at times that are not negative, and at positive spots")
        return for_caller(_sample(self.as_lists(), times.ravel(), spots.ravel()).reshape(times.shape))


@program(static=0, title=lambda: "a surface's values")
def _sample(model: Leveraged, times: Array, spots: Array) -> Array:
    return jax.vmap(model.leverage_at)(times, jnp.log(spots))


class LocalVol(Leveraged):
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
    stochastic_variance: ClassVar[bool] = False
    table_name: ClassVar[str] = "vols"

    def is_still(self) -> Numeric:
        return np.False_

    def stand_in(self, leverage: Array) -> Model:
        return BlackScholes.from_fields({"vol": leverage})

    def _shifted(self, values: Array) -> Array:
        return jnp.maximum(values + self.shift, _LEAST_SHARE * values)

    def generator(self, variance: Array, noise: Array, first: Array, second: Array) -> Array:
        return self.stand_in(jnp.ones(())).generator(variance, noise, first, second)


class HestonSLV(Leveraged, SquareRootVariance):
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

    def stand_in(self, leverage: Array) -> Model:
        values = (self.v0 * leverage**2, self.kappa, self.theta * leverage**2, self.sigma * leverage, self.rho)
        return Heston.from_fields(dict(zip(Heston.columns().values(), values, strict=True)))
