"""Arithmetic Asians on the spectral engine, by the equation of Vecer, Unified pricing of Asian options (2002).

A call pays what it receives less what it pays, if that is positive. Let z be the value of that difference, counted in
shares, and q(t) the number of shares that replicates the fixings still to come. With the share as numeraire z is a
martingale, dz = (q - z) sqrt(v) dW, and the call is worth E[max(z, 0)] shares. The strike, the spot and any past
fixings only set where z starts, so one solve serves them all.

q changes at each fixing. Time is cut into periods that end on the fixings if those are few, and the equation takes its
mean coefficients in each. So the cost does not grow with the number of fixings, and the error is of second order.
"""

from dataclasses import dataclass, replace
from functools import partial
from typing import ClassVar, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxpricer.arrays import SAME_TIME
from jaxpricer.engines import Case, Family, Grid, Solved, Value
from jaxpricer.engines.averages.fixings import (
    Fixings,
    average_of,
    outside_the_solve,
    size_before_notional,
    sums_to_the_end,
)
from jaxpricer.engines.batching import Batching
from jaxpricer.engines.error_control import ErrorControl
from jaxpricer.engines.spectral import domain
from jaxpricer.engines.spectral.engine import NEIGHBOUR_STD_DEVS, Spectral, has_equation
from jaxpricer.engines.spectral.space import at_variance, generator_on, interpolate
from jaxpricer.models import Model
from jaxpricer.models.capabilities import VarianceAxis
from jaxpricer.models.leverage import WithLeverage
from jaxpricer.numerics import elements, rational
from jaxpricer.numerics.elements import Mesh
from jaxpricer.numerics.guards import hold_within
from jaxpricer.numerics.kronecker import Factored, KroneckerSum
from jaxpricer.numerics.loops import only_if
from jaxpricer.pieces import Average

# The periods are equal in a weighted sum of three things: the changes in q, the variance of z, and time.
_OF_CHANGES, _OF_VARIANCE, _OF_TIME = 0.6, 0.25, 0.15
# Elements cluster within this many standard deviations of the payoff's kink.
_KINK_WIDTH = 0.7
# The axis covers at most this move in the log of the spot. Beyond it, rounding would swamp the time value.
_FURTHEST = 9.0
# The forward may be many times the strike, of which errors are a fraction, so the axis omits less than a put's would.
_OF_TAIL_MASS = 0.03
# An element with these arguments is as good as unstretched, and so holds a straight line however long it is.
_UNSTRETCHED = 1e-3


class _Holding(NamedTuple):
    """q(t), which is `shares[i]` from `times[i]` to `times[i + 1]`.

    Let g(t) = forward(t) / spot. With a fixed strike, q(t) is the sum of weight * g over the fixings after t. With a
    floating strike it is g(maturity) less that sum. Today's z is the mean of (received - paid) / spot.
    """

    times: Array
    shares: Array
    unit: Array  # q and z are multiples of this, which is the largest size of q

    @classmethod
    def of(cls, case: Case) -> "_Holding":
        fixings = Fixings.of(case)
        shares, end = (
            sums_to_the_end(fixings.weights * jnp.exp(case.market.log_growth(fixings.times))),
            fixings.times[-1],
        )
        if case.terms.has_floating_strike:
            shares, end = jnp.exp(case.market.log_growth(case.maturity)) - shares, case.maturity
        times = jnp.concatenate([jnp.zeros(1), fixings.times, end[None]])
        unit = lax.stop_gradient(jnp.where(jnp.diff(times) > SAME_TIME / 2, abs(shares), 1e-30).max())
        return cls(times, shares / unit, unit)

    def moments(self, start: Array, end: Array) -> tuple[Array, Array]:
        """The means of q and of its square over a period."""
        overlaps = jnp.diff(jnp.where(self.times <= start, start, jnp.where(self.times >= end, end, self.times)))
        return overlaps @ self.shares / (end - start), overlaps @ self.shares**2 / (end - start)

    def period_ends(self, count: int) -> Array:
        """The ends of `count` periods, from today to the last time.

        They are evenly spaced on a clock that runs with time and with the variance of z, and that also jumps where q
        changes. A large change in q takes several of them, which leaves periods of no length.
        """
        durations, shares = lax.stop_gradient((jnp.diff(self.times), self.shares))
        is_inside = (self.times[1:] > SAME_TIME) & (self.times[1:] < self.times[-1] - SAME_TIME)
        changes, variances = is_inside * abs(jnp.diff(shares, append=shares[-1:])), durations * shares**2
        between = _OF_VARIANCE * variances / variances.sum() + _OF_TIME * durations / durations.sum()
        # The clock gains `sizes[k]` from `knots[k]` to `knots[k + 1]`. Intervals alternate with jumps.
        sizes = jnp.stack([between, _OF_CHANGES * changes / (changes.sum() + 1e-30)], axis=1).ravel()
        reached, knots = jnp.cumsum(sizes), jnp.repeat(self.times, 2)[1:]
        targets = reached[-1] * np.arange(1, count) / count
        index = jnp.searchsorted(reached, targets, method="compare_all")
        inner = knots[index + 1] - (reached[index] - targets) / sizes[index] * jnp.diff(knots)[index]
        return jnp.concatenate([self.times[:1], inner, self.times[-1:]])


