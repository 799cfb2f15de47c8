"""A fitted model with its market and diagnostics, and its saved form."""

import datetime as dt
import json
import math
import re
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np
import polars as pl

from jaxpricer import curves
from jaxpricer.arrays import ArrayLike, Floats, Numeric
from jaxpricer.calibration.quotes import carry
from jaxpricer.calibration.quotes.forward_curve import ForwardCurve
from jaxpricer.calibration.quotes.selection import describe_dropped
from jaxpricer.calibration.results import saved, vol_surface
from jaxpricer.calibration.results.saved import Loss
from jaxpricer.declarations.record import with_float64
from jaxpricer.errors import InputError
from jaxpricer.io.chains.quotes import DividendSchedule
from jaxpricer.io.output.atomic import write_text_atomically
from jaxpricer.io.values.clock import Moment, zone_of
from jaxpricer.io.values.symbols import COINS
from jaxpricer.market import Market
from jaxpricer.models import Model
from jaxpricer.models.leverage import WithLeverage
from jaxpricer.pricing.implied.smile import ModelSmile
from jaxpricer.schedules import DAYS_PER_YEAR

# The format in which fits are saved. Format 1 is a subset of it.
FORMAT = 2
FAR = "the fit is far from its quotes"
# Maturities this near are of one expiry, since a book may count whole days where a chain counted hours.
SAME_EXPIRY = 0.5 / DAYS_PER_YEAR
_LABEL_WIDTH, _HEAD_BYTES = 15, 1 << 20
_PLAIN = ("rmse_vol", "quotes_used", "converged", "underlying", "style", "engine", "steps", "inside_spread", "dropped")


def step_label(name: str, end: float) -> str:
    return f"{name} to {DAYS_PER_YEAR * end:.0f} days"


