"""The search for a vol where the price is numerical. It runs on NumPy arrays and on tracers alike."""

from typing import NamedTuple

from jaxpricer.arrays import Numeric, namespace

# It gives up beyond this vol, or after this many steps: enough to bisect down to `SETTLED`.
HIGHEST, MOST_STEPS = 10.0, 60
SETTLED = 1e-11
# A secant step leaves an error near the product of the last two. It is trusted to once it is this share of the last.
_CONVERGING = 0.05
# A guess below the least is no guide, and a usual vol takes its place.
_LEAST_GUESS, _USUAL_VOL = 1e-3, 0.3
# A step may multiply the vol by no more than this, since a price at a wild vol is slow and may need a finer kernel.
_MOST_GROWTH = 3


class Search(NamedTuple):
    """The secant method, kept inside a bracket. A vol that has settled equals the last one."""

    vol: Numeric
    last_vol: Numeric
    last_excess: Numeric
    low: Numeric
    high: Numeric
    slope: Numeric  # that of the last step

    @classmethod
    def starting(cls, guess: Numeric, excess_at_zero: Numeric) -> "Search":
        vol = namespace(guess).where((guess > _LEAST_GUESS) & (guess < HIGHEST), guess, _USUAL_VOL)
        return cls(vol, 0 * vol, excess_at_zero, 0 * vol, 0 * vol + HIGHEST, 0 * vol)

    def after(self, excess: Numeric, slope: Numeric = None, precision: float = SETTLED) -> "Search":
        """The next step, from how far the price at `vol` is above the target. A known `slope` replaces the secant's."""
        xp = namespace((self, excess))
        low, high = xp.where(excess < 0, self.vol, self.low), xp.where(excess < 0, self.high, self.vol)
        last_step = xp.where(self.moving(), self.vol - self.last_vol, 1.0)
        is_secant, slope = slope is None, (excess - self.last_excess) / last_step if slope is None else slope
        step = -excess / xp.where(abs(slope) > 1e-100, slope, 1e-100)
        inside = (self.vol + step >= low) & (self.vol + step <= xp.minimum(high, _MOST_GROWTH * self.vol))
        vol = xp.where(inside, self.vol + step, xp.minimum((low + high) / 2, _MOST_GROWTH * self.vol))
        foreseen = inside & is_secant & (abs(step) < _CONVERGING * abs(last_step)) & (abs(step * last_step) < precision)
        vol = xp.where(self.moving(), vol, self.vol)
        last_vol = xp.where(foreseen | (abs(vol - self.vol) < precision), vol, self.vol)
        return Search(vol, last_vol, excess, low, high, slope)

    def moving(self) -> Numeric:
        return self.vol != self.last_vol
