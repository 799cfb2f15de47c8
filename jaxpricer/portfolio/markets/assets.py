"""One underlying as its fit gives it on the valuation date."""

from functools import cached_property

import numpy as np
import polars as pl

from jaxpricer import curves
from jaxpricer.arrays import SAME_TIME
from jaxpricer.calibration.results.fit import SAME_EXPIRY, Fit
from jaxpricer.calibration.sensitivity.refit import Refits
from jaxpricer.curves import Curve
from jaxpricer.declarations.record import with_float64
from jaxpricer.io.values.clock import SECONDS_PER_DAY, Moment
from jaxpricer.models import Model
from jaxpricer.schedules import DAYS_PER_YEAR

# Forwards within this share of the spot are those of one future.
_FLAT_FORWARDS = 1e-3
_VOL_BUMP = 1e-7

# For each expiry that was fitted: its maturity then, its strikes in order, and the model's vols at them.
Smiles = list[tuple[float, np.ndarray, np.ndarray]]


def _smiles_of(quotes: pl.DataFrame, bumps: np.ndarray | float = 0.0) -> Smiles:
    quotes = quotes.with_columns(pl.col("model_vol") + bumps).sort("maturity", "strike")
    smiles = quotes.partition_by("maturity", maintain_order=True)
    return [(one["maturity"][0], one["strike"].to_numpy(), one["model_vol"].to_numpy()) for one in smiles]


class Asset:
    """Time passes as it does for theta: every pillar, dividend and row of a grid comes nearer, and keeps its value.

    Attributes:
        elapsed: The years since the fit's quotes.
        spot: The fit's, or None if it is of another day.
    """

    def __init__(self, fit: Fit, now: Moment | None) -> None:
        self.fit, self.elapsed, self._days = fit, 0.0, 0
        if now and (then := fit.moment) and fit.date:
            venue = fit.venue
            self.elapsed = (now.in_session(venue) - then.in_session(venue)).total_seconds() / SECONDS_PER_DAY
            self.elapsed /= DAYS_PER_YEAR
            self._days = 0 if now.written.date() == fit.date else (now.day(venue) - fit.date).days
        self.spot = None if self._days else fit.spot

    def after(self, years: float) -> "Asset":
        """The same fit, with its curves and its model aged further."""
        aged = Asset(self.fit, None)
        aged.elapsed, aged.spot = self.elapsed + years, None
        return aged

    @cached_property
    def carry(self) -> dict[str, float | Curve]:
        """The `rate`, and the `dividend_yield` that is paid besides the cash dividends."""
        market = self.fit.market()
        return {name: curves.aged(getattr(market, name), self.elapsed) for name in ("rate", "dividend_yield")}

    @cached_property
    def dividends(self) -> tuple[list[float], list[float]]:
        """The times and amounts of future dividends. They fall on dates, so only whole days bring them nearer."""
        left = [(time - self._days / DAYS_PER_YEAR, amount) for time, amount in self.fit.dividends]
        left = [(time, amount) for time, amount in left if time > SAME_TIME]
        return [time for time, _ in left], [amount for _, amount in left]

    def flat_rates(self, maturity: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The rate to each maturity, and the yield that stands for all that is paid by then."""
        curve = self.fit.curve
        rates, yields = (
            curves.aged(Curve(curve.maturities, one), self.elapsed) for one in curve.rates(curve.maturities)
        )
        within = np.clip(maturity, 0.0, curve.maturities[-1] + abs(self.elapsed))
        return tuple(curves.averaged(one, "zero_rate", within) + 0 * within for one in (rates, yields))  # type: ignore[return-value]

    def forwards(self, maturity: np.ndarray) -> np.ndarray:
        """The forwards, as they were on the fit's own day, to the dates that are now these maturities away."""
        life = np.maximum(maturity + self.elapsed, 0.0)
        return self.fit.spot * np.exp(np.subtract(*self.fit.curve.rates(life)) * life)

    @property
    def has_flat_forwards(self) -> bool:
        return bool(np.all(abs(self.fit.curve.forwards / self.fit.spot - 1) < _FLAT_FORWARDS))

    @cached_property
    def model(self) -> Model:
        return with_float64(self.fit.model).aged(self.elapsed)

    @cached_property
    def refits(self) -> Refits | None:
        return Refits.of(self.fit)

    @cached_property
    def _smiles(self) -> Smiles:
        return [] if self.fit.quotes is None else _smiles_of(self.fit.quotes)

    def implied_vols(self, strike: np.ndarray, maturity: np.ndarray, bumps: np.ndarray | None = None) -> np.ndarray:
        """The model's vols, linear in strike and in total variance between the fit's quotes; NaN if it has none.

        `bumps` is added to the vols at the fit's quotes, in their order.
        """
        if self.fit.quotes is None:
            return np.full(len(strike), np.nan)
        smiles = self._smiles if bumps is None else _smiles_of(self.fit.quotes, bumps)
        times, moneyness = np.array([time for time, _, _ in smiles]), strike / self.forwards(maturity)
        vols = [
            np.interp(moneyness * forward, strikes, vols)
            for (_, strikes, vols), forward in zip(smiles, self.forwards(times - self.elapsed), strict=True)
        ]
        by_expiry = Curve.unchecked(times, np.stack(vols, axis=-1))
        return curves.averaged(by_expiry, "implied_vol", np.maximum(maturity + self.elapsed, 0.0))

    def vegas_by_quote(self, strike: np.ndarray, maturity: np.ndarray, vegas: np.ndarray) -> np.ndarray:
        """Spread the vegas of options that are priced at `implied_vols` over the fit's quotes."""
        assert self.fit.quotes is not None
        count, vols = len(self.fit.quotes), self.implied_vols(strike, maturity)
        bumped = (self.implied_vols(strike, maturity, _VOL_BUMP * (np.arange(count) == at)) for at in range(count))
        return np.array([vegas @ (one - vols) for one in bumped]) / _VOL_BUMP

    def beyond_expiries(self, maturity: np.ndarray) -> np.ndarray:
        return self.fit.beyond_expiries(maturity + self.elapsed)

    def beyond_strikes(self, strike: np.ndarray, maturity: np.ndarray) -> np.ndarray:
        """Whether each strike is outside the fitted strikes of its expiry, or of both neighbouring expiries."""
        if not self._smiles:
            return np.zeros(len(strike), dtype=bool)
        times, lowest, highest = np.array([(time, strikes[0], strikes[-1]) for time, strikes, _ in self._smiles]).T
        life, last = maturity + self.elapsed, len(times) - 1
        later = np.minimum(np.searchsorted(times, life - SAME_EXPIRY), last)
        earlier = np.clip(np.searchsorted(times, life + SAME_EXPIRY) - 1, 0, last)
        low, high = np.minimum(lowest[earlier], lowest[later]), np.maximum(highest[earlier], highest[later])
        return (strike < low * (1 - 1e-9)) | (strike > high * (1 + 1e-9))
