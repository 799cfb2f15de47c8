"""The spectral engine's grid at each level of resolution, and the tolerance that level 0 should meet."""

from dataclasses import replace
from typing import NamedTuple

from jaxpricer.engines import Family, Grid
from jaxpricer.engines.grid import WIDE_CONTOUR_STEPS
from jaxpricer.models.capabilities import VarianceAxis
from jaxpricer.models.leverage import WithLeverage


class _ByLevel(NamedTuple):
    """Fields of `Grid`, each with one entry for each level, coarsest first. A field that does not apply is empty."""

    elements: tuple[int, ...]
    degree: tuple[int, ...]
    variance_degree: tuple[int, ...] = ()
    basis: tuple[int, ...] = ()
    substeps: tuple[int, ...] = ()
    time_steps: tuple[int, ...] = ()

    def grid(self, index: int, contour_steps: int) -> Grid:
        fields = {name: values[index] for name, values in self._asdict().items() if values}
        return Grid(contour_steps=contour_steps, **fields)


# Levels -1 to 3, keyed by `difficulty` and by whether the variance is stochastic. Level 0 was set by hand to meet
# `standard_tolerance` on most ordinary parameters of the random sweeps: finer would slow every row, and coarser would
# refine more rows. With a stochastic variance and a discontinuous value the degree is even. Nothing diffuses at zero
# variance, where an odd degree leaves an error that more elements do not reduce and the coefficients do not show.
_TABLES = {
    ("vanilla", False): _ByLevel(
        elements=(6, 10, 20, 40, 64), degree=(8, 12, 12, 12, 14), basis=(16, 28, 32, 32, 32), substeps=(1, 1, 2, 8, 32),
    ),
    ("vanilla", True): _ByLevel(
        elements=(6, 7, 10, 13, 20), degree=(7, 9, 10, 12, 12), variance_degree=(13, 17, 23, 31, 39),
        basis=(14, 18, 26, 40, 52), substeps=(1, 1, 1, 2, 4),
    ),
    ("barrier", False): _ByLevel(
        elements=(8, 16, 28, 48, 72), degree=(8, 12, 12, 12, 14), basis=(16, 28, 32, 32, 32),
        substeps=(1, 2, 6, 24, 96),
    ),
    ("barrier", True): _ByLevel(
        elements=(8, 10, 17, 20, 28), degree=(6, 8, 8, 10, 10), variance_degree=(11, 17, 25, 31, 39),
        basis=(14, 22, 28, 42, 56), substeps=(1, 1, 2, 3, 4),
    ),
    ("dated", False): _ByLevel(
        elements=(12, 28, 48, 72, 96), degree=(7, 8, 9, 10, 11), basis=(14, 22, 26, 28, 28), substeps=(1, 1, 2, 4, 16),
    ),
    ("dated", True): _ByLevel(
        elements=(10, 13, 20, 32, 44), degree=(6, 8, 8, 8, 8), variance_degree=(11, 17, 23, 29, 35),
        basis=(12, 18, 24, 34, 44), substeps=(1, 1, 1, 2, 3),
    ),
    # In the next four, the basis is the number of solves in a step.
    ("daily", False): _ByLevel(elements=(16, 24, 36, 56, 88), degree=(6, 8, 8, 9, 10), basis=(5, 5, 8, 12, 12)),
    ("daily", True): _ByLevel(
        elements=(17, 24, 28, 38, 52), degree=(6, 6, 8, 8, 8), variance_degree=(9, 11, 17, 23, 31),
        basis=(5, 5, 6, 8, 10),
    ),
    ("average", False): _ByLevel(
        elements=(9, 15, 22, 34, 56), degree=(7, 8, 9, 10, 11), basis=(5, 6, 8, 10, 12),
        time_steps=(24, 72, 200, 500, 1200),
    ),
    ("average", True): _ByLevel(
        elements=(6, 8, 11, 16, 22), degree=(6, 6, 7, 8, 8), variance_degree=(7, 11, 15, 21, 29),
        basis=(5, 5, 6, 8, 10), time_steps=(16, 16, 40, 96, 200),
    ),
    ("american", False): _ByLevel(
        elements=(20, 56, 112, 180, 240), degree=(5, 5, 5, 5, 5), time_steps=(100, 900, 3600, 8100, 16900),
    ),
    ("american", True): _ByLevel(
        elements=(14, 26, 40, 56, 72), degree=(5, 5, 5, 5, 5), variance_degree=(11, 19, 27, 35, 43),
        time_steps=(64, 324, 576, 1156, 2500),
    ),
    ("local", False): _ByLevel(
        elements=(24, 40, 72, 128, 220), degree=(6, 7, 7, 7, 7), basis=(14, 18, 22, 26, 28), substeps=(1, 1, 1, 2, 4),
    ),
    ("local", True): _ByLevel(
        elements=(14, 22, 32, 46, 64), degree=(6, 6, 6, 6, 6), variance_degree=(11, 15, 21, 27, 33),
        basis=(12, 16, 20, 24, 28), substeps=(1, 1, 1, 2, 3),
    ),
}  # fmt: skip
# From level -2 for the forward equation, keyed by whether the variance is stochastic.
_FORWARD_TABLES = {
    False: _ByLevel(
        elements=(10, 14, 20, 30, 46, 70, 104), degree=(7, 8, 9, 9, 9, 9, 9), basis=(10, 14, 18, 22, 26, 30, 32),
    ),
    True: _ByLevel(
        elements=(10, 13, 16, 22, 30, 40), degree=(6, 7, 8, 8, 8, 8), variance_degree=(9, 13, 17, 22, 27, 32),
        basis=(10, 14, 18, 22, 26, 30),
    ),
}  # fmt: skip
# Jumps spread copies of each kink along the axis, so they need this factor more elements and extra basis vectors.
_JUMP_ELEMENTS, _JUMP_BASIS = 1.5, 4
# An autocall's three levels share the elements. With a stochastic variance, its gamma needs this many more.
_EVENT_ELEMENTS = 7
# A floating strike has one more point at which elements cluster.
_FLOATING_ELEMENTS = 3
# Each step on the Laplace contour gains about a digit. A variance axis limits the accuracy anyway, so it has fewer.
_CONTOUR_STEPS, _CONTOUR_STEPS_2D = 14, 12
# A correlation near 1 or -1 tilts the operator's spectrum towards the imaginary axis at every scale, so substeps do not
# help. From this level a wider contour encloses that spectrum, and the tables have a larger basis.
_WIDE_LEVEL = 2