class _Axes(NamedTuple):
    mesh: Mesh
    variance: Mesh | None
    unit: Array
    std_dev: Array


def _axes(case: Case, holding: _Holding, grid: Grid, tail_mass: float) -> _Axes:
    """The z axis, with an edge on the payoff's kink at zero, and the variance axis if there is one."""
    case, holding = lax.stop_gradient((case, holding))
    end = holding.times[-1]
    down, up, of_spot = domain.reach(case.model, end, jnp.zeros(()), _OF_TAIL_MASS * tail_mass, continuous=True)
    std_dev = of_spot * jnp.sqrt(holding.moments(jnp.zeros(()), end)[1])
    # If q stayed at its bound of 1, z would reach the kink when ln(spot / forward) had moved by ln(1 - z). So the ends
    # are the z that need the furthest likely moves, `up` and `down`. `of_spot` is that log's standard deviation.
    low, high = -jnp.expm1(jnp.minimum(up, _FURTHEST)), -jnp.expm1(-down)
    # Nothing diffuses where z = q. If the spot moves far, the solution varies on the scale of log |z - q| there.
    # So elements cluster at the kink, at today's q, and with a floating strike at the largest q too.
    shares = holding.shares[jnp.diff(holding.times).astype(bool).argmax()], holding.shares.max()
    centres = jnp.stack([0 * low, *shares[: 1 + case.terms.has_floating_strike]])
    widths = (
        jnp.full(len(centres), jnp.exp(-jnp.minimum(of_spot, _FURTHEST)) / of_spot**2)
        .at[0]
        .set(_KINK_WIDTH * jnp.minimum(std_dev, 1.0))
    )
    mesh = elements.graded(low, high, centres[:1], centres, widths, grid.elements, grid.degree)
    mesh = replace(mesh, start=0 * mesh.start - _UNSTRETCHED, stop=0 * mesh.stop + _UNSTRETCHED)
    variance = domain.variance_axis(case.with_terms(maturity=end), grid.variance_degree, None)
    return _Axes(mesh, variance, holding.unit, std_dev)


def _chord(mesh: Mesh, z: Array) -> Array:
    """The line between the payoff's values at the two ends. It solves the equation, so the rest is zero at both."""
    low, high = mesh.edges[0], mesh.edges[-1]
    return high * (z - low) / (high - low)


def _equation(plain: KroneckerSum, axes: _Axes, model: Model, mean: Array, mean_square: Array) -> KroneckerSum:
    """The operator of one period, whose `mean` and `mean_square` are those of q.

    With the share as numeraire its terms are the variance's own, (q - z)^2 v u_zz / 2, and the correlation's (q - z)
    u_zv. Their matrices on the variance axis are sums of those in the generator of the log of the spot.

    The operator is the sum of the Kronecker products of `along[k]`, on z, and `across[k]`, on the variance. Under
    Heston `of_curvature` is v / 2, and `of_slope + of_curvature` is rho sigma v d/dv, which the change of numeraire
    also adds to the variance's drift. The second term is zero, but `along[1]` must be d/dz to match slopes at edges.
    """
    of_value, of_slope, of_curvature = generator_on(model, axes.variance, stepped=False)
    (identity, first, second), z = plain.along, axes.mesh.nodes()[..., None]
    along = [identity, first, (mean_square - 2 * mean * z + z**2) * second, (mean - z) * first]
    across = [of_value + of_slope + of_curvature, 0 * of_value, of_curvature, of_slope + of_curvature]
    terms = 3 if axes.variance is None else 4
    return replace(plain, along=jnp.stack(along[:terms]), across=jnp.stack(across[:terms]))


