"""A leverage: a function of the time and the spot, given on a grid, that multiplies the spot's diffusion."""

import math
from abc import abstractmethod
from collections.abc import Iterator
from typing import ClassVar, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxpricer.arrays import SAME_TIME, ArrayLike, Floats, Number, Numeric, in_float64, is_traced, namespace
from jaxpricer.compiling.program import program
from jaxpricer.declarations.declare import grid
from jaxpricer.declarations.record import Check, check_length, declared, with_float64
from jaxpricer.errors import InputError
from jaxpricer.models.base import Model
from jaxpricer.models.capabilities import Increment
from jaxpricer.models.square_root import SquareRootVariance
from jaxpricer.numerics import elementary
from jaxpricer.numerics.spline import spline
from jaxpricer.precision import for_caller

# Beyond its grid the function carries on at its last slope, and levels off within this factor of its last value.
WING_FACTOR = 1.5
# A kernel has room for at least this many times, and then for four times as many.
_LEAST_TIMES = 16
# In a simulation step, the weight of the squared normal stays below this, so that the spot has a finite kurtosis.
_MOST_SKEW = 0.1


def with_wings(level: Array, beyond: Array) -> Array:
    """The function, from the two parts of the spline through its logs."""
    most = math.log(WING_FACTOR)
    return jnp.exp(level + most * jnp.tanh(beyond / most))