def difficulty(family: Family) -> str:
    """The feature that most limits the smoothness of the solution."""
    if family.terms.is_american:
        return "american"
    if family.terms.observable is not None:
        return "average"
    if family.has(WithLeverage):
        return "local"
    if family.dates:
        return "dated"
    return "vanilla" if family.terms.barrier is None and family.terms.is_vanilla else "barrier"


def standard_tolerance(family: Family) -> float:
    """The figures of docs/accuracy.md. A contract with several features is allowed the largest."""
    terms, lognormal = family.terms, family.is_lognormal and not family.curves
    has_kinks = terms.exercise is not None or family.market.dividends is not None
    # Each entry is: whether the feature is present, its tolerance with no variance axis, and its tolerance with one.
    allowed = [(True, 1e-8, 1e-6), (has_kinks, 1e-5, 2e-5), (terms.observable is not None, 1e-5, 1e-4)]
    if family.has(WithLeverage):
        allowed += [(True, 1e-5, 5e-5), (not terms.is_vanilla, 1e-4, 5e-4)]
    elif terms.is_vanilla:
        allowed += [(terms.barrier is not None, 1e-8 if lognormal and not terms.is_monitored else 1e-6, 1e-5)]
    else:
        allowed += [(True, 1e-8, 1e-5), (bool(terms.events), 1e-6, 5e-5)]
        allowed += [(terms.barrier is not None, 1e-7 if lognormal else 1e-6, 1e-4 if terms.events else 2e-4)]
        allowed += [(bool(terms.events) and not family.has_simple_events, 1e-5, 1e-4)]
    return max(two_d if family.has(VarianceAxis) else one_d for present, one_d, two_d in allowed if present)


def preset(family: Family, level: int, takes_steps: bool = False) -> Grid:
    """The table's grid, enlarged for any feature that needs more. `takes_steps` is for the solver in `daily`."""
    if takes_steps:
        grid = _TABLES["daily", family.has(VarianceAxis)].grid(level + 1, _CONTOUR_STEPS)
        return (
            replace(grid, elements=round(_JUMP_ELEMENTS * grid.elements))
            if family.has_jumps or family.has(WithLeverage)
            else grid
        )
    contour_steps = _CONTOUR_STEPS
    if family.has(VarianceAxis):
        contour_steps = WIDE_CONTOUR_STEPS if level >= _WIDE_LEVEL else _CONTOUR_STEPS_2D
    grid = _TABLES[difficulty(family), family.has(VarianceAxis)].grid(level + 1, contour_steps)
    if family.terms.has_floating_strike:
        return replace(grid, elements=grid.elements + _FLOATING_ELEMENTS)
    if family.has_jumps and difficulty(family) != "american":
        return replace(grid, elements=round(_JUMP_ELEMENTS * grid.elements), basis=grid.basis + _JUMP_BASIS)
    if family.terms.events and family.has(VarianceAxis) and not family.has(WithLeverage):
        return replace(grid, elements=grid.elements + _EVENT_ELEMENTS)
    return grid


def forward_preset(has_variance_axis: bool, level: int) -> Grid:
    return _FORWARD_TABLES[has_variance_axis].grid(level + 2, _CONTOUR_STEPS_2D)