@dataclass(frozen=True, eq=False)
class Fit:
    """The result of `calibrate`.

    Attributes:
        rmse_vol: The unweighted root mean square implied-vol error, as a decimal.
        converged: The optimiser finished, and at a model that is near the quotes.
        standard_errors: By parameter, with a list for steps; None where it was fixed or cannot be estimated.
        expiry_errors: For each maturity that was fitted, its number of quotes and their `rmse_vol`.
        inside_spread: The share of model prices inside the bid-ask, if there is one.
        dropped: How many quotes were left out, by reason.
        notes: Assumptions made about the quotes.
        warnings: Reasons to distrust the fit.
        quotes: Each quote used, with its market and model vols and its weight. An older saved fit has none.
        dividends: The cash dividends that the model was fitted with, as (years, amount).
        loss: The bounds, the fixed parameters and the penalties. An older saved fit has none.
        mixing: For `HestonSLV`, the factor that the model's sigma has on the fitted Heston's.
        quoted_at: The moment from which the maturities count, if the quotes were taken before the close.
    """

    model: Model
    curve: ForwardCurve
    rmse_vol: float
    quotes_used: int
    converged: bool
    date: dt.date | None = None
    underlying: str | None = None
    style: str = "european"
    engine: str = "auto"
    steps: int = 0
    standard_errors: dict[str, Any] = field(default_factory=dict)
    expiry_errors: dict[float, tuple[int, float]] = field(default_factory=dict)
    inside_spread: float | None = None
    dropped: dict[str, int] = field(default_factory=dict)
    notes: tuple[str, ...] = ()
    warnings: tuple[str, ...] = ()
    quotes: pl.DataFrame | None = field(default=None, repr=False)
    dividends: DividendSchedule = ()
    loss: Loss | None = field(default=None, repr=False)
    mixing: float | None = None
    quoted_at: dt.datetime | None = None

    @property
    def spot(self) -> float:
        return self.curve.spot

    @property
    def venue(self) -> str:
        """Whose clock its times are on."""
        return "crypto" if self.underlying in COINS else "listed"

    @property
    def moment(self) -> Moment | None:
        """The moment from which its maturities are measured."""
        if self.quoted_at:
            return Moment(self.quoted_at.astimezone(zone_of(self.venue)), True)
        return Moment.on(self.date) if self.date else None

    @property
    def grid(self) -> WithLeverage | None:
        """The model, if it is given on a grid of times and spots."""
        return self.model if isinstance(self.model, WithLeverage) else None

    @property
    def parameters(self) -> dict[str, Any]:
        """By name: a float, a `Curve` of steps, or an array of a grid."""
        values = {name: getattr(self.model, name) for name in self.model.columns()}
        return {
            name: one if isinstance(one, curves.Curve) or np.ndim(one) else float(one) for name, one in values.items()
        }

    def estimates(self) -> Iterator[tuple[str, float, float | None]]:
        """The label, the value and the standard error of each parameter that is a number, and of each step."""
        for name, value in self.parameters.items():
            errors = self.standard_errors.get(name)
            if isinstance(value, float) and (name in self.standard_errors or not self.grid):
                yield name, value, errors
            elif isinstance(value, curves.Curve):
                for at, (end, step) in enumerate(zip(value.times, value.values, strict=True)):
                    yield step_label(name, end), float(step), errors[at] if errors else None

    @property
    def expiries(self) -> pl.DataFrame:
        """Each expiry's maturity, forward, discount factor, number of quotes used and error."""
        curve = self.curve
        counts, errors = zip(*(self.expiry_errors.get(time, (0, None)) for time in curve.maturities), strict=True)
        columns = {"maturity": curve.maturities, "forward": curve.forwards, "discount_factor": curve.discounts}
        return pl.DataFrame(columns | {"quotes": counts, "rmse_vol": pl.Series(errors, dtype=pl.Float64)})

    def market(self, maturity: Numeric = None) -> Market:
        """The market that gives the fitted forwards and discount factors, as curves with a pillar on each expiry.

        With a `maturity`, the rate and the yield are flat, and give them at that maturity alone. Either way it has the
        fit's cash dividends, and its yield is what the forwards leave besides them.
        """
        pillars, paid = self.curve.maturities, self.dividends
        rate, dividend_yield = (curves.Curve(pillars, rates) for rates in self.curve.rates(pillars))
        if paid:
            residual = carry.residual_yield(self.spot, self.curve.forwards, pillars, rate, paid)
            dividend_yield = curves.Curve(pillars, residual.values)
        if maturity is None:
            return Market(self.spot, rate, dividend_yield, paid or None)
        life = np.asarray(maturity, dtype=float)
        flat_rate, flat_yield = self.curve.rates(life)
        if paid:
            flat_yield = carry.flat_yield(rate, dividend_yield, paid, self.spot, life)
        return Market(self.spot, flat_rate, flat_yield, paid or None)

    @property
    def _smile(self) -> ModelSmile:
        return ModelSmile(with_float64(self.model), self.curve.market())

    @property
    def _fitted_maturities(self) -> list[float]:
        return [*self.expiry_errors] or [*self.curve.maturities]

    def beyond_expiries(self, maturity: np.ndarray) -> np.ndarray:
        """Whether each maturity is before the first fitted expiry or after the last."""
        fitted = self._fitted_maturities
        return (maturity < min(fitted) - SAME_EXPIRY) | (maturity > max(fitted) + SAME_EXPIRY)

    def implied_vol(self, strike: ArrayLike, maturity: ArrayLike) -> Floats:
        """The model's Black vol of a European on the fitted forward, with a smooth yield for any cash dividends.

        The arguments broadcast, and JAX can differentiate in both. The vol is NaN, with a warning, for an option so far
        from the money that the error in its price could move the vol by a tenth of a point.

        >>> import jaxpricer as jp, polars as pl
        >>> table = pl.DataFrame({"strike": [90.0, 100.0, 110.0], "maturity": 1.0, "implied_vol": 0.25})
        >>> fit = jp.calibrate(jp.read_quotes(table, spot=100.0, rate=0.03), jp.BlackScholes)
        >>> round(float(fit.implied_vol(strike=95.0, maturity=0.5)), 6)
        0.25
        """
        return vol_surface.implied_vols(self._smile, strike, maturity)

    def term_structure(self, maturities: ArrayLike | None = None) -> pl.DataFrame:
        """The level and the skew of the vols at each maturity, which by default are those that were fitted.

        The columns are `expiry` if the fit has a date, `maturity`, `forward`, `atm_vol`, the 25-delta `risk_reversal`
        and `butterfly`, and the fair `variance_strike` as a vol. docs/surface.md defines them.
        """
        table = vol_surface.term_structure(self._smile, self._fitted_maturities if maturities is None else maturities)
        if self.moment is None:
            return table
        expiries = [self.moment.date_after(years, self.venue) for years in table["maturity"]]
        return table.select(pl.Series("expiry", expiries), pl.all())

    def vol_grid(
        self, by: str = "moneyness", points: ArrayLike | None = None, maturities: ArrayLike | None = None
    ) -> pl.DataFrame:
        """A row for each maturity and point, with its `strike`, `implied_vol` and market. `calibrate` can read it.

        Args:
            by: What the points are: "strike"; "moneyness", the strike over the forward; or "delta", which is the
                forward delta and is negative for a put.
            points, maturities: By default, a few usual points at each fitted expiry.
        """
        years = self._fitted_maturities if maturities is None else maturities
        named = {"underlying": self.underlying, "date": self.date}
        table = vol_surface.vol_grid(self._smile, by, points, years)
        return table.select(*(pl.lit(value).alias(name) for name, value in named.items() if value), pl.all())

    def headline(self) -> str:
        inside = (
            "" if self.inside_spread is None else f" {self.inside_spread:.0%} of model prices are inside the bid-ask."
        )
        outcome = "Converged" if self.converged else "Did not converge"
        outcome = "Far from its quotes" if any(text.startswith(FAR) for text in self.warnings) else outcome
        quotes = f"{self.quotes_used:,} {self.style.title()} quotes"
        return f"{outcome}: {100 * self.rmse_vol:.3f} vol points of error on {quotes}.{inside}"

    def summary(self) -> str:
        """A few lines for a person to read."""
        lines = [
            *(f"note: {note}" for note in self.notes),
            f"dropped: {describe_dropped(self.dropped) or 'none'}",
            f"model: {self.model.name}",
        ]
        estimates = list(self.estimates())
        width = max([_LABEL_WIDTH, *(len(label) for label, _, _ in estimates)])
        for label, value, error in estimates:
            lines.append(f"  {label:<{width}}{value:>12.6g}" + ("" if error is None else f"  +/- {error:.2g}"))
        if self.mixing is not None:
            lines.append(f"  {'mixing':<{width}}{self.mixing:>12.6g}  (included in sigma)")
        if self.grid:
            values = self.grid.tables()[1]
            size = f"{len(values)} times by {values.shape[1]} spots, from {values.min():.3g} to {values.max():.3g}"
            lines.append(f"  {self.grid.table_name:<{width}}{size}")
        return "\n".join([*lines, self.headline()])

    def to_json(self) -> str:
        head = {"format": FORMAT, **saved.model_record(self.model), "standard_errors": self.standard_errors}
        market = {"date": self.date and self.date.isoformat(), "spot": self.spot, "expiries": self.expiries.to_dicts()}
        if self.quoted_at:
            market["quoted_at"] = self.quoted_at.isoformat()
        if self.dividends:
            market["dividends"] = [{"time": time, "amount": amount} for time, amount in self.dividends]
        plain = {name: getattr(self, name) for name in (*_PLAIN, "notes", "warnings")}
        loss = {} if self.loss is None else {"loss": self.loss.record()}
        mixing = {} if self.mixing is None else {"mixing": self.mixing}
        return saved.as_json(head | mixing | plain | market | loss, self.quotes)

    def save(self, path: Path | str) -> None:
        write_text_atomically(Path(path), self.to_json())