class WithLeverage(Model):
    """A base model whose diffusion is multiplied by a leverage. `generator` is that of the base model.

    Attributes:
        table_name: The field that holds the grid's values.
        table_title: What those values are, in words.
        table_holds_vols: Whether they are vols, and not factors of about one.
        fitted_base: The base model's class, if a fit finds its parameters before it finds the grid.
    """

    times: Number = grid("The time up to which each row of the grid is in force.", column="grid_times")
    spots: Number = grid("The spot at each column of the grid, or at each cell.", column="grid_spots")

    table_name: ClassVar[str]
    table_title: ClassVar[str]
    table_holds_vols: ClassVar[bool] = False
    fitted_base: ClassVar[type[SquareRootVariance] | None] = None
    invalidated_by: ClassVar[tuple[str, ...]] = ()

    @abstractmethod
    def at_constant_leverage(self, leverage: Numeric) -> Model:
        """The base model that a constant leverage would make of this one, which must have no curves."""

    @classmethod
    def from_grid(cls, base: Model, times: Numeric, spots: Numeric, values: Numeric) -> Self:
        """A base model with this grid, unchecked."""
        given = {"times": times, "spots": spots, cls.table_name: values}
        defaults = {one.column: np.float64(one.default) for one in declared(cls) if not one.required}
        return cls.from_fields(defaults | base.fields() | {cls.columns()[name]: one for name, one in given.items()})

    def _shifted(self, values: Array) -> Array:
        return values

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

    def pillars(self) -> list[Array]:
        return [*super().pillars(), self.times]

    def in_normal_form(self) -> Self:
        """Each table is one list, with its last row repeated to a usual length."""
        model, count, columns = with_float64(super().in_normal_form()), self.times.size, self.columns()
        capacity = _LEAST_TIMES * 4 ** max(math.ceil(math.log2(count / _LEAST_TIMES) / 2), 0)
        rows, names = np.minimum(np.arange(capacity), count - 1), ("times", "spots", self.table_name)
        lists = (table[rows].ravel() for table in (model.times.ravel(), *model.tables()))
        return self.from_fields(model.fields() | {columns[name]: one for name, one in zip(names, lists, strict=True)})

    def aged(self, elapsed: float) -> Self:
        times, columns = np.asarray(self.times) - elapsed, self.columns()
        # The last row is in force for ever, whatever its time.
        times[-1] = times[-1] if times[-1] > SAME_TIME else self.times[-1]
        ahead, names = times > SAME_TIME, ("times", "spots", self.table_name)
        grid = {columns[name]: one[ahead] for name, one in zip(names, (times, *self.tables()), strict=True)}
        return self.from_fields(super().aged(elapsed).fields() | grid)

    def seen_from(self, time: Array, maturity: Array) -> Self:
        """The rows that have passed by then are in force for no time."""
        remaining = {self.columns()["times"]: jnp.maximum(self.times - time, 0.0)}
        return self.from_fields(super().seen_from(time, maturity).fields() | remaining)

    def leverage_at(self, time: Array, log_spots: Array) -> Array:
        """What is in force just before one time."""
        row = jnp.minimum((self.times < time - SAME_TIME / 4).sum(), len(self.times) - 1)
        knots, logs = (jnp.log(jnp.asarray(table)[row]) for table in self.tables())
        return self._shifted(with_wings(*spline(knots, logs[:, None], log_spots.ravel())).reshape(log_spots.shape))

    def leveraged(self, base: Increment, log_spots: Array, end: Array) -> Increment:
        """A simulation step from that of the base model, by Platen's scheme of weak order two.

        It takes the leverage one standard deviation to each side, and not its derivatives, which a fit leaves rough.
        """
        root = jnp.broadcast_to(jnp.sqrt(base.quadratic_variation), log_spots.shape)
        normal, here = base.log_return / root + root / 2, root * self.leverage_at(end, log_spots)
        up, down = (root * self.leverage_at(end, log_spots - here**2 / 2 + move) for move in (here, -here))
        skew = (up - down) / 4
        skew /= jnp.sqrt(1 + (skew / _MOST_SKEW) ** 2)
        std_dev = (up + down + 2 * here) / 4 - skew * here
        # With this drift the spot is a martingale.
        log_mean = std_dev**2 / (2 - 4 * skew) - skew - elementary.log1p(-2 * skew) / 2
        return base._replace(
            log_return=std_dev * normal + skew * (normal**2 - 1) - log_mean,
            quadratic_variation=(std_dev + skew * normal) ** 2 + skew**2,
            own_variance=base.own_variance * (std_dev / root) ** 2,
            variance_slope=4 * skew + (0.0 if base.variance_slope is None else base.variance_slope * std_dev / root),
        )

    def rough_leverage(self, maturity: Array, log_spots: Array) -> Array:
        """Its root mean square up to a maturity, at a list of spots. It is near enough to lay out a grid."""
        spots, table = self.tables()
        values = jax.vmap(jnp.interp, (None, 0, 0))(log_spots, jnp.log(spots), table)
        ends = jnp.append(jnp.minimum(self.times[:-1], maturity), maturity)
        return jnp.sqrt(jnp.diff(ends, prepend=0.0) @ self._shifted(values) ** 2 / maturity)

    def near(self, spot: Array, maturity: Array) -> Model:
        return self.with_typical_leverage(jnp.log(spot).ravel()[0], maturity)[0]

    def with_typical_leverage(self, log_spot: Array, maturity: Array) -> tuple[Model, Array]:
        """The base model at the harmonic mean of the leverage within a standard deviation of a spot; and that mean."""
        averaged = self.averaged(maturity)
        at_the_spot = averaged.at_constant_leverage(self.rough_leverage(maturity, log_spot[None])[0])
        std_dev = jnp.sqrt(at_the_spot.total_variance(maturity))
        leverage = 1 / (1 / self.rough_leverage(maturity, log_spot + std_dev * jnp.linspace(-1, 1, 5))).mean()
        return averaged.at_constant_leverage(leverage), leverage

    def sample(self, time: ArrayLike, spot: ArrayLike) -> Floats:
        """The local vol, or the leverage, just before each time and at each spot. The two broadcast."""
        xp = namespace((self, time, spot))
        times, spots = xp.broadcast_arrays(in_float64(time), in_float64(spot))
        if not is_traced((times, spots)) and not (np.all(times >= 0) and np.all(spots > 0)):
            raise InputError("a surface is sampled at times that are not negative, and at positive spots")
        return for_caller(_sample(self.in_normal_form(), times.ravel(), spots.ravel()).reshape(times.shape))


@program(static=0, title=lambda: "a surface's values")
def _sample(model: WithLeverage, times: Array, spots: Array) -> Array:
    return jax.vmap(model.leverage_at)(times, jnp.log(spots))
