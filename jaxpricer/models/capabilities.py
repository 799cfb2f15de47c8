"""What a model can do. An engine asks for these with `Model.has`, and never for a model by its name.

A model has a capability if it defines that class's abstract methods. It need not derive from the class. Throughout,
X is the log of the spot at maturity divided by its forward.
"""

from abc import ABC, abstractmethod
from typing import Any, ClassVar, NamedTuple, Self

from jax import Array

from jaxpricer.arrays import Numeric
from jaxpricer.numerics.complex import Complex

# The methods that state a model's dynamics.
DYNAMICS = (
    "log_characteristic_function",
    "diffusion_log_moment",
    "approximate_log_moment",
    "generator",
    "total_variance",
)


class Capability(ABC):  # noqa: B024
    # A subclass that redefines one of these has other dynamics than its base, so it does not inherit the capability.
    invalidated_by: ClassVar[tuple[str, ...]] = DYNAMICS

    @classmethod
    def of(cls, model: Any) -> Self:
        """The model itself, as a type checker should see it."""
        assert model.has(cls)
        return model


class CharacteristicFunction(Capability):
    """The Fourier engine integrates this, and the spectral engine sizes its grid by it."""

    invalidated_by = ("diffusion_log_moment", "generator", "leverage_at")

    @abstractmethod
    def log_characteristic_function(self, u: Array, maturity: Array) -> Array:
        """log E[exp(i u X)] for a complex array u, without any lognormal jumps. Any drift in X is corrected."""


class LogMoment(Capability):
    """The same function, in pairs of real arrays that XLA vectorises, and with exactly the right drift."""

    invalidated_by = ("log_characteristic_function", "generator", "leverage_at")

    @abstractmethod
    def diffusion_log_moment(self, power: Complex, maturity: Array) -> Complex:
        """log E[exp(power X)], which is the log characteristic function at u = -i power."""


class ApproximateCharacteristicFunction(Capability):
    """The characteristic function has no closed form, and comes from a numerical scheme that can be refined."""

    invalidated_by = ("log_characteristic_function", "diffusion_log_moment")

    @abstractmethod
    def approximate_log_moment(self, power: Complex, maturity: Array, level: int) -> tuple[Complex, Array]:
        """log E[exp(power X)] and an estimate of its absolute error, which each level up should cut fourfold or more.

        Level 0 should give prices to 1e-6 of the strike. Level -1 serves only to lay out a contour.
        """


class MomentStrip(Capability):
    """The model knows which of its moments are finite. For a model that does not, they are searched for."""

    invalidated_by = ("log_characteristic_function", "diffusion_log_moment")

    @abstractmethod
    def moment_exists(self, power: Array, maturity: Array) -> Array:
        """Whether E[exp(power X)] is finite, for real powers below 0 or above 1."""


class Affine(Capability):
    """The log moment of later returns is linear in the variance at their start, so it can be carried back in time."""

    @abstractmethod
    def earlier(self, power: Complex, duration: Array, weight: Complex) -> tuple[Complex, Complex]:
        """With constant parameters, log E[exp(power X + weight v)] after a duration is a v0 + b. Returns a and b."""

    @abstractmethod
    def stays_finite(self, power: Array, duration: Array, weight: Array | float) -> Array:
        """Whether that expectation is finite, for a real power and weight."""


class Generator(Capability):
    """The spectral engine solves the pricing equation of this generator."""

    @abstractmethod
    def generator(self, variance: Array, diffusion: Array, first: Array, second: Array) -> Array:
        """The generator at zero carry and without jumps, as three matrices that multiply u, u_x and u_xx.

        The matrices act on the variance axis, whose nodes are `variance` and whose differentiation matrices are
        `first` and `second`. `diffusion` is a factor from 0 to 1 on the variance's own diffusion term at each node.
        A model with no `VarianceAxis` ignores the arguments, and returns an array of shape (3, 1, 1).
        """


class VarianceAxis(Capability):
    """The variance is a second state variable, so a grid needs an axis for it."""

    invalidated_by = ()

    @abstractmethod
    def variance_range(self, maturity: Array, std_devs: float) -> tuple[Array, Array]:
        """The lowest and the highest variance within this many standard deviations, at any time before maturity."""


class Increment(NamedTuple):
    """What the diffusion does in one time step. Each member has a value for each path, or one for them all."""

    log_return: Array  # at zero carry
    variances: Array  # at the end of the step, under a model with a `VarianceAxis`
    quadratic_variation: Array
    own_variance: Array  # of the log return, once the path of the variance is known
    # How the quadratic variation changes with the log of the spot, if it does. It cuts the bias at a barrier.
    variance_slope: Array | None = None


class SimulationStep(Capability):
    """The Monte Carlo engine takes these steps, and adds the carry, any lognormal jumps and any dividends."""

    @abstractmethod
    def simulation_step(
        self, log_spots: Array, variances: Array, start: Array, end: Array, normals: Array
    ) -> Increment:
        """`normals` has a row for the spot, and another for any variance. No pillar of the model is within the step.

        Greeks are derivatives along each path, so the result and its first derivatives must be continuous.
        """


class DeterministicLimit(Capability):
    """The model knows when nothing in it is random, as at a vol of zero. Such rows are priced along their one path."""

    @abstractmethod
    def is_still(self) -> Numeric:
        """True where that is so. It must work on NumPy and JAX values alike."""
