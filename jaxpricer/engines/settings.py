"""What a caller may choose about how a price is computed."""

from dataclasses import dataclass

from jaxpricer.engines.grid import SOLVERS, Grid
from jaxpricer.errors import choice

ENGINES = (
    "auto",
    "spectral",
    "analytic",
    "fourier",
    "integral",
    "lattice",
    "forward",
    "finite_difference",
    "montecarlo",
)
ACCURACIES = ("fast", "standard", "high")


@dataclass(frozen=True)
class Settings:
    """The keywords of `price`; and whether a spectral or early-exercise row that fails its check is refined."""

    engine: str = "auto"
    accuracy: str = "standard"
    grid: Grid | None = None
    solver: str = "reduced"
    refine_grid: bool = True

    def __post_init__(self) -> None:
        for name, choices in (("engine", ENGINES), ("accuracy", ACCURACIES), ("solver", SOLVERS)):
            choice(name, getattr(self, name), choices)

    def allows(self, engine: str) -> bool:
        return self.engine in ("auto", engine)
