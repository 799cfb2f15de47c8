"""The root search for a vol when the price has no closed form. It runs on NumPy arrays and on tracers alike."""

from typing import NamedTuple

from jaxpricer.arrays import Numeric, namespace

# The search gives up above this vol, or after this many steps, which are enough to bisect down to `PRECISION`.
HIGHEST_VOL, MOST_STEPS = 10.0, 60
PRECISION = 1e-11
# A secant step's error is about the product of the last two steps. We rely on that once steps shrink by this ratio.
_CONVERGING = 0.05
# A first guess below the least is useless, so a typical vol takes its place.
_LEAST_GUESS, _USUAL_VOL = 1e-3, 0.3
# A step may multiply the vol by at most this, since a price at an extreme vol is slow and may need a finer kernel.
_MOST_GROWTH = 3


class Search(NamedTuple):
    """The secant method, safeguarded by a bracket. A row has converged when `vol` equals `last_vol`."""

    vol: Numeric
    last_vol: Numeric
    last_excess: Numeric
    low: Numeric
    high: Numeric
    slope: Numeric  # that of the last step

    @classmethod
    def starting(cls, guess: Numeric, excess_at_zero: Numeric) -> "Search":
        vol = namespace(guess).where((guess > _LEAST_GUESS) & (guess < HIGHEST_VOL), guess, _USUAL_VOL)
        return cls(vol, 0 * vol, excess_at_zero, 0 * vol, 0 * vol + HIGHEST_VOL, 0 * vol)

    def after(self, excess: Numeric, slope: Numeric = None, precision: float = PRECISION) -> "Search":
        """The next step, from how far the price at `vol` is above the target. A known `slope` replaces the secant's."""
        xp = namespace((self, excess))
        low, high = xp.where(excess < 0, self.vol, self.low), xp.where(excess < 0, self.high, self.vol)
        last_step = xp.where(self.moving(), self.vol - self.last_vol, 1.0)
        is_secant, slope = slope is None, (excess - self.last_excess) / last_step if slope is None else slope
        step = -excess / xp.where(abs(slope) > 1e-100, slope, 1e-100)
        inside = (self.vol + step >= low) & (self.vol + step <= xp.minimum(high, _MOST_GROWTH * self.vol))
        vol = xp.where(inside, self.vol + step, xp.minimum((low + high) / 2, _MOST_GROWTH * self.vol))
        is_converging = inside & is_secant & (abs(step) < _CONVERGING * abs(last_step))
        will_converge = is_converging & (abs(step * last_step) < precision)
        vol = xp.where(self.moving(), vol, self.vol)
        last_vol = xp.where(will_converge | (abs(vol - self.vol) < precision), vol, self.vol)
        return Search(vol, last_vol, excess, low, high, slope)

    def moving(self) -> Numeric:
        return self.vol != self.last_vol
