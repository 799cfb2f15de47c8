"""The resolution of the spectral engine, as a caller may choose it."""

import dataclasses
import math
from dataclasses import dataclass

from jaxpricer.errors import InputError

SOLVERS = ("reduced", "direct")
_LEAST = {
    "elements": 4,
    "degree": 3,
    "variance_degree": 3,
    "basis": 4,
    "contour_steps": 2,
    "substeps": 1,
    "time_steps": 8,
}
# With at least this many steps the contour opens wider, to enclose a sector of this half-angle.
WIDE_CONTOUR_STEPS, _WIDE_SECTOR = 36, math.pi / 4
# The coarser grid that checks a solve has these fractions of its elements, variance degree and basis.
_COARSER_ELEMENTS, _COARSER_VARIANCE, _COARSER_BASIS = 0.65, 0.75, 0.8


@dataclass(frozen=True, kw_only=True)
class Grid:
    """An expert's choice of resolution. A field left at 0 comes from `accuracy`. A given grid is never refined.

    Attributes:
        elements: Elements on the log-spot axis.
        degree: Polynomial degree of each element.
        variance_degree: Polynomial degree on the variance axis.
        basis: Vectors in the reduced basis.
        contour_steps: Trapezoidal steps on the upper half of the contour. From 36 it opens wider, for a strong
            correlation.
        substeps: Equal parts into which the contour solver splits each interval.
        time_steps: Steps between dates, for American exercise.

    >>> import jaxpricer as jp
    >>> put, market = jp.European(kind="put", strike=100.0, maturity=1.0), jp.Market(spot=100.0, rate=0.05)
    >>> round(float(jp.price(put, jp.BlackScholes(0.2), market, engine="spectral", grid=jp.Grid(degree=14))), 6)
    5.573526
    """

    elements: int = 0
    degree: int = 0
    variance_degree: int = 0
    basis: int = 0
    contour_steps: int = 0
    substeps: int = 0
    time_steps: int = 0

    def __post_init__(self) -> None:
        for name, value in dataclasses.asdict(self).items():
            if not isinstance(value, int) or (value != 0 and value < _LEAST[name]):
                raise InputError(f"{name} must be a whole number of at least {_LEAST[name]}, not {value!r}")

    def over(self, defaults: "Grid") -> "Grid":
        given = {name: value for name, value in dataclasses.asdict(self).items() if value}
        return dataclasses.replace(defaults, **given)

    @property
    def sector(self) -> float:
        """The angle from the negative real axis that the contour encloses. Steps beyond full precision widen it."""
        return _WIDE_SECTOR if self.contour_steps >= WIDE_CONTOUR_STEPS else 0.0

    def coarser(self) -> "Grid":
        """The grid to compare with this one, where the solution is too rough to estimate its own error."""
        return dataclasses.replace(
            self,
            elements=max(round(_COARSER_ELEMENTS * self.elements), 4),
            variance_degree=max(round(_COARSER_VARIANCE * self.variance_degree), 3),
            basis=self.basis and max(round(_COARSER_BASIS * self.basis), 4),
            time_steps=max(self.time_steps // 2, 8),
        )
