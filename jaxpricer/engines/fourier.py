"""Europeans from the characteristic function, integrated along a sinh-shaped contour.

With M(p) = E[exp(p X)] and x = ln(forward / strike), the put is the integral of M(p) exp(p x) / (p (p - 1)) / (2 pi i)
up a line left of zero. The line is bent into p = centre + radius sin(tilt + i y), towards the side where the integrand
dies, and the midpoint rule in y then converges exponentially whatever the maturity. The error that the poles at 0 and 1
cause is known exactly, so the contour may pass on either side of them and needs no control variate.

A digital is the derivative of the same sum in x, whose terms are larger by the factor p. Where one expiry has
hundreds of strikes, the sum is tabulated in x, and they are read from the table.
"""

import math
from dataclasses import dataclass
from functools import partial
from typing import Any, ClassVar, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxpricer.engines.case import Case, Family
from jaxpricer.engines.european import Digitals, Steps, on_the_forward, vanilla_value
from jaxpricer.engines.method import ROUNDING, Layout, Method, Solved, Value
from jaxpricer.models import Model
from jaxpricer.numerics import elementary
from jaxpricer.numerics.complex import Complex
from jaxpricer.numerics.fusion import stored
from jaxpricer.numerics.table import Table

# Contours tilted by up to this angle still decay as a Gaussian does (the limit is pi / 4).
_WIDEST_TILT = 0.7
# How far the log of the integrand may rise above its value at the poles, and how far it must fall at the cut-off.
_GROWTH, _DECAY = 4.0, math.log(1e-13)
# The rule's error depends on the integrand at the edge of the cone of contours, which is larger than on its axis.
_MARGIN = 40.0
# Nodes at level 0, set by hand to meet 1e-9 on ordinary parameters; time is in proportion. Jumps narrow the cone.
_NODES, _NODES_WITH_JUMPS = 48, 96
# The survey's bisections run in the log of the power, from this low. Fewer would leave the cut-off too high,
# and so spread the nodes more thinly; each one more costs three evaluations of the model.
_LEAST_LOG_POWER, _BISECTIONS, _CUTOFF_MARGIN = -6.0, 6, 1.25
# A group of this many calls and puts is read from a table. It then costs as much as this many rows summed one by one.
_TABULATED_ROWS, _TABULATED_COST = 2048, 400.0
# The table's points thin out beyond this many over the cut-off, and each piece spans at least this share of that. With
# half the width, its error on ordinary parameters rises from 1e-13 to 2e-11.
_TABLE_WIDTH, _LEAST_PIECE = 64.0, 0.1


class _Survey(NamedTuple):
    left: Array  # the usable powers run from -left to 1 + right
    right: Array
    cutoff: Array  # the frequency at which the integrand is negligible
    watershed: Array  # above this moneyness the far integrand dies to the left, below it to the right
    widest_tilt: Array


