"""The search for a vol where the price is numerical. It runs on NumPy arrays and on tracers alike."""

from typing import NamedTuple

from jaxpricer.arrays import Numeric, namespace

# It gives up beyond this vol, or after this many steps: enough to bisect down to `_SETTLED`.
HIGHEST, MOST_STEPS = 10.0, 60
_SETTLED = 1e-11
# A guess below the least is no guide, and a usual vol takes its place.
_LEAST_GUESS, _USUAL_VOL = 1e-3, 0.3
# A step may multiply the vol by no more than this, since a price at a wild vol is slow and may need a finer kernel.
_MOST_GROWTH = 3


class Search(NamedTuple):
    """The secant method, kept inside a bracket."""

    vol: Numeric
    last_vol: Numeric
    last_excess: Numeric
    low: Numeric
    high: Numeric

    @classmethod
    def starting(cls, guess: Numeric, excess_at_zero: Numeric) -> "Search":
        vol = namespace(guess).where((guess > _LEAST_GUESS) & (guess < HIGHEST), guess, _USUAL_VOL)
        return cls(vol, 0 * vol, excess_at_zero, 0 * vol, 0 * vol + HIGHEST)

    def after(self, excess: Numeric) -> "Search":
        xp = namespace((self, excess))
        low, high = xp.where(excess < 0, self.vol, self.low), xp.where(excess < 0, self.high, self.vol)
        change = xp.where(excess == self.last_excess, 1e-100, excess - self.last_excess)
        secant = self.vol - excess * (self.vol - self.last_vol) / change
        fallback = xp.minimum((low + high) / 2, _MOST_GROWTH * self.vol)
        vol = xp.where((secant >= low) & (secant <= xp.minimum(high, _MOST_GROWTH * self.vol)), secant, fallback)
        return Search(xp.where(self.moving(), vol, self.vol), self.vol, excess, low, high)

    def moving(self) -> Numeric:
        return abs(self.vol - self.last_vol) > _SETTLED
