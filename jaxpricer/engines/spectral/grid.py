"""How fine the spectral engine's grid is."""

import dataclasses
from dataclasses import dataclass

from jaxpricer.engines.method import Family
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


@dataclass(frozen=True, kw_only=True)
class Grid:
    """An expert's choice of resolution. A field left at 0 comes from `accuracy`. A given grid is never refined.

    Attributes:
        elements: Elements on the log-spot axis.
        degree: Polynomial degree of each element.
        variance_degree: Polynomial degree on the variance axis.
        basis: Vectors in the reduced basis.
        contour_steps: Trapezoidal steps on the upper half of the contour.
        substeps: Equal parts into which the contour solver splits each interval.
        time_steps: Steps between dates, for American exercise.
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
        return dataclasses.replace(
            defaults, **{name: value for name, value in dataclasses.asdict(self).items() if value}
        )

    def coarser(self) -> "Grid":
        """The grid whose answer is compared with this one's, where the solution is too rough to judge by itself."""
        return dataclasses.replace(
            self,
            elements=max(round(0.65 * self.elements), 4),
            variance_degree=max(round(0.75 * self.variance_degree), 3),
            time_steps=max(self.time_steps // 2, 8),
        )


# By difficulty and whether the variance moves. For levels -1 to 3:
# elements, degree, variance degree, basis, substeps, time steps.
_TABLES = {
    ("vanilla", False): [
        (6, 8, 0, 16, 1, 0), (10, 12, 0, 28, 1, 0), (20, 12, 0, 32, 2, 0),
        (40, 12, 0, 32, 8, 0), (64, 14, 0, 32, 32, 0),
    ],
    ("vanilla", True): [
        (6, 7, 13, 14, 1, 0), (7, 9, 17, 18, 1, 0), (10, 10, 23, 26, 1, 0),
        (14, 11, 31, 32, 2, 0), (20, 12, 39, 32, 6, 0),
    ],
    ("barrier", False): [
        (8, 8, 0, 16, 1, 0), (16, 12, 0, 28, 2, 0), (28, 12, 0, 32, 6, 0),
        (48, 12, 0, 32, 24, 0), (72, 14, 0, 32, 96, 0),
    ],
    ("barrier", True): [
        (6, 7, 11, 14, 1, 0), (10, 8, 17, 22, 1, 0), (14, 9, 25, 28, 2, 0),
        (18, 10, 33, 32, 4, 0), (22, 11, 41, 32, 8, 0),
    ],
    ("dated", False): [
        (12, 7, 0, 14, 1, 0), (28, 8, 0, 22, 1, 0), (48, 9, 0, 26, 2, 0),
        (72, 10, 0, 28, 4, 0), (96, 11, 0, 28, 16, 0),
    ],
    ("dated", True): [
        (8, 7, 11, 12, 1, 0), (14, 7, 17, 18, 1, 0), (20, 8, 23, 24, 1, 0),
        (28, 9, 29, 28, 2, 0), (36, 9, 35, 28, 4, 0),
    ],
    ("american", False): [
        (20, 5, 0, 0, 0, 100), (56, 5, 0, 0, 0, 900), (112, 5, 0, 0, 0, 3600),
        (180, 5, 0, 0, 0, 8100), (240, 5, 0, 0, 0, 16900),
    ],
    ("american", True): [
        (14, 5, 11, 0, 0, 64), (26, 5, 19, 0, 0, 324), (40, 5, 27, 0, 0, 900),
        (56, 5, 35, 0, 0, 2025), (72, 5, 43, 0, 0, 4096),
    ],
}  # fmt: skip


def difficulty(family: Family) -> str:
    """What limits the smoothness of the solution, the worst first."""
    if family.terms.style == "american":
        return "american"
    if family.schedules:
        return "dated"
    return "barrier" if family.terms.knock else "vanilla"


def preset(family: Family, level: int) -> Grid:
    row = _TABLES[difficulty(family), family.model.stochastic_variance][level + 1]
    elements, degree, variance_degree, basis, substeps, time_steps = row
    if "jump_intensity" in family.model.columns() and difficulty(family) != "american":
        # Jumps spread copies of each kink along the axis.
        elements, basis = round(1.5 * elements), basis + 4
    return Grid(
        elements=elements,
        degree=degree,
        variance_degree=variance_degree,
        basis=basis,
        contour_steps=12 if family.model.stochastic_variance else 14,
        substeps=substeps,
        time_steps=time_steps,
    )
