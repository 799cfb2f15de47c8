"""The lattice as a pricing method."""

from dataclasses import dataclass, replace
from typing import ClassVar

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxpricer.arrays import SAME_TIME, Numeric, is_traced, namespace
from jaxpricer.curves import Curve
from jaxpricer.declarations.record import MAX_SCHEDULE
from jaxpricer.engines.case import Case, Family
from jaxpricer.engines.lattice import timeline, today, unseen
from jaxpricer.engines.lattice.course import Course, exercises_between_dates
from jaxpricer.engines.lattice.nodes import Shape
from jaxpricer.engines.method import Derivatives, Found, Layout, Leg, Method, Solved, Value
from jaxpricer.engines.settings import Settings
from jaxpricer.engines.spectral.engine import Spectral
from jaxpricer.models import BlackScholes
from jaxpricer.numerics.guards import hold_within

# By level. Each costs about three times the one before, which checks it. The reach and the depth grow too, so that the
# check sees what the ends leave out.
SHAPES = {
    -2: Shape(43, 3.8, 0.6),
    -1: Shape(69, 4.05, 1.0),
    0: Shape(109, 4.3, 1.6),
    1: Shape(173, 4.55, 2.3),
    2: Shape(275, 4.8, 3.1),
    3: Shape(435, 5.05, 4.0),
}
# The spacing shrinks by a third at each level, and the error as its cube, so this share of the change is still to come.
# The estimate is the whole change, since what is left is irregular; `test_lattice_sweep` checks it.
_STILL_TO_COME = 1 / (1.5**3 - 1)
# Quick code is ten times slower here, so a job is large from these many rows: at first, and on refining.
_LARGE_ROWS, _LARGE_ROWS_ON_REFINING = 1500, 48
# Steps are counted in variance, so they are too long in time where a curve's forward variance is below this share of
# its mean.
_STILLEST = 0.03
# Every list up to this length shares one kernel: five years of monthly dividends.
_DATE_PLACES = 64


