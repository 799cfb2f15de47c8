"""How fine the spectral engine's grid is."""

from jaxpricer.engines.case import Family
from jaxpricer.engines.grid import WIDE_CONTOUR_STEPS, Grid
from jaxpricer.models import BlackScholes

# By difficulty and whether the variance moves. For levels -1 to 3:
# elements, degree, variance degree, basis, substeps, time steps. Level 0 was set by hand to meet `standard_tolerance`
# on most ordinary parameters of the random sweeps: a finer one slows every row, and a coarser one refines more of them.
# Where the variance moves and the value can jump, the degree is even. At zero variance nothing diffuses, and an odd one
# then leaves an error that more elements do not lessen and that the coefficients do not show.
_TABLES = {
    ("vanilla", False): [
        (6, 8, 0, 16, 1, 0), (10, 12, 0, 28, 1, 0), (20, 12, 0, 32, 2, 0),
        (40, 12, 0, 32, 8, 0), (64, 14, 0, 32, 32, 0),
    ],
    ("vanilla", True): [
        (6, 7, 13, 14, 1, 0), (7, 9, 17, 18, 1, 0), (10, 10, 23, 26, 1, 0),
        (13, 12, 31, 40, 2, 0), (20, 12, 39, 52, 4, 0),
    ],
    ("barrier", False): [
        (8, 8, 0, 16, 1, 0), (16, 12, 0, 28, 2, 0), (28, 12, 0, 32, 6, 0),
        (48, 12, 0, 32, 24, 0), (72, 14, 0, 32, 96, 0),
    ],
    ("barrier", True): [
        (8, 6, 11, 14, 1, 0), (10, 8, 17, 22, 1, 0), (17, 8, 25, 28, 2, 0),
        (20, 10, 31, 42, 3, 0), (28, 10, 39, 56, 4, 0),
    ],
    ("dated", False): [
        (12, 7, 0, 14, 1, 0), (28, 8, 0, 22, 1, 0), (48, 9, 0, 26, 2, 0),
        (72, 10, 0, 28, 4, 0), (96, 11, 0, 28, 16, 0),
    ],
    ("dated", True): [
        (10, 6, 11, 12, 1, 0), (13, 8, 17, 18, 1, 0), (20, 8, 23, 24, 1, 0),
        (32, 8, 29, 34, 2, 0), (44, 8, 35, 44, 3, 0),
    ],
    ("american", False): [
        (20, 5, 0, 0, 0, 100), (56, 5, 0, 0, 0, 900), (112, 5, 0, 0, 0, 3600),
        (180, 5, 0, 0, 0, 8100), (240, 5, 0, 0, 0, 16900),
    ],
    ("american", True): [
        (14, 5, 11, 0, 0, 64), (26, 5, 19, 0, 0, 324), (40, 5, 27, 0, 0, 900),
        (56, 5, 35, 0, 0, 2025), (72, 5, 43, 0, 0, 4096),
    ],
    ("local", False): [
        (24, 6, 0, 14, 1, 0), (40, 7, 0, 18, 1, 0), (72, 7, 0, 22, 1, 0),
        (128, 7, 0, 26, 2, 0), (220, 7, 0, 28, 4, 0),
    ],
    ("local", True): [
        (14, 6, 11, 12, 1, 0), (22, 6, 15, 16, 1, 0), (32, 6, 21, 20, 1, 0),
        (46, 6, 27, 24, 2, 0), (64, 6, 33, 28, 3, 0),
    ],
}  # fmt: skip
# The forward equation's, by whether the variance moves. For levels -2 to 3: elements, degree, variance degree, basis.
_FORWARD_TABLES = {
    False: [(10, 7, 0, 10), (14, 8, 0, 14), (20, 9, 0, 18), (30, 9, 0, 22), (46, 9, 0, 26), (70, 9, 0, 30)],
    True: [(10, 6, 9, 10), (13, 7, 13, 14), (16, 8, 17, 18), (22, 8, 22, 22), (30, 8, 27, 26), (40, 8, 32, 30)],
}
# Jumps spread copies of each kink along the axis, and so need this factor of elements and these many more vectors.
_JUMP_ELEMENTS, _JUMP_BASIS = 1.5, 4
# An autocall's three levels share the elements. Where the variance moves, its gamma needs these many more.
_EVENT_ELEMENTS = 7
# Steps on the contour, each of which gains about a digit: fewer where the variance axis limits the accuracy anyway.
_CONTOUR_STEPS, _CONTOUR_STEPS_IN_A_PLANE = 14, 12
# A correlation near 1 or -1 tilts the spectrum towards the imaginary axis, at every scale, so substeps do not help.
# From this level a contour with as many digits takes in this sector, and the tables have a larger basis.
_WIDE_LEVEL = 2


def difficulty(family: Family) -> str:
    """What limits the smoothness of the solution, the worst first."""
    if family.terms.is_american:
        return "american"
    if family.is_local:
        return "local"
    if family.dates:
        return "dated"
    return "vanilla" if family.terms.barrier is None and family.terms.is_vanilla else "barrier"


def standard_tolerance(family: Family) -> float:
    """The figures of docs/accuracy.md. A contract with several features is allowed the largest."""
    terms, lognormal = family.terms, family.model is BlackScholes and not family.curves
    has_kinks = terms.exercise is not None or family.market.dividends is not None
    # Whether the feature is there; its figure where the variance is fixed, and where it moves.
    allowed = [(True, 1e-8, 1e-6), (has_kinks, 1e-5, 2e-5)]
    if family.is_local:
        allowed += [(True, 1e-5, 5e-5), (not terms.is_vanilla, 1e-4, 5e-4)]
    elif terms.is_vanilla:
        allowed += [(terms.barrier is not None, 1e-8 if lognormal and not terms.is_monitored else 1e-6, 1e-5)]
    else:
        allowed += [(True, 1e-8, 1e-5), (bool(terms.events), 1e-6, 5e-5)]
        allowed += [(terms.barrier is not None, 1e-7 if lognormal else 1e-6, 2e-4)]
    return max(moving if family.model.stochastic_variance else fixed for there, fixed, moving in allowed if there)


def preset(family: Family, level: int) -> Grid:
    row = _TABLES[difficulty(family), family.model.stochastic_variance][level + 1]
    elements, degree, variance_degree, basis, substeps, time_steps = row
    if family.has_jumps and difficulty(family) != "american":
        elements, basis = round(_JUMP_ELEMENTS * elements), basis + _JUMP_BASIS
    elif family.terms.events and family.model.stochastic_variance and not family.is_local:
        elements += _EVENT_ELEMENTS
    in_a_plane = WIDE_CONTOUR_STEPS if level >= _WIDE_LEVEL else _CONTOUR_STEPS_IN_A_PLANE
    return Grid(
        elements=elements,
        degree=degree,
        variance_degree=variance_degree,
        basis=basis,
        contour_steps=in_a_plane if family.model.stochastic_variance else _CONTOUR_STEPS,
        substeps=substeps,
        time_steps=time_steps,
    )


def forward_preset(stochastic_variance: bool, level: int) -> Grid:
    elements, degree, variance_degree, basis = _FORWARD_TABLES[stochastic_variance][level + 2]
    return Grid(
        elements=elements,
        degree=degree,
        variance_degree=variance_degree,
        basis=basis,
        contour_steps=_CONTOUR_STEPS_IN_A_PLANE,
    )