def _from_record(record: dict[str, Any]) -> Fit:
    model = saved.model_from(record)
    expiries = sorted(record["expiries"], key=lambda expiry: expiry["maturity"])
    columns = (
        np.array([float(expiry[name]) for expiry in expiries]) for name in ("maturity", "forward", "discount_factor")
    )
    curve = ForwardCurve(float(record["spot"]), *columns)
    if not expiries or not all(0 < value < math.inf for value in np.hstack(curve)):
        raise ValueError("the spot and every expiry's maturity, forward and discount_factor must be positive")
    dividends = sorted((float(paid["time"]), float(paid["amount"])) for paid in record.get("dividends", ()))
    if not all(0 < value < math.inf for paid in dividends for value in paid):
        raise ValueError("every dividend's time and amount must be positive")
    if sum(amount for time, amount in dividends if time <= curve.maturities[-1]) >= curve.spot:
        raise ValueError("the dividends come to more than the spot")
    if not 0 <= record.get("mixing", 0) <= saved.MAX_MIXING:
        raise ValueError(f"mixing must be from 0 to {saved.MAX_MIXING:g}")
    return Fit(
        model=model,
        curve=curve,
        date=dt.date.fromisoformat(record["date"]) if record.get("date") else None,
        quoted_at=dt.datetime.fromisoformat(record["quoted_at"]) if "quoted_at" in record else None,
        standard_errors=record.get("standard_errors", {}),
        expiry_errors={row["maturity"]: (row["quotes"], row["rmse_vol"]) for row in expiries if row.get("quotes")},
        notes=tuple(record.get("notes", ())),
        warnings=tuple(record.get("warnings", ())),
        dividends=tuple(dividends),
        quotes=saved.quotes_from(record["quotes"]) if "quotes" in record else None,
        loss=saved.loss_from(record["loss"]) if "loss" in record else None,
        mixing=float(record["mixing"]) if "mixing" in record else None,
        **{name: record[name] for name in _PLAIN if name in record},
    )


def is_saved_fit(path: Path) -> bool:
    """Whether a file is meant as one, even if it is damaged."""
    with suppress(OSError), path.open("rb") as file:
        return bool(re.search(rb'"format"\s*:\s*\d|"rmse_vol"', file.read(_HEAD_BYTES)))
    return False


def load_fit(path: Path | str) -> Fit:
    """Read a fit that `Fit.save` or `jaxpricer calibrate` wrote."""
    try:
        record = json.loads(Path(path).read_bytes())
    except OSError as error:
        raise InputError(f"cannot read the fit {path}: {error.strerror}") from None
    except (ValueError, RecursionError) as error:
        raise InputError(f"{path} is not a saved fit: it is not JSON ({error})") from None
    version = record.get("format") if isinstance(record, dict) else None
    if not isinstance(version, int) or version < 1:
        raise InputError(f"{path} is not a saved fit: it has no format number")
    if version > FORMAT:
        raise InputError(
            f"{path} has the newer format {version}, and this jaxpricer reads up to {FORMAT}; upgrade jaxpricer"
        )
    try:
        return _from_record(record)
    except KeyError as error:
        raise InputError(f"the fit {path} lacks {error}") from None
    except (ValueError, TypeError, AttributeError) as error:
        raise InputError(f"the fit {path} is damaged: {error}") from None