@dataclass(frozen=True)
class ArithmeticAsian(Spectral):
    """Its grid's `time_steps` is the number of periods, and its `basis` the number of solves in each."""

    scope: ClassVar[str] = ""
    gives_time_derivative: ClassVar[bool] = False
    # The errors in time and in z can have opposite signs, and so partly cancel in the difference.
    share_of_change: ClassVar[float] = 0.8
    observes: ClassVar[type] = Average

    @classmethod
    def accepts(cls, family: Family) -> bool:
        is_diffusion = has_equation(family) and not (family.has_jumps or family.has(WithLeverage))
        return is_diffusion and not average_of(family.names).geometric and not family.has_dividends

    @property
    def _is_compared(self) -> bool:
        return True

    @property
    def resolution(self) -> Grid:
        """The few elements near z = q may be alike on a coarser grid. Where it is cheap, its degree is lower too."""
        grid = super().resolution
        is_lowered = self.checking and not self.family.has(VarianceAxis)
        return replace(grid, degree=max(grid.degree - 1, 3)) if is_lowered else grid

    def choose_batching(self) -> Batching:
        """Options on one schedule share a solve, whatever their spots, strikes, kinds and past fixings."""
        return replace(super().choose_batching(), by_row=outside_the_solve)

    def choose_error_control(self) -> ErrorControl:
        """A price has errors in time and in z, so two levels can agree by chance. Each stands on its own check."""
        return replace(super().choose_error_control(), refined_error=lambda _case, estimate, _change: estimate)

    def solve(self, case: Case) -> Solved:
        """The call, in shares and less `_chord`, as a function of z. Each period takes one step of `rational`."""
        grid, holding = self.resolution, _Holding.of(case)
        axes, scheme = _axes(case, holding, grid, self.tail_mass), rational.Scheme.of_at_most(grid.basis)
        variances = 1 if axes.variance is None else grid.variance_degree + 1
        plain = KroneckerSum.on(axes.mesh, jnp.zeros((3, variances, variances)))
        ends = holding.period_ends(grid.time_steps)
        if pillars := case.model.pillars():
            times = jnp.concatenate(pillars)
            ends = jnp.sort(jnp.concatenate([ends, jnp.where(times < ends[-1], times, ends[-1])]))

        def through(values: Array, start: Array, end: Array) -> Array:
            operator = _equation(plain, axes, case.model.at((start + end) / 2), *holding.moments(start, end))
            factored = Factored.of(operator, scheme.shift_for(end - start))
            coefficients = scheme.coefficients(factored.shift, end - start)
            return rational.step(partial(factored.solve, operator), coefficients, values)

        @jax.checkpoint
        def period(values: Array, times: Array) -> tuple[Array, None]:
            start, end = times
            has_length = end - start > 1e-9 * ends[-1]
            return only_if(
                has_length, partial(through, values, start, jnp.where(has_length, end, start + 1)), values
            ), None

        z = axes.mesh.nodes()[:, 1:-1, None]
        payoff = jnp.broadcast_to(jnp.maximum(z, 0.0) - _chord(axes.mesh, z), plain.shape)
        values, _ = lax.scan(period, payoff, jnp.stack([ends[:-1], ends[1:]], axis=1), reverse=True)
        return Solved(plain.complete(values), axes)

    def read(self, solved: Solved, case: Case) -> Value:
        """The price at each row's z, and at a neighbour on each side for the check. A put follows by parity."""
        axes, sign = solved.auxiliary, case.terms.sign
        received, paid = Fixings.of(case).received_and_paid(case)
        unit = case.market.spot * axes.unit
        z = ((received - paid) / unit)[None] + NEIGHBOUR_STD_DEVS * axes.std_dev * np.array([0.0, -1.0, 1.0])[:, None]

        profile = at_variance(axes.variance, solved.solution, case.vol)
        inside = interpolate(axes.mesh, profile, z)[..., 0] + _chord(axes.mesh, z)
        call = jnp.where(z <= axes.mesh.edges[0], 0.0, jnp.where(z >= axes.mesh.edges[-1], z, inside))
        value = call - jnp.where(sign[None] < 0, z, 0.0)
        bounded = hold_within(value, jnp.maximum(sign[None] * z, 0.0))

        scale = unit * jnp.exp(-case.market.averaged(case.maturity).rate * case.maturity)
        price, *neighbours = scale[None] * bounded
        error = lax.stop_gradient(scale * abs(bounded - value)[0] / size_before_notional(case))
        return Value(price, error, tuple(neighbours))