@dataclass(frozen=True)
class Lattice(Method):
    """Black-Scholes calls and puts that have cash dividends, or can be exercised at any time."""

    # What takes the rows that the finest lattice leaves in doubt.
    last_resort: Method | None = None
    reversible: bool = False

    engine: ClassVar[str] = "lattice"
    scope: ClassVar[str] = (
        "Black-Scholes calls and puts with no barrier that are American or have cash dividends, and no American on a "
        "vol curve whose variance all but stops"
    )
    layouts: ClassVar[tuple[Layout, ...]] = (Layout(1, 8), Layout(4, 32))
    coarsest: ClassVar[int] = -1
    finest: ClassVar[int] = 3
    knows_ageing: ClassVar[bool] = True
    # Its check is that agreement already, plus what two lattices get wrong alike.
    passes_by_agreement: ClassVar[bool] = False

    @classmethod
    def accepts(cls, family: Family) -> bool:
        terms = family.terms
        is_plain = family.model is BlackScholes and terms.is_vanilla and terms.barrier is None
        return is_plain and not family.is_perpetual and (terms.is_american or family.market.dividends is not None)

    @classmethod
    def declines(cls, case: Case) -> Numeric | None:
        if not isinstance(vol := case.vol, Curve) or not case.terms.is_american:
            return None
        xp, maturity = namespace(case), case.maturity
        totals = vol.values**2 * vol.times
        gained, passed = xp.diff(totals, axis=-1, prepend=0.0), xp.diff(vol.times, axis=-1, prepend=0.0)
        mean = case.model.averaged(maturity).vol[..., None] ** 2
        return ((gained < _STILLEST * mean * passed) & (vol.times - passed < maturity[..., None])).any(axis=-1)

    @classmethod
    def using(cls, family: Family, settings: Settings) -> Method:
        return cls(family, last_resort=Spectral.using(family, settings) if settings.engine == "auto" else None)

    def tolerance(self, accuracy: str) -> float:
        return {"fast": 3e-4, "standard": 1e-5, "high": 1e-6}[accuracy]

    @property
    def title(self) -> str:
        return f"{super().title}, on {SHAPES[self.level].size} nodes"

    @property
    def prices_beside(self) -> int:
        """It gives the least that the price can be."""
        return 1

    def is_large(self, rows: int, groups: int) -> bool:
        return rows >= (_LARGE_ROWS if self.level <= 0 else _LARGE_ROWS_ON_REFINING)

    def date_places(self, length: int, of_dividends: bool) -> int:
        return super().date_places(max(length, _DATE_PLACES), of_dividends)

    def effort(self, case: Case) -> np.ndarray:
        """Options side by side take as long as the slowest in each interval, counted from expiry."""
        maturity, kind = case.maturity, exercises_between_dates(case)
        if (paid := case.market.dividends) is None:
            return kind
        due = (paid.amounts > 0) & (paid.times <= maturity[:, None] + SAME_TIME)
        count, last = due.sum(axis=1), np.where(due, paid.times, 0.0).max(axis=1) / maturity
        # A put whose dividends outweigh the interest on its strike has no decision until after the last of them.
        interest = case.averaged().market.rate * case.terms.strike * maturity
        waits = kind & ((due * paid.amounts).sum(axis=1) > interest)
        return (2 * kind + waits) * (MAX_SCHEDULE + 2) + count + last / 2

    def for_tracing(self) -> Method:
        return replace(self, reversible=True)

    def refined(self) -> Method | None:
        return super().refined() or (self.last_resort and self.last_resort.at(1))

    def legs(self, case: Case) -> list[Leg]:
        """The next coarser lattice checks this one. Volga costs seven prices, so it comes from a coarser one still."""
        # Without the last resort, every engine shares a level's kernel.
        own = replace(self, last_resort=None)
        coarse, coarser = (replace(own, level=max(self.level - by, min(SHAPES))) for by in (1, 2))
        return [
            Leg(own, case, Derivatives.CHEAP),
            Leg(coarse, case, Derivatives.NONE),
            Leg(coarser, case, Derivatives.COSTLY),
        ]

    def combine(self, case: Case, legs: list[Found]) -> Found:
        fine, coarse, *for_volga = legs
        change, floor = fine.price - coarse.price, fine.beside[0]
        xp = namespace(legs)
        # At an exercise boundary one lattice may exercise and the other not.
        step = xp.maximum(_STILL_TO_COME * change, floor - fine.price)
        step = lax.stop_gradient(step) if is_traced(step) else step
        error = fine.error + abs(change) / case.terms.size
        volga = for_volga[0].derivatives if for_volga else {}
        return Found(fine.price + step, error, (), volga | fine.derivatives)

    def solve(self, case: Case) -> Solved:
        """The price and its derivatives in the log of the spot."""
        spot = lax.stop_gradient(case.market.spot)
        course, shape = Course(case.with_market(spot=spot)), SHAPES[self.level]
        unit, exercised = today.expansion(course, *timeline.solve(course, shape, self.reversible))
        terms = case.terms.strike[None] * unit
        doubt = unseen.at_the_boundary(course, shape, exercised) if case.terms.is_american else jnp.zeros_like(spot)
        fixed = spot, lax.stop_gradient(doubt)
        if self.family.curves:
            return Solved(terms, fixed)
        market, half_variance = case.market, case.vol**2 / 2
        theta = market.rate * terms[0] - market.carry * terms[1] - half_variance * (terms[2] - terms[1])
        return Solved(terms, fixed, ageing=jnp.zeros_like(terms).at[0].set(jnp.where(exercised, 0.0, theta)))

    def read(self, solved: Solved, case: Case) -> Value:
        spot, doubt = solved.fixed
        # The spot has not moved, but its derivatives come from here.
        move: Array = jnp.log(case.market.spot / spot)
        price = solved.moving[-1]
        for order in range(len(solved.moving) - 1, 0, -1):
            price = solved.moving[order - 1] + price * move / order
        terms = case.terms
        floor = jnp.maximum(terms.sign * (case.market.spot - terms.strike), 0.0) * terms.is_american
        shortfall = lax.stop_gradient(jnp.maximum(floor - price, 0.0) / terms.strike)
        return Value(hold_within(price, floor), shortfall + doubt, (floor,))
