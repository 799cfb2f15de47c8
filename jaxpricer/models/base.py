"""What a model supplies to the engines. X is the log of the spot at maturity over its forward."""

from collections.abc import Callable, Iterator
from typing import TYPE_CHECKING, Any, ClassVar, Self, TypeVar

import jax
import jax.numpy as jnp
from jax import Array

from jaxpricer import curves
from jaxpricer.arrays import SAME_TIME, Numeric
from jaxpricer.curves import Curve, Rule
from jaxpricer.declarations.parameter import Form
from jaxpricer.declarations.record import Check, Record, declared
from jaxpricer.errors import InputError
from jaxpricer.numerics.complex import Complex
from jaxpricer.numerics.loops import repeat_while

if TYPE_CHECKING:
    from jaxpricer.models.jumps import Jumps

Carried = TypeVar("Carried")
# The methods that are given a model's curves. The others see only numbers.
_READ_CURVES = (
    "total_variance",
    "diffusion_log_moment",
    "moment_exists",
    "variance_range",
    "is_delicate",
    "sticks_at_zero",
)
# The search for a moment looks at this many powers, and takes this share of their log moments for rounding.
_PATH_POINTS, _MOMENT_NOISE = 33, 1e-11


class Model(Record):
    """The base of every model. A subclass declares its fields with `parameter`, and sets the attributes below.

    It defines `is_still` and `total_variance`, `diffusion_log_moment` for the Fourier engine and to size a grid, and
    `generator` for the spectral engine. docs/extending.md works one through.

    Attributes:
        name: Its name in a book's `model` column and in a saved fit.
        spellings: Other names in a book, separated by spaces.
        vol_column: The column of the parameter that vega refers to.
        stochastic_variance: Whether that parameter is a variance that moves, and so an axis of the grid.
    """

    # Every field of a model is a number.
    _undeclared: ClassVar[Form] = Form.NUMBER

    name: ClassVar[str]
    spellings: ClassVar[str] = ""
    vol_column: ClassVar[str]
    stochastic_variance: ClassVar[bool]

    def __init_subclass__(cls, **keywords: Any) -> None:
        super().__init_subclass__(**keywords)
        # A base's strip says nothing of another characteristic function.
        if "diffusion_log_moment" in vars(cls) and "moment_exists" not in vars(cls):
            cls.moment_exists = vars(Model)["moment_exists"]  # type: ignore[method-assign]

    @classmethod
    def columns(cls) -> dict[str, str]:
        """The book column of each parameter."""
        return {one.name: one.column for one in declared(cls)}

    @classmethod
    def vol_columns(cls) -> tuple[str, ...]:
        """Those that set the level of the implied vols, at every maturity."""
        return (cls.vol_column,)

    @property
    def curves(self) -> dict[str, Curve]:
        """The parameters that depend on time, by column."""
        return {column: value for column, value in self.fields().items() if isinstance(value, Curve)}

    def conditions(self) -> Iterator[Check]:
        for column in self.curves:
            if not all(getattr(type(self), name).__module__.startswith("jaxpricer.") for name in _READ_CURVES):
                raise InputError(f"{column} cannot be a curve under {type(self).__name__}, which has its own dynamics")
        yield from ()

    def with_curves(self, change: Callable[[Curve, Rule], Any]) -> Self:
        """The model with something else in place of each curve."""
        if not (given := self.curves):
            return self
        rules = {one.column: one.curve for one in declared(type(self)) if one.curve}
        return self.from_fields(self.fields() | {column: change(given[column], rules[column]) for column in given})

    def at(self, time: Numeric) -> Self:
        """The constant model that is in force just before a time."""
        return self.with_curves(lambda curve, rule: curves.in_force(curve, rule, time))

    def averaged(self, maturity: Numeric) -> Self:
        """The constant model that is most like this one up to a maturity."""
        return self.with_curves(lambda curve, rule: curves.averaged(curve, rule, maturity))

    def aged(self, elapsed: float) -> Self:
        """A concrete model after some time has passed, in the way that theta measures."""
        return self.with_curves(lambda curve, _: curves.aged(curve, elapsed))

    def back_from(self, maturity: Array, step: Callable[[Self, Array, Carried], Carried], last: Carried) -> Carried:
        """Carry something from a maturity back to today, by `step(model in force, duration, what it was later)`."""
        pillars = jnp.concatenate([curve.times for curve in self.curves.values()])

        def one_piece(state: tuple[Array, Carried]) -> tuple[Array, Carried]:
            end, later = state
            start = jnp.where(pillars < end - SAME_TIME, pillars, 0.0).max()
            earlier = step(self.at(start + SAME_TIME / 2), end - start, later)
            return start, jax.tree.map(lambda new, old: jnp.where(end > 0, new, old), earlier, later)

        return repeat_while(lambda state: state[0] > 0, one_piece, (jnp.asarray(maturity), last), len(pillars) + 1)[1]

    @property
    def jumps(self) -> "Jumps | None":
        return None

    def is_still(self) -> Numeric:
        """True where nothing is random. Works on NumPy and JAX values alike."""
        raise NotImplementedError

    def is_delicate(self) -> Numeric:
        """True where a grid's error in the variance does not stay local, and so must be judged strictly."""
        return False

    def sticks_at_zero(self) -> Numeric:
        """True where the variance spends long near zero, so that a jump in the value stays sharp on every grid."""
        return False

    def corner_weight(self, maturity: Array) -> Numeric:
        """How much a grid errs where a jump in the value meets zero variance, up to a factor that the grid sets."""
        return 0.0

    def feller_excess(self) -> Numeric:
        """Positive where the variance can reach zero. A fit's `feller_penalty` weighs its square."""
        return 0.0

    def total_variance(self, maturity: Array) -> Array:
        """The expected integrated variance of the diffusion."""
        raise NotImplementedError

    def diffusion_log_moment(self, power: Complex, maturity: Array) -> Complex:
        """log E[exp(power X)] without jumps: the log characteristic function at u = -i power."""
        raise NotImplementedError

    def moment_exists(self, power: Array, maturity: Array) -> Array:
        """Whether E[exp(power X)] is finite, for real powers outside 0 to 1. Unless overridden, this is searched for.

        Past the edge of its strip a formula still gives numbers. But on the way there from the nearer of 0 and 1 it
        turns complex or infinite, or passes a pole, beside which its second or fourth differences are negative.
        """
        start = jnp.clip(power, 0.0, 1.0)
        path = jnp.linspace(start, power, _PATH_POINTS)
        moments = self.diffusion_log_moment(Complex(path, 0 * path), maturity)
        noise = _MOMENT_NOISE * (1 + jnp.abs(moments.re).max(axis=0))
        is_real = (jnp.isfinite(moments.re) & (jnp.abs(moments.im) <= noise[None])).all(axis=0)
        second, fourth = (jnp.diff(moments.re, order, axis=0).min(axis=0) for order in (2, 4))
        return is_real & (jnp.minimum(second, fourth) >= -noise)

    def variance_range(self, maturity: Array, deviations: float) -> tuple[Array, Array]:
        """The band that the variance keeps to before maturity."""
        raise NotImplementedError

    def generator(self, variance: Array, noise: Array, first: Array, second: Array) -> Array:
        """The diffusion's generator at zero carry, as the matrices in variance that go with u, u_x and u_xx.

        The arguments are the variance axis's nodes, a factor (0 or 1) on the variance's own noise at each, and its
        differentiation matrices. They mean nothing where the variance does not move.
        """
        raise NotImplementedError

    def log_moment(self, power: Complex, maturity: Array) -> Complex:
        """log E[exp(power X)]."""
        diffusion = self.diffusion_log_moment(power, maturity)
        return diffusion if self.jumps is None else diffusion + self.jumps.log_moment(power) * maturity