@partial(jax.jit, static_argnames=("wide", "digital"))  # traced once for all of a model's kernels
def _survey(model: Model, maturity: Array, wide: bool, digital: bool) -> _Survey:
    """Three bisections in the log of the power: along the real axis to each side, and up the imaginary one."""
    jumps = model.jumps
    natural = -0.5 * elementary.log(model.total_variance(maturity) + 1e-20)

    def search(direction: Array) -> tuple[Array, Array, Array]:
        upward = direction == 0

        def halve(_count: int, bracket: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
            low, high, _ = bracket
            middle = (low + high) / 2
            size = jnp.exp(middle)
            power = Complex((1 + direction) / 2 + direction * size, jnp.where(upward, size, 0.0))
            moment = model.diffusion_log_moment(power, maturity)
            growth = moment.re if jumps is None else moment.re + jumps.log_moment(power).re * maturity
            usable = model.moment_exists(power.re, maturity) & (growth < _GROWTH)
            alive = (moment.re if digital else moment.re - middle) > _DECAY
            further = stored(jnp.where(jnp.where(upward, alive, usable), 1.0, 0.0)) > 0
            return jnp.where(further, middle, low), jnp.where(further, high, middle), moment.im / size

        low = jnp.where(upward, natural, _LEAST_LOG_POWER)
        high = jnp.where(upward, jnp.clip(natural + 16, 20.0, 30.0), jnp.maximum(natural + 2, 0.0))
        return lax.fori_loop(0, _BISECTIONS, halve, (jnp.minimum(low, high), high, 0 * low))

    # A wide batch of models vectorises best on its own; a narrow one gains more from taking fewer steps.
    directions = jnp.array([-1.0, 1.0, 0.0])
    low, high, phase = lax.map(search, directions) if wide else jax.vmap(search)(directions)
    left, right = jnp.where(low[:2] > _LEAST_LOG_POWER, jnp.exp(low[:2]), 0.0)
    watershed, tilt = -phase[2], jnp.asarray(_WIDEST_TILT)
    if jumps is not None:
        # Off the vertical, narrow jumps with a large mean grow doubly exponentially before they decay.
        allowed = jnp.sqrt(jnp.log1p(2 / (jumps.intensity * maturity + 1e-3)))
        sharpness = (jnp.abs(jumps.mean) + 1e-12) / (allowed * jumps.std + allowed**2 / jnp.exp(high[2]))
        tilt = jnp.minimum(tilt, elementary.atan2(jnp.ones_like(sharpness), jnp.hypot(sharpness, 1.2)))
        watershed -= jumps.drift * maturity
    return stored(_Survey(left, right, _CUTOFF_MARGIN * jnp.exp(high[2]), watershed, tilt))


class _Rule(NamedTuple):
    """The integral at moneyness x is Re sum(exp(power (x - watershed) + log_weight)), apart from the poles."""

    power: Complex
    log_weight: Complex
    poles: Array  # how far to the right of the poles 0 and 1 the contour passes, scaled by 2 pi / step
    damping: Array  # the factor by which the rule's error is below the integrand


def _rule(model: Model, maturity: Array, survey: _Survey, side: Array, count: int) -> _Rule:
    """The contour that leans to the left (side -1) or to the right (side 1)."""
    reach = jnp.where(side < 0, survey.left, survey.right)
    reach = jnp.minimum(reach, _GROWTH / jnp.maximum(side * survey.watershed, 1e-30))
    radius, centre = (1 + reach) / elementary.sincos(survey.widest_tilt)[0], (1 - side) / 2
    tilt = side * survey.widest_tilt / 2
    sine, cosine = stored(elementary.sincos(tilt))
    stretch = survey.cutoff / (radius * cosine)
    step = elementary.log(stretch + jnp.sqrt(stretch**2 + 1)) / count

    radius, step = stored((radius, step))
    rising = jnp.exp(step * (jnp.arange(count, dtype=float) + 0.5))
    cosh, sinh = radius * (rising + 1 / rising) / 2, radius * (rising - 1 / rising) / 2
    power = stored(Complex(centre + sine * cosh, cosine * sinh))
    slope = Complex(cosine * cosh, -sine * sinh) * (step / math.pi)
    payoff = stored(slope / (power * (power - 1.0)))
    log_payoff = Complex(0.5 * elementary.log(payoff.norm()), elementary.atan2(payoff.im, payoff.re))
    log_weight = model.log_moment(power, maturity) + power * survey.watershed + log_payoff

    height = jnp.clip((jnp.array([0.0, 1.0]) - centre) / radius, -1.0, 1.0)
    poles = 2 * math.pi / step * (tilt - elementary.atan2(height, jnp.sqrt(1 - height**2)))
    return _Rule(power, stored(log_weight), poles, jnp.exp(-math.pi * survey.widest_tilt / step))


class _Contours(NamedTuple):
    """What the rows' prices need besides the weights. The first axis of `power` and `poles` is the contour."""

    power: Complex
    poles: Array
    watershed: Array
    leftward: Array  # which contour each row takes
    error: Array

    def for_rows(self, both: Array) -> Array:
        return jnp.where(self.leftward, both[0], both[-1])


@dataclass(frozen=True)
class Fourier(Method):
    engine: ClassVar[str] = "fourier"
    scope: ClassVar[str] = "Europeans with no barrier and no cash dividends"
    layouts: ClassVar[tuple[Layout, ...]] = (
        Layout(2, 16, True),
        Layout(32, 1, True),
        Layout(1024, 1, True),
        Layout(16, 16, True),
        Layout(16, 256, True),
        Layout(64, 256, True),
        Layout(16, _TABULATED_ROWS, True, _TABULATED_COST),
    )
    shared_cost: ClassVar[float] = 16.0
    finest: ClassVar[int] = 6
    level_step: ClassVar[int] = 2
    traced_level: ClassVar[int] = 1

    @classmethod
    def accepts(cls, family: Family) -> bool:
        return family.depends_only_on_expiry and not family.is_local

    def tolerance(self, accuracy: str) -> float:
        of_a_vanilla = {"fast": 1e-7, "standard": 1e-9, "high": 1e-11}[accuracy]
        return of_a_vanilla if self.family.terms.is_vanilla else 10 * of_a_vanilla

    def second_attempt(self, case: Case) -> Method | None:
        return self.at(self.finest)

    def by_row(self, case: Case) -> Any:
        return on_the_forward(case)

    def read_only(self, case: Case) -> Any:
        return on_the_forward(case)

    def solve(self, case: Case) -> Solved:
        """The contours for one model and maturity, and the weight of each node."""
        model, maturity, digital = case.model, case.maturity, not case.terms.is_vanilla
        moneyness = lax.stop_gradient(Steps.of(case).moneyness.ravel() if digital else case.log_moneyness())
        count = (_NODES if model.jumps is None else _NODES_WITH_JUMPS) * 2**self.level
        survey = _survey(*lax.stop_gradient((model, maturity)), wide=len(moneyness) == 1, digital=digital)
        offset = stored(moneyness - survey.watershed)
        # A lone row needs only its own contour.
        sides = jnp.where(offset > 0, -1.0, 1.0) if len(moneyness) == 1 else jnp.array([-1.0, 1.0])
        rule = jax.vmap(lambda side: _rule(model, maturity, survey, side, count))(sides)
        contours = _Contours(rule.power, rule.poles, survey.watershed, offset > 0, 0 * offset)

        # Each contour leans so that its terms shrink away from the watershed, the first node's most slowly.
        size, margin = jnp.exp(lax.stop_gradient(rule.log_weight.re)), _MARGIN if model.jumps is None else _MARGIN**2
        if digital:
            size *= 1 + jnp.sqrt(rule.power.norm())
        error = size.sum(axis=1) * (margin * rule.damping + ROUNDING) + size[:, -1]
        error = contours.for_rows(error) * jnp.exp(contours.for_rows(rule.power.re[:, 0]) * offset)
        # A row that fails is refined, and so summed on its own.
        if digital or self.level > 0 or len(moneyness) < _TABULATED_ROWS:
            return Solved(rule.log_weight, contours._replace(error=error))
        table = _tabulated(rule.log_weight, contours, offset, _TABLE_WIDTH / survey.cutoff)
        return Solved(table, contours._replace(error=error + table.error(offset)))

    def read(self, solved: Solved, case: Case) -> Value:
        error = solved.fixed.error
        if case.terms.is_vanilla:
            return vanilla_value(case, _unit_price(solved, case.terms.sign, case.log_moneyness()), error)
        steps = Steps.of(case)
        side, moneyness = steps.side.ravel(), steps.moneyness.ravel()
        option, slope = jax.jvp(partial(_unit_price, solved, side), (moneyness,), (jnp.ones_like(moneyness),))
        cash, stock, error = (row.reshape(steps.side.shape) for row in (side * (slope - option), side * slope, error))
        return steps.value(case, Digitals(cash, stock), Digitals(error, error))


def _integral(log_weights: Complex, contours: _Contours, offset: Array) -> Array:
    def add_node(integral: Array, node: tuple[Complex, Complex]) -> tuple[Array, None]:
        power, log_weight = jax.tree.map(contours.for_rows, node)
        exponent = power * offset + log_weight
        return integral + elementary.real_exp(exponent.re, exponent.im), None

    nodes = jax.tree.map(jnp.transpose, (contours.power, log_weights))
    return lax.scan(add_node, jnp.zeros_like(offset), nodes)[0]


def _tabulated(log_weights: Complex, contours: _Contours, offset: Array, width: Array) -> Table:
    """The integral over the range of these offsets from the watershed."""
    low, high = jnp.minimum(offset.min(), -_LEAST_PIECE * width), jnp.maximum(offset.max(), _LEAST_PIECE * width)
    return Table.of(lambda x: _integral(log_weights, contours._replace(leftward=x > 0), x), low, high, width)


def _unit_price(solved: Solved, sign: Array, moneyness: Array) -> Array:
    """Undiscounted calls or puts with a unit strike."""
    moving, contours = solved.moving, solved.fixed
    offset = stored(moneyness - contours.watershed)
    integral = moving.at(offset) if isinstance(moving, Table) else _integral(moving, contours, offset)
    crossed = [jax.nn.sigmoid(-sign * contours.for_rows(pole)) for pole in contours.poles.T]
    return integral + sign * (jnp.exp(moneyness) * crossed[1] - crossed[0])
